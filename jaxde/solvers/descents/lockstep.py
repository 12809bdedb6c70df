"""Local descents side by side: how they share a generation, and where one starts again."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.types import Count, PyTree
from jaxde.operators import Generation, Points

Descent = TypeVar("Descent", bound=Any)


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


def restarted(gen: Generation, own: Descent, is_over: Array, draws: Array, begin: Callable[..., Descent]) -> Descent:
    """Return a descent as it is, or if it is over a new one from `begin(x, x_scale, restarts)`."""

    def restart() -> Descent:
        return begin(*next_start(gen, own.restarts, draws), own.restarts + 1)

    return lax.cond(lax.optimization_barrier(is_over), restart, lambda: own)


def for_each(function: Callable, *stacks: PyTree) -> PyTree:
    """`vmap`, but for a single descent, which can then skip the branches that it does not take."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda field: field[None], function(*jax.tree.map(lambda field: field[0], stacks)))


def interleaved(points: Array, in_use: Count | None = None) -> Array:
    """Return the descents' points as rows, with every first point first, since only leading trials get Jacobians.

    Where only so many descents are `in_use`, their points lead, and the other rows are padding.
    """
    count, each, dim = points.shape
    if in_use is None:
        return points.swapaxes(0, 1).reshape(-1, dim)
    rows = jnp.arange(count * each, dtype=jnp.int32)
    return points[rows % in_use, jnp.minimum(rows // in_use, each - 1)]


def by_descent(trials: Points, count: int, in_use: Count | None = None) -> Points:
    """Undo `interleaved`."""
    if in_use is None:
        return jax.tree.map(lambda field: field.reshape(-1, count, *field.shape[1:]).swapaxes(0, 1), trials)
    numbers = jnp.arange(len(trials) // count, dtype=jnp.int32)
    return trials[jnp.arange(count, dtype=jnp.int32)[:, None] + in_use * numbers[None]]
