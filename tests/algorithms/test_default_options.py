"""The default under ordinary options: early stops, pools, first guesses, bounds and awkward gradients."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas
import pytest

import jaxde
from jaxde import Status

from helpers import KEY, Recorded, sphere

pytestmark = pytest.mark.exhaustive


def minimize(*arguments, **options):
    return jaxde.minimize(*arguments, **{"key": KEY} | options)


def keys(count):
    return map(jax.random.key, range(count))


def ackley(x):
    z = x - 7
    return 20 + np.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2))) - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * z)))


def test_patience_does_not_end_the_run_in_its_first_descent():
    for patience, key in itertools.product((20, 50, 200), keys(5)):
        result = minimize(ackley, np.full(5, -30.0), 30, patience=patience, key=key)
        assert (result.fun < 1e-6, result.success) == (True, True)


@pytest.mark.exhaustive
def test_a_huge_budget_is_spent_in_growing_rounds():
    counts = np.arange(50, 100_001, 50)
    for key in keys(3):
        options = {"budget": 10**9, "stop": lambda state: state.nfev >= 100_000, "history_at": counts, "trace": True}
        result = minimize(ackley, np.full(10, -30.0), 30, key=key, **options)
        assert (result.status, result.history[counts == 25_000] < 1e-6) == (Status.STOPPED, True)
        assert [leg for leg, _ in itertools.groupby(result.traces["leg"].tolist())].count(2) >= 2


def test_no_point_is_exactly_on_a_bound():
    fun = Recorded(lambda x: float(x[0]) + 1 / float(x[0]))
    assert minimize(fun, 0, 10, host=True, budget=1500, polish=True).fun == pytest.approx(2)
    assert 0 < np.min(fun.points) <= np.max(fun.points) < 10


def test_a_minimum_on_a_bound_is_approached_to_rounding():
    fun = Recorded(lambda x: x[0] - x[1] + x[2] + x[3])
    result = minimize(fun, [0, -3, 2, 1], [4, 1e6, 2, 5], integrality=[0, 0, 0, 1], host=True, budget=600, polish=True)
    assert (0 < result.x[0] < 1e-14, 0 < 1e6 - result.x[1] < 1e-9, *result.x[2:]) == (True, True, 2, 1)
    assert minimize(fun, [0, -3, 2, 1], [4, 1e6, 2, 5], x0=[0, 1e6, 2, 1], host=True, budget=20).fun == 3 - 1e6


def test_a_likelihood_in_pandas_is_not_fooled_by_a_deviation_of_zero():
    data = pandas.Series([1.0, 4, 9, 12])
    result = minimize(
        lambda p: (np.log(p[1]) + 0.5 * ((data - p[0]) / p[1]) ** 2).sum(), [0, 0], 20, host=True, budget=1000
    )
    np.testing.assert_allclose(result.x, [6.5, 18.25**0.5], rtol=1e-5)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_first_guess_in_a_small_basin_is_followed(noise):
    centre = np.array([50.0, -120, 33, 7, -64, 150])
    rng = np.random.default_rng(0)

    def fun(x):
        return np.minimum(((x - centre) ** 2).sum(-1) - 900, 0) + noise * rng.normal(size=len(x))

    options = {"integrality": True, "host": True, "batched": True, "noisy": bool(noise), "budget": 10_000}
    result = minimize(fun, np.full(6, -200), 200, x0=centre + np.array([8, -8, 4, 4, -6, 0]), **options)
    assert ((result.x - centre) ** 2).sum() <= 2 * noise


def test_few_parameters_of_a_long_scan_are_differentiated_in_little_memory():
    def fun(p):
        cells, _ = jax.lax.scan(lambda u, _: (u + p[0] * jnp.sin(u) + p[1], None), jnp.zeros(10_000), length=2000)
        return sphere(cells - 1)

    jacobian = jaxde.Optimizer(jaxde.quasi_newton(), jaxde.Problem(fun, [0, 0], 1), 9, gradient=True).traced()
    program = jax.jit(jacobian.setup.jacobian.__call__).lower(jnp.zeros(2)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 5e6  # reverse mode keeps 320 MB


def test_a_gradient_that_raises_is_named():
    matrix = np.diag(np.logspace(0, 6, 60))

    def fun(p):
        operator = lineax.MatrixLinearOperator(matrix + p[0] * jnp.eye(60), lineax.positive_semidefinite_tag)
        solver = lineax.CG(rtol=1e-12, atol=1e-12, max_steps=15)
        return sphere(lineax.linear_solve(operator, p[1] * jnp.ones(60), solver, throw=False).value - 1e-5)

    with pytest.raises(Exception, match="gradient=False"):
        minimize(fun, [0, 0], 1, budget=100)
    assert minimize(fun, [0, 0], 1, budget=100, gradient=False, algorithm=jaxde.multi_start()).success


def test_few_parameters_of_an_adaptive_solver_are_differenced():
    def fun(p):
        term = diffrax.ODETerm(lambda t, y, _: -p[0] * y)
        controller = diffrax.PIDController(1e-8, 1e-10)
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, p[1], stepsize_controller=controller)
        return (solution.ys[0] - 2 / np.e) ** 2 + (p[1] - 2) ** 2

    result = minimize(fun, [0, 0], 3, budget=300, algorithm=jaxde.multi_start())
    assert (result.njev, result.fun < 1e-10) == (0, True)


def test_the_population_holds_the_best_point():
    result = minimize(
        lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, [-5, -5], 5, host=True, budget=1000
    )
    assert result.state.fitness.min() == result.fun < 1e-12


@pytest.mark.parametrize(("workers", "dim"), [(8, 3), (5, 12)])
def test_a_pool_is_kept_full(workers, dim):
    class Pool(ThreadPoolExecutor):
        def map(self, function, points):
            sizes.append(len(points))
            return super().map(function, points)

    def fun(x):
        return ((x - 1.3) ** 2).sum() + np.sin(3 * x).sum()

    sizes = []
    with Pool(workers) as pool:
        options = {"integrality": np.arange(dim) == 0, "host": True, "map": pool.map, "budget": 2000}
        result = minimize(fun, np.full(dim, -5.0), 5, **options)
    assert (result.nfev, result.x[0]) == (2000, 2)  # 0.21 there, and 0.23 at 1
    assert sum(sizes) / (workers * np.ceil(np.array(sizes) / workers).sum()) > 0.95


@pytest.mark.slow
def test_switches_that_gate_real_variables_are_set_right():
    sizes = np.array([5.0, 8, 6, 10])
    fixed_costs = np.array([10.0, 22, 13, 30])
    unit_costs = np.array([3.0, 1.5, 2.5, 1])

    def cost(p):
        return p["on"] @ fixed_costs + p["output"] @ unit_costs + 0.05 * p["output"] @ p["output"]

    def solve(key):
        return minimize(
            cost,
            {"on": (np.zeros(4), 1), "output": (0, sizes)},
            integrality={"on": True},
            constraints=lambda p: p["output"] - sizes * p["on"],
            equalities=lambda p: p["output"].sum() - 12,
            budget=5000,
            key=key,
        )

    # Of the 16 settings, each with its best outputs, this costs 60, and the next best 61.
    settings = [solve(key).x["on"].tolist() for key in keys(40)]
    assert settings.count([1, 1, 0, 0]) >= 24  # 82% of runs find it, and would fall short once in 5,000 times


class TestMaxTime:
    def test_a_slow_generation_is_cut_short(self):
        fun = Recorded(lambda x: time.sleep(0.02) or x @ x)
        result = minimize(fun, [-5, -5], 5, host=True, max_time=1e-3, algorithm=jaxde.de(pop_size=500))
        assert (result.status, result.success, result.nfev, len(fun.points)) == (Status.TIME_LIMIT, True, 1, 1)

    def test_it_is_refused_under_jit(self):
        with pytest.raises(TypeError, match="max_time works only outside jit"):
            jax.jit(lambda key: minimize(sphere, [-5, -5], 5, max_time=1, key=key).fun)(KEY)

    @pytest.mark.parametrize("seconds", [0, -1, np.nan, "60", True])
    def test_it_must_be_a_positive_number(self, seconds):
        with pytest.raises((ValueError, TypeError), match="max_time"):
            minimize(sphere, [-5, -5], 5, max_time=seconds)
