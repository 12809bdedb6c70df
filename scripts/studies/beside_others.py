"""Compare jaxde's default with pycma and SciPy on BBOB and CEC2006, all as black boxes called from Python.

    pip install ".[peers]"
    python scripts/studies/beside_others.py bbob --dims 5 10 20 40 --instances 11 12 13
    python scripts/studies/beside_others.py bbob --dims 10 --batch-size 32 --optimisers jaxde pycma
    python scripts/studies/beside_others.py cec2006 --seeds 1 2 3 --optimisers jaxde

Each finished run is added to a file in --out, so the same command goes on after an interruption.
"""

from __future__ import annotations

import argparse
import collections
import contextlib
import itertools
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxde

TARGETS = 10.0 ** np.linspace(2, -8, 51)


class Finished(Exception):
    """The budget is spent, or the problem is solved."""


class Counted:
    """A function from rows to (errors, g, h) that keeps the error of each feasible point."""

    def __init__(self, function: Callable, lower: np.ndarray, upper: np.ndarray, budget: int, solved: float):
        self.function, self.lower, self.upper, self.budget, self.solved = function, lower, upper, budget, solved
        self.errors: list[float] = []
        self.batch_size = 1
        self.constrained = function(lower[None] + 1e-3)[1] is not None

    def __call__(self, rows: np.ndarray) -> tuple:
        errors, g, h = self.function(rows)
        feasible = (g <= 0).all(axis=1) & (np.abs(h) <= 1e-4).all(axis=1) if self.constrained else True
        self.errors += (counted := np.where(feasible & ~np.isnan(errors), errors, np.inf)).tolist()
        self.errors += [np.inf] * (-len(rows) % self.batch_size)  # a batch costs the same, full or not
        if len(self.errors) >= self.budget or counted.min() <= self.solved:
            raise Finished
        return errors, g, h


def jaxde_default(problem: Counted, seed: int) -> None:
    options = dict.fromkeys(["constraints", "equalities"], problem.constrained) | {"host": True, "batched": True}
    fun = problem if problem.constrained else lambda rows: problem(rows)[0]
    options |= {"batch_size": problem.batch_size}
    jaxde.minimize(fun, problem.lower, problem.upper, key=jax.random.key(seed), budget=problem.budget, **options)


def scipy_restarts(problem: Counted, seed: int) -> None:
    """Its defaults, polishing included, started again whenever it stops. A point's functions count as one call."""
    from scipy import optimize

    last: dict[bytes, tuple] = {}

    def at(x: np.ndarray) -> tuple:
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = problem(x[None])
        return last[x.tobytes()]

    limit = optimize.NonlinearConstraint(lambda x: np.append(at(x)[1], np.abs(at(x)[2]) - 1e-4), -np.inf, 0)
    rng, bounds = np.random.default_rng(seed), optimize.Bounds(problem.lower, problem.upper)
    while True:
        optimize.differential_evolution(
            lambda x: at(x)[0][0], bounds, rng=rng, constraints=[limit] * problem.constrained
        )


def pycma_restarts(problem: Counted, seed: int) -> None:
    """IPOP-CMA-ES: uniform starts, a step of 0.2 of the box, and a population that doubles at each restart.

    Constraints go through pycma's augmented Lagrangian.
    """
    import cma

    rng, dim, widths = np.random.default_rng(seed), len(problem.lower), problem.upper - problem.lower
    first = max(int(4 + 3 * np.log(dim)), problem.batch_size)
    for size in (first * 2**restart for restart in itertools.count()):
        options = {"bounds": [0, 1], "popsize": size, "seed": rng.integers(1, 2**31), "verbose": -9}
        search, lagrangian = cma.CMAEvolutionStrategy(rng.uniform(0.1, 0.9, dim), 0.2, options), None
        while not search.stop():
            points = search.ask()
            errors, g, h = problem(problem.lower + widths * np.array(points))
            if problem.constrained:
                limits = np.hstack([g, h - 1e-4, -h - 1e-4])
                lagrangian = lagrangian or cma.constraints_handler.AugmentedLagrangian(dim)
                lagrangian.logging = 0  # it would write files into the current folder
                lagrangian.set_coefficients(errors, limits)
                lagrangian.update(errors.mean(), limits.mean(axis=0))
                errors = errors + [sum(lagrangian(row)) for row in limits]
            search.tell(points, list(errors))


