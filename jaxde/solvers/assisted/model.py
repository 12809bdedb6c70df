"""A Gaussian process with a Matérn kernel and a length for each coordinate (Rasmussen and Williams 2006)."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxde._base.arithmetic import matmul
from jaxde.operators import Points
from jaxde.solvers.matrices import inverse_cholesky

_FITTING_STEPS = 14
_USUAL_LENGTH = 1.5  # times √D spreads of the points, as for Hvarfner, Hellsten and Nardi (2024)
_LENGTH_DEVIATION = 1.0  # of its logarithm
_USUAL_NOISE = 1e-3  # of the variance
_NOISE_DEVIATION = 3.0
_KNEE = 0.5  # the quantile of the values above which they are compressed
_STEP_AT_A_CONSTRAINT = 0.1  # by which an infeasible point is worse than a usual feasible one


class Shape(NamedTuple):
    """The logarithms of each coordinate's length and of the noise's variance."""

    lengths: Array
    noise: Array


class Data(NamedTuple):
    """Rows of features with their heights. The rows that are not `present` are padding."""

    x: Array
    heights: Array
    present: Array


def heights_of(points: Points) -> Array:
    """Return standardised values in which a few huge ones cannot hide the rest. Failures are as bad as the worst."""
    has_value = points.mask & jnp.isfinite(points.fitness)
    is_good = has_value & points.is_feasible
    heights = _compressed(points.fitness, is_good)
    if points.violation is not None:
        is_infeasible = has_value & ~is_good & jnp.isfinite(points.violation)
        usual = jnp.sum(heights) / jnp.maximum(1, is_good.sum())
        above = usual + _STEP_AT_A_CONSTRAINT + _compressed(points.violation, is_infeasible)
        heights = jnp.where(is_infeasible, above, heights)
        is_good |= is_infeasible
    worst = jnp.max(heights, where=is_good, initial=0)
    heights = jnp.where(is_good, heights, jnp.where(worst > 0, worst, 1))
    centred = jnp.where(points.mask, heights - jnp.mean(heights, where=points.mask), 0)
    deviation = jnp.sqrt(jnp.mean(centred**2, where=points.mask))
    return centred / jnp.where(deviation > 0, deviation, 1)


def _compressed(values: Array, counts: Array) -> Array:
    """Return values from 0 up, which are linear near the least and logarithmic far from it."""
    gaps = jnp.where(counts, values - jnp.min(values, where=counts, initial=jnp.inf), 0)
    is_above = gaps > 0
    knee = jnp.sort(jnp.where(is_above, gaps, jnp.inf))[(_KNEE * is_above.sum()).astype(jnp.int32)]
    return jnp.log1p(jnp.minimum(gaps / knee, 1e6))


def _gaps(a: Array, b: Array, is_label: np.ndarray) -> Array:
    """Return the squared differences of all pairs, with the coordinates in front. All labels are equally far apart."""
    squares = (a.T[:, :, None] - b.T[:, None, :]) ** 2
    return jnp.where(is_label[:, None, None], jnp.minimum(squares, 1), squares) if is_label.any() else squares


def _distances(a: Array, b: Array, is_label: np.ndarray, shape: Shape) -> Array:
    def add(total: Array, column: tuple[Array, ...]) -> tuple[Array, None]:
        ours, theirs, most, weight = column
        return total + weight * jnp.minimum((ours[:, None] - theirs[None]) ** 2, most), None

    most = np.where(is_label, 1, np.inf).astype(a.dtype)
    columns = a.T, b.T, jnp.asarray(most), 5 * jnp.exp(-2 * shape.lengths)
    return jnp.sqrt(lax.scan(add, jnp.zeros((len(a), len(b)), a.dtype), columns, unroll=min(len(most), 16))[0])


def _matern(distances: Array) -> Array:
    return (1 + distances + distances**2 / 3) * jnp.exp(-distances)


def _inverse_factor(distances: Array, present: Array, shape: Shape) -> Array:
    """Return the inverse of the kernel matrix's Cholesky factor. Padding is independent of everything."""
    identity = jnp.eye(len(present), dtype=distances.dtype)
    noise = jnp.exp(shape.noise) + float(jnp.finfo(distances.dtype).eps) ** (2 / 3) * 10
    matrix = jnp.where(present[:, None] & present[None], _matern(distances) + noise * identity, identity)
    return inverse_cholesky(matrix)


