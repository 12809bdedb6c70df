"""Precision never ruins a run in silence. These run as most users do, with JAX's 64-bit mode off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Optimizer, Problem

from helpers import KEY, Recorded, sphere

DE = jaxde.de(pop_size=20, F=0.6)


@pytest.fixture(autouse=True)
def without_64_bits():
    with jax.enable_x64(False):
        yield


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("polish", [False, True])
def test_a_host_problem_is_searched_in_float64(polish):
    fun = Recorded(lambda x: (x[0] - 1700000030.25) ** 2 + jax.enable_x64.value)
    result = jaxde.minimize(fun, 1700000005, 1700000055, host=True, key=KEY, algorithm=DE, budget=1000, polish=polish)
    assert 1700000005 <= np.min(fun.points) < np.max(fun.points) <= 1700000055
    assert result.x - 1700000030 == pytest.approx(0.25, abs=1e-3)
    assert result.fun < 1e-6
    assert result.state.population.dtype == result.state.fitness.dtype == result.violation.dtype == np.float64


@pytest.mark.parametrize("unit", [1e-26, 1e29])
def test_a_line_fit_in_extreme_units(unit):
    t = np.linspace(0, 1, 9)
    result = jaxde.minimize(
        lambda p: np.sum((unit * (p[0] * t + p[1]) - unit * (3 * t + 5)) ** 2),
        [0, 0],
        10,
        host=True,
        key=KEY,
        budget=2000,
    )
    np.testing.assert_allclose(result.x, [3, 5], atol=1e-3)


def test_every_route_keeps_float64(tmp_path):
    problem = Problem(lambda x: x[0], 1700000005, 1700000055, constraints=lambda x: 1700000010 - x, host=True)
    opt = Optimizer(DE, problem, 100)
    state = opt.init(KEY)
    while not state.done:
        jaxde.save(tmp_path / "state", state)
        candidates, state = opt.ask(jaxde.load(tmp_path / "state", opt), KEY)
        state = opt.tell(state, problem.evaluate(candidates))
    assert 1700000010 < state.best_fitness == opt.run(KEY).fun == jaxde.run_many(opt, KEY[None]).fun[0] < 1700000015


def test_float32_arrays_keep_a_host_problem_in_float32():
    assert Problem(sum, np.zeros(2, np.float32), 1, host=True).dtype == np.float32
    assert Problem(sum, jnp.zeros(2), 1, host=True).dtype == np.float32


def test_a_range_that_float32_rounds_away_is_refused():
    with pytest.raises(ValueError, match=r"parameter \['t'\] lies between 1700000005.*jax_enable_x64"):
        Problem(sphere, {"a": 0, "t": 1700000005}, {"a": 1, "t": 1700000055})


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ([0, 1700000000], [1, 1700005000], {}, "coordinate 1 .* few distinct"),
        (0, 10**9, {"integrality": True}, "every integer"),
        (0, 1e-26, {}, "squares"),
        (0, 1e29, {}, "squares"),
        ([0, 1700000005], [1, 1700000005], {}, "another whole number"),
        (0, 1, {"args": (1.7e9 + np.arange(9.0),)}, r"args\[0\] holds"),
        (0, 1, {"args": ({"n": np.array([2**40])},)}, r"args\[0\]\['n'\] holds"),
    ],
)
def test_what_float32_holds_badly_gets_a_warning(lower, upper, options, message):
    with pytest.warns(RuntimeWarning, match=f"{message}.*jax_enable_x64"):
        Problem(sphere, lower, upper, **options)


@pytest.mark.filterwarnings("error")
def test_ordinary_bounds_get_none():
    Problem(sphere, [0.1, -1e6, 0.3, 1e-9], [0.7, 1e6, 0.3, 1e-8], args=(np.linspace(0, 1, 9), 0.1, np.ones(3)))


@pytest.mark.parametrize("scale", [1e-52, 1e58])
def test_told_values_beyond_float32_get_a_warning(scale):
    opt = Optimizer(DE, Problem(None, 1, 2), 100)
    candidates, state = opt.ask(opt.init(KEY), KEY)
    with pytest.warns(RuntimeWarning, match="beyond the range of float32"):
        opt.tell(state, scale * np.asarray(candidates, float)[:, 0])
