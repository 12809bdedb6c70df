import _thread
import multiprocessing
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from jaxde.algorithms.sizes import budget_size

from helpers import KEY, Recorded, assert_close, assert_same, compilations, interrupt_a_garbage_collection, sphere

DE = jaxde.de(pop_size=10)


def by_default(*arguments, **options):
    return jaxde.minimize(*arguments, **{"key": KEY} | options)


def minimize(*arguments, **options):
    """The default's DE alone compiles in a third of the time, and serves wherever the algorithm is not the point."""
    return by_default(*arguments, **{"algorithm": jaxde.jso(pop_size=budget_size)} | options)


class TestDefault:
    def test_one_call(self):
        result = by_default(sphere, -5 * np.ones(4), 5)
        assert (result.success, result.nfev, result.x.shape) == (True, 40_000, (4,))
        assert result.fun < 1e-20
        assert "budget" in result.message
        assert result.message in repr(result)

    @pytest.mark.parametrize(
        ("dim", "budget"),
        [(1, 20), *(pytest.param(1000, budget, marks=pytest.mark.exhaustive) for budget in (20, 5000))],
    )
    def test_extreme_sizes(self, dim, budget):
        result = by_default(sphere, -np.ones(dim), 2, budget=budget, history_at=[1])
        assert result.nfev == budget
        assert result.fun <= result.history[0] * (0.5 if budget > 20 else 1)  # random search would get to 0.85

    @pytest.mark.parametrize(("dim", "budget"), [(2, 3000), pytest.param(20, 40_000, marks=pytest.mark.slow)])
    def test_scale_and_offset_do_not_matter(self, dim, budget):
        def solve(scale, offset):
            return by_default(lambda x, a, b: a * sphere(x - 1) + b, [-5] * dim, 5, args=(scale, offset), budget=budget)

        results = jax.vmap(solve)(jnp.array([1, 2.0**-300, 2.0**300, 1]), jnp.array([0, 0, 0, 1e6]))
        assert_same(results.x[1:3], jnp.stack([results.x[0]] * 2))
        assert (results.nfev == budget).all()
        np.testing.assert_allclose(results.x[3], 1, atol=2e-5)  # the root of the spacing of floats at 1e6

    @pytest.mark.parametrize("dim", [1, 100])
    def test_repair_lands_inside_the_box(self, dim):
        gen = jaxde.operators.Generation(jaxde.operators.Rng(KEY), None, jaxde.Problem(sphere, 0, 1).box)
        assert 0 < jaxde.default_algorithm(dim).repaired(gen, jnp.array([[-3.0]]), jnp.array([[0.2]]))[0, 0] < 1

    @pytest.mark.exhaustive
    def test_it_makes_room_for_many_starting_points(self):
        assert by_default(sphere, -1, 1, x0=np.linspace(0, 1, 30)[:, None], budget=30).fun == 0


def test_nan_in_half_of_the_box():
    result = minimize(lambda x: jnp.where(x < 0, jnp.nan, (x - 0.5) ** 2), -1, 1, budget=2000)
    assert result.x == pytest.approx(0.5, abs=1e-6)


def test_x0_is_present_bit_for_bit():
    assert minimize(sphere, 0.1, 1, x0=0.1, algorithm=DE, budget=10).x[0] == 0.1
    with pytest.raises(ValueError, match=r"x0 has 0\.09"):
        minimize(sphere, 0.1, 1, x0=0.09)


def test_population_size_is_free_of_the_dimension():
    assert minimize(sphere, np.zeros(100), 1, algorithm=jaxde.de(pop_size=30), budget=90).nit == 2


@pytest.mark.parametrize("name", ["jDE", "JADE/eig"])
def test_every_evaluated_point_is_an_integer(name):
    fun = Recorded(lambda x: (x[0] - 2.4) ** 2)
    result = minimize(fun, 0, 5, integrality=True, host=True, algorithm=jaxde.algorithm(name, pop_size=10), budget=150)
    assert set(np.ravel(fun.points)) <= set(range(6))
    assert result.x == 2


def test_an_infinite_objective_is_not_evaluated_again():
    fun = Recorded(lambda x: np.inf)
    result = minimize(fun, 0, 1, host=True, algorithm=DE, budget=40)
    assert (len(fun.points), result.nit, result.status) == (40, 3, Status.NOT_FINITE)


@pytest.mark.parametrize(("dim", "size"), [(2, 30), (5, 5)])
@pytest.mark.parametrize("host", [False, True])
def test_a_batched_objective_gives_the_same_run(dim, size, host):
    options = {"algorithm": jaxde.de(pop_size=size), "budget": 4 * size}
    batched = minimize(lambda x: (x * x).sum(1), -np.ones(dim), 1, batched=True, host=host, **options)
    assert_close(batched, minimize(sphere, -np.ones(dim), 1, **options))
    assert batched.nfev == 4 * size


def test_args_arrive_whole_and_compile_once():
    def fun(x, b):
        assert b.shape == (3,)
        return sphere(x - b)

    for b in ([1.0, 2, 3], [3.0, 1, 0]):
        with compilations() as compiled:
            np.testing.assert_allclose(minimize(fun, np.zeros(3), 4, args=np.array(b), budget=5000).x, b, atol=1e-4)
    assert not compiled


