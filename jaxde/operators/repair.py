"""Bringing coordinates back into the box. Each repair is `repair(rng, points, targets, box) -> points`."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde.operators.box import Box, uniform
from jaxde.operators.random import Rng

Repair = Callable[[Rng, Array, Array, Box], Array]


def _by_side(points: Array, box: Box, if_below: Array, if_above: Array) -> Array:
    box = box.against(points)
    return jnp.where(points < box.lower, if_below, jnp.where(points > box.upper, if_above, points))


def clip(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Move a coordinate onto the bound that it violates. A small population can get stuck there."""
    return _by_side(points, box, *box.against(points)[:2])


def reflect(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Mirror a coordinate in the bound b that it violates, to 2b − v, but not past the opposite bound."""
    box = box.against(points)
    return clip(rng, _by_side(points, box, 2 * box.lower - points, 2 * box.upper - points), targets, box)


def midpoint(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Move a coordinate to (b + x)/2, between the violated bound and the target's (Zhang and Sanderson 2009)."""
    box = box.against(points)
    return _by_side(points, box, 0.5 * (box.lower + targets), 0.5 * (box.upper + targets))


def redraw(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Draw a coordinate that is out of bounds anew, uniformly over the start range."""
    fresh = uniform(rng, len(points), box)
    return _by_side(points, box, fresh, fresh)


def redraw_near(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Move a coordinate inside its bound, by a uniform distance of at most the overshoot and the box's width."""
    box = box.against(points)
    overshoot = jnp.maximum(box.lower - points, points - box.upper)
    distance = rng.uniform(points.shape) * jnp.minimum(overshoot, box.upper - box.lower)
    return _by_side(points, box, box.lower + distance, box.upper - distance)


def wrap(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Bring a coordinate in from the opposite side, modulo the width. Mirror it if there is no opposite side."""
    box = box.against(points)
    width = box.upper - box.lower
    wrapped = points - width * jnp.floor((points - box.lower) / width)
    periodic = jnp.isfinite(width) & (width > 0)
    inside = jnp.where(periodic, _by_side(points, box, wrapped, wrapped), points)
    return reflect(rng, inside, targets, box)


def no_repair(rng: Rng, points: Array, targets: Array, box: Box) -> Array:
    """Leave the points outside, where they are evaluated."""
    return points


REPAIRS: dict[str, Repair] = {
    "reflect": reflect,
    "midpoint": midpoint,
    "clip": clip,
    "redraw": redraw,
    "redraw-near": redraw_near,
    "wrap": wrap,
    "none": no_repair,
}
