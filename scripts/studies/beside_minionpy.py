"""Compare LSHADE-cnEpSin and NL-SHADE-RSP with minionpy's runs, and L-SHADE with its paper, on CEC2014.

    pip install ".[peers]"
    python scripts/studies/beside_minionpy.py --out DIR [--runs 15]
    python scripts/studies/beside_minionpy.py --out DIR --published FILE --dim 30

FILE has the columns suite, dim, algorithm, function, runs, mean and std. Two cells agree by the rule of the papers'
studies. The same command goes on after an interruption.
"""

from __future__ import annotations

import argparse
import csv
from pathlib import Path

import minionpy
import numpy as np

from jaxde.study import Study, run_study
from jaxde.study.reporting.published import Figure

# Where minionpy's defaults are not the papers', it gets the papers'.
PEERS = {
    "LSHADE-cnEpSin": (minionpy.LSHADE_cnEpSin, lambda dim: {}),
    "NL-SHADE-RSP": (minionpy.NLSHADE_RSP, lambda dim: {"memory_size": 20 * dim, "archive_size_ratio": 2.1}),
}


def by_minionpy(name: str, function: int, dim: int, runs: int, out: Path) -> Figure:
    file = out / f"minionpy-{name}-f{function}-d{dim}-{runs}.txt"
    if not file.exists():
        kind, options = PEERS[name]
        fun = minionpy.CEC2014Functions(function, dim)
        given = {"maxevals": 10_000 * dim, "options": options(dim) | {"x_tol": 0.0}}
        np.savetxt(
            file, [kind(fun, [(-100, 100)] * dim, seed=seed + 1, **given).optimize().fun for seed in range(runs)]
        )
    errors = np.loadtxt(file) - 100 * function
    errors[errors < 1e-8] = 0
    return Figure(f"{errors.mean():.6e}", f"{errors.std(ddof=1):.6e}", runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--published", type=Path)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--runs", type=int, default=15)
    given = parser.parse_args()
    dim = given.dim
    labels = ["L-SHADE"] if given.published else list(PEERS)
    results = run_study(Study(labels, "cec2014", dim=dim, runs=given.runs), given.out / "jaxde", progress=False)
    for label in labels:
        if given.published:
            rows = csv.DictReader(given.published.read_text("utf-8").splitlines())
            rows = [row for row in rows if (row["suite"], row["dim"], row["algorithm"]) == ("CEC2014", str(dim), label)]
            theirs = {int(row["function"]): Figure(row["mean"], row["std"], int(row["runs"])) for row in rows}
        else:
            theirs = {function: by_minionpy(label, function, dim, given.runs, given.out) for function in range(1, 31)}
        odd = [
            function for function in theirs if not theirs[function].agrees_with(results.errors[label, function, dim])
        ]
        print(f"{label}, {dim}D: {len(theirs) - len(odd)} of {len(theirs)} cells agree", flush=True)
        for function in odd:
            ours = results.errors[label, function, dim].mean()
            print(f"  F{function}: {ours:.3g} against {float(theirs[function].mean):.3g}")


if __name__ == "__main__":
    main()
