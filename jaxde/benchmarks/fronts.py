"""Problems with several objectives: ZDT (Zitzler, Deb and Thiele 2000) and DTLZ (Deb et al. 2005)."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde.problem import Problem

_ZDT_DIMENSIONS = {1: 30, 2: 30, 3: 30, 4: 10, 6: 10}
_DTLZ_DISTANCES = {1: 5, 2: 10, 3: 10, 4: 10, 5: 10, 6: 10, 7: 20}


def _zdt(number: int, x: Array) -> Array:
    first, rest = x[0], x[1:]
    g = 1 + 9 * rest.mean()
    if number == 4:
        g = 1 + jnp.sum(rest**2 + 10 - 10 * jnp.cos(4 * np.pi * rest))
    if number == 6:
        first = 1 - jnp.exp(-4 * first) * jnp.sin(6 * np.pi * first) ** 6
        g = 1 + 9 * rest.mean() ** 0.25
    t = first / g
    h = 1 - (t**2 if number in (2, 6) else jnp.sqrt(t))
    if number == 3:
        h -= t * jnp.sin(10 * np.pi * first)
    return jnp.stack([first, g * h])


def zdt(number: int, dim: int | None = None) -> Problem:
    """ZDT1 to ZDT4 or ZDT6, each with two objectives, by default in its usual 30 or 10 dimensions.

    Examples:
        >>> jaxde.benchmarks.zdt(4).dim
        10
    """
    if number not in _ZDT_DIMENSIONS:
        raise ValueError(f"there is no ZDT{number} with real variables; choose from {list(_ZDT_DIMENSIONS)}")
    dim = checks.whole_number("dim", _ZDT_DIMENSIONS[number] if dim is None else dim, 2)
    low, high = (-5, 5) if number == 4 else (0, 1)
    return Problem(functools.partial(_zdt, number), [0] + [low] * (dim - 1), [1] + [high] * (dim - 1), objectives=2)


def _dtlz(number: int, objectives: int, x: Array) -> Array:
    place, distance = x[: objectives - 1], x[objectives - 1 :]
    if number == 7:
        g = 1 + 9 * distance.mean()
        return jnp.append(place, objectives * (1 + g) - jnp.sum(place * (1 + jnp.sin(3 * np.pi * place))))
    g = jnp.sum(distance**0.1 if number == 6 else (distance - 0.5) ** 2)
    if number in (1, 3):
        g = 100 * (len(distance) + g - jnp.cos(20 * np.pi * (distance - 0.5)).sum())
    if number == 4:
        place = place**100
    if number in (5, 6):
        place = place.at[1:].set((1 + 2 * g * place[1:]) / (2 + 2 * g))
    along, across = (place, 1 - place) if number == 1 else (jnp.cos(place * np.pi / 2), jnp.sin(place * np.pi / 2))
    one = jnp.ones(1, x.dtype)
    shape = (jnp.concatenate([one, jnp.cumprod(along)]) * jnp.concatenate([across, one]))[::-1]
    return (1 + g) * shape / (2 if number == 1 else 1)


def dtlz(number: int, objectives: int = 3, dim: int | None = None) -> Problem:
    """DTLZ1 to DTLZ7, by default with the usual 5, 10 or 20 variables beyond those that place a point on the front."""
    objectives = checks.whole_number("objectives", objectives, 2)
    number = checks.whole_number("number", number, 1, 7)
    dim = checks.whole_number("dim", objectives - 1 + _DTLZ_DISTANCES[number] if dim is None else dim, objectives)
    return Problem(functools.partial(_dtlz, number, objectives), [0] * dim, 1, objectives=objectives)