def test_a_misspelt_argument_gets_a_suggestion():
    with pytest.raises(TypeError, match="did you mean constraints"):
        minimize(sphere, 0, 1, constraint=sphere)


@pytest.mark.exhaustive
class TestConstraints:
    @pytest.mark.parametrize("host", [False, True])
    def test_an_infeasible_problem(self, host):
        result = by_default(sphere, 0, 1, constraints=lambda x: 2 - x, budget=400, host=host)
        assert (result.x[0], result.violation) == pytest.approx((1, 1), abs=1e-3)
        assert (result.success, result.status) == (False, Status.INFEASIBLE)

    def test_equalities(self):
        result = by_default(sphere, [-2, -2], 2, equalities=lambda x: x.sum() - 1, equality_tolerance=1e-3)
        assert result.success
        np.testing.assert_allclose(result.x, 0.4995, atol=1e-4)

    @pytest.mark.exhaustive
    def test_pressure_vessel(self):
        def cost(x):
            shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
            return (
                0.6224 * shell * radius * length
                + 1.7781 * head * radius**2
                + shell**2 * (3.1661 * length + 19.84 * radius)
            )

        def limits(x):
            volume = jnp.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
            return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1 - volume / 1_296_000]

        result = by_default(cost, [1, 1, 10, 10], [99, 99, 200, 200], constraints=limits, integrality=[1, 1, 0, 0])
        assert max(limits(result.x)) <= 1e-15
        assert result.violation == 0
        assert result.fun == pytest.approx(6059.714335, rel=1e-3)

    @pytest.mark.exhaustive
    def test_tension_spring(self):
        def limits(x):
            d, D, N = x
            shear = (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) + 1 / (5108 * d**2)
            return jnp.array([1 - D**3 * N / (71785 * d**4), shear - 1, 1 - 140.45 * d / (D**2 * N), (d + D) / 1.5 - 1])

        result = by_default(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, [0.05, 0.25, 2], [2, 1.3, 15], constraints=limits)
        assert limits(result.x).max() <= 1e-15
        assert result.violation == 0
        assert result.fun == pytest.approx(0.012665233, rel=1e-3)


class TestPipelines:
    def test_a_models_parameters_are_the_solution(self):
        lower = jax.tree.map(lambda weights: jnp.full_like(weights, -3), eqx.nn.Linear(2, 1, key=KEY))
        x = np.random.default_rng(0).normal(size=(20, 2))
        model = minimize(lambda model: sphere(jax.vmap(model)(x)[:, 0] - (x @ np.array([1, -2]) + 0.5)), lower, 3).x
        assert isinstance(model, eqx.nn.Linear)
        np.testing.assert_allclose([*model.weight[0], *model.bias], [1, -2, 0.5], atol=1e-6)

    @pytest.mark.exhaustive
    def test_a_thousand_fits_at_once(self):
        t, rates = np.linspace(0, 1, 9), np.linspace(0.5, 3, 1000)

        def fit(y, key):
            return jaxde.minimize(lambda k, y: sphere(jnp.exp(-k * t) - y), 0, 5, args=(y,), key=key, budget=600).x[0]

        assert np.median(np.abs(jax.vmap(fit)(np.exp(-rates[:, None] * t), jax.random.split(KEY, 1000)) - rates)) < 1e-6

    @pytest.mark.parametrize("through_args", [True, False])
    @pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
    def test_gradients(self, through_args, transform):
        def solve(a):
            def fun(x, a=a):
                return (x[0] - a) ** 2 + x[0] ** 2  # least at a/2, where it is a²/2

            return minimize(fun, -4, 4, args=(a,) if through_args else (), algorithm=jaxde.de(F=0.8), budget=1000)

        of_fun, of_x = transform(jax.jacrev(lambda a: (lambda result: (result.fun, result.x[0]))(solve(a))))(3.0)
        assert of_fun == pytest.approx(3, abs=1e-5)
        assert of_x == 0

    @pytest.mark.exhaustive
    def test_inside_a_scanned_training_step(self):
        def loss(weight, key):
            return -jaxde.minimize(lambda d: -((weight + d[0] - 2) ** 2), -0.1, 0.1, key=key, budget=200).fun

        def step(weight, key):
            return weight - 0.2 * jax.grad(loss)(weight, key), None

        assert jax.lax.scan(step, 0.0, jax.random.split(KEY, 20))[0] == pytest.approx(2, abs=0.05)


