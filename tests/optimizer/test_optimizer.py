import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Optimizer, Problem, Status

from helpers import KEY, Recorded, assert_close, assert_same, compilations, sphere

DE = jaxde.de(pop_size=10)
SQUARE = Problem(sphere, [-5, -5], 5)


@pytest.mark.parametrize(("budget", "nit"), [(10, 0), (60, 5), (95, 9)])
def test_a_host_objective_is_called_on_counted_points_only(budget, nit):
    fun = Recorded(lambda x: x @ x)
    result = Optimizer(DE, Problem(fun, [-5, -5], 5, host=True), budget).run(KEY)
    assert (len(fun.points), result.nfev, result.nit) == (budget, budget, nit)
    assert_close(result, Optimizer(DE, SQUARE, budget).run(KEY))


@pytest.mark.parametrize("name", ["CoDE", "L-SHADE", pytest.param("ARRDE", marks=pytest.mark.exhaustive)])
def test_ask_and_tell_with_no_objective(name):
    algorithm = jaxde.algorithm(name, pop_size=12)
    opt = Optimizer(algorithm, Problem(None, [-5, -5], 5), 101)
    state, evaluated = opt.init(KEY), 0
    while not state.done:
        candidates, state = opt.ask(state, KEY)
        wanted = np.asarray(candidates)[np.asarray(state.counted)]
        evaluated += len(wanted)
        state = opt.tell(state, (wanted**2).sum(1))
    assert evaluated == 101
    assert not opt.ask(state, KEY)[1].counted.any()
    assert_close(opt.result(state), Optimizer(algorithm, SQUARE, 101, padding=np.inf).run(KEY))


def test_ask_and_tell_with_constraint_values_under_scan_and_vmap():
    opt = Optimizer(DE, Problem(None, [-5, -5], 5, constraints=True), 900)

    def generation(state, key):
        candidates, state = opt.ask(state, key)
        return opt.tell(state, jax.vmap(sphere)(candidates), constraints=1 - candidates), None

    states = jax.vmap(lambda key: jax.lax.scan(generation, opt.init(key), jax.random.split(key, 99))[0])(
        jax.random.split(KEY, 5)
    )
    assert (states.best_x >= 1).all()
    assert np.median(states.best_fitness) < 2.5
    with pytest.raises(ValueError, match="constraints=True"):
        opt.tell(opt.ask(opt.init(KEY), KEY)[1], np.zeros(10))


def test_misuse_of_tell():
    opt = Optimizer(DE, SQUARE, 100)
    with pytest.raises(ValueError, match="state that ask returned"):
        opt.tell(opt.init(KEY), np.zeros(10))
    with pytest.raises(ValueError, match=r"shape \(7,\)"):
        opt.tell(opt.ask(opt.init(KEY), KEY)[1], np.zeros(7))


