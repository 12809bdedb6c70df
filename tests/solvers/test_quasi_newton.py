import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde

from helpers import KEY, Recorded


def random_programme(seed):
    """A convex quadratic in the box ±1, under three linear constraints that a point near the origin satisfies."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4))
    return root @ root.T + 0.1 * np.eye(4), 3 * rng.normal(size=4), rng.normal(size=(3, 4)), rng.uniform(0.05, 1, 3)


def objective(x, hessian, gradient, normals, offsets):
    return x @ hessian @ x / 2 + gradient @ x


def constraints(x, hessian, gradient, normals, offsets):
    return normals @ x - offsets


@pytest.mark.parametrize("gradient", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_quadratic_programmes_agree_with_scipy(gradient):
    for seed in range(20):
        args = random_programme(seed)
        options = {"args": args, "constraints": constraints, "gradient": gradient, "key": KEY, "budget": 3000}
        ours = jaxde.minimize(objective, -np.ones(4), 1, algorithm=jaxde.quasi_newton(), **options)
        linear = optimize.LinearConstraint(args[2], ub=args[3])
        theirs = optimize.minimize(
            objective, np.zeros(4), args, "SLSQP", bounds=[(-1, 1)] * 4, constraints=linear, tol=1e-13
        )
        assert (ours.status, ours.violation) == (jaxde.Status.CONVERGED, 0), seed
        assert ours.fun == pytest.approx(theirs.fun, abs=1e-6), seed


def test_a_start_with_no_finite_value_is_no_success():
    result = jaxde.minimize(lambda x: jnp.sqrt(x[0]), -1, 1, x0=-0.5, algorithm=jaxde.quasi_newton(), key=KEY)
    assert (result.success, result.status) == (False, jaxde.Status.NOT_FINITE)


def test_many_starts_leave_a_local_minimum():
    def waves(x):
        return (x**2 - 10 * jnp.cos(3 * x)).sum()

    result = jaxde.minimize(waves, -9, 9, x0=[[6.2]] * 4, algorithm=jaxde.multi_start(), key=KEY, budget=900)
    assert (result.nfev, result.fun) == (900, pytest.approx(-10))


def test_a_wide_batch_makes_an_iteration_of_each_generation():
    hessian = np.diag(np.logspace(0, 2, 6)) + 1
    fun = Recorded(lambda rows: (((rows - 1) @ hessian) * (rows - 1)).sum(axis=1))
    options = {"host": True, "batched": True, "batch_size": 24, "target": 1e-9, "x0": np.full(6, -2.0)}
    result = jaxde.minimize(fun, np.full(6, -5.0), 5, algorithm=jaxde.quasi_newton(), key=KEY, **options)
    assert {len(batch) for batch in fun.points[1:]} == {24}
    assert result.status == jaxde.Status.TARGET
    assert result.nit == result.state.memory[0].memory.iterations + 1 < 15
