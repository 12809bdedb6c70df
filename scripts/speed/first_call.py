"""Time a first `minimize` in a new process, and the Python loop per evaluation, for docs/performance.md.

    python scripts/speed/first_call.py [--against FOLDER]

FOLDER is a checkout of another version of jaxde, which is then timed in turns with this one.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxde

TRIES = 3
EVALUATIONS = 20_000


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def cheap(x: Any) -> Any:
    return (x * x).sum() + abs(x[0])


def waves(x: Any) -> Any:
    return (x**2 + abs(x - 1) ** 0.5).sum() + x[0] * x[1]


def solve(fun: Callable, dim: int = 4, **options: Any) -> Any:
    budget = 4000 if dim == 4 else None
    return jaxde.minimize(fun, np.full(dim, -5.0), 5, key=jax.random.key(0), budget=budget, **options).fun


def under_jit(fun: Callable) -> Callable[[], Any]:
    call = jax.jit(lambda key: jaxde.minimize(fun, np.full(4, -5.0), 5, key=key, budget=4000).fun)
    return lambda: call(jax.random.key(0))


def first_scipy() -> None:
    from scipy.optimize import differential_evolution

    differential_evolution(rosenbrock, [(-5, 5)] * 4, rng=0)


def looped(**options: Any) -> int:
    return int(jaxde.minimize(cheap, np.full(10, -5.0), 5, key=jax.random.key(0), budget=EVALUATIONS, **options).nfev)


def asked_and_told() -> int:
    opt = jaxde.Optimizer(jaxde.default_algorithm(10), jaxde.Problem(None, np.full(10, -5.0), 5), EVALUATIONS)
    key = jax.random.key(0)
    state = opt.init(key)
    while not state.done:
        candidates, state = opt.ask(state, key)
        state = opt.tell(state, [cheap(x) for x in np.asarray(candidates)[np.asarray(state.counted)]])
    return int(state.nfev)


def looped_scipy() -> int:
    from scipy.optimize import differential_evolution

    return differential_evolution(cheap, [(-5, 5)] * 10, maxiter=EVALUATIONS // 150, tol=0, polish=False, rng=0).nfev


# Each takes a formula, and gives the call.
FIRST: dict[str, Callable[[Callable], Callable[[], Any]]] = {
    "4D": lambda fun: lambda: solve(fun),
    "4D, on the host": lambda fun: lambda: solve(fun, host=True),
    "4D, with a constraint": lambda fun: lambda: solve(fun, constraints=lambda x: x @ x - 3),
    "10D, 100,000 evaluations": lambda fun: lambda: solve(fun, dim=10),
    "4D, inside `jax.jit`": under_jit,
    "SciPy, 4D": lambda fun: first_scipy,
}
LOOPS: dict[str, Callable[[], int]] = {
    "traced, on its own": looped,
    "traced, with a callback": lambda: looped(callback=lambda state: False),
    "a host objective": lambda: looped(host=True),
    "ask and tell": asked_and_told,
    "SciPy's DE": looped_scipy,
}


def timed(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """Return the wall time, the processor time and the value."""
    wall = time.perf_counter()
    processor = time.process_time()
    value = jax.block_until_ready(call())
    return time.perf_counter() - wall, time.process_time() - processor, value


def in_this_process(name: str, formula: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    if name in LOOPS:
        _, *later = (timed(LOOPS[name]) for _ in range(1 + TRIES))
        return {"each": statistics.median(1e6 * processor / evaluations for _, processor, evaluations in later)}
    call = FIRST[name]({"rosenbrock": rosenbrock, "waves": waves}[formula])
    (wall, first, _), *later = (timed(call) for _ in range(1 + TRIES))
    return {"wall": wall, "first": first, "again": statistics.median(processor for _, processor, _ in later)}


def in_new_process(name: str, folder: Path, store: str = "off", formula: str = "rosenbrock") -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "0", "JAXDE_CACHE": store}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--only", name, formula], env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.only:
        print(json.dumps(in_this_process(*given.only)))
        return
    from measure import machine, publish, spread

    here = Path(__file__).parents[2]

    def measured(name: str, tries: int) -> dict[str, list[float]]:
        folders = [here, given.against] if given.against and "SciPy" not in name else [here]
        found = zip(*([in_new_process(name, folder) for folder in folders] for _ in range(tries)), strict=True)
        ours, *theirs = ({kind: [each[kind] for each in own] for kind in own[0]} for own in found)
        for other in theirs:
            for kind, times in other.items():
                ratio = statistics.median(ours[kind]) / statistics.median(times)
                print(f"{name}, {kind}: {ratio:.2f} of {spread(times, '{:.3f}', '')}", flush=True)
        return ours

    rows = []
    for name in FIRST:
        times = measured(name, TRIES)
        stored = ""
        if "SciPy" not in name and "jit" not in name:
            with tempfile.TemporaryDirectory() as store:
                in_new_process(name, here, store, "waves")
                stored = spread([in_new_process(name, here, store)["first"] for _ in range(TRIES)], "{:.1f}", " s")
        cold = (spread(times[kind], "{:.1f}", " s") for kind in ("wall", "first"))
        rows.append([name, *cold, stored, spread(times["again"], "{:.2f}", " s")])
    header = ["", "nothing stored, wall time", "nothing stored", "a new process", "the same call again"]
    publish("first call", header, rows, machine(["scipy"]), per_version=True)
    rows = [[name, spread(measured(name, 1)["each"], "{:.0f}", " µs")] for name in LOOPS]
    publish("evaluation", ["", "per evaluation"], rows, machine(["scipy"]), per_version=True)


if __name__ == "__main__":
    main()
