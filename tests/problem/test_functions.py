"""The user's function is evaluated as they wrote it, and as it is now."""

import contextlib
import functools
import math
import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import Optimizer, Problem, Status
from jaxde._base import compiling

from helpers import KEY, Recorded, assert_close, assert_same, compilations, sphere

DE = jaxde.de(pop_size=20, F=0.6)
BOX = np.full(2, -5.0), 5
SETTINGS = {"target": 0.0}


def minimize(fun, lower=BOX[0], upper=BOX[1], **options):
    return jaxde.minimize(fun, lower, upper, **{"key": KEY, "algorithm": DE, "budget": 2000} | options)


class Model:
    y = 0.0

    def loss(self, x):
        return sphere(x - self.y)


def reads_a_global(x):
    return sphere(x - SETTINGS["target"])


def sources():
    """Ways to give an objective its data: the function, its args, and how to set the data."""
    frame, model, array, config = pd.DataFrame({"y": [0.0, 0]}), Model(), np.zeros(2), {"y": 0.0}
    yield lambda x, frame: sphere(x - frame["y"].to_numpy()), (frame,), lambda y: frame.__setitem__("y", y)
    yield model.loss, (), functools.partial(setattr, model, "y")
    yield lambda x: sphere(x - array), (), array.fill
    yield lambda x, config: sphere(x - config["y"]), (config,), lambda y: config.update(y=y)
    yield reads_a_global, (), lambda y: SETTINGS.update(target=y)


@pytest.mark.parametrize(("fun", "args", "change"), list(sources()))
def test_a_second_fit_sees_the_new_data(fun, args, change):
    problem = Problem(fun, *BOX, args=args)
    opt = Optimizer(DE, problem, 2000)
    for y in (1.0, 3.0):
        change(y)
        with compilations() as compiled:
            found = [minimize(fun, args=args).x, minimize(problem, None, None).x, opt.run(KEY).x]
        np.testing.assert_allclose(found, y, atol=1e-4)
        assert problem.evaluate(np.zeros((1, 2))) == 2 * y * y
    assert not compiled


def test_steps_and_batches_see_the_data_of_their_start():
    model = Model()
    opt = Optimizer(DE, Problem(model.loss, *BOX), 2000)
    for model.y in (1.0, 3.0):
        state = opt.step(opt.init(KEY), KEY)
        np.testing.assert_allclose(state.fitness, ((state.population - model.y) ** 2).sum(1))
        np.testing.assert_allclose(jaxde.run_many(opt, jax.random.split(KEY)).x, model.y, atol=1e-4)


def test_constraints_stopping_rules_and_operators_are_as_they_are_now():
    def towards(gen, F):
        return gen.x + (limit - gen.x) / 2

    for limit in (1.0, 3.0):
        result = minimize(sphere, constraints=lambda x: limit - x, stop=lambda state: state.nit >= 20 * limit)  # noqa: B023
        assert (result.nit, result.x.min() >= limit) == (20 * limit, True)
        opt = Optimizer(jaxde.de(mutation=towards, CR=1), Problem(sphere, *BOX), 40)
        state = opt.init(KEY)
        np.testing.assert_allclose(opt.ask(state, KEY)[0], (state.population + limit) / 2)


@pytest.mark.parametrize("batched", [False, True])
def test_one_program_compiles_once_however_many_lambdas_express_it(batched):
    for number in (1, 2, 3):
        data = jnp.full(2, number / 4)
        with compilations() as compiled:
            result = minimize(
                lambda x, n=number, data=data: jax.nn.relu(((x - n - data) ** 2.0).sum(-1)),
                batched=batched,
                stop=lambda state, n=number: state.best_fitness < 1e-9 / n,
            )
        np.testing.assert_allclose(result.x, 1.25 * number, atol=1e-4)
    assert not compiled


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: sphere(jax.lax.fori_loop(0, 2, lambda _, y: y - c / 2, x)),
        lambda c: jax.jit(lambda x: sphere(x - np.full(2, c))),
        lambda c: lambda x: jax.pure_callback(lambda x: ((x - c) ** 2).sum(-1), x[0], x, vmap_method="expand_dims"),
    ],
)
def test_programs_that_differ_deep_inside_are_told_apart(make):
    for c in (1.0, 3.0):
        assert Problem(make(c), *BOX).evaluate(np.zeros((1, 2))) == 2 * c * c


def test_only_so_many_programs_are_kept():
    double = compiling.bounded_jit(lambda tree: jax.tree.map(lambda x: 2 * x, tree))
    for last, kept in ((1, True), (compiling.KEPT_PROGRAMS + 1, False)):
        for name in range(last + 1):
            double({name: 1.0})
        with compilations() as compiled:
            assert float(double({0: 1.0})[0]) == 2
        assert (not compiled) == kept


