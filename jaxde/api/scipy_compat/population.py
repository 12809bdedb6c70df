"""SciPy's bounds and first populations."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxde._base import checks


def limits_of(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy.optimize import Bounds

    given = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub)) if isinstance(bounds, Bounds) else bounds
    try:
        pairs = np.array(given, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.isfinite(pairs).all():
        raise ValueError(f"bounds={bounds!r} must be a Bounds, or a finite (min, max) pair for each coordinate")
    return pairs[:, 0], pairs[:, 1]


def first_population(
    init: Any, popsize: int, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    from scipy.stats import qmc

    dim = len(lower)
    if not isinstance(init, str):
        given = np.array(init, float)
        if given.ndim != 2 or given.shape[1] != dim or len(given) < 5:
            raise ValueError(f"init has shape {given.shape}; it must be (S, {dim}) with S > 4")
        return np.clip(given, lower, upper)
    samplers = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton, "random": None}
    sampler = checks.look_up("init", init, samplers)
    size = max(5, checks.whole_number("popsize", popsize, 1, 10**8 // dim**2 + 15) * max(1, int((lower < upper).sum())))
    if sampler is qmc.Sobol:
        size = 1 << (size - 1).bit_length()
    fractions = sampler(dim, rng=rng).random(size) if sampler else rng.random((size, dim))
    return np.minimum(lower + fractions * (upper - lower), upper)