@pytest.mark.parametrize("key", [jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")])
def test_any_kind_of_key(key):
    assert Optimizer(DE, SQUARE, 500).run(key).fun < 0.1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Optimizer("JADE", SQUARE, 100), TypeError, "jaxde.algorithm"),
        (lambda: Optimizer(DE, SQUARE, 9), ValueError, "budget=9 .* population of 10"),
        (lambda: Optimizer(DE, SQUARE, 2**31), ValueError, "at most"),
        (lambda: Optimizer(jaxde.de(pop_size=2**30), SQUARE, 2**30), ValueError, "lower pop_size"),
        (lambda: Optimizer(DE, SQUARE, 100, x0=[0, 6]), ValueError, "6.0 in coordinate 1"),
        (lambda: Optimizer(DE, SQUARE, 100, x0=np.zeros((11, 2))), ValueError, "11 points"),
        (lambda: Optimizer(DE, SQUARE, 100, history_at=[50, 20]), ValueError, "ascending"),
        (lambda: Optimizer(DE, SQUARE, 100).run(0), TypeError, "jax.random.key"),
        (lambda: Optimizer(DE, SQUARE, 100).init(jax.random.split(KEY)), ValueError, "vmap"),
        (lambda: jax.jit(Optimizer(DE, Problem(sum, 0, 1, host=True), 100).run)(KEY), TypeError, "host=True"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_new_numbers_compile_nothing():
    def fun(x, centre):
        assert centre.shape == (3,)
        return sphere(x - centre)

    def solve(F, reach, centre):
        problem = Problem(fun, -reach * np.ones(3), reach, args=(centre,))
        return Optimizer(jaxde.de(pop_size=30, F=F, CR=F), problem, 6000).run(KEY).x

    np.testing.assert_allclose(solve(0.6, 5.0, np.array([1.0, 2, 3])), [1, 2, 3], atol=1e-6)
    with compilations() as compiled:
        np.testing.assert_allclose(solve(0.7, 9.0, np.array([7.0, 0, 1])), [7, 0, 1], atol=1e-6)
    assert not compiled
    batched = jax.vmap(solve)(jnp.array([0.6, 0.7]), jnp.array([1.0, 5]), jnp.full((2, 3), 2.0))
    np.testing.assert_allclose(batched, [[1] * 3, [2] * 3], atol=1e-6)


@pytest.mark.parametrize(
    "repair", ["reflect", "midpoint", "clip", "redraw", "wrap", lambda rng, points, *_: points * np.nan]
)
def test_the_box_holds_whatever_the_repair_does(repair):
    fun = Recorded(lambda x: (x[0] - 5) ** 2)
    Optimizer(jaxde.de("rand/2/bin", pop_size=10, F=2, repair=repair), Problem(fun, 0, 1, host=True), 100).run(KEY)
    assert 0 <= np.min(fun.points) <= np.max(fun.points) <= 1


def test_no_repair_and_infinite_bounds_leave_the_start_range():
    def far(x):
        return sphere(x - 5)

    unrepaired = Optimizer(jaxde.de(F=0.9, repair="none"), Problem(far, [0, 2], [1, 2]), 3000).run(KEY)
    unbounded = Optimizer(jaxde.de(F=0.9), Problem(far, [0, -np.inf], np.inf, start=(0, 1)), 3000).run(KEY)
    np.testing.assert_allclose([unrepaired.x, unbounded.x], [[5, 2], [5, 5]], atol=1e-4)


def test_runs_of_a_batch_stop_on_their_own():
    def run(shift):
        return Optimizer(DE, Problem(lambda x, c: sphere(x) + c, [-5, -5], 5, args=(shift,)), 2000, target=1e-3).run(
            KEY
        )

    results = jax.vmap(run)(jnp.array([0, 1, np.nan]))
    assert results.status.tolist() == [Status.TARGET, Status.BUDGET, Status.NOT_FINITE]
    assert results.nfev[0] < results.nfev[1] == 2000
    assert "target" in results.message[0]
    assert_close(jax.tree.map(lambda field: field[0], results), run(0.0))


def test_history_is_exact_at_every_count():
    fun = Recorded(lambda x: x @ x)
    result = Optimizer(DE, Problem(fun, [-5, -5], 5, host=True), 95, history_at=np.arange(1, 96)).run(KEY)
    np.testing.assert_array_equal(result.history, np.minimum.accumulate([x @ x for x in fun.points]))


def test_memory_does_not_grow_with_the_budget():
    def workspace(budget):
        opt = Optimizer(DE, SQUARE, budget, history_at=[budget // 2, budget])
        return jax.jit(opt.run).lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert workspace(10**9) == workspace(1000)


def test_noise_is_fresh_for_every_point_and_generation():
    opt = Optimizer(DE, Problem(lambda x, key: jax.random.normal(key), 0, 0, noisy=True), 100)
    first = opt.init(KEY)
    second = opt.step(first, KEY)
    assert len(set(first.fitness.tolist())) == 10
    assert set(second.fitness.tolist()) - set(first.fitness.tolist())
    assert_same(second, opt.step(first, KEY))


def test_importing_is_light_and_the_default_precision_works():
    program = """
import sys, jax
before = set(sys.modules)
import jaxde
heavy = {"matplotlib", "pandas", "scipy", "tqdm", "distributed", "jinja2", "filelock", "jaxde.cli", "jaxde.study"}
assert not heavy & (set(sys.modules) - before), heavy & set(sys.modules)
result = jaxde.minimize(lambda x: (x * x).sum(), [-1, -1], 2, key=jax.random.key(0))
assert result.x.dtype == "float32" and result.fun < 1e-12
assert jaxde.differential_evolution(lambda x: (x * x).sum(), [(-1, 2)], rng=0).x.dtype == "float64"
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)
