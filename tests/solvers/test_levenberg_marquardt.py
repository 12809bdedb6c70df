import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.solvers.descents.damped_steps import damped_step, linear_model, predicted_gain

from helpers import KEY, Recorded, box

RNG = np.random.default_rng(0)
JACOBIAN = RNG.normal(size=(7, 3)) * [1e-6, 1, 1e6]
RESIDUALS = RNG.normal(size=7)
SCALES = np.linalg.norm(JACOBIAN, axis=0)


@pytest.mark.parametrize("rows", [7, 2])
def test_a_step_solves_the_damped_problem(rows):
    jacobian, r = JACOBIAN[:rows], RESIDUALS[:rows]
    model = linear_model(jacobian, r)
    step = damped_step(model, 0.3, SCALES, jnp.zeros(3), box(-np.inf, np.inf, 3))
    stacked = np.vstack([jacobian / SCALES, 0.3**0.5 * np.eye(3)])
    np.testing.assert_allclose(step, np.linalg.lstsq(stacked, -np.pad(r, (0, 3)))[0] / SCALES)
    assert predicted_gain(model, step) == pytest.approx(1 - np.sum((r + jacobian @ step) ** 2) / np.sum(r**2))


def test_a_coordinate_on_its_bound_leaves_the_fit_to_the_others():
    model = linear_model(np.array([[1.0, 1], [0, 1]]), np.array([1.0, 2]))
    step = damped_step(model, 0.0, jnp.ones(2), jnp.array([1e9, 0]), box(0, np.inf, 2))
    np.testing.assert_allclose(step, [-1, 0], rtol=1e-6)


def valley(x):
    r = np.array([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0]]).T
    return (r**2).sum(axis=-1), r


@pytest.mark.exhaustive
def test_minimize_gives_it_the_aux_and_it_fills_batches():
    fun = Recorded(valley)
    options = {"host": True, "batched": True, "has_aux": True, "batch_size": 11, "budget": 440}
    result = jaxde.minimize(fun, [-2, -2], 2, algorithm=jaxde.levenberg_marquardt(), key=KEY, **options)
    assert result.fun < 1e-15 and all(len(batch) % 11 == 0 for batch in fun.points)


def test_it_needs_residuals():
    with pytest.raises(ValueError, match="has_aux=True"):
        jaxde.minimize(jnp.sum, [-2, -2], 2, algorithm=jaxde.levenberg_marquardt(), key=KEY)
