"""The arithmetic of a Levenberg-Marquardt search. JᵀJ is never formed, since it squares the condition number."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.arithmetic import sums
from jaxde.operators.box import Box
from jaxde.solvers.matrices import matmul, solve_triangular

_FEW_COLUMNS = 7
_FEW_ROWS = 1000
_TO_THE_BOUND = 0.9  # of the way, for a step that would pass it


def triangular_factor(matrix: Array) -> Array:
    """Return the square R of the QR factorisation of a matrix, which may have fewer rows than columns."""
    rows, columns = matrix.shape
    if columns <= _FEW_COLUMNS and rows <= _FEW_ROWS:
        return _by_gram_schmidt(list(matrix.T))
    return jnp.linalg.qr(jnp.pad(matrix, ((0, max(0, columns - rows)), (0, 0))), mode="r")


def _by_gram_schmidt(columns: list[Array]) -> Array:
    """The modified method gives as good an R as LAPACK (Björck 1967), and a batch of small ones far sooner."""
    rows = []
    for j in range(len(columns)):
        pivot, *later = columns
        square, *products = sums(pivot * pivot, *(pivot * column for column in later))
        shares = [jnp.where(square > 0, product / square, 0) for product in products]
        columns = lax.optimization_barrier(
            [column - share * pivot for column, share in zip(later, shares, strict=True)]
        )
        rows.append(jnp.pad(jnp.sqrt(square) * jnp.stack([jnp.ones_like(square), *shares]), (j, 0)))
    return jnp.stack(rows)


def linear_model(jacobian: Array, residuals: Array) -> Array:
    """Return the triangular factor of [J, r]. It gives ‖r + J·p‖ for any step p, in (D + 1)² numbers."""
    matrix = jnp.concatenate([jacobian, residuals[:, None]], axis=1)
    return triangular_factor(jnp.where(jnp.isfinite(matrix), matrix, 0))


def predicted_gain(model: Array, step: Array) -> Array:
    """Return the share of the sum of squares that a step removes, by the `linear_model`."""
    length = jnp.linalg.norm(model[:, -1])
    residuals = model[:, -1] / length
    change = matmul(model[:, :-1], step) / length
    return -jnp.sum(change * (2 * residuals + change))


def damped_step(model: Array, damping: Array, scales: Array, x: Array, box: Box) -> Array:
    """Return the p that minimises ‖r + J·p‖² + damping·‖scales·p‖², held inside the box.

    A coordinate that the gradient pushes towards a bound gets the further damping |gradient|/distance (Coleman and Li
    1996), so that it approaches that bound and does not pass it.
    """
    scales = jnp.where(scales > 0, scales, 1)
    jacobian = model[:, :-1] / scales[None]
    gradient = matmul(model[:, -1], jacobian)
    distance = scales * jnp.where(gradient > 0, x - box.lower, box.upper - x)
    is_free = distance > jnp.finfo(x.dtype).eps ** 2 * jnp.abs(gradient)
    dampings = jnp.where(is_free, damping + jnp.abs(gradient) / distance, 1)

    fit = jnp.concatenate([jnp.where(is_free[None], jacobian, 0), model[:, -1:]], axis=1)
    restraint = jnp.pad(jnp.diag(jnp.sqrt(dampings)), ((0, 0), (0, 1)))
    factor = triangular_factor(jnp.concatenate([fit, restraint]))
    step = -solve_triangular(factor[:-1, :-1], factor[:-1, -1:], lower=False)[:, 0] / scales
    step = jnp.where(is_free & jnp.isfinite(step), step, 0)
    step = jnp.where(x + step < box.lower, _TO_THE_BOUND * (box.lower - x), step)
    return jnp.where(x + step > box.upper, _TO_THE_BOUND * (box.upper - x), step)