def guarded(x):
    try:
        return math.sin(x[0])
    except Exception:
        return 1e10


def suppressing(x):
    with contextlib.suppress(TypeError):
        x[0] = 0
    return sphere(x)


@pytest.mark.parametrize("fun", [guarded, lambda x: guarded(x) + sphere(x), suppressing])
def test_an_except_branch_is_not_taken_for_the_function(fun):
    with pytest.raises(TypeError, match=r"catches the error .* host=True"):
        minimize(fun)


def test_code_that_expects_tracing_may_catch_its_errors():
    def fun(x):
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            assert float(x[0]) < 9
        return sphere(x)

    assert Problem(fun, *BOX).evaluate(np.ones((1, 2))) == 2


@pytest.mark.parametrize("noise", [random.random, lambda: np.random.default_rng().normal(size=2)])
def test_numpy_noise_is_not_frozen(noise):
    with pytest.raises(ValueError, match=r"something else each time.*host=True"):
        minimize(lambda x: sphere(x - noise()))


@pytest.mark.parametrize(
    "fun", [lambda x: x[0] + x[1] + x[2], lambda x: x[-3], lambda x: x[np.array([0, 2])].sum(), jax.jit(lambda x: x[2])]
)
def test_a_constant_index_past_the_end_is_an_error(fun):
    for bounds in ((-5, 5), BOX):
        with pytest.raises(IndexError, match="out of bounds"):
            minimize(fun, *bounds)


def test_indices_that_the_user_handles_are_no_error():
    def fun(x):
        return (
            x[np.array([1, -2])].sum() + x.at[np.array([7])].get(mode="fill", fill_value=0)[0] + x[np.array([5]) % 2][0]
        )

    assert Problem(fun, *BOX).evaluate(np.array([[1.0, 2]])) == 5


def simulation(x):
    return (x * x).sum(-1), 1 - x[..., 0], x[..., 1] - 2, {"twice": 2 * x}


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("host", [False, True])
def test_one_simulation_gives_value_constraints_and_aux(host, batched):
    fun = Recorded(simulation) if host else simulation
    options = {"host": host, "batched": batched, "equality_tolerance": 0.1}
    result = minimize(fun, constraints=True, equalities=True, has_aux=True, **options)
    parts = [lambda x, j=j: simulation(x)[j] for j in range(3)]
    assert_close(result.replace(aux=None), minimize(parts[0], constraints=parts[1], equalities=parts[2], **options))
    np.testing.assert_allclose(result.x, [1, 1.9], atol=0.05)
    assert_same(result.aux, {"twice": 2 * result.x})
    assert not host or len(np.vstack(fun.points)) == result.nfev


def test_aux_under_vmap_in_a_shrinking_run_and_through_polishing():
    def solve(key):
        return minimize(
            lambda x: (sphere(x - 1), -x), has_aux=True, algorithm="L-SHADE", budget=300, polish=True, key=key
        )

    results = jax.vmap(solve)(jax.random.split(KEY, 3))
    assert_same(results.aux, -results.x)


def test_the_hosts_aux_may_be_anything_and_its_arrays_may_be_reused(tmp_path):
    def fun(x):
        buffer[:] = x
        return x @ x, buffer, {"name": f"{x[0]}", "at": buffer}

    buffer = np.empty(2)
    options = {"constraints": True, "has_aux": True, "host": True}
    result = minimize(fun, budget=200, **options)
    assert result.aux["name"] == f"{result.x[0]}"
    assert result.aux["at"].tolist() == result.x.tolist()
    assert result.x.max() <= 0
    jaxde.save(tmp_path / "state", result.state)
    np.testing.assert_equal(
        jaxde.load(tmp_path / "state", Optimizer(DE, Problem(fun, *BOX, **options), 200)).aux, result.aux
    )


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (sphere, {"constraints": True}, r"constraints=True, fun must return the tuple \(value, inequalities\)"),
        (lambda x: (x[0], x[1]), {}, "has_aux"),
        (sphere, {"constraints": lambda x: None}, "return statement"),
        (sphere, {"equalities": lambda x: x[0] == 1}, "booleans"),
    ],
)
def test_returns_of_the_wrong_kind(fun, options, message, host):
    with pytest.raises(TypeError, match=message):
        minimize(fun, host=host, **options)


@pytest.mark.parametrize("options", [{}, {"batched": True}, {"batched": True, "host": True}])
def test_chunks_give_the_same_run(options):
    def fun(x):
        assert x.ndim == 1 or len(x) <= 3
        return abs(x - 1).sum(-1)

    assert_close(minimize(fun, chunk_size=3, budget=200, **options), minimize(lambda x: abs(x - 1).sum(), budget=200))


