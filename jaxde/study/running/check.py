"""`jaxde check`: whether this installation, on this device, computes what it should.

Everything goes through the programs that a study compiles. scripts/make_references.py writes the reference values.
"""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import benchmarks
from jaxde._base.machine import core_count
from jaxde._base.module import replace_unchecked, static
from jaxde._base.types import PyTree
from jaxde.algorithms.names import algorithm
from jaxde.contract import Algorithm
from jaxde.operators import Generation, Points
from jaxde.optimizer import Optimizer, batch
from jaxde.problem import Problem
from jaxde.study.planning.plan import Cell, Place, Study
from jaxde.study.running.compute import compute_cells, environment, runs_that_fit
from jaxde.study.storing.runs import Runs

REFERENCES = Path(__file__).with_name("references.npz")
FAMILIES = (
    "DE/rand/1/bin",
    "jDE",
    "JADE/eig",
    "SaDE",
    "EPSDE",
    "CoDE",
    "CoBiDE",
    "ReSHADE",
    "L-SHADE",
    "jSO",
    "RDEx",
    "ARRDE",
)
_ELEMENTARY = ("arctan", "sin", "cos", "tan", "tanh", "exp", "expm1", "log", "log1p", "sqrt", "cbrt", "arcsinh")
# A fault of vectorised code shows only in rows enough to fill the vectors.
_COPIES = 8
_IN_FLOAT32 = ("jDE", "JADE")
_FLOAT32_ERROR = 2e-5  # in x; TF32 alone rounds x by 2e-4


class Replay(Algorithm):
    """Proposes the given `points`, so that a run evaluates them where it would evaluate trials."""

    points: np.ndarray
    repair: str = static(default="none")

    def ask(self, gen: Generation, memory: PyTree) -> tuple[Array, PyTree]:
        return jnp.asarray(self.points), ()

    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        return trials.replace(present=None), memory


@dataclasses.dataclass(frozen=True)
class _Replayed(Cell):
    """A cell that evaluates known points, worst first, so that its curve is their values."""

    first: np.ndarray | None = None

    def optimizer(self) -> Optimizer:
        opt = super().optimizer()
        return replace_unchecked(opt, setup=opt.setup.replace(x0=self.first))


def _computed(cells: list[Cell]) -> Iterator[tuple[Cell, Runs]]:
    fitting = runs_that_fit(cells, batch.memory_of(jax.local_devices()))
    return ((cell, runs) for cell, runs, _ in compute_cells(cells, fitting))