OPTIMISERS = {"jaxde": jaxde_default, "pycma": pycma_restarts, "scipy": scipy_restarts}


def bbob(number: int, dim: int, instance: int) -> Counted:
    import ioh

    function = ioh.get_problem(number, instance, dim)
    best = function.optimum.y
    return Counted(
        lambda x: (np.array(function(x)) - best, None, None), np.full(dim, -5.0), np.full(dim, 5.0), 2000 * dim, 1e-8
    )


def cec2006(number: int, dim: int, run: int) -> Counted:
    problem = jaxde.benchmarks.get("cec2006", number)

    def function(x: np.ndarray) -> tuple:
        rows = 8 if len(x) <= 8 else 512 * math.ceil(len(x) / 512)  # few sizes of batch, since each is compiled
        errors, *limits = problem.evaluator.outputs(np.resize(x, (rows, x.shape[1])))[:3]
        return np.asarray(errors)[: len(x)], *(np.reshape(part, (-1, len(errors))).T[: len(x)] for part in limits)

    return Counted(function, problem.lower, problem.upper, 200_000, 1e-4)


def outcome(problem: Counted, optimiser: str, seed: int, batch_size: int) -> list[float]:
    """The least error after 1%, 10% and all of the budget, or in batches after 10, 33 and 100 of them."""
    counts = [problem.budget // part for part in (100, 10, 1)]
    if batch_size > 1:
        counts = [rounds * batch_size for rounds in (10, 33, 100)]
        problem.batch_size = batch_size
        problem.budget = counts[-1]
    with contextlib.suppress(Finished):
        OPTIMISERS[optimiser](problem, seed)
    return [min(problem.errors[:count]) for count in counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=["bbob", "cec2006"])
    parser.add_argument("--optimisers", nargs="+", choices=OPTIMISERS, default=list(OPTIMISERS))
    parser.add_argument("--dims", nargs="+", type=int, default=[5, 10, 20, 40])
    parser.add_argument("--instances", "--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--batch-size", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("results/others"))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    given.out.mkdir(parents=True, exist_ok=True)
    make, dims = (bbob, given.dims) if given.suite == "bbob" else (cec2006, [0])
    numbers = [n for n in range(1, 25) if make is bbob or n not in (20, 22)]
    for dim, name in itertools.product(dims, given.optimisers):
        file, errors = given.out / f"{given.suite}-{dim}-{name}-{given.batch_size}.jsonl", collections.defaultdict(list)
        done = (
            {tuple(run): found for run, found in map(json.loads, file.read_text().splitlines())}
            if file.exists()
            else {}
        )
        for run in itertools.product(numbers, given.instances):
            if run not in done:
                done[run] = outcome(make(run[0], dim, run[1]), name, 100 * run[1] + run[0], given.batch_size)
                with file.open("a") as lines:
                    print(json.dumps([run, done[run]]), file=lines)
            errors[run[0]].append(done[run])
        table = np.array(list(errors.values()))
        reached = (table[..., None] <= (TARGETS if make is bbob else [1e-4])).mean(axis=-1)
        shares = " / ".join(f"{share:.3f}" for share in reached.mean(axis=(0, 1)))
        print(f"{given.suite} {dim or ''} {name}: {shares}; feasible {np.isfinite(table[..., -1]).mean():.2f}")
        print(
            "  by function:",
            *(f"{n}:{share:.2f}" for n, share in zip(numbers, reached[..., -1].mean(1), strict=True)),
            flush=True,
        )


if __name__ == "__main__":
    main()
