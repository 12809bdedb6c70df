import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.solvers.coordinates import slices

from helpers import KEY, Recorded

SHIFT = np.linspace(-3, 3, 6)


def minimize(fun, **options):
    return jaxde.minimize(
        fun, np.full(6, -5.0), 5, algorithm=jaxde.coordinate_search(), key=KEY, host=True, budget=2000, **options
    )


def rastrigin(x):
    return ((x - SHIFT) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - SHIFT))).sum()


def test_known_points_are_put_in_order_between_the_ends():
    places, values = slices.in_order(jnp.array([2, np.nan, 1, 3]), jnp.array([0, 0, np.inf, 5.0]), *jnp.array([0.0, 4]))
    assert (places.tolist(), values.tolist()) == ([0, 1, 2, 3, 4, 4], [5, 5, 0, 5, 5, 5])


def test_easiness_is_that_of_the_parabola_that_reaches_the_hoped_for_value():
    # 4·(t − 1)² − 1 passes through (0, 3) and (1.5, 0), and has the curvature 4.
    assert slices.easiness(jnp.array([0, 1.5]), jnp.array([3.0, 0]), 1.0) == pytest.approx(4**-0.5)


def test_the_lowest_vertex_may_lie_in_another_dip_than_the_best_point():
    places = jnp.array([0.0, 1, 4, 5, 6, 7])
    values = jnp.array([3.0, 0, 3, 1, -0.5, 1])  # the first three lie on (t − 2)² − 1
    np.testing.assert_allclose(slices.best_vertex(places, values), [2, 0.5])


def test_a_separable_function_with_many_minima_is_solved():
    result = minimize(rastrigin)
    assert (result.fun < 1e-8, result.nfev, result.status) == (True, 1 + 128 * 7, jaxde.Status.CONVERGED)


def test_a_coupled_function_is_given_up_after_two_sweeps():
    assert minimize(lambda x: (x - SHIFT).sum() ** 2).nfev == 1 + 2 * 7


def test_values_that_are_not_finite_are_passed_over():
    assert minimize(lambda x: np.nan if x[0] > 1 else rastrigin(x), x0=np.zeros(6)).fun < 1e-8


@pytest.mark.exhaustive
def test_a_wide_batch_is_filled_and_integers_are_whole():
    fun = Recorded(lambda rows: np.abs(rows - SHIFT).sum(axis=1))
    result = minimize(fun, batched=True, batch_size=32, integrality=[0, 1, 0, 0, 0, 0])
    assert (result.x[1], np.median([len(batch) for batch in fun.points]) > 24) == (-2, True)
    assert result.fun == pytest.approx(0.2, abs=1e-3)


def test_it_does_not_apply_under_constraints():
    with pytest.raises(ValueError, match="does not apply"):
        minimize(rastrigin, constraints=lambda x: x[0])
