"""Count the evaluations that `jaxde.cma_es()` and pycma need to reach 1e-8, from the same start and the same step.

    pip install ".[peers]"
    python scripts/studies/cma_beside_pycma.py

Both use their default population and no restarts. A run that ends in Rosenbrock's local minimum is left out.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import cma
import jax
import numpy as np

import jaxde

RUNS = 9
TARGET = 1e-8
BOUND = 5.0
SIGMA = 0.2


def rotated_ellipsoid(dim: int) -> Callable:
    rotation = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]
    weights = 1e6 ** np.linspace(0, 1, dim)
    return lambda x: ((x - 1) @ rotation) ** 2 @ weights


def rosenbrock(dim: int) -> Callable:
    return lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def with_jaxde(function: Callable, start: np.ndarray, seed: int) -> float:
    options: dict[str, Any] = {"algorithm": jaxde.cma_es(sigma=SIGMA), "budget": 10**6, "target": TARGET}
    result = jaxde.minimize(function, np.full(len(start), -BOUND), BOUND, x0=start, key=jax.random.key(seed), **options)
    return int(result.nfev) if result.fun <= TARGET else np.nan


def with_pycma(function: Callable, start: np.ndarray, seed: int) -> float:
    options = {"bounds": [-BOUND, BOUND], "ftarget": TARGET, "seed": seed + 1, "verbose": -9}
    result = cma.CMAEvolutionStrategy(start, SIGMA * 2 * BOUND, options).optimize(function).result
    return result.evaluations if result.fbest <= TARGET else np.nan


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| function | D | jaxde | pycma | ratio |\n|---|---|---|---|---|")
    for make, dim in itertools.product((rotated_ellipsoid, rosenbrock), (10, 40)):
        starts = np.random.default_rng(0).uniform(-2, 2, (RUNS, dim))
        counts = [
            [search(make(dim), start, seed) for seed, start in enumerate(starts)] for search in (with_jaxde, with_pycma)
        ]
        ours, theirs = np.nanmedian(counts, axis=1)
        solved = np.isfinite(counts).sum(axis=1)
        print(
            f"| {make.__name__.replace('_', ' ')} | {dim} | {ours:,.0f} ({solved[0]} of {RUNS}) "
            f"| {theirs:,.0f} ({solved[1]} of {RUNS}) | {ours / theirs:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
