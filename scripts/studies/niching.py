"""The peak ratio of `minima` on the CEC2013 suite for niching, with the suite's budgets and one setting for all.

python scripts/studies/niching.py [--problems 1 2 ...] [--runs 10] [--seed 0]
"""

from __future__ import annotations

import argparse
import time

import jax
import numpy as np

import jaxde

SETTING = {"size": 256, "margin": 0.1}  # room for any problem's peaks, and the widest accuracy of the protocol


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, nargs="+", default=range(1, 21))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    means = []
    for number in given.problems:
        started = time.perf_counter()
        problem = jaxde.benchmarks.niching(number)
        search = jax.jit(lambda key, problem=problem: jaxde.minima(problem, key=key, budget=problem.budget, **SETTING))
        results = [search(key) for key in jax.random.split(jax.random.key(given.seed), given.runs)]
        points = [np.asarray(found.x)[np.asarray(found.is_found)] for found in results]
        means.append(np.mean([problem.peak_ratio(rows) for rows in points]))
        spare = np.mean([len(rows) for rows in points]) - means[-1] * problem.peaks
        print(f"{number:2}: {means[-1]:.3f}, {spare:.1f} spare rows, {time.perf_counter() - started:.0f} s", flush=True)
        jax.clear_caches()
    print(f"mean peak ratio {np.mean(means):.3f} on JAX {jax.__version__}")


if __name__ == "__main__":
    main()
