"""The Jacobian by differences, with the relative error of each column.

No one step suits every model. A short one drowns in the function's rounding, and a long one in its curvature. So each
parameter is probed in three rounds, by a pair of points. The first step is the usual guess. The second is far from it,
so that the two tell rounding from curvature, and the third balances those. Where two rounds agree they are right, and
their difference says how nearly.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.types import Count
from jaxde.operators import Box
from jaxde.solvers.differences import CENTRAL_POWER, step_lengths

ROUNDS = 3
POINTS_PER_PARAMETER = 2 * ROUNDS
WORST_ERROR = 0.02
"""A column with a larger relative error says nothing."""

# A pair's bend is its second difference over its first. Both rounding and curvature raise it.
_ROUGH = 0.03
_USELESS = 0.3
_MANY = 8  # residuals, whose rounding errors will not all cancel in a second difference by chance


class Jacobian(NamedTuple):
    matrix: Array
    errors: Array


class Probes(NamedTuple):
    """What the pairs showed. Each field has an axis for the rounds, and then one for the probed coordinates."""

    steps: Array
    slopes: Array  # of every value
    second_differences: Array  # of the residuals
    changes: Array  # the length by which the residuals moved
    shares: Array  # of the residuals that moved at all


class Differences(NamedTuple):
    """Differences of a function at x. Its first `size` values are residuals, which scatter by about `noise`."""

    x: Array
    values: Array
    size: int
    noise: Array
    box: Box
    coordinates: np.ndarray

    def no_probes(self) -> Probes:
        shape = ROUNDS, len(self.coordinates)
        zeros = jnp.zeros(shape, self.x.dtype)
        slopes = jnp.zeros((*shape, len(self.values)), self.x.dtype)
        return Probes(zeros, slopes, slopes[..., : self.size], zeros, zeros)

    def points(self, probes: Probes, number: Count) -> Array:
        """Return the points of the round with this number. Beside a bound, both of a pair lie on one side."""
        steps = self._steps(probes, number)
        x = self.x[self.coordinates]
        fits_above = steps < self.box.upper[self.coordinates] - x
        fits_below = steps < x - self.box.lower[self.coordinates]
        offsets = jnp.stack([jnp.where(fits_above, steps, -2 * steps), jnp.where(fits_below, -steps, 2 * steps)])
        directions = np.eye(len(self.x), dtype=x.dtype)[self.coordinates]
        points = (self.x[None, None] + offsets[:, :, None] * directions[None]).reshape(-1, len(self.x))
        return jnp.clip(points, self.box.lower[None], self.box.upper[None])

    def with_round(self, probes: Probes, number: Count, points: Array, nearby: Array) -> Probes:
        """Add a round, given its `points` and the function's values there."""
        shape = 2, len(self.coordinates), -1
        a, b = (points - self.x[None]).sum(axis=1).reshape(shape)
        at_a, at_b = (nearby - self.values[None]).reshape(shape)
        steps = jnp.minimum(jnp.abs(a), jnp.abs(b))
        moves = jnp.maximum(jnp.abs(at_a), jnp.abs(at_b))[:, : self.size]
        # The slopes and second differences are those of the parabola through the three points.
        found = Probes(
            steps=steps[:, 0],
            slopes=at_a / a * (b / (b - a)) - at_b / b * (a / (b - a)),
            second_differences=(2 * (at_b * (steps / b) - at_a * (steps / a)) * (steps / (b - a)))[:, : self.size],
            changes=lengths_of(moves, axis=1),
            shares=jnp.mean((moves != 0).astype(moves.dtype), axis=1),
        )
        return jax.tree.map(lambda field, entry: field.at[number].set(entry), probes, found)

    def _steps(self, probes: Probes, number: Count) -> Array:
        eps = float(jnp.finfo(self.x.dtype).eps)
        x = jnp.abs(self.x[self.coordinates])
        widths = self.box.widths[self.coordinates]
        shortest = 4 * eps * x
        longest = widths / 4

        sizes = jnp.minimum(jnp.maximum(x, 1e-3 * widths), widths)
        first = step_lengths(x, sizes, widths, CENTRAL_POWER)
        second = self._second_steps(probes, shortest, sizes, widths)
        third = self._third_steps(probes, longest)
        return jnp.minimum(jnp.maximum(jnp.stack([first, second, third])[number], shortest), longest)

    def _bends(self, probes: Probes) -> Array:
        first_differences = probes.steps * lengths_of(probes.slopes[..., : self.size], axis=2)
        return jnp.nan_to_num(lengths_of(probes.second_differences, axis=2) / first_differences, nan=jnp.inf)

    def _second_steps(self, probes: Probes, shortest: Array, sizes: Array, widths: Array) -> Array:
        steps = probes.steps[0]
        bends = self._bends(probes)[0]
        # Rounding moves the residuals by less than their noise, so a large move that bends has passed a feature.
        was_too_long = (bends > _USELESS) & ~(probes.changes[0] <= self.noise)
        growth, leap = (8, 64) if steps.dtype == np.float32 else (100, 1000)
        # A parameter near zero has no size of its own, so the box says how far to leap.
        past_rounding = jnp.maximum(leap * steps, jnp.minimum(1e-3 * widths, 0.1 * sizes))
        longer = jnp.where(bends > _ROUGH, past_rounding, growth * steps)
        shorter = jnp.minimum(jnp.maximum(steps / leap**2, 16 * shortest), steps / 4)
        return jnp.where(was_too_long | (2 * steps > widths / 4), shorter, longer)

    def _third_steps(self, probes: Probes, longest: Array) -> Array:
        order = jnp.stack([probes.steps[0] > probes.steps[1], probes.steps[0] <= probes.steps[1]]).astype(jnp.int32)
        each = np.arange(len(self.coordinates))[None]
        short, long = probes.steps[order, each]
        short_bend, long_bend = self._bends(probes)[order, each]
        short_change, long_change = probes.changes[order, each]
        short_second, long_second = probes.second_differences[order, each]

        # Curvature grows as the square of the step, so what the long step does not explain of the short is rounding.
        rounding = lengths_of(short_second - long_second * ((short / long) ** 2)[:, None], axis=1)
        second_difference = lengths_of(long_second, axis=1)
        # If the short step moved nothing, rounding lies between what it should have moved and the second difference.
        guess = second_difference * jnp.minimum(1, jnp.sqrt(short / long / long_bend))
        rounding = jnp.where(short_change == 0, guess, rounding)
        # The error is about rounding/(slope·h) + (h/L)², where the slope changes over the length L = long/long_bend.
        balanced = long * jnp.cbrt(rounding / second_difference / long_bend)
        balanced = jnp.clip(jnp.nan_to_num(balanced, nan=jnp.inf), short / 4, jnp.minimum(100 * long, longest))

        is_long_useless = (long_bend > _USELESS) & (long_bend >= short_bend) & (probes.changes[:2] != 0).all(axis=0)
        if_bent = jnp.where(short_change <= self.noise, jnp.sqrt(short) * jnp.sqrt(long), short / 4)
        steps = jnp.where(is_long_useless, jnp.where(short_bend > _ROUGH / 3, if_bent, 4 * short), balanced)
        is_long_drowned = (long_bend > _USELESS) & (long_change <= self.noise)
        steps = jnp.where(is_long_drowned, jnp.minimum(100 * long, longest), steps)
        # Two rounds with much the same step would agree, whether or not they were right.
        steps = jnp.where((2 * steps > long) & (steps < 2 * long), long / 2, steps)
        return jnp.where((2 * steps > short) & (steps < 2 * short), short / 2, steps)

    def jacobian(self, probes: Probes, equalities: int) -> Jacobian:
        """Return the Jacobian. The errors are those of the residuals, and of so many values that follow them."""
        columns, errors = _agreed(probes.slopes[..., : self.size])
        # Where only one round is good, its own bend limits its error, provided that it moved many residuals.
        bends = jnp.where((probes.shares > 0.5) & (self.size >= _MANY), self._bends(probes), jnp.inf)
        straightest = bends.argmin(axis=0), np.arange(len(self.coordinates))
        stands_alone = (errors > WORST_ERROR / 10) & (bends[straightest] / 2 < errors)
        columns = jnp.where(stands_alone[:, None], probes.slopes[straightest][:, : self.size], columns)
        errors = jnp.where(stands_alone, bends[straightest] / 2, errors)

        # Such a parameter has no slope: it moves nothing that the data could show, or it moves a few points in jumps.
        reach = probes.changes * (self.box.widths[self.coordinates][None] / probes.steps)
        is_idle = reach[probes.steps.argmax(axis=0), np.arange(len(self.coordinates))] <= 0.1 * self.noise
        jumps = (probes.changes[0] == 0) & (probes.shares[1] < 0.25)
        is_flat = (is_idle | jumps) & ~(errors < WORST_ERROR)
        columns = jnp.where(is_flat[:, None], 0, columns)
        errors = jnp.where(is_flat, 0, errors)

        # Each constraint is judged alone, since it has units of its own.
        others = probes.slopes[..., self.size :]
        normals, own_errors = jax.vmap(_agreed, 2, 1)(others[..., None])
        is_constant = (others[:2] == 0).all(axis=0)
        normals = jnp.where(is_constant, 0, normals[..., 0])
        errors = jnp.maximum(errors, jnp.where(is_constant, 0, own_errors)[:, :equalities].max(axis=1, initial=0))

        matrix = jnp.zeros((len(self.values), len(self.x)), self.x.dtype)
        matrix = matrix.at[:, self.coordinates].set(jnp.concatenate([columns, normals], axis=1).T)
        return Jacobian(matrix, jnp.zeros_like(self.x).at[self.coordinates].set(errors))


def _agreed(slopes: Array) -> tuple[Array, Array]:
    """Return for each coordinate the slopes of the two rounds that agree best, and their relative difference."""
    first, second, third = slopes

    def gap(kept: Array, other: Array) -> Array:
        return jnp.nan_to_num(lengths_of(kept - other, axis=1) / lengths_of(kept, axis=1), nan=jnp.inf)

    with_third = jnp.minimum(gap(third, first), gap(third, second))
    without = gap(first, second)
    return jnp.where((with_third <= without)[:, None], third, first), jnp.minimum(with_third, without)


def lengths_of(vectors: Array, axis: int = 0) -> Array:
    """Return Euclidean lengths, also of numbers whose squares would overflow or vanish."""
    largest = jnp.abs(vectors).max(axis=axis, keepdims=True, initial=0)
    return jnp.linalg.norm(vectors / jnp.where(largest > 0, largest, 1), axis=axis) * largest.squeeze(axis)
