"""Where a local descent starts again."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxde.operators.generation import Generation


def next_start(gen: Generation, restarts: Array, draws: Array) -> tuple[Array, Array]:
    """Return a point and its scale: in turn anywhere, near the incumbent, and at any order of magnitude.

    `draws` has two rows of D + 1 uniform numbers.
    """
    box = gen.box
    incumbent = gen.incumbent.x
    first, second = draws
    anywhere = box.at(first[1:])

    # Some coordinates move far and the others not at all, which moves one atom or one peak and keeps the rest.
    origin = jnp.clip(0, box.start_lower, box.start_upper)
    magnitudes = jnp.clip(jnp.abs(incumbent - origin), 1e-6 * box.widths, box.widths)
    near_scale = jnp.where(first[0] < 0.5, magnitudes, box.widths / 4)
    near = incumbent + jnp.where(second[1:] < second[0], 4 * near_scale * (first[1:] - 0.5), 0)

    # Loose bounds often hold a parameter that is many times smaller than they are.
    small = (anywhere - origin) * jnp.exp(-math.log(1e4) * second[0] * second[1:])

    x = lax.select_n(restarts % 3, anywhere, near, origin + small)
    if not gen.continuous.all():  # a descent leaves the integers as they are, so a start must change a few of them
        is_drawn = (restarts % 3 == 0) | (second[1:] < min(0.7, 2.5 / (~gen.continuous).sum()))
        x = jnp.where(gen.continuous, x, jnp.where(is_drawn, anywhere, incumbent))
    x_scale = lax.select_n(restarts % 3, box.widths, near_scale, jnp.abs(small))
    return jnp.clip(x, box.lower, box.upper), x_scale
