"""The loops for small matrices give what LAPACK does for large ones."""

import jax
import numpy as np
import pytest
from scipy import linalg

from jaxde.solvers import matrices

SIZES = [1, 5, 32, 70]


def positive_definite(size):
    factor = np.random.default_rng(size).normal(size=(size, 2 * size))
    return factor @ factor.T


@pytest.mark.parametrize("size", SIZES)
def test_cholesky(size):
    matrix = positive_definite(size)
    np.testing.assert_allclose(jax.jit(matrices.cholesky)(matrix), np.linalg.cholesky(matrix), atol=1e-12)
    matrix[-1, -1] = -1
    assert np.isnan(jax.jit(matrices.cholesky)(matrix)).any()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("lower", "unit_diagonal"), [(True, False), (False, False), (False, True)])
def test_a_triangular_system_reads_only_its_triangle(size, lower, unit_diagonal):
    matrix = positive_definite(size) / (2 * size)
    columns = np.random.default_rng(0).normal(size=(size, 7))
    expected = linalg.solve_triangular(matrix, columns, lower=lower, unit_diagonal=unit_diagonal)
    matrix[np.triu_indices(size, 1) if lower else np.tril_indices(size, -1)] = np.nan
    found = jax.jit(lambda *both: matrices.solve_triangular(*both, lower, unit_diagonal))(matrix, columns)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize(
    "shapes", [(3, 3), ((2, 3), 3), (3, (3, 4)), ((2, 3), (3, 4)), ((2, 0), (0, 4)), [(40, 40)] * 2]
)
def test_matmul(shapes):
    a, b = (np.random.default_rng(0).normal(size=shape) for shape in shapes)
    np.testing.assert_allclose(jax.jit(matrices.matmul)(a, b), a @ b, atol=1e-13, strict=True)
