"""The other minima that the data cannot tell from a fit's own."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.programs import compiled
from jaxde.operators import Points
from jaxde.results.minima import Listing, Rivals
from jaxde.solvers.descents.ends import Ends
from jaxde.solvers.minima.valleys import are_close
from jaxde.solvers.probing.profiles import Valley

MOST_RIVALS = 10
_CHI_SQUARED = 3.841  # that one parameter exceeds by chance once in twenty times


def _margin(valley: Valley) -> Array:
    """Return the rise of the cost at the ends of 95% intervals. Student's t² is approximated after Wallace (1959)."""
    squared = valley.dof * jnp.expm1(_CHI_SQUARED / (valley.dof - 0.5))
    return jnp.where(jnp.isfinite(valley.dof), squared, _CHI_SQUARED) * valley.unit / 2


@compiled
def rivals_of(listing: Listing, best: Points, ends: Ends, valley: Valley) -> tuple[Rivals, Array]:
    """Return the rivals, and how many descents ended at the best point.

    Two ends are one minimum unless they differ by more than a standard error in a parameter, so a parameter that
    the data leave open makes no rivals. A worse minimum may have open parameters of its own, so its ties count once.
    """
    eps = float(jnp.finfo(best.x.dtype).eps)
    margin = _margin(valley)
    tie = 1e-3 * valley.unit + 100 * eps * jnp.abs(best.fitness)
    is_integer = listing.problem.layout.is_integer[None]

    def take_best(is_left: Array, number: Array) -> tuple[Array, tuple[Points, Array]]:
        row = jnp.argmin(jnp.where(is_left, ends.fitness, jnp.inf))
        x = jnp.where(number == 0, best.x, ends.x[row])
        fitness = jnp.where(number == 0, best.fitness, ends.fitness[row])
        is_within = jnp.abs(ends.x - x[None]) <= valley.deviations[None]
        is_within = jnp.where(is_integer, jnp.round(ends.x) == jnp.round(x)[None], is_within)
        is_close = are_close(listing.problem.box, ends.x, x[None], eps**0.5)
        is_alike = (fitness > best.fitness + tie) & (ends.fitness <= fitness + tie)
        is_same = is_left & (is_within.all(axis=1) | is_close | is_alike)
        hits = jnp.sum(ends.hits, where=is_same, dtype=jnp.int32)
        return is_left & ~is_same, (Points(x=x, fitness=fitness, present=is_left.any()), hits)

    is_near = (ends.hits > 0) & (ends.fitness <= best.fitness + margin + tie)
    numbers: Any = jnp.arange(1 + listing.size, dtype=jnp.int32)
    minima, hits = lax.scan(take_best, is_near, numbers)[1]
    return listing.rows(minima[1:], hits[1:], best), hits[0]
