"""The covariance of the fitted parameters.

The usual formula holds at the minimum of a well-behaved loss. A fit may be elsewhere: its `f_scale` may be far below
the noise, or rounding or a small budget may have stopped it short. So the formula is applied to a *reference fit*,
which is the minimum of the linearised model under an `f_scale` that suits the noise. The distance from there to the
actual fit is known, and widens the error bars. It is zero for a fit that is its own reference.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.arithmetic import matmul
from jaxde.problem.losses import LOSSES
from jaxde.problem.residuals import Residuals
from jaxde.results.fitting.caveats import Caveat, first_of
from jaxde.results.fitting.directions import Limits, directions_of, projector_along, unit_rows
from jaxde.solvers.probing.jacobian import WORST_ERROR, Jacobian, lengths_of

_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_QUANTILE = 0.475  # a standard normal number is below this as often as it is within 1 of zero
_NEAR = 0.1  # error bars, within which a bound or an inequality holds the fit
_FAR = 5  # error bars, beyond which the user is told of the distance to the reference fit
# Times a loss's least scale. The distance to the reference fit says nothing of that fit's own error only if it uses
# nearly all the information in the data.
_AMPLE = 1.75
_RESCALINGS = 3
_STEPS_PER_RESCALING = 20


class Linearisation(NamedTuple):
    """A fit at its best point.

    Attributes:
        r, counts: the weighted residuals, and which of them are not masked.
        jacobian: that of r. Its errors include those of the equalities' gradients.
        to_bounds: each parameter's distance to the nearer of its bounds.
        sizes: of the parameters, as far as their rounding goes.
    """

    r: Array
    counts: Array
    jacobian: Jacobian
    equalities: Limits
    inequalities: Limits
    to_bounds: Array
    sizes: Array
    is_free: Array


class Spread(NamedTuple):
    """The covariance as its standard errors and correlations, which keeps extreme scales from overflowing.

    `root` and `unit` are as in `Valley`.
    """

    stderr: Array
    root: Array
    unit: Array
    dof: Array
    caveat: Array


def spread_of(fit: Linearisation, reading: Residuals, absolute: bool) -> Spread:
    """Return s²(JᵀJ)⁻¹, widened to reach the reference fit, with an infinite error for each open parameter."""
    eps = float(jnp.finfo(fit.r.dtype).eps)
    is_finite = jnp.isfinite(fit.jacobian.matrix).all(axis=0) & jnp.isfinite(fit.equalities.normals).all(axis=0)
    is_usable = fit.is_free & is_finite & (fit.jacobian.errors < WORST_ERROR)
    matrix = jnp.where(is_usable[None], fit.jacobian.matrix, 0)
    count = fit.counts.sum(dtype=jnp.int32)
    # The length of the model's terms, as far as they grow with the parameters.
    terms = lengths_of(matmul(jnp.abs(matrix), fit.sizes))

    lengths = lengths_of(matrix)
    lengths = jnp.where(lengths > 0, lengths, 1)

    def scaled(rows: Array) -> Array:
        return jnp.where(is_usable[None] & jnp.isfinite(rows), rows / lengths[None], 0)

    matrix = scaled(matrix)
    error = jnp.max(fit.jacobian.errors, where=is_usable, initial=0)
    directions = directions_of(matrix, fit.equalities._replace(normals=scaled(fit.equalities.normals)), count, error)
    root = directions.root
    dof = jnp.maximum(count - directions.rank, 0)
    noise = Noise(reading, fit.counts, dof, absolute)

    normals = jnp.concatenate([root, matmul(scaled(fit.inequalities.normals), root)])
    room = jnp.concatenate([fit.to_bounds * lengths, -fit.inequalities.values])
    is_holding = room <= _NEAR * noise.scatter(fit.r) * lengths_of(normals, axis=1)
    moves = matmul(root, projector_along(jnp.where(is_holding[:, None], normals, 0)))
    step, r = _reference_fit(fit.r + matmul(matrix, directions.onto_equalities), matmul(matrix, moves), noise)
    shift = directions.onto_equalities + matmul(moves, step)

    # Rounding errors average out only if the noise is large enough to stir them.
    scatter = noise.scatter(r)
    is_rounding = scatter * jnp.sqrt(count.astype(r.dtype)) < eps * terms / 2
    scatter = jnp.where(is_rounding, eps * terms / 2, scatter)

    parts = jnp.concatenate([scatter * root, shift[:, None]], axis=1)
    narrow = scatter * lengths_of(root, axis=1)
    # Around a known offset, this is within 2% of the half-width that holds a normal error 68% of the time.
    stderr = jnp.maximum(jnp.hypot(narrow, shift), jnp.abs(shift) + _QUANTILE * narrow) / lengths

    is_sound = (is_usable | ~fit.is_free).all()  # a column that could not be computed might have undone any other
    is_far = (jnp.abs(shift) > _FAR * narrow) & (narrow > 0) & ~directions.is_open
    caveat = first_of(
        (Caveat.NO_SLOPES, ~is_sound),
        (Caveat.BLURRED, directions.is_blurred),
        (Caveat.FAR, is_far.any() & (lengths_of(step) > eps**0.5 * terms)),
        (Caveat.ROUNDING, is_rounding),
    )
    is_unknown = directions.is_open | ~is_sound | directions.is_blurred | jnp.isnan(stderr)
    # Minima that only rounding tells apart must count as equal.
    unit = jnp.maximum(noise.unit(fit.r), (10 * eps * terms) ** 2)
    return Spread(jnp.where(is_unknown, jnp.inf, stderr), unit_rows(parts), unit, dof, caveat)


class Noise(NamedTuple):
    """How the size of the noise is read off the residuals. With `absolute`, it is known to be 1."""

    reading: Residuals
    counts: Array
    dof: Array
    absolute: bool

    def f_scale(self, r: Array) -> Array:
        """Return the user's f_scale, or an ample one if that is too small for the noise."""
        deviation = jnp.ones((), r.dtype)
        if not self.absolute:
            # A fit can pass through as many points as it has parameters, so the smallest residuals are left out.
            sizes = jnp.sort(jnp.where(self.counts, jnp.abs(r), jnp.inf))
            last = self.counts.sum(dtype=jnp.int32) - 1
            median = (sizes[last - self.dof // 2] + sizes[last - (self.dof - 1) // 2]) / 2
            deviation = jnp.where(self.dof > 0, median / _MEDIAN_OF_NORMAL, 0)
        least = LOSSES[self.reading.loss].least_scale * deviation
        return jnp.where(self.reading.f_scale < least, _AMPLE * least, self.reading.f_scale).astype(r.dtype)

    def pulls(self, r: Array, f_scale: Array) -> Array:
        """Return the derivative of the cost with respect to each residual."""
        return LOSSES[self.reading.loss].slope((r / f_scale) ** 2, jnp) * r

    def unit(self, r: Array) -> Array:
        """Return twice the rise of the cost at one standard error. A loss flattens the cost by its mean weight."""
        unit = self.scatter(r) ** 2
        if self.reading.loss != "linear":
            f_scale = self.f_scale(r)
            weight = jnp.mean(LOSSES[self.reading.loss].weight((r / f_scale) ** 2, jnp), where=self.counts)
            unit = jnp.where(f_scale > self.reading.f_scale, jnp.nan, unit * weight)
        return jnp.where(jnp.isfinite(unit), unit, jnp.nan)

    def scatter(self, r: Array) -> Array:
        """Return s. Under a loss it is Huber's (1981), which outliers do not inflate."""
        dof = self.dof.astype(r.dtype)
        if self.reading.loss == "linear":
            return jnp.ones_like(dof) if self.absolute else jnp.where(dof > 0, lengths_of(r) / jnp.sqrt(dof), jnp.inf)
        f_scale = self.f_scale(r)
        if self.absolute:  # the same for standard normal errors, where mean(weight) is mean(r·pull)
            normal = jnp.linspace(-8, 8, 4000, dtype=r.dtype)
            density = jax.nn.softmax(-(normal**2) / 2)
            pulls = self.pulls(normal, f_scale)
            return jnp.sqrt(jnp.sum(density * pulls**2)) / jnp.sum(density * normal * pulls)
        weights = LOSSES[self.reading.loss].weight((r / f_scale) ** 2, jnp)
        mean = jnp.mean(weights, where=self.counts)
        correction = 1 + (1 - dof / self.counts.sum().astype(r.dtype)) * jnp.var(weights, where=self.counts) / mean**2
        scatter = correction * lengths_of(self.pulls(r, f_scale)) / jnp.sqrt(dof) / mean
        return jnp.where((dof > 0) & (mean > 0), scatter, jnp.inf)


def _reference_fit(r: Array, moves: Array, noise: Noise) -> tuple[Array, Array]:
    """Return the step that minimises the cost of r + moves·step, and those residuals. `moves` is orthonormal."""
    if noise.reading.loss == "linear":
        step = -matmul(r, moves)
        return step, r + matmul(moves, step)

    # Huber's method of modified residuals. It descends, since no loss curves more than the linear one.
    def descend(_: Array, step: Array) -> Array:
        f_scale = noise.f_scale(r + matmul(moves, step))

        def one_step(_: Array, step: Array) -> Array:
            return step - matmul(noise.pulls(r + matmul(moves, step), f_scale), moves)

        return lax.fori_loop(0, _STEPS_PER_RESCALING, one_step, step)

    step = lax.fori_loop(0, _RESCALINGS, descend, jnp.zeros(moves.shape[1], r.dtype))
    return step, r + matmul(moves, step)
