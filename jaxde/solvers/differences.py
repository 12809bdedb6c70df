"""The steps of finite differences, for descents and for error bars."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde.operators import Box

FORWARD_POWER = 1 / 2
CENTRAL_POWER = 1 / 3
"""The powers of the precision at which a difference's rounding error and its truncation error are about equal."""


def step_lengths(x: Array, sizes: Array, widths: Array, power: float) -> Array:
    """Return steps for coordinates of these typical sizes. They do not vanish beside x, and they fit in the box."""
    eps = float(jnp.finfo(x.dtype).eps)
    return jnp.minimum(jnp.maximum(eps**power * sizes, 16 * eps * jnp.abs(x)), widths / 4)


def inwards(steps: Array, x: Array, box: Box) -> Array:
    """Turn back the steps that would pass an upper bound."""
    return jnp.where(x + steps > box.upper, -steps, steps)
