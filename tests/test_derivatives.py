"""Implicit derivatives, against closed forms. Most tests give the point, since the search is no part of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.results.derivatives import as_minimiser

from helpers import KEY

T = np.arange(5.0)
Y = np.array([1.0, 3, 4, 8, 9])
NAN = np.nan


def slope_at(x, fun, setting=2.0, lower=-5, upper=5, **options):
    def solution(setting):
        problem = jaxde.Problem(fun, np.full(len(x), 0.0) + lower, upper, args=(setting,), **options)
        return as_minimiser(jnp.array(x, float), jnp.zeros(()), problem.traced(lambda: [1]))[0]

    return jax.jit(jax.jacobian(solution))(setting)


def bowl(x, s):
    return (x[0] - s**2) ** 2 + (x[1] - x[0] / 2) ** 2


CASES = {
    "inside": ({"x": [4 + 1e-5, 2], "fun": bowl}, [4, 2]),
    "along a constraint": (
        {"x": [-(2**0.5), -(2**0.5) + 1e-9], "fun": lambda x, s: x.sum(), "constraints": lambda x, s: x @ x - s**2},
        [-(0.5**0.5)] * 2,
    ),
    "not converged": ({"x": [3.7, 2], "fun": bowl}, [NAN, NAN]),
    "just inside a bound": ({"x": [3.6, 1 - 1e-7], "fun": bowl, "upper": [5, 1]}, [3.2, 0]),
    "near a bound that does not hold": ({"x": [4, 2], "fun": bowl, "upper": [4 + 1e-5, 1e6]}, [4, 2]),
    "a bound that is about to hold": ({"x": [4, 2], "fun": bowl, "upper": [4, 5]}, [NAN, NAN]),
    "a vertex": (
        {"x": [2, 1], "fun": lambda x, s: -x.sum(), "constraints": lambda x, s: [x[0] - s, 2 * x[1] - x[0]]},
        [1, 0.5],
    ),
    "an equality": (
        {"x": [1 - 5e-5] * 2, "fun": lambda x, s: x @ x, "equalities": lambda x, s: x.sum() - s},
        [0.5, 0.5],
    ),
    "an integer": (
        {"x": [3.8, 4], "fun": lambda x, s: bowl(x, s) / 1e9 + (x[1] - s * x[0] / 2) ** 2, "integrality": [1, 0]},
        [0, 2],
    ),
    "extreme scales": (
        {"x": [4e9, 2e-9], "fun": lambda x, s: bowl(x * np.array([1e-9, 1e9]), s), "lower": 0, "upper": [1e10, 1e-8]},
        [4e9, 2e-9],
    ),
    "a flat valley": ({"x": [1, 2 + 1e-8], "fun": lambda x, s: (x[0] * x[1] - s) ** 2}, [NAN, NAN]),
    "a saddle": ({"x": [2, 0], "fun": lambda x, s: (x[0] - s) ** 2 - x[1] ** 2}, [NAN, NAN]),
    "a quartic": ({"x": [2 + 1e-9], "fun": lambda x, s: (x[0] - s) ** 4}, [NAN]),
    "a kink": ({"x": [1e-12], "fun": lambda x, s: (x[0] - s / 1e5) ** 2 + jnp.abs(x[0]) / 1e4}, [NAN]),
}
MARKS = {"along a constraint": ()}


@pytest.mark.parametrize("case", [pytest.param(case, marks=MARKS.get(case, pytest.mark.exhaustive)) for case in CASES])
def test_the_slope_of_a_minimiser(case):
    options, expected = CASES[case]
    np.testing.assert_allclose(slope_at(**options), expected, rtol=1e-6, atol=1e-18)


@pytest.mark.exhaustive
def test_second_derivatives_and_moving_bounds():
    def solution(s):
        problem = jaxde.Problem(bowl, [-5, -5], jnp.array([5, s**3 / 8]), args=(s,)).traced(lambda: [1])
        return as_minimiser(jnp.array([3.6, 1]), jnp.zeros(()), problem)[0]

    np.testing.assert_allclose(jax.jit(jax.hessian(solution))(2.0), [1.6 + 0.6, 1.5])


@pytest.mark.exhaustive
def test_a_fit_follows_its_data_inside_the_box_and_on_a_bound():
    def solution(y, highest):
        upper = jnp.array([10, highest])
        fit = jaxde.least_squares(lambda p: p[0] + p[1] * T - y, [-10, 0], upper, key=KEY, budget=500, implicit=True)
        return fit.x, fit.fun

    (inside, held), (cost, _) = jax.jit(jax.vmap(jax.jacobian(solution), (None, 0)))(Y, np.array([10, 1.5]))
    np.testing.assert_allclose(inside, [[0.6, 0.4, 0.2, 0, -0.2], [-0.2, -0.1, 0, 0.1, 0.2]], atol=1e-9)
    np.testing.assert_allclose(held, [[0.2] * 5, [0] * 5], atol=1e-9)
    np.testing.assert_allclose(cost, Y - 0.8 - 2.1 * T, atol=1e-9)


@pytest.mark.exhaustive
def test_an_outlier_does_not_move_a_robust_fit():
    def solution(y):
        options = {"loss": "huber", "f_scale": 0.5, "key": KEY, "budget": 500, "implicit": True}
        fit = jaxde.least_squares(lambda p: p[0] + p[1] * np.arange(7.0) - y, [-10, -10], 10, **options)
        return fit.x, fit.stderr

    x, stderr = jax.jacobian(solution)(np.array([1.1, 2.8, 5.2, 30, 8.9, 11.2, 12.8]))
    np.testing.assert_allclose(x[:, 3], 0, atol=1e-12)
    assert np.abs(x[:, 2]).min() > 0.01 and not np.isfinite(stderr).any()


def least(m, **options):
    """The minimum is at x = (m + 9)/10, and the least value is (m − 1)²·9/10."""

    def fun(x):
        return (x[0] - m) ** 2 + 9 * (x[0] - 1) ** 2, {"thrice": 3 * x[0], "m": m, "count": 1, "kink": jnp.sqrt(0 * m)}

    return jaxde.minimize(fun, [-5], 5, has_aux=True, algorithm=jaxde.de(pop_size=10), key=KEY, budget=600, **options)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("implicit", "curvature", "slope"), [(False, NAN, 0), (True, 1.8, 0.3)])
def test_second_derivatives_and_those_of_the_aux(implicit, curvature, slope):
    def found(m):
        result = least(m, implicit=implicit)
        return jnp.stack([result.fun, result.aux["thrice"], result.aux["m"]])

    np.testing.assert_allclose(jax.jit(jax.jacfwd(found))(2.0), [1.8, slope, 1], atol=1e-6)
    assert jax.jit(jax.grad(lambda m: least(m, implicit=implicit).fun))(2.0) == pytest.approx(1.8)
    np.testing.assert_allclose(jax.jit(jax.hessian(lambda m: least(m, implicit=implicit).fun))(2.0), curvature)