class TestHost:
    def test_an_exception_arrives_as_itself(self):
        failure = ZeroDivisionError("the mesh collapsed")

        def simulate(x):
            raise failure

        with pytest.raises(ZeroDivisionError) as caught:
            minimize(simulate, 0, 1, host=True)
        assert caught.value is failure

    def test_a_process_pool_gives_the_same_run(self):
        options = {"host": True, "algorithm": DE, "budget": 55, "args": (1,)}
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            assert_same(
                minimize(np.linalg.norm, [-1, -1], 1, map=pool.map, **options),
                minimize(np.linalg.norm, [-1, -1], 1, **options),
            )

    def test_the_objective_may_write_to_its_point(self):
        def fun(x):
            x -= 0.5
            return x @ x

        assert minimize(fun, 0, 1, host=True, budget=400).x == pytest.approx(0.5, abs=1e-2)

    @pytest.mark.parametrize("finished", [4, 27])
    def test_ctrl_c_keeps_every_finished_evaluation(self, finished):
        def fun(x):
            if len(values) == finished:
                raise KeyboardInterrupt
            values.append(-len(values))
            return values[-1]

        values = []
        result = minimize(fun, 0, 1, host=True, algorithm=DE)
        assert (result.status, result.success, result.nfev, result.fun) == (
            Status.INTERRUPTED,
            False,
            finished,
            1 - finished,
        )


class TestLongRuns:
    def test_a_callback_sees_every_generation_and_stops_at_once(self):
        seen = []
        options = {"algorithm": DE, "budget": 9000}
        result = minimize(
            sphere, [-5, -5], 5, callback=lambda s: seen.append(s.best_fitness) or seen[-1] < 1e-3, **options
        )
        assert seen == sorted(seen, reverse=True)
        assert seen[-1] < 1e-3 <= seen[-2]
        assert (result.nfev, result.status) == (10 * (len(seen) + 1), Status.STOPPED)
        assert_close(
            result, jax.jit(lambda: minimize(sphere, [-5, -5], 5, stop=lambda s: s.best_fitness < 1e-3, **options))()
        )

    def test_stagnation(self):
        result = minimize(lambda x: 1.0, 0, 1, algorithm=DE, patience=7)
        assert (result.nit, result.status, result.success) == (7, Status.STAGNATION, True)

    def test_progress(self, capsys):
        minimize(sphere, [-5, -5], 5, algorithm=DE, budget=9000, progress=True)
        assert "100%" in capsys.readouterr().err
        with pytest.raises(TypeError, match="stop="):
            jax.jit(lambda: minimize(sphere, [-5, -5], 5, algorithm=DE, budget=9000, progress=True))()

    def test_ctrl_c_keeps_the_best_of_a_compiled_run(self):
        options = {"algorithm": DE, "budget": 2 * 10**9}
        minimize(sphere, [-5, -5], 5, callback=lambda state: True, **options)  # compiles
        timer = threading.Timer(2, _thread.interrupt_main)
        timer.start()
        result = minimize(sphere, [-5, -5], 5, **options)
        timer.cancel()
        assert result.status == Status.INTERRUPTED
        assert result.fun == pytest.approx(sphere(result.x))

    def test_ctrl_c_during_garbage_collection_is_not_lost(self):
        def callback(state):
            if state.nit == 3:
                interrupt_a_garbage_collection()

        hook = sys.unraisablehook
        result = minimize(sphere, [-5, -5], 5, algorithm=DE, budget=9000, callback=callback)
        assert (result.status, result.nit) == (Status.INTERRUPTED, 3)
        assert sys.unraisablehook is hook

    def test_going_on_from_a_state(self):
        states, options = [], {"algorithm": DE, "budget": 9000}
        minimize(sphere, [-5, -5], 5, callback=lambda state: states.append(state) or state.nit == 3, **options)
        assert_same(
            minimize(sphere, [-5, -5], 5, state=states[-1], **options), minimize(sphere, [-5, -5], 5, **options)
        )
        with pytest.raises(ValueError, match="budget was '9000'"):
            minimize(sphere, [-5, -5], 5, state=states[-1], algorithm=DE, budget=500)


class TestPolish:
    def test_it_stays_in_the_box_and_is_counted(self):
        fun, limit = Recorded(lambda x: np.sqrt(x[0])), Recorded(lambda x: x - 0.5)
        result = minimize(fun, 1e-6, 1, constraints=limit, host=True, polish=True, budget=200)
        assert result.x == 1e-6
        assert len(fun.points) == result.nfev <= 200
        assert 1e-6 <= np.min(fun.points + limit.points) <= np.max(fun.points + limit.points) <= 1

    def test_it_refines_under_jit_and_vmap_and_leaves_integers(self):
        def rosenbrock(x):
            return sphere(10 * (x[2:] - x[1:-1] ** 2)) + sphere(x[1:] - 1) + (x[0] - 0.3) ** 2

        def solve(key):
            options = {"integrality": [1, 0, 0, 0], "history_at": [1000, 1010, 2500]}
            return jaxde.minimize(
                rosenbrock, -2 * np.ones(4), 2, key=key, algorithm="jDE", budget=2500, polish=1500, **options
            )

        results = jax.jit(jax.vmap(solve))(jax.random.split(KEY, 4))
        np.testing.assert_allclose(results.x[:, 1:], 1, atol=1e-6)
        assert set(results.x[:, 0].tolist()) <= {0, 1}
        assert (np.diff(results.history) < 0).all()
        assert_same(results.history[:, -1], results.fun)
        assert ((results.nfev > 1000) & (results.nfev <= 2500)).all()
