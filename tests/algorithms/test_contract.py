"""The rules that every algorithm obeys. The cases differ only in traced numbers, so they share compilations."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

from helpers import KEY, assert_close, assert_same, names_with_quick

SIZE, BUDGET = 10, 157
LOWER, UPPER = np.array([-1.0, 0.5, -3]), np.array([2.0, 0.5, 3])

# Between them they adapt, keep an archive, shrink, and make several trials per target. CMA-ES, which is no DE, has
# the same rules in tests/hybrids.
NAMES = names_with_quick("CoDE", "jSO", "Relay", without=["CMA-ES"])
# For the tests that compile a whole batched run of their own, CI takes one algorithm of each family.
FAMILIES = names_with_quick(
    "CoDE", "jSO", "Relay", others=("SaDE", "CoBiDE", "ReSHADE", "DEGL", "RDEx"), without=["CMA-ES"]
)


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    yield request.param
    jax.clear_caches()


def objective(x, left, right):
    """A cone whose tip is outside the box, with `left` or `right` added on either side of x_0 = 0.

    It has no products or reductions, which XLA may round differently between programs, turning ties into wins.
    """
    return sum(jnp.abs(x - 2.5)) + jnp.where(x[0] < 0, left, right)


def optimizer(name, left=0.0, right=0.0, x0=None):
    if x0 is None:
        x0 = np.random.default_rng(0).uniform(LOWER, UPPER, (SIZE, 3))
    problem = jaxde.Problem(objective, LOWER, UPPER, args=(left, right))
    return jaxde.Optimizer(jaxde.algorithm(name, pop_size=SIZE), problem, BUDGET, x0=x0, history_at=[1, 42, BUDGET])


def by_hand(opt):
    """A run through ask and tell: its last state, and the counted points and values."""
    state = opt.init(KEY)
    points, values = [np.asarray(opt.setup.x0)], [np.asarray(opt.problem.evaluate(opt.setup.x0))]
    while not state.done:
        candidates, asked = opt.ask(state, KEY)
        assert ((np.asarray(candidates) >= LOWER) & (np.asarray(candidates) <= UPPER)).all()
        scores, counted = np.asarray(opt.problem.evaluate(candidates)), np.asarray(asked.counted)
        points.append(np.asarray(candidates)[counted])
        values.append(scores[counted])
        state = opt.tell(asked, np.where(counted, scores, -1e9))  # what is said of padding must not matter
    return state, np.concatenate(points), np.concatenate(values)


def adapted_numbers(state):
    """The memory's arrays, leaving out stored points, whose values may rightly be infinite."""
    leaves = jax.tree.leaves(state.memory, is_leaf=lambda node: isinstance(node, jaxde.operators.Points))
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]


@pytest.mark.parametrize(
    ("left", "right"), [(0.0, 0.0), (np.nan, 0.0), (np.inf, 0.0), (0.0, -np.inf), (np.nan, np.inf)]
)
def test_budget_box_and_best(name, left, right):
    opt = optimizer(name, left, right)
    state, points, values = by_hand(opt)
    result = opt.result(state)
    assert result.nfev == len(points) == BUDGET
    assert result.fun == pytest.approx(np.nanmin(values))
    np.testing.assert_array_equal(result.x, points[np.flatnonzero(values == np.nanmin(values))[0]])
    np.testing.assert_allclose(result.history, np.fmin.accumulate(values)[[0, 41, -1]])
    assert result.success == np.isfinite(result.fun)
    assert all(np.isfinite(numbers).all() for numbers in adapted_numbers(state))


def test_nothing_but_nan_is_no_success(name):
    opt = optimizer(name, np.nan, np.nan)
    result = opt.result(by_hand(opt)[0])
    assert not result.success
    assert "No finite value" in result.message


def test_a_collapsed_population_stays_finite(name):
    state, points, _ = by_hand(optimizer(name, x0=np.tile([1.0, 0.5, 1], (SIZE, 1))))
    assert np.isfinite(points).all()
    assert all(np.isfinite(numbers).all() for numbers in adapted_numbers(state))


