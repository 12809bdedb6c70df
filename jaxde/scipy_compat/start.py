"""SciPy's bounds, strategies and first populations."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde.algorithms.classical import de
from jaxde.algorithms.recipe import Recipe
from jaxde.operators import Generation, Mutation

_STEMS = {
    "best1": "best/1",
    "best2": "best/2",
    "rand1": "rand/1",
    "rand2": "rand/2",
    "randtobest1": "rand-to-best/1",
    "currenttobest1": "current-to-best/1",
}
_STRATEGIES = {short + kind: f"{name}/{kind}" for short, name in _STEMS.items() for kind in ("bin", "exp")}


class GivenTrials(Mutation):
    """Trials that a callable strategy has made on the host, and left in the memory."""

    def init(self, gen: Generation) -> Array:
        return gen.x

    def propose(self, gen: Generation, memory: Array, F: Array) -> tuple[Array, Any]:
        return memory, ()


def algorithm_of(strategy: Any, size: int, mutation: Any, recombination: float) -> Recipe:
    if callable(strategy):
        # A final size keeps the members sorted, and SciPy's strategies expect the best one first.
        return Recipe(pop_size=size, final_size=size, mutation=GivenTrials(), crossover="none", repair="redraw")
    F = tuple(sorted(map(float, mutation))) if np.ndim(mutation) else mutation
    for value in np.ravel(mutation):
        checks.number("mutation", value, 0, 2)
    checks.probabilities(recombination=recombination)
    name = checks.look_up("strategy", strategy, _STRATEGIES)
    return de(name, pop_size=size, F=F, CR=recombination, exclude_best=False, repair="redraw")  # type: ignore[arg-type]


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
