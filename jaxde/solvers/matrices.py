"""The solvers' linear algebra. Small matrices take plain loops, and only large ones a library.

A library's call would keep a generation from being `one_kernel`, and under `vmap` it takes the matrices one by one.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base import arithmetic

_MOST_TERMS_FOR_A_LOOP = 2**15
_BLOCK = 16


def matmul(a: Array, b: Array) -> Array:
    """Return the product of two matrices or vectors, at full precision."""
    if a.size * b.size > _MOST_TERMS_FOR_A_LOOP * len(b) or not len(b):
        return arithmetic.matmul(a, b)
    rows = a.reshape(-1, len(b), 1)
    columns = b.reshape(1, len(b), -1)
    return arithmetic.total(rows * columns, axis=1).reshape(a.shape[:-1] + b.shape[1:])


def cholesky(matrix: Array) -> Array:
    """Return the lower factor of a symmetric matrix. It holds NaN unless the matrix is positive definite."""
    rows = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(j: Array, rest: Array) -> Array:
        column = jnp.where(rows >= j, rest[:, j] / jnp.sqrt(rest[j, j]), 0)
        later = jnp.where(rows[None] > j, rest - column[:, None] * column[None], rest)
        return jnp.where(rows[None] == j, column[:, None], later)

    return _looped(eliminate, matrix, lambda: lax.linalg.cholesky(matrix, symmetrize_input=False))


def solve_triangular(matrix: Array, columns: Array, lower: bool, unit_diagonal: bool = False) -> Array:
    """Return the X with `matrix`·X = `columns`, reading only the lower or the upper triangle."""
    rows = jnp.arange(len(matrix), dtype=jnp.int32)[:, None]

    def substitute(count: Array, rest: Array) -> Array:
        j = count if lower else len(matrix) - 1 - count
        solved = rest[j] if unit_diagonal else rest[j] / matrix[j, j]
        later = jnp.where(rows > j if lower else rows < j, rest - matrix[:, j, None] * solved[None], rest)
        return jnp.where(rows == j, solved[None], later)

    def by_library() -> Array:
        return lax.linalg.triangular_solve(matrix, columns, left_side=True, lower=lower, unit_diagonal=unit_diagonal)

    return _looped(substitute, columns, by_library)


def inverse_cholesky(matrix: Array) -> Array:
    """Return the inverse of the lower factor, by blocks.

    LAPACK's threads spin while they wait for each other. Beside a user's busy workers that takes 100 times as long.
    """
    size = len(matrix)
    rows = size + -size % _BLOCK
    identity = jnp.eye(rows, dtype=matrix.dtype)
    places = jnp.arange(rows, dtype=jnp.int32)[:, None]

    def eliminate(block: Array, rest: Array) -> Array:
        first = block * _BLOCK
        pivot = cholesky(lax.dynamic_slice(rest, (first, first), (_BLOCK, _BLOCK)))
        inverse = solve_triangular(pivot, identity[:_BLOCK, :_BLOCK], lower=True)
        solved = arithmetic.matmul(inverse, lax.dynamic_slice_in_dim(rest, first, _BLOCK))
        later = jnp.where(places >= first + _BLOCK, solved[:, :rows].T, 0)
        return lax.dynamic_update_slice_in_dim(rest - arithmetic.matmul(later, solved), solved, first, 0)

    # The steps that turn the matrix into its upper factor turn the identity beside it into the answer.
    both = jnp.concatenate([identity.at[:size, :size].set(matrix), identity], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(rows // _BLOCK), eliminate, both)[:size, rows : rows + size]


def _looped(step: Callable[[Array, Array], Array], first: Array, by_library: Callable[[], Array]) -> Array:
    """Take a step for each row. An accelerator would launch kernels for every one, and so calls its library."""
    if len(first) * first.size > _MOST_TERMS_FOR_A_LOOP:
        return by_library()
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(jnp.int32(0), jnp.int32(len(first)), step, first), default=by_library
    )