def fit(data: Data, is_label: np.ndarray) -> Shape:
    """Return the most probable shape, by steps that halve whenever they turn (Riedmiller and Braun 1993)."""
    count = jnp.maximum(1, data.present.sum()).astype(data.x.dtype)
    spreads = jnp.where(is_label, 0.7, jnp.std(data.x, axis=0, where=data.present[:, None]))
    usual = jnp.log(_USUAL_LENGTH * math.sqrt(len(is_label)) * jnp.where(spreads > 1e-12, spreads, 0.3))
    centre = jnp.append(usual, math.log(_USUAL_NOISE)).astype(data.x.dtype)
    variances = np.append(np.full(len(is_label), _LENGTH_DEVIATION), _NOISE_DEVIATION).astype(data.x.dtype) ** 2

    def slopes(logs: Array) -> Array:
        shape = Shape(logs[:-1], logs[-1])
        distances = _distances(data.x, data.x, is_label, shape)
        factor = _inverse_factor(distances, data.present, shape)
        inverse = matmul(factor.T, factor)
        weights = matmul(inverse, data.heights)
        variance = jnp.maximum(jnp.sum(weights * data.heights) / count, 1e-12)
        is_pair = data.present[:, None] & data.present[None]
        by_entry = jnp.where(is_pair, jnp.outer(weights, weights) / variance - inverse, 0)
        by_gap = by_entry * (5 / 6) * (1 + distances) * jnp.exp(-distances)
        by_length = matmul(_gaps(data.x, data.x, is_label).reshape(len(is_label), -1), by_gap.reshape(-1))
        by_noise = jnp.trace(by_entry) * jnp.exp(shape.noise) / 2
        return jnp.append(by_length * jnp.exp(-2 * shape.lengths), by_noise) - (logs - centre) / variances

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        logs, last = carry
        signs = jnp.sign(jnp.nan_to_num(slopes(logs)))
        sizes = jnp.abs(last) * jnp.where(signs * last < 0, 0.5, 1.1)
        return logs + signs * sizes, jnp.where(signs == 0, last, signs * sizes)

    logs = lax.fori_loop(0, _FITTING_STEPS, step, (centre, jnp.asarray(-0.4 * np.sqrt(variances))))[0]
    return Shape(logs[:-1], logs[-1])


class Posterior(NamedTuple):
    """What the model believes. Points that are being evaluated count as if they had the values that it expects."""

    x: Array
    present: Array
    factor: Array
    whitened: Array
    variance: Array
    means: Array
    least: Array
    shape: Shape

    @classmethod
    def of(cls, data: Data, pending: Array, is_pending: Array, is_label: np.ndarray, shape: Shape) -> Posterior:
        x = jnp.concatenate([data.x, pending])
        present = jnp.concatenate([data.present, is_pending])
        distances = _distances(x, x, is_label, shape)
        factor = _inverse_factor(distances, present, shape)
        # The pending points come last, so an expected value is one that brings no surprise here.
        whitened = jnp.pad(matmul(factor[: len(data.x), : len(data.x)], data.heights), (0, len(pending)))
        variance = jnp.maximum(jnp.sum(whitened**2) / jnp.maximum(1, data.present.sum()), 1e-12).astype(x.dtype)
        means = matmul(jnp.where(present[None], _matern(distances), 0), matmul(factor.T, whitened))
        return cls(x, present, factor, whitened, variance, means, jnp.min(means, where=present, initial=jnp.inf), shape)

    def aiming_below(self, counts: Array) -> Posterior:
        """Measure improvement from the best of these rows of the data, unless they are all."""
        least = jnp.min(self.means[: len(counts)], where=counts, initial=jnp.inf)
        return self._replace(least=jnp.where((counts == self.present[: len(counts)]).all(), self.least, least))

    def promise(self, x: Array, is_label: np.ndarray) -> Array:
        """Return the logarithm of the expected improvement, and −inf at a point that the model has already."""
        distances = _distances(x, self.x, is_label, self.shape)
        projected = matmul(jnp.where(self.present[None], _matern(distances), 0), self.factor.T)
        deviations = jnp.sqrt(self.variance * jnp.maximum(1 - jnp.sum(projected**2, axis=1), 1e-12))
        z = (self.least - matmul(projected, self.whitened)) / deviations
        near = jnp.maximum(z, -4)
        gain = near * ndtr(near) + jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
        # Far out the gain underflows, and its logarithm falls as that of the density does.
        logs = jnp.log(deviations * gain) - (z**2 - near**2) / 2
        is_old = jnp.any((distances == 0) & self.present[None], axis=1)
        return jnp.where(is_old, -jnp.inf, jnp.nan_to_num(logs, nan=-1e30))
