"""Run minionpy's RDEx or ARRDE on CEC2017 at 10D, and write its errors in the columns of results.csv.

    pip install ".[peers]"
    python scripts/studies/other_optimisers.py RDEX results/others --runs 11

That writes results/others/minionpy-RDEX.csv, for `jaxde report DIR --with`.
"""

from __future__ import annotations

import argparse
import csv
from pathlib import Path

import minionpy

from jaxde import benchmarks

DIM, BUDGET = 10, 100_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("optimiser", choices=["RDEX", "ARRDE"])
    parser.add_argument("out", type=Path)
    parser.add_argument("--runs", type=int, default=11)
    arguments = parser.parse_args()
    name = f"minionpy-{arguments.optimiser}"
    arguments.out.mkdir(parents=True, exist_ok=True)
    file = arguments.out / f"{name}.csv"
    if not file.exists():
        file.write_text("algorithm,suite,function,dim,run,error,evaluations\n")
    done = {(int(row["function"]), int(row["run"])) for row in csv.DictReader(file.read_text().splitlines())}
    for run in range(1, arguments.runs + 1):
        for number in (n for n in benchmarks.suite("cec2017").functions if (n, run) not in done):
            function, seed = minionpy.CEC2017Functions(number, DIM), 1000 * run + number
            result = minionpy.Minimizer(
                function, function.bounds, algo=arguments.optimiser, maxevals=BUDGET, seed=seed
            ).optimize()
            with file.open("a") as table:
                print(name, "cec2017", number, DIM, run, result.fun - function.f_opt, result.nfev, sep=",", file=table)


if __name__ == "__main__":
    main()
