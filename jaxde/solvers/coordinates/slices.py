"""Choosing where to look next on a function of one variable, of which some values are known."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax


def in_order(places: Array, values: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the known points in ascending order, between two ends that take their neighbours' values.

    Places that are NaN are not known yet. A value that is not finite becomes the worst finite one.
    """
    is_finite = jnp.isfinite(values)
    values = jnp.where(is_finite, values, jnp.max(values, where=is_finite, initial=0))
    places, values = lax.sort((jnp.where(jnp.isnan(places), jnp.inf, places), values), num_keys=1)
    is_known = places < jnp.inf
    last = values[is_known.sum(dtype=jnp.int32) - 1]
    places = jnp.concatenate([low[None], jnp.where(is_known, places, high), high[None]])
    return places, jnp.concatenate([values[:1], jnp.where(is_known, values, last), last[None]])


def easiness(places: Array, values: Array, hope: Array) -> Array:
    """Return for each interval how gentle a parabola through its ends could reach `hope` below the best value.

    This is the measure of STEP (Swarzberg, Seront and Bersini 1994), as one over the root of the curvature.
    """
    depths = jnp.sqrt(values - values.min() + hope)
    return jnp.diff(places) / (depths[:-1] + depths[1:])


def best_vertex(places: Array, values: Array) -> tuple[Array, Array]:
    """Return the lowest vertex of the parabolas through three neighbours around a dip, and its gain on the best value.

    Trying it before STEP's choice is Brent-STEP (Baudiš and Pošík 2015).
    """
    widths = jnp.diff(places)
    slopes = jnp.diff(values) / widths
    curvatures = jnp.diff(slopes) / (widths[:-1] + widths[1:])
    middle_slopes = slopes[:-1] + curvatures * widths[:-1]
    shifts = -middle_slopes / (2 * curvatures)
    gains = values.min() - values[1:-1] - middle_slopes * shifts / 2
    gains = jnp.where((slopes[:-1] < 0) & (slopes[1:] > 0) & jnp.isfinite(gains), gains, 0)
    best = jnp.argmax(gains)
    return (places[1:-1] + shifts)[best], gains[best]
