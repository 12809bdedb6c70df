"""The hill-valley test (Ursem 1999): two points share a valley unless a point between them is worse than both."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.arithmetic import total
from jaxde.operators import Box, Points

# From the worse end. The hill around a shallow minimum lies close to it, so the points are denser there.
FRACTIONS = np.array([0.01, 0.1, 0.3, 0.5, 0.75])
MIDDLE = 3


def distances(box: Box, a: Array, b: Array) -> Array:
    """Return the distances between points in widths of the start range. Their leading axes must broadcast."""
    steps = a - b
    widths = box.against(steps).widths
    return jnp.sqrt(total(jnp.where(widths > 0, steps / widths, 0) ** 2, axis=-1))


def chord(a: Points, b: Points) -> Array:
    """Return the points at which to test two ends."""
    is_reversed = b.fitness > a.fitness
    fractions = jnp.where(is_reversed, 1 - FRACTIONS.astype(a.x.dtype), FRACTIONS.astype(a.x.dtype))
    return a.x[None] + fractions[:, None] * (b.x - a.x)[None]


def hill(a: Points, b: Points, between: Points) -> Array:
    """Return how far the points between two ends rise above the worse one, in value and in violation."""
    rise = jnp.max(between.fitness - jnp.maximum(a.fitness, b.fitness))
    breach = jnp.zeros_like(rise)
    if between.violation is not None and a.violation is not None and b.violation is not None:
        breach = jnp.max(between.violation - jnp.maximum(a.violation, b.violation))
    heights = jnp.maximum(jnp.stack([rise, breach]), 0)
    return jnp.where(jnp.isnan(between.fitness).any() | jnp.isnan(heights), jnp.inf, heights)


def are_close(box: Box, a: Array, b: Array, relative: float) -> Array:
    """Say whether points agree to this relative precision. Their leading axes must broadcast."""
    widths = box.against(a - b).widths
    return (jnp.abs(a - b) <= relative * jnp.clip(jnp.abs(a), 1e-3 * widths, widths)).all(axis=-1)
