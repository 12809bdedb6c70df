"""The default algorithm, and its parts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde import operators as ops
from jaxde.solvers.descents.curvature import Pairs, multipliers

from helpers import KEY, Recorded, box, generation, sphere

DE = jaxde.de(pop_size=20, F=0.6)


def minimize(*arguments, **options):
    return jaxde.minimize(*arguments, **{"key": KEY} | options)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


class TestParts:
    def test_the_compact_form_equals_the_bfgs_updates(self):
        rng = np.random.default_rng(0)
        root, pairs = rng.normal(size=(4, 4)), Pairs(jnp.zeros((5, 4)), jnp.zeros((5, 4)))
        steps = rng.normal(size=(3, 4))
        changes = steps @ (root @ root.T)
        expected = np.eye(4) * (steps[-1] @ steps[-1]) / (steps[-1] @ changes[-1])
        for step, change in zip(steps, changes, strict=True):
            pairs, turn = (
                pairs.add(step, change).add(step, -change),
                np.eye(4) - np.outer(step, change) / (step @ change),
            )
            expected = turn @ expected @ turn.T + np.outer(step, step) / (step @ change)
        np.testing.assert_allclose(pairs.inverse_times(jnp.eye(4), jnp.ones(4, bool), 9.0), expected)

    @pytest.mark.parametrize("seed", range(5))
    def test_multipliers_equal_non_negative_least_squares(self, seed):
        rng = np.random.default_rng(seed)
        normals, wanted = rng.normal(size=(4, 6)) * 10.0 ** rng.integers(-4, 4, (4, 1)), rng.normal(size=6)
        found = jax.jit(multipliers)(normals @ normals.T, normals @ wanted)
        np.testing.assert_allclose(found @ normals, optimize.nnls(normals.T, wanted)[0] @ normals, atol=1e-8)

    def test_the_covariance_learns_a_rotated_valley(self):
        part, hessian = ops.CovarianceAdaptation(samples=12), np.array([[1001.0, 999], [999, 1001]])

        def step(cloud, key):
            gen = generation(np.zeros((12, 2)), key=key).replace(box=box(-1, 1, 2))
            x = part.ask(gen, cloud)
            return part.tell(gen, cloud, ops.Points(x=x, fitness=((x @ hessian) * x).sum(1))), None

        first = part.start(generation(np.zeros((12, 2))), jnp.array([0.5, 0.1]), 0.2)
        cloud = jax.lax.scan(step, first, jax.random.split(KEY, 50))[0]
        assert np.linalg.cond(cloud.cholesky.T @ hessian @ cloud.cholesky) < 10
        assert np.abs(cloud.mean).max() < 1e-5

    def test_a_newton_step_is_exact_for_linear_constraints_of_any_scale(self):
        x = np.random.default_rng(0).normal(size=(9, 3))
        limits = np.stack([1e9 * (x[:, 0] + x[:, 1] - 1), 1e-9 * (x[:, 2] - 5)], axis=1)
        stepped = ops.newton_steps(
            ops.Points(x=x, fitness=x[:, 0], constraint_values=limits), jnp.array([[2.0, 3, 7], [0, 0, 0]])
        )
        np.testing.assert_allclose([stepped[0, 0] + stepped[0, 1], *stepped[:, 2]], [1, 5, 0], atol=1e-4)

    def test_the_level_falls_to_zero(self):
        part = ops.EpsilonLevel(quantile=0.5, until=0.5, power=2)
        population = ops.Points(
            x=jnp.zeros((3, 1)), fitness=jnp.zeros(3), constraint_values=jnp.array([[1e6], [1e8], [1e10]])
        )
        first = part.first_level(population, part.units(population))
        np.testing.assert_allclose(part.level(first, jnp.array([0, 0.25, 0.5, 0.9])), [1, 0.25, 0, 0])


class TestConstraints:
    TARGET = np.random.default_rng(0).dirichlet(np.ones(5), 5)

    @pytest.mark.parametrize(
        "name",
        ["JADE", pytest.param("RDEx", marks=pytest.mark.exhaustive), pytest.param("Relay", marks=pytest.mark.slow)],
    )
    def test_rows_that_sum_to_one(self, name):
        algorithm = jaxde.algorithm(name, constraint_handling=True)
        result = minimize(
            lambda m: sphere(m - self.TARGET),
            np.zeros((5, 5)),
            1,
            equalities=lambda m: m.sum(1) - 1,
            algorithm=algorithm,
            budget=40_000,
        )
        assert (result.success, result.fun < 0.02) == (True, True)  # the uniform matrix gives about 0.7

    def test_the_scale_of_a_constraint_does_not_matter(self):
        def solve(scale):
            algorithm = DE.replace(constraint_handling=True)
            return minimize(
                sphere,
                [-5, -5],
                5,
                constraints=lambda x: [scale * (1 - x[0]), 2 - x[1]],
                algorithm=algorithm,
                budget=3000,
            ).x

        np.testing.assert_allclose([solve(scale) for scale in (1.0, 1e-12, 1e12)], [[1, 2]] * 3, atol=1e-4)

    @pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
    def test_polishing_slides_along_a_curved_constraint(self, host):
        options = {"algorithm": DE, "budget": 400, "polish": 360, "host": host}
        result = minimize(lambda x: x[0] + 2 * x[1], [-2, -2], 2, constraints=lambda x: x @ x - 1, **options)
        assert (result.violation, result.fun) == (0, pytest.approx(-(5**0.5), abs=1e-7))


@pytest.mark.exhaustive
def test_a_gradient_costs_three_evaluations_and_can_be_switched_off():
    seen = []
    options = {"target": 1e-9, "batch_size": 1}
    exact = minimize(rosenbrock, np.full(10, -5.0), 10, callback=lambda s: seen.append((s.nfev, s.njev)), **options)
    spent, gradients = np.diff(seen, axis=0).T
    assert set(spent[gradients == 1]) == {3}
    differenced = minimize(rosenbrock, np.full(10, -5.0), 10, gradient=False, **options)
    assert max(exact.fun, differenced.fun) <= 1e-9
    assert (exact.njev > 0, differenced.njev, exact.nfev < differenced.nfev) == (True, 0, True)


@jax.custom_jvp
def with_slope(x, factor):
    return x


with_slope.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("factor", [0.0, np.nan, -1.0, np.linspace(-3, 3, 10)])
def test_a_bad_gradient_costs_little(factor):
    result = minimize(lambda x: rosenbrock(with_slope(x, factor * np.ones(10))), np.full(10, -2.0), 2, target=1e-9)
    assert result.fun <= 1e-9
    assert result.nfev < 10_000


@pytest.mark.exhaustive
def test_a_function_without_a_gradient_is_differenced():
    def fun(x):
        return jax.pure_callback(lambda x: ((x - 1) ** 2).sum(-1), x[0], x, vmap_method="expand_dims")

    result = minimize(fun, np.zeros(3), 4, budget=100)
    assert (result.njev, result.fun < 1e-9) == (0, True)


@pytest.mark.exhaustive
def test_the_legs_take_turns_and_start_again():
    options = {"budget": 20_000, "history_at": range(10, 20_000, 10), "trace": True}
    traces = minimize(lambda x: jnp.round(sphere(x - 1), 3), np.full(2, -5.0), 5, **options).traces
    assert [leg for leg, _ in itertools.groupby(traces["leg"].tolist())][:5] == [0, 1, 2, 0, 1]
    assert np.isfinite(traces["F"][traces["leg"] == 2]).mean() > 0.9


def test_the_options_of_its_de_are_used():
    search = jaxde.jade(pop_size=37, repair="clip", restrained=False)
    for algorithm in (jaxde.relay(search=search), jaxde.relay().replace(search=search)):
        de = jaxde.Optimizer(algorithm, jaxde.Problem(sphere, [0, 0], 1), 9000).setup.solvers[-1]
        assert (de.pop_size, de.repair, de.restrained) == (37, "clip", False)
    assert jaxde.relay(search=search, pop_size=50).sized(2, 9000).search.pop_size == 50


def test_an_algorithm_under_constraint_handling_gets_its_gradients():
    class Downhill(jaxde.Algorithm):
        reads_gradients = True

        def wants_gradient(self, memory):
            return True

        def init(self, gen):
            return gen.population, gen.x[0]

        def ask(self, gen, x):
            return jnp.tile(x, (gen.rows, 1)), ()

        def tell(self, gen, x, trials, notes):
            return gen.population, trials.x[0] - gen.slopes[0] / 2

    algorithm = Downhill(pop_size=4, constraint_handling=ops.EpsilonLevel(newton=0.0))
    result = minimize(lambda x: sphere(x - 1), [-5, -5], 5, constraints=lambda x: x - 4, algorithm=algorithm, budget=12)
    assert (result.njev, result.fun) == (2, pytest.approx(0, abs=1e-20))


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_bounds_of_any_scale(unit):
    widths = np.array([unit, 1, 1 / unit])
    np.testing.assert_allclose(
        minimize(lambda x: rosenbrock(x / widths), -2 * widths, 3 * widths, budget=3000).x / widths, 1, 1e-6
    )


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_twenty_thousand_dimensions_need_no_square_matrix():
    opt = jaxde.Optimizer(
        jaxde.relay(), jaxde.Problem(lambda x: sphere(x - 1), np.full(20_000, -5.0), 5), 2000, gradient=True
    )
    program = jax.jit(opt.run).lower(KEY).compile()
    assert program.memory_analysis().temp_size_in_bytes < 300e6
    assert program(KEY).fun < 1e-12


@pytest.mark.exhaustive
def test_padding_rows_are_skipped_when_asked():
    def fun(x):
        jax.debug.callback(lambda x: rows.append(len(x)), x)
        return abs(x - 1).sum(axis=1) + jnp.cos(9 * x).sum(axis=1)

    rows = []
    minimize(fun, np.full(10, -5.0), 5, batched=True, padding=1.5, gradient=False, budget=50_000)
    assert 50_000 <= sum(rows) < 1.6 * 50_000


@pytest.mark.parametrize("algorithm", [DE, None])
@pytest.mark.exhaustive
def test_under_noise_the_value_is_a_fresh_mean(algorithm):
    def solve(key):
        return minimize(
            lambda x, key: sphere(x) + jax.random.normal(key),
            np.full(5, -5.0),
            5,
            noisy=True,
            budget=4000,
            key=key,
            algorithm=algorithm,
        )

    results = jax.vmap(solve)(jax.random.split(KEY, 40))
    errors = np.asarray(results.fun - (results.x**2).sum(axis=1)) * np.sqrt(200)  # 200 values, so standard normal
    assert (results.nfev == 4000).all()
    assert abs(errors.mean()) < 4 / np.sqrt(40)
    assert 0.6 < errors.std() < 1.5
    assert np.median((results.x**2).sum(axis=1)) < 0.2


def test_a_noisy_host_function_is_confirmed_and_its_checkpoints_load(tmp_path):
    noise = np.random.default_rng(0)
    fun = Recorded(lambda x: (x @ x + noise.normal(), x))
    options = {"host": True, "noisy": True, "has_aux": True, "integrality": True}
    result = minimize(
        fun, [-5, -5], 5, algorithm=DE, budget=1000, callback=lambda s: jaxde.save(tmp_path / "s", s), **options
    )
    assert (len(fun.points), result.x.tolist(), result.aux.tolist()) == (1000, [0, 0], [0, 0])
    assert abs(result.fun) < 0.6
    assert jaxde.load(tmp_path / "s", jaxde.Optimizer(DE, jaxde.Problem(fun, [-5, -5], 5, **options), 1000)).nfev == 900


@pytest.mark.parametrize("batched", [False, True])
def test_a_host_function_sees_an_integer_point_once(batched):
    fun = Recorded(lambda x: (((x - 2.4) ** 2).sum(-1), 1 - x[..., :1]))
    result = minimize(
        fun, [0, 0], [14, 19], integrality=True, constraints=True, host=True, batched=batched, algorithm=DE, budget=300
    )
    points = np.vstack(fun.points)
    assert len(points) == len(np.unique(points, axis=0)) < result.nfev == 300
    assert (result.x.tolist(), result.fun) == ([2, 2], pytest.approx(0.32))


def test_the_recipe_fits_any_task():
    dims = (1, 2, 5, 20, 101, 3000)
    for dim, budget, batch_size in itertools.product(dims, (8, 100, 10**4, 10**6, 2**31 - 1), (None, 1, 7, 1024)):
        for options in ({}, {"noisy": True}, {"constraints": sphere, "integrality": np.arange(dim) == 0}):
            problem = jaxde.Problem(sphere, np.zeros(dim), 9, **options)
            setup = jaxde.Optimizer(jaxde.relay(), problem, budget, batch_size=batch_size).setup
            assert len(setup.solvers) <= 4  # each is compiled
            assert setup.solvers[-1].spec(dim).pop_size % min(batch_size or 1, budget) == 0


@pytest.mark.slow
@pytest.mark.optimised
def test_local_minima_along_a_constraint_are_escaped():
    problem = jaxde.benchmarks.get("cec2006", 2)
    errors = [minimize(problem, budget=500_000, key=key, target=1e-4).fun for key in jax.random.split(KEY, 10)]
    assert np.mean(np.array(errors) <= 1e-4) >= 0.7
