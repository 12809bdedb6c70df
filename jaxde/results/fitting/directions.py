"""The directions in which the parameters of a fit may move, and which of them the data determine."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.arithmetic import matmul
from jaxde.solvers.descents.damped_steps import triangular_factor
from jaxde.solvers.probing.jacobian import lengths_of


class Limits(NamedTuple):
    """The values of some constraints, and their gradients as rows."""

    values: Array
    normals: Array


class Directions(NamedTuple):
    """Moves of the parameters, in units in which the Jacobian's columns have length 1.

    Attributes:
        root: a column for each direction that the data determine, and otherwise zeros. Each moves the residuals by 1,
            at right angles to the others, so root·rootᵀ is (JᵀJ)⁻¹.
        onto_equalities: a move after which they hold exactly, and not only within their tolerance.
        rank: how many directions the data determine.
        is_open: for each parameter, whether it changes along a direction that they do not determine.
        is_blurred: whether such a direction may be one that only rounding hides. The other parameters may then be
            less certain than `root` says.
    """

    root: Array
    onto_equalities: Array
    rank: Array
    is_open: Array
    is_blurred: Array


def directions_of(matrix: Array, equalities: Limits, count: Array, error: Array) -> Directions:
    """`matrix` has columns of length 1 or 0, `count` rows that matter, and this relative `error`."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    root_of_size = jnp.sqrt(jnp.maximum(count, matrix.shape[1]).astype(matrix.dtype))
    rounding = eps * (4 + root_of_size / 4) + 1.5 * error  # the most that a singular value of 0 turns into
    tolerance = 10 * eps * root_of_size + 3 * error

    has_effect = matrix.any(axis=0)
    basis, onto_equalities = _eliminate(equalities, has_effect, tolerance)
    sizes = jnp.sum(jnp.abs(basis), axis=0, where=has_effect[:, None])
    basis = basis / jnp.where(sizes > 0, sizes, 1)[None]

    _, singular, axes = jnp.linalg.svd(matmul(triangular_factor(matrix), basis))
    relative = singular / jnp.maximum(singular[0], 1)
    is_known = relative > tolerance
    moves = matmul(basis, axes.T)
    is_open = jnp.sum(unit_rows(moves) ** 2, axis=1, where=~is_known[None]) > tolerance

    # Columns that are nearly alike give singular values δ, δ², δ³ and so on. So if the parameters of a direction that
    # vanishes have another that is weak, the first is probably real too.
    is_involved = jnp.sum(axes**2, axis=0, where=~is_known[:, None]) > tolerance
    is_related = jnp.sum(axes**2, axis=1, where=is_involved[None]) > 0.1
    is_weak = is_known & is_related & (relative < 3 * jnp.sqrt(tolerance))
    is_faint = ~is_known & (relative > rounding)
    return Directions(
        root=jnp.where(is_known[None], moves / singular[None], 0),
        onto_equalities=onto_equalities,
        rank=is_known.sum(dtype=jnp.int32),
        is_open=is_open,
        is_blurred=(is_weak | is_faint).any(),
    )


def _eliminate(equalities: Limits, has_effect: Array, tolerance: Array) -> tuple[Array, Array]:
    """Solve each equality for one parameter. Return the moves that keep them as columns, and a move onto them.

    A projection would lose a parameter whose units differ much from another's. Elimination keeps each entry's digits.
    """

    def solve_one(found: tuple[Array, Array], equality: Limits) -> tuple[tuple[Array, Array], None]:
        basis, move = found
        row = matmul(equality.normals, basis)
        row = jnp.where(jnp.abs(row) > tolerance * matmul(jnp.abs(equality.normals), jnp.abs(basis)), row, 0)
        is_idle = (row != 0) & ~has_effect
        pivot = jnp.argmax(jnp.where(is_idle | ~is_idle.any(), jnp.abs(row), 0))
        is_new = row[pivot] != 0

        move -= jnp.where(
            is_new, basis[:, pivot] * ((equality.values + matmul(equality.normals, move)) / row[pivot]), 0
        )
        change = jnp.where(is_new, jnp.outer(basis[:, pivot], row / row[pivot]), 0)
        basis = jnp.where(jnp.abs(basis - change) > tolerance * jnp.abs(basis), basis - change, 0)
        return (basis, move), None

    identity = jnp.eye(len(has_effect), dtype=equalities.normals.dtype)
    start = identity, jnp.zeros_like(identity[0])
    return lax.scan(solve_one, start, equalities)[0] if len(equalities.values) else start


def projector_along(normals: Array) -> Array:
    """Return the projection onto the moves that are at right angles to these rows."""
    _, singular, axes = jnp.linalg.svd(unit_rows(normals), full_matrices=False)
    across = jnp.where((singular > float(jnp.finfo(normals.dtype).eps) ** 0.5)[:, None], axes, 0)
    return jnp.eye(normals.shape[1], dtype=normals.dtype) - matmul(across.T, across)


def unit_rows(rows: Array) -> Array:
    lengths = lengths_of(rows, axis=1)
    return rows / jnp.where(lengths > 0, lengths, 1)[:, None]
