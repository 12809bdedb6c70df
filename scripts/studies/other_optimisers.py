"""Run another library on CEC2017 at 10D, and write its errors in the columns of results.csv.

    pip install ".[peers]"
    python scripts/studies/other_optimisers.py scipy results/others --runs 11

That writes results/others/scipy-BUDGET.csv, for `jaxde report DIR --with`. SciPy and pycma do not plan for
a budget, so one run gives their errors at all three; minionpy's algorithms get the full one only.
"""

from __future__ import annotations

import argparse
import contextlib
import csv
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import minionpy
import numpy as np

from jaxde import benchmarks

DIM, BUDGETS, SOLVED = 10, (2_000, 20_000, 100_000), 1e-8
BOUNDS = [(-100.0, 100.0)] * DIM


class Finished(Exception):
    """The budget is spent, or the function is solved."""


class Counted:
    """A function of the organisers' code that remembers its errors."""

    def __init__(self, number: int):
        self.function, self.errors = minionpy.CEC2017Functions(number, DIM), list[float]()

    def record(self, points: Any) -> list[float]:
        values = self.function(points)
        self.errors += [value - self.function.f_opt for value in values]
        return values

    def __call__(self, points: Any) -> list[float]:
        values = self.record(points)
        if len(self.errors) >= BUDGETS[-1] or min(self.errors[-len(values) :]) < SOLVED:
            raise Finished
        return values


def scipy_default(function: Counted, seed: int) -> None:
    """Its defaults, polishing included. Whenever it stops early it starts again, so the budgets are equal."""
    from scipy.optimize import differential_evolution

    rng = np.random.default_rng(seed)
    while True:
        differential_evolution(lambda x: function([x.tolist()])[0], BOUNDS, rng=rng)


def pycma_restarts(function: Counted, seed: int) -> None:
    """IPOP-CMA-ES: uniform starts, a step of 0.3 of the box, and a population that doubles at each restart."""
    import cma

    rng, size = np.random.default_rng(seed), 10
    while True:
        options = {"bounds": [-100, 100], "popsize": size, "seed": rng.integers(1, 2**31), "verbose": -9}
        search = cma.CMAEvolutionStrategy(rng.uniform(-100, 100, DIM), 60, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, function(np.array(points).tolist()))
        size *= 2


def minion(name: str) -> Callable[[Counted, int], None]:
    """It keeps to the budget by itself, and an exception would not pass through its C++."""
    return lambda function, seed: minionpy.Minimizer(
        function.record, BOUNDS, algo=name, maxevals=BUDGETS[-1], seed=seed
    ).optimize()


OPTIMISERS = {
    "scipy": scipy_default,
    "pycma": pycma_restarts,
    "minionpy-RDEx": minion("RDEX"),
    "minionpy-ARRDE": minion("ARRDE"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("optimiser", choices=OPTIMISERS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--runs", type=int, default=11)
    arguments = parser.parse_args()
    name, out = arguments.optimiser, arguments.out
    out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    files = {
        budget: out / f"{name}-{budget}.csv" for budget in (BUDGETS[-1:] if name.startswith("minionpy") else BUDGETS)
    }
    last = files[BUDGETS[-1]]
    done = (
        {(row["function"], row["run"]) for row in csv.DictReader(last.read_text().splitlines())}
        if last.exists()
        else set()
    )
    for run in range(1, arguments.runs + 1):
        for number in (n for n in benchmarks.suite("cec2017").functions if (str(n), str(run)) not in done):
            function = Counted(number)
            with contextlib.suppress(Finished):
                OPTIMISERS[name](function, 1000 * run + number)
            for budget, file in files.items():
                errors = function.errors[:budget]
                with file.open("a") as table:
                    header = "" if table.tell() else "algorithm,suite,function,dim,run,error,evaluations\n"
                    table.write(f"{header}{name},cec2017,{number},{DIM},{run},{min(errors)},{len(errors)}\n")


if __name__ == "__main__":
    main()
