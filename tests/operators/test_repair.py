import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde import operators as ops

from helpers import KEY, assert_follows, box


def repaired(repair, values, bounds=None):
    column = jnp.asarray(values, float)[:, None]
    return np.asarray(repair(ops.Rng(KEY), column, jnp.full_like(column, 0.2), bounds or box(0, 1)))[:, 0]


@pytest.mark.parametrize(
    ("repair", "expected"),
    [
        (ops.reflect, [1, 0.25, 0, 0.5, 1, 0.75, 0]),
        (ops.midpoint, [0.1, 0.1, 0, 0.5, 1, 0.6, 0.6]),
        (ops.clip, [0, 0, 0, 0.5, 1, 1, 1]),
        (ops.wrap, [0.5, 0.75, 0, 0.5, 1, 0.25, 0.75]),
        (ops.no_repair, [-3.5, -0.25, 0, 0.5, 1, 1.25, 2.75]),
    ],
)
def test_worked_values(repair, expected):
    np.testing.assert_allclose(repaired(repair, [-3.5, -0.25, 0, 0.5, 1, 1.25, 2.75]), expected)


def test_random_repairs():
    assert_follows(repaired(ops.redraw, [7] * 5000), stats.uniform.cdf)
    assert_follows(repaired(ops.redraw_near, [1.25] * 5000), stats.uniform(0.75, 0.25).cdf)
    assert_follows(repaired(ops.redraw_near, [-9] * 5000), stats.uniform.cdf)


@pytest.mark.parametrize("repair", [ops.reflect, ops.midpoint, ops.clip, ops.wrap, ops.redraw, ops.redraw_near])
def test_a_half_open_range(repair):
    low, high = repaired(repair, [-2, 50], box(0, 1)._replace(upper=jnp.array([np.inf])))
    assert 0 <= low <= 2
    assert high == 50


@pytest.mark.parametrize("rows", [49, 1015])
def test_latin_hypercube_has_one_point_per_stratum(rows):
    strata = np.floor(np.asarray(ops.latin_hypercube(ops.Rng(KEY), rows, box(0, rows, 3))))
    np.testing.assert_array_equal(np.sort(strata, axis=0), np.tile(np.arange(rows)[:, None], 3))
    assert not np.array_equal(strata[:, 0], strata[:, 1])


def test_uniform_start():
    assert_follows(ops.uniform(ops.Rng(KEY), 2000, box(-3, 5, 4)), stats.uniform(-3, 8).cdf)