def test_chunks_bound_the_memory_and_keep_the_noise():
    data = np.random.default_rng(0).normal(size=(20_000, 2))

    def optimizer(**options):
        problem = Problem(
            lambda x, key: jnp.median(abs(data @ x)) + jax.random.normal(key), *BOX, noisy=True, **options
        )
        return Optimizer(DE, problem, 20)

    whole, chunked = (jax.jit(optimizer(**each).init).lower(KEY).compile() for each in ({}, {"chunk_size": 2}))
    assert chunked.memory_analysis().temp_size_in_bytes < whole.memory_analysis().temp_size_in_bytes / 4
    assert_close(chunked(KEY), whole(KEY))


@pytest.mark.parametrize("finished", [4, 20, 23])
def test_stop_iteration_returns_the_best_so_far(finished):
    values = iter(range(0, -finished, -1))
    result = minimize(lambda x: next(values), host=True)
    assert (result.status, result.nfev, result.fun) == (Status.STOPPED, finished, 1 - finished)


def test_a_float_index_gets_the_remedy():
    with pytest.raises(TypeError) as caught:
        minimize(lambda x: [3, 1, 2][x[0]], 0, 2, integrality=True, host=True)
    assert "int(x[0])" in caught.value.__notes__[0]


def test_a_masked_value_is_no_number():
    assert np.isnan(Problem(lambda x: np.ma.masked, *BOX, host=True).evaluate(np.zeros((1, 2))))


class TestNamesAndModels:
    @pytest.mark.parametrize(
        ("lower", "upper", "options", "message"),
        [
            ({"rate": 2, "size": 0}, {"rate": 1, "size": 1}, {}, r"parameter \['rate'\] has lower=2"),
            ({"w": np.array([[0, 0], [9, 0]])}, 1, {}, r"parameter \['w'\]\[1, 0\] has lower=9"),
            ({"a": 0, "b": 0}, {"a": 1, "c": 1}, {}, r"upper .* lacks \['b'\] and also has \['c'\]"),
            ({"a": "0"}, 1, {}, r"lower\['a'\]='0' must hold real"),
            ({"a": (0, 1), "b": 3}, None, {}, r"parameter \['b'\] has 3 for a pair"),
            ([(0, 1), (0, 1)], None, {}, r"zip\(\*pairs\)"),
            ({"depth": 0}, 5, {"integrality": {"dept": True}}, r"did you mean \['depth'\]"),
            ({"depth": 0}, 5, {"x0": {"depth": 7}}, r"7.0 in parameter \['depth'\]"),
        ],
    )
    def test_messages(self, lower, upper, options, message):
        with pytest.raises((ValueError, TypeError), match=message):
            minimize(sphere, lower, upper, **options)

    def test_a_dict_of_pairs_with_integers_for_some_keys(self):
        pairs = {"n": (0, 5), "inner": {"rate": (0, 1)}}
        result = minimize(
            lambda p: (p["n"] - 2.4) ** 2 + (p["inner"]["rate"] - 0.3) ** 2, pairs, None, integrality={"n": True}
        )
        assert (result.x["n"], result.x["inner"]["rate"]) == (2, pytest.approx(0.3, abs=1e-4))

    def test_x0_gives_two_numbers_their_shape(self):
        np.testing.assert_allclose(minimize(lambda x: sphere(x - 1), -5, 5, x0=[0, 0]).x, [1, 1], atol=1e-4)

    @pytest.mark.parametrize("as_bounds", [False, True])
    @pytest.mark.parametrize("library", ["equinox", "nnx"])
    def test_a_whole_model_is_the_solution(self, library, as_bounds):
        if library == "equinox":
            model = eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=KEY)
        else:
            nnx = pytest.importorskip("flax.nnx", reason="Flax may lag behind the newest JAX", exc_type=ImportError)

            rngs = nnx.Rngs(0)
            layers = nnx.Linear(1, 2, rngs=rngs), nnx.tanh, nnx.Dropout(0.5, deterministic=True, rngs=rngs)
            model = nnx.Sequential(*layers, nnx.Linear(2, 1, rngs=rngs))
        t = np.linspace(-1, 1, 9, dtype=np.float32)[:, None]

        def loss(model):
            return jnp.mean((jax.vmap(model)(t) - np.tanh(2 * t)) ** 2)

        lower = jax.tree.map(lambda leaf: jnp.full_like(leaf, -3) if eqx.is_inexact_array(leaf) else leaf, model)
        result = minimize(loss, lower, 3) if as_bounds else minimize(loss, -3, 3, x0=model)
        assert type(result.x) is type(model)
        assert result.state.members.x.shape[1] == 7
        assert loss(result.x) == pytest.approx(float(result.fun), abs=1e-6)
        assert result.fun < 0.01 < loss(model)
