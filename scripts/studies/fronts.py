"""Compare `pareto`'s default with pymoo's NSGA-II and GDE3, by hypervolume after 10,000 evaluations.

    pip install ".[peers]"
    python scripts/studies/fronts.py --problems held-out --out DIR

All get pymoo's problems, and have 100 members. The objectives are scaled by the front of all runs together, and the
reference point is 1.1. pymoo's runs are kept in --out. "--algorithm" takes an expression for one of jaxde's.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import moocore
import numpy as np
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import jaxde

BUDGET = 10_000
TWO = {"n_var": 12, "n_obj": 2}
THREE = {"n_var": 12, "n_obj": 3}
PROBLEMS: dict[str, list[tuple[str, dict]]] = {
    "tuning": [
        *((name, {}) for name in ("zdt1", "zdt4", "kursawe", "osy", "welded_beam", "ctp2", "mw3")),
        *((name, TWO) for name in ("wfg2", "wfg6", "wfg8")),
        *((name, THREE) for name in ("dtlz2", "dtlz7", "wfg9")),
        ("dtlz1", {"n_var": 7}),
    ],
    "held-out": [
        *((name, {}) for name in ("zdt2", "zdt3", "zdt6", "bnh", "tnk", "truss2d", "ctp4", "ctp7", "mw7", "carside")),
        *((name, TWO) for name in ("wfg3", "wfg4", "wfg9")),
        *((name, THREE) for name in ("dtlz4", "dtlz5", "convex_dtlz2", "c2dtlz2", "wfg2", "wfg5", "wfg7")),
    ],
}


def by_jaxde(problem: Any, seed: int, algorithm: Any) -> np.ndarray:
    def fun(rows: np.ndarray) -> Any:
        objectives, g = problem.evaluate(rows, return_values_of=["F", "G"])
        return (objectives, g) if problem.n_ieq_constr else objectives

    options = {"host": True, "batched": True, "constraints": bool(problem.n_ieq_constr), "algorithm": algorithm}
    front = jaxde.pareto(fun, problem.xl, problem.xu, key=jax.random.key(seed), budget=BUDGET, **options)
    return front.fun[front.on_front]


def by_pymoo(problem: Any, seed: int, algorithm: Callable, file: Path) -> np.ndarray:
    if not file.exists():
        found = minimize(problem, algorithm(pop_size=100), ("n_evals", BUDGET), seed=seed).F
        np.save(file, np.empty((0, problem.n_obj)) if found is None else found)
    return np.load(file)


def mean_volumes(fronts: list[list[np.ndarray]]) -> list[float]:
    best = moocore.filter_dominated(np.concatenate([front for runs in fronts for front in runs]))
    least, ranges = best.min(axis=0), np.ptp(best, axis=0)

    def volume(front: np.ndarray) -> float:
        return moocore.hypervolume((front - least) / ranges, ref=np.full(len(least), 1.1)) if len(front) else 0

    return [np.mean([volume(front) for front in runs]) for runs in fronts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", choices=PROBLEMS, default="held-out")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--algorithm", nargs="+", default=["None"])
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    given.out.mkdir(parents=True, exist_ok=True)
    algorithms = [eval(text, vars(jaxde) | vars(jaxde.operators)) for text in given.algorithm]
    seeds = range(given.runs)
    ratios = []
    print("hypervolume over that of the better of pymoo's two")
    for name, options in PROBLEMS[given.problems]:
        problem = get_problem(name, **options)
        label = f"{name}-{problem.n_obj}"
        fronts = [[by_jaxde(problem, seed, algorithm) for seed in seeds] for algorithm in algorithms]
        for peer in (NSGA2, GDE3):
            files = [given.out / f"{label}-{peer.__name__}-{seed}.npy" for seed in seeds]
            fronts.append([by_pymoo(problem, seed, peer, file) for seed, file in enumerate(files)])
        *ours, nsga2, gde3 = mean_volumes(fronts)
        ratios.append(np.array(ours) / max(nsga2, gde3, 1e-3))
        print(f"{label:18}", *(f"{ratio:7.3f}" for ratio in ratios[-1]), flush=True)
    print(f"{'at least 0.995':18}", *(f"{count:7}" for count in (np.array(ratios) >= 0.995).sum(axis=0)))
    print(f"{'ahead':18}", *(f"{count:7}" for count in (np.array(ratios) > 1).sum(axis=0)))


if __name__ == "__main__":
    main()
