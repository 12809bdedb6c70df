"""The linear algebra of a quasi-Newton step: limited-memory BFGS, and the multipliers of linearised constraints."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.arithmetic import sums
from jaxde.solvers.matrices import matmul, solve_triangular

_INTERIOR_STEPS = 30


class Pairs(NamedTuple):
    """The latest steps and the changes of the gradient over them, oldest first. Unused rows are zero."""

    steps: Array
    changes: Array

    def add(self, step: Array, change: Array) -> Pairs:
        """Add a pair, if it shows positive curvature."""
        is_usable = (matmul(step, change) > 0) & jnp.isfinite(matmul(change, change))
        return Pairs(
            *(
                jnp.where(is_usable, jnp.concatenate([old[1:], new[None]]), old)
                for old, new in zip(self, (step, change), strict=True)
            )
        )

    def inverse_times(self, columns: Array, free: Array, first_scale: Array) -> Array:
        """Multiply the columns by the BFGS estimate of the inverse Hessian in the `free` coordinates.

        This is the compact form of Byrd, Nocedal and Schnabel 1994, which has no loop over the pairs. With no pairs,
        the estimate is `first_scale` times the identity.
        """
        steps, changes = (jnp.where(free[None], part, 0) for part in self)
        columns = jnp.where(free[:, None], columns, 0)
        curvatures, step_squares, change_squares = sums(steps * changes, steps**2, changes**2, axis=1)
        norms = jnp.sqrt(step_squares) * jnp.sqrt(change_squares)
        used = curvatures > float(jnp.finfo(steps.dtype).eps) ** 0.75 * norms
        weights = jnp.where(used, lax.rsqrt(curvatures), 0)[:, None]  # each used pair gets the curvature 1
        steps = weights * steps
        changes = weights * changes
        newest = len(used) - 1 - jnp.argmax(used[::-1])
        # s·s / s·y, not the usual s·y / y·y: BFGS mends a step that is too long much sooner than one too short.
        scale = jnp.where(used.any(), (step_squares / curvatures)[newest], first_scale)

        products = matmul(steps, changes.T)
        forward = solve_triangular(products, matmul(steps, columns), lower=False, unit_diagonal=True)
        middle = scale * (columns - matmul(changes.T, forward))
        backward = solve_triangular(products.T, forward - matmul(changes, middle), lower=True, unit_diagonal=True)
        return middle + matmul(steps.T, backward)


def multipliers(matrix: Array, excess: Array) -> Array:
    """Return the λ ≥ 0 with `matrix`·λ ≥ `excess`, and equality wherever λ > 0, by an interior-point method.

    For constraints A·d ≤ b on a step d₀ − H·Aᵀλ, the matrix is A·H·Aᵀ and the excess A·d₀ − b. Constraints that
    cannot all hold get large multipliers, and the step then breaks them as little as it can.
    """
    info = jnp.finfo(excess.dtype)
    diagonal = jnp.diag(matrix)
    weights = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    size = jnp.maximum((weights * excess).max(), float(info.tiny))
    wanted = jnp.where(diagonal > 0, jnp.maximum(weights * excess / size, -1e6), -1)
    matrix = weights[:, None] * matrix * weights[None] + 500 * float(info.eps) * jnp.eye(
        len(excess), dtype=excess.dtype
    )

    def iterate(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        found, slack = both
        aim = 0.1 * jnp.mean(found * slack)
        residual = matmul(matrix, found) - wanted
        step = jnp.linalg.solve(matrix + jnp.diag(slack / found), aim / found - residual)
        slack_step = aim / found - slack - slack / found * step
        length = 1 / jnp.maximum(1, 1.005 * jnp.maximum(-step / found, -slack_step / slack).max())
        is_finite = jnp.isfinite(length) & jnp.isfinite(step).all() & (aim > float(info.eps) ** 2)
        return jnp.where(is_finite, found + length * step, found), jnp.where(
            is_finite, slack + length * slack_step, slack
        )

    slack = jnp.maximum(-wanted, 1)
    found, _ = lax.fori_loop(0, _INTERIOR_STEPS, iterate, (1 / slack, slack))
    return jnp.where((weights * excess).max() > 0, found * weights * size, 0)
