"""The Jacobian from which error bars are computed, with the relative error of each column."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.operators import Box

# No one step suits every model. Where two of these agree, they are right, and their difference says how nearly.
_MULTIPLES = (100, 1, 0.01)
_MULTIPLES_IN_FLOAT32 = (8, 1, 0.125)
POINTS_PER_PARAMETER = 2 * len(_MULTIPLES)


class Jacobian(NamedTuple):
    matrix: Array
    errors: Array


def difference_points(x: Array, box: Box, coordinates: np.ndarray) -> Array:
    """Return rows with two points for each length of step and coordinate. Beside a bound both lie on one side."""
    multiples = np.array(_MULTIPLES_IN_FLOAT32 if x.dtype == np.float32 else _MULTIPLES, x.dtype)
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1e-3 * box.widths), box.widths)
    steps = multiples[:, None] * (float(jnp.finfo(x.dtype).eps) ** (1 / 3) * sizes)[None]
    fits_above = steps < (box.upper - x)[None]
    fits_below = steps < (x - box.lower)[None]
    offsets = jnp.stack([jnp.where(fits_above, steps, -2 * steps), jnp.where(fits_below, -steps, 2 * steps)])
    directions = np.eye(len(x), dtype=x.dtype)[coordinates]
    return (x[None, None, None] + offsets[:, :, None] * directions[None, None]).reshape(-1, len(x))


def from_differences(x: Array, values: Array, points: Array, nearby: Array, coordinates: np.ndarray) -> Jacobian:
    """Return the Jacobian, given the `values` at x and the `nearby` ones at its `difference_points`."""
    shape = 2, len(_MULTIPLES), len(coordinates), -1
    a, b = (points - x[None]).sum(axis=1).reshape(shape)
    at_a, at_b = (nearby - values[None]).reshape(shape)
    slopes = (at_a / a * b - at_b / b * a) / (b - a)  # of the parabola through the three points

    # A parameter that moves nothing beyond the rounding of the model's terms has no effect.
    terms = jnp.abs(values).max() + jnp.nanmax(jnp.abs(slopes[0] * x[coordinates, None]))
    is_rounding = jnp.abs(at_a[0]).max(axis=1) <= 16 * float(jnp.finfo(x.dtype).eps) * terms
    slopes = jnp.where(is_rounding[None, :, None], 0, slopes)

    is_same = (slopes[:-1] == slopes[1:]).all(axis=2)
    gaps = lengths_of(slopes[:-1] - slopes[1:], axis=2) / lengths_of(slopes[1], axis=1)[None]
    coarse, fine = jnp.nan_to_num(jnp.where(is_same, 0, gaps), nan=jnp.inf)
    columns = jnp.where((coarse <= fine)[:, None], slopes[0], slopes[2])
    matrix = jnp.zeros((len(values), len(x)), x.dtype).at[:, coordinates].set(columns.T)
    return Jacobian(matrix, jnp.zeros_like(x).at[coordinates].set(jnp.minimum(coarse, fine)))


def lengths_of(vectors: Array, axis: int = 0) -> Array:
    """Return Euclidean lengths, also of numbers whose squares would overflow or vanish."""
    largest = jnp.abs(vectors).max(axis=axis, keepdims=True, initial=0)
    return jnp.linalg.norm(vectors / jnp.where(largest > 0, largest, 1), axis=axis) * largest.squeeze(axis)
