"""The covariance of the fitted parameters."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.arithmetic import matmul
from jaxde.fitting.jacobian import Jacobian, lengths_of
from jaxde.fitting.losses import LOSSES
from jaxde.fitting.residuals import Residuals
from jaxde.operators.damped_steps import triangular_factor

_WORST_COLUMN = 0.02  # a column with a larger relative error says nothing


class Spread(NamedTuple):
    """The covariance as its standard errors and correlations, which keeps extreme scales from overflowing."""

    stderr: Array
    correlation: Array
    dof: Array


def spread_of(
    reading: Residuals, r: Array, counts: Array, jacobian: Jacobian, is_free: Array, absolute: bool
) -> Spread:
    """Return s²(JᵀJ)⁻¹, with an infinite error for each parameter that it leaves open.

    The Jacobian has a row for each weighted residual r, and then one for each equality, along which the parameters
    vary.
    """
    is_usable = is_free & jnp.isfinite(jacobian.matrix).all(axis=0) & (jacobian.errors < _WORST_COLUMN)
    matrix, normals = jnp.split(jnp.where(is_usable[None], jacobian.matrix, 0), [len(r)])
    lengths = lengths_of(matrix)
    lengths = jnp.where(lengths > 0, lengths, 1)
    m = counts.sum().astype(r.dtype)
    rounding = 10 * float(jnp.finfo(r.dtype).eps) * jnp.sqrt(jnp.maximum(m, len(lengths)))
    tolerance = rounding + 3 * jnp.max(jacobian.errors, where=is_usable, initial=0)

    along = _projector_along(normals / lengths[None], tolerance)
    _, singular, directions = jnp.linalg.svd(matmul(triangular_factor(matrix / lengths[None]), along))
    is_known = singular > tolerance * jnp.maximum(singular[0], 1)
    directions = matmul(directions, along)
    is_open = jnp.sum(directions**2, axis=0, where=~is_known[:, None]) > tolerance
    root = jnp.where(is_known[:, None], directions / singular[:, None], 0)
    unscaled = lengths_of(root)
    root = root / jnp.where(unscaled > 0, unscaled, 1)[None]

    dof = jnp.maximum(counts.sum() - is_known.sum(), 0).astype(jnp.int32)
    stderr = _scatter(reading, r, counts, dof.astype(r.dtype), absolute) * unscaled / lengths
    # A column that could not be computed might have undone any other.
    is_sound = (is_usable | ~is_free).all()
    stderr = jnp.where(is_open | ~is_sound | jnp.isnan(stderr), jnp.inf, stderr)
    return Spread(stderr, matmul(root.T, root), dof)


def _projector_along(normals: Array, tolerance: Array) -> Array:
    identity = jnp.eye(normals.shape[1], dtype=normals.dtype)
    if not len(normals):
        return identity
    lengths = lengths_of(normals, axis=1)
    normals = normals / jnp.where(lengths > 0, lengths, 1)[:, None]
    _, singular, directions = jnp.linalg.svd(normals, full_matrices=False)
    across = jnp.where((singular > tolerance)[:, None], directions, 0)
    return identity - matmul(across.T, across)


def _scatter(reading: Residuals, r: Array, counts: Array, dof: Array, absolute: bool) -> Array:
    """Return s. Under a loss it is Huber's (1981), which outliers do not inflate."""
    if reading.loss == "linear":
        return jnp.ones_like(dof) if absolute else jnp.where(dof > 0, lengths_of(r) / jnp.sqrt(dof), jnp.inf)
    loss = LOSSES[reading.loss]
    if absolute:  # the same for errors that are known to be standard normal, where mean(weight) is mean(r·pull)
        normal = jnp.linspace(-8, 8, 4000, dtype=r.dtype)
        density = jax.nn.softmax(-(normal**2) / 2)
        pull = loss.slope(((normal / reading.f_scale) ** 2).astype(r.dtype), jnp) * normal
        return jnp.sqrt(jnp.sum(density * pull**2)) / jnp.sum(density * normal * pull)
    z = ((r / reading.f_scale) ** 2).astype(r.dtype)
    weights = loss.weight(z, jnp)
    mean = jnp.mean(weights, where=counts)
    correction = 1 + (1 - dof / counts.sum().astype(r.dtype)) * jnp.var(weights, where=counts) / mean**2
    scatter = correction * lengths_of(loss.slope(z, jnp) * r) / jnp.sqrt(dof) / mean
    return jnp.where((dof > 0) & (mean > 0), scatter, jnp.inf)
