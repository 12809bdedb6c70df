"""Compare CEC2014 with pygmo and CEC2020 with minionpy, at every dimension.

pip install ".[peers]"
python scripts/studies/beside_oracles.py
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import minionpy
import numpy as np
import pygmo

from jaxde import benchmarks


def by_pygmo(number: int, dim: int) -> Callable:
    problem = pygmo.problem(pygmo.cec2014(number, dim))
    return lambda rows: [problem.fitness(row)[0] for row in rows]


def points_for(problem: benchmarks.Benchmark) -> np.ndarray:
    """Points over the whole box, and at several distances from the best one."""
    spread = np.sin(np.arange(1, 1 + 20 * problem.dim) ** 2.0).reshape(20, -1)
    distances = np.logspace(1.5, -6, 10)[:, None]
    return np.concatenate([100 * spread[:10], np.clip(problem.optimum + distances * spread[10:], -100, 100)])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for name, oracle in (("cec2014", by_pygmo), ("cec2020", minionpy.CEC2020Functions)):
        suite = benchmarks.suite(name)
        for dim in suite.dims:
            gaps = {}
            for number in suite.functions:
                try:
                    problem = benchmarks.get(name, number, dim)
                except ValueError:
                    continue  # the suite does not define it there
                points = points_for(problem)
                theirs = np.array(oracle(number, dim)(points.tolist()))
                gaps[number] = np.max(np.abs((problem.evaluate(points) + problem.bias) / theirs - 1))
            odd = {number: f"{gap:.0e}" for number, gap in gaps.items() if not gap < 1e-8}
            print(
                f"{name}, {dim}D: {len(gaps)} functions differ by at most {max(gaps.values()):.0e}",
                odd or "",
                flush=True,
            )


if __name__ == "__main__":
    main()