# Their F is a float32 normal draw, which JAX 0.10 rounds differently between programs unless it optimises them.
@pytest.mark.optimised("L-SRTDE", "RDEx", "RDE26")
def test_scanned_steps_equal_ask_and_tell_and_stop_at_the_budget(name):
    opt = optimizer(name)
    expected = by_hand(opt)[0]
    last, states = jax.lax.scan(lambda state, _: (opt.step(state, KEY),) * 2, opt.init(KEY), length=80)
    assert_close(last, expected)
    assert_same(last, jax.tree.map(lambda field: field[expected.nit - 1], states))
    assert last.best_fitness < opt.init(KEY).best_fitness


def test_a_checkpoint_resumes_bit_for_bit(name, tmp_path):
    opt = optimizer(name)

    def steps(state, count):
        for _ in range(count):
            candidates, state = opt.ask(state, KEY)
            state = opt.tell(state, opt.problem.evaluate(candidates))
        return state

    jaxde.save(tmp_path / "state", steps(opt.init(KEY), 3))
    assert_same(steps(jaxde.load(tmp_path / "state", opt), 10), steps(opt.init(KEY), 13))


@pytest.mark.parametrize("name", FAMILIES)
def test_batched_runs_in_float32_with_every_feature_at_the_least_size(name):
    """One coordinate, which is an integer in a pytree, under a constraint whose limit is batched."""
    algorithm = jaxde.algorithm(name)
    algorithm = algorithm.replace(pop_size=algorithm.least_size)
    with pytest.raises(ValueError, match=f"pop_size >= {algorithm.least_size}"):
        algorithm.replace(pop_size=algorithm.least_size - 1)

    def run(key, limit):
        options = {"args": (limit,), "constraints": lambda x, limit: limit - x["n"], "integrality": True}
        problem = jaxde.Problem(lambda x, _: (x["n"] - 2.4) ** 2, {"n": np.float32(0)}, {"n": np.float32(5)}, **options)
        return jaxde.Optimizer(algorithm, problem, 201, padding=math.inf).run(key)

    limits = jnp.array([0] * 31 + [9], jnp.float32)
    results = jax.jit(jax.vmap(run))(jax.random.split(KEY, 32), limits)
    assert results.x["n"].dtype == results.fun.dtype == np.float32
    assert (results.nfev == 201).all()
    assert set(results.x["n"].tolist()) <= set(range(6))
    assert np.median(results.x["n"]) == 2
    assert results.success.tolist() == [True] * 31 + [False]
    assert results.violation[-1] == 9 - results.x["n"][-1]


@pytest.mark.parametrize("name", FAMILIES)
def test_the_unrestrained_form_lowers_for_cuda_with_no_host_callback(name):
    opt = optimizer(f"U-{name}")
    opt = jaxde.Optimizer(opt.algorithm, opt.problem, BUDGET, padding=math.inf)
    assert not opt.algorithm.restrained
    module = jax.export.export(jax.jit(jax.vmap(opt.run)), platforms=["cuda"])(jax.random.split(KEY, 3)).mlir_module()
    assert "stablehlo.while" in module
    assert "python_gpu_callback" not in module


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("prefix", ["", "U-"])
def test_nothing_is_promoted_or_broadcast_by_accident(name, prefix, dtype):
    problem = jaxde.Problem(
        jnp.sum, LOWER.astype(dtype), UPPER.astype(dtype), constraints=lambda x: x, integrality=[1, 0, 0]
    )
    opt = jaxde.Optimizer(jaxde.algorithm(prefix + name, pop_size=SIZE), problem, BUDGET, history_at=[42], target=0.0)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = jax.eval_shape(opt.init, KEY)
        chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(opt.step, state, KEY), state)
    assert {leaf.dtype for leaf in jax.tree.leaves(state) if leaf.dtype.kind == "f"} == {np.dtype(dtype)}


def test_the_restrained_form_has_no_host_callback(name):
    opt = optimizer(name)
    assert "callback" not in str(jax.make_jaxpr(opt.step)(opt.init(KEY), KEY))