def replayed_values(suite: str, points: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """By function, its least value so far at each of an even number of points, without noise."""
    cells: list[Cell] = []
    for number, x in points.items():
        (first, second) = np.split(np.repeat(x, _COPIES, axis=0), 2)
        dim = x.shape[1]
        is_noisy = benchmarks.get(suite, number, dim).noisy
        source = benchmarks.get(suite, number, dim, noise=False) if is_noisy else suite
        place = Place(f"F{number}" if is_noisy else suite, number, dim)
        budget = len(x) * _COPIES
        counts = tuple(range(_COPIES, budget + 1, _COPIES))
        cells.append(
            _Replayed(
                place,
                Replay(pop_size=len(first), points=second),
                source,
                suite,
                1,
                budget,
                0,
                None,
                counts,
                first=first,
            )
        )
    cells.sort(key=lambda cell: cell.place.algorithm)
    return {cell.place.function: runs.curves[0] for cell, runs in _computed(cells)}


def constrained_values(suite: str, points: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """By function, its values and violations. A run's curve has only feasible points, so it cannot show them."""

    def computed(number: int) -> np.ndarray:
        with jax.enable_x64(True):
            scores = benchmarks.get(suite, number).evaluator.scores(np.repeat(points[number], _COPIES, axis=0))
        return np.array([scores.values, scores.violations])[:, ::_COPIES]

    with ThreadPoolExecutor(core_count()) as pool:
        return dict(zip(points, pool.map(computed, points), strict=True))


def wrong_functions(suite: str, numbers: Iterable[int] | None = None) -> list[int]:
    """The functions that miss a reference value by more than 1e-7 of it, or of 1."""
    numbers = list(numbers or benchmarks.suite(suite).functions)
    with np.load(REFERENCES) as references:
        points, expected = ({f: references[f"{suite}/{f}/{part}"] for f in numbers} for part in ("points", "values"))
    found = (constrained_values if benchmarks.suite(suite).own_dims else replayed_values)(suite, points)
    return [f for f in numbers if not np.allclose(found[f], expected[f], rtol=1e-7, atol=1e-7)]


def short_study(names: Iterable[str]) -> Study:
    """Long enough for adaptive memories to differ by slot, and too short for rounding to send a run elsewhere."""
    return Study({name: f"{name}:pop_size=64" for name in names}, "cec2017", functions=4, dim=10, runs=5, budget=1500)


def wrong_algorithms(names: Iterable[str] = FAMILIES) -> list[str]:
    """Those for which most runs leave the reference's curve. Rounding may turn one comparison, and so one run."""
    with np.load(REFERENCES) as references:
        return [
            cell.place.algorithm
            for cell, runs in _computed(short_study(names).cells())
            if np.isclose(runs.curves, references[f"runs/{cell.place.algorithm}"], rtol=1e-4).all(axis=1).mean() < 0.5
        ]


def wrong_elementary_functions() -> list[str]:
    """Those that a user's objective may call, against NumPy's."""
    arguments = [np.linspace(0.1, 1.4, 640, dtype=dtype) for dtype in (np.float32, np.float64)]
    found = jax.jit(lambda arrays: {name: [getattr(jnp, name)(x) for x in arrays] for name in _ELEMENTARY})(arguments)
    return [
        name
        for name in _ELEMENTARY
        for x, values in zip(arguments, found[name], strict=True)
        if not np.allclose(values, getattr(np, name)(x), rtol=1000 * float(jnp.finfo(x.dtype).eps), atol=0)
    ]


def wrong_float32_searches() -> list[str]:
    """Those that lose digits on a matrix product in float32, as they would in the TF32 of a GPU or in bfloat16."""
    rng = np.random.default_rng(0)
    matrix = (np.eye(16) + 0.1 * rng.normal(size=(16, 16))).astype(np.float32)
    solution = rng.uniform(-1, 1, 16)
    targets = (matrix @ solution).astype(np.float32)
    problem = Problem(lambda x: jnp.sum((matrix @ x - targets) ** 2), np.full(16, -2, np.float32), np.float32(2))
    keys = jax.random.split(jax.random.key(0))
    wrong = []
    for name in _IN_FLOAT32:
        found = batch.run_many(Optimizer(algorithm(name), problem, 60_000), keys)
        if not np.abs(found.x - solution).max() < _FLOAT32_ERROR:
            wrong.append(name)
    return wrong


def _evaluations_per_second() -> float:
    cells = Study(["jDE"], "cec2013", functions=11, dim=30, runs=51, budget=30_000, stop_early=False).cells()
    list(_computed(cells))  # compiles
    started = time.perf_counter()
    return sum(int(runs.evaluations.sum()) for _, runs in _computed(cells)) / (time.perf_counter() - started)


def distinct_suites() -> list[benchmarks.Suite]:
    """Leave out a suite that is only another protocol for the functions of an earlier one."""
    suites: dict[object, benchmarks.Suite] = {}
    for suite in map(benchmarks.suite, benchmarks.suite_names()):
        suites.setdefault(suite.define, suite)
    return list(suites.values())


def check(say: Callable[[str], object] = print) -> bool:
    """Whether everything agrees with its reference. `say` gets each line of the account."""
    say(", ".join(f"{name} {value}" for name, value in environment().items()))
    parts: dict[str, Callable[[], list]] = {
        f"{len(_ELEMENTARY)} elementary functions": wrong_elementary_functions,
        f"{len(FAMILIES)} families of algorithms": wrong_algorithms,
        f"{len(_IN_FLOAT32)} searches in float32": wrong_float32_searches,
    }
    for suite in distinct_suites():
        parts[f"{len(suite.functions)} functions of {suite.name}"] = functools.partial(wrong_functions, suite.name)
    passed = True
    with jax.enable_x64(True):
        for title, find_wrong in parts.items():
            wrong = dict.fromkeys(map(str, find_wrong()))
            say(f"{title:38}{'WRONG: ' + ', '.join(wrong) if wrong else 'ok'}")
            passed &= not wrong
        say(f"Speed: {_evaluations_per_second():,.0f} evaluations a second (jDE, CEC2013 F11, 30D, 51 runs).")
    say(
        "PASSED: this installation gives the reference values."
        if passed
        else "FAILED: do not trust results from this installation. Unset XLA_FLAGS, or try another version of JAX."
    )
    return passed
