"""A state goes on only under a problem for which its values and its coordinates still mean the same."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Choice, Status

from helpers import KEY, Recorded, assert_same, bowl

DE = jaxde.de(pop_size=10)
T = np.arange(5.0)
Y = np.array([1.0, 3, 4, 8, 9])


def distance(x, centre=1.0):
    return ((x - centre) ** 2).sum(-1)


def solve(fun=distance, call=jaxde.minimize, **options):
    return call(fun, **{"lower": [-5, -5], "upper": 5, "key": KEY, "algorithm": DE, "budget": 200} | options)


def from_list(x, centre):
    return sum((x[j] - each) ** 2 for j, each in enumerate(centre))


def closing_over(centre):
    return lambda x: from_list(x, centre)


def line(p, y=Y):
    return p[0] + p[1] * T - y


FIT = {"fun": line, "call": jaxde.least_squares}
FRONT = {"fun": lambda x, c: [x[0], c - x[0] + x[1] ** 2], "call": jaxde.pareto, "algorithm": jaxde.gde3(pop_size=10)}
EQUALITY = {"equalities": lambda x: x[0] - 2, "equality_tolerance": 0.5}
CHANGES = {
    "sigma": (FIT, {"sigma": 0.1 + T}, "value was"),
    "loss": (FIT, {"loss": "cauchy"}, "value was"),
    "f_scale": (FIT | {"loss": "huber", "f_scale": 0.5}, {"f_scale": 0.1}, "value was"),
    "data": (FIT | {"args": (Y,)}, {"args": (Y + T % 2,)}, "value was"),
    "args": ({"args": (1.0,)}, {"args": (1.1,)}, "value was"),
    "a list in args": ({"args": ([1.0, 1.0],), "fun": from_list}, {"args": ([1.0, 2.0],)}, "value was"),
    "a closure": ({"fun": closing_over([1, 1])}, {"fun": closing_over([1, 2])}, "value was"),
    "formula": ({}, {"fun": lambda x: distance(x) + 1}, "value was"),
    "a maximum": ({"call": jaxde.maximize, "fun": lambda x: 5 - bowl(x)}, {"fun": lambda x: 3 - bowl(x)}, "was 4.99"),
    "a first constraint": ({}, {"constraints": lambda x: 2 - x[0]}, "without constraints"),
    "no constraint": ({"constraints": lambda x: 2 - x[0]}, {"constraints": None}, "with constraints"),
    "another constraint": ({"constraints": lambda x: 2 - x[0]}, {"constraints": lambda x: 3 - x[0]}, "violation was 0"),
    "more constraints": ({"constraints": lambda x: -x}, {"constraints": lambda x: [*-x, -1.0]}, "2 constraint values"),
    "tolerance": (EQUALITY, {"equality_tolerance": 0.01}, "violation was 0"),
    "a front's data": (FRONT | {"args": (1.0,)}, {"args": (0.5,)}, "value was"),
}


@pytest.mark.filterwarnings("ignore:The error bars")
@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_of_meaning_is_refused(change, host, tmp_path):
    options, changed, message = CHANGES[change]
    first = solve(host=host, **options)
    jaxde.save(tmp_path / "run", first.state)
    assert solve(host=host, state=tmp_path / "run", budget=400, **options).nfev > 350
    with pytest.raises(ValueError, match=f"{message}.*x0="):
        solve(host=host, state=first, budget=400, **options | changed)
    with pytest.raises(ValueError, match=f"{message}|only one of them has"):
        solve(host=host, state=tmp_path / "run", budget=400, **options | changed)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ({"a": (0, 5), "b": (0, 5)}, {"b": (0, 5), "c": (0, 5)}),
        ({"a": ([0, 0], 5), "b": (0, 5)}, {"a": (0, 5), "b": ([0, 0], 5)}),
    ],
)
def test_other_parameters_are_refused(then, now, tmp_path):
    options = {"fun": lambda p: 1.0, "upper": None, "host": True}
    jaxde.save(tmp_path / "run", solve(lower=then, **options).state)
    for state in (solve(lower=then, **options), tmp_path / "run"):
        with pytest.raises(ValueError, match="parameters was"):
            solve(lower=now, state=state, budget=400, **options)


class Scaled:
    def __init__(self, factor):
        self.factor = factor


def test_options_may_be_listed_in_another_order_unless_they_look_alike():
    def call(options, **more):
        space = {"c": Choice(options), "w": (0, 1)}
        return solve(lambda p: getattr(p["c"], "factor", p["c"] == "b") + p["w"], lower=space, upper=None, **more)

    assert call(["b", "a"], host=True, state=call(["a", "b"], host=True), budget=400).x["c"] == "a"
    alike = [Scaled(1), Scaled(2), Scaled(3)]
    with pytest.raises(ValueError, match="value was 1"):
        call(alike[::-1], host=True, state=call(alike, host=True), budget=400)


def test_an_unchanged_host_function_is_not_called_again():
    calls = 0
    seen = []

    def counted(x):
        nonlocal calls
        calls += 1
        seen.append(x)
        return fun(x)

    fun = Recorded(bowl)
    resumed = solve(counted, host=True, state=solve(bowl, host=True), budget=400)
    assert_same(resumed.state.population, solve(host=True, budget=400).state.population)
    assert calls == 200


@pytest.mark.parametrize("algorithm", [DE, jaxde.chain(jaxde.phase(DE, evaluations=91), DE)], ids=["DE", "chain"])
def test_a_harmless_edit_costs_one_counted_call(algorithm):
    options = {"host": True, "algorithm": algorithm, "history_at": [91, 200]}
    first = solve(callback=lambda state: state.nfev >= 90, **options)
    edited = Recorded(lambda x: distance(x) + 0.0)
    second = solve(edited, state=first, **options)
    assert second.nfev == 200 == first.nfev + len(edited.points) and np.array_equal(edited.points[0], first.x)
    assert second.history[0] == first.fun


def test_a_function_that_is_noisy_without_saying_so_goes_on():
    noise = np.random.default_rng(0)
    first = solve(lambda x: bowl(x) + 1e-3 * noise.normal(), host=True, budget=20)
    assert solve(lambda x: 1e-3 * noise.normal() + bowl(x), host=True, state=first).nfev == 200


def test_values_that_cannot_be_measured_again_are_told():
    with pytest.warns(UserWarning, match="cannot be measured again"):
        solve(lambda x: bowl(x) + 1, host=True, state=solve(host=True))
    noisy = {"host": True, "noisy": True}
    with pytest.warns(UserWarning, match="cannot be measured again"):
        solve(args=(2.0,), state=solve(args=(1.0,), **noisy), budget=400, **noisy)


@pytest.mark.exhaustive
@pytest.mark.parametrize("batched", [False, True])
def test_under_jit_a_stale_run_is_no_success_and_stops_no_other(batched):
    def go_on(centre):
        first = solve(args=(1.0,), batched=batched)
        return solve(args=(centre,), state=first, budget=400, batched=batched)

    results = jax.jit(jax.vmap(go_on))(jnp.array([1.0, 2.0]))
    assert results.status.tolist() == [Status.BUDGET, Status.STALE] and results.success.tolist() == [True, False]
    assert results.nfev.tolist() == [400, 200]


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error:state holds")
@pytest.mark.parametrize("width", [3e5, 1e7, 1e9])
def test_a_small_change_shows_in_float32_however_loose_the_bounds(width):
    y = (8e4 * T + 600 * np.array([1, -1, 0.5, 2, -1])).astype(np.float32)
    options = {"fun": lambda p, y: p[0] * T.astype(np.float32) - y, "call": jaxde.least_squares, "args": (y,)}
    options |= {"lower": np.float32([0]), "upper": width, "algorithm": None, "budget": 500, "sigma": 1.0}
    first = solve(**options)
    assert solve(state=first, **options).success
    for sigma in (1.01, 30.0):
        with pytest.raises((ValueError, UserWarning), match="value was"):
            solve(state=first, **options | {"sigma": sigma})


def rastrigin(x, offset):
    return 10 * len(x) + (x * x - 10 * jnp.cos(2 * np.pi * x)).sum() + offset - offset


@pytest.mark.filterwarnings("ignore:.*unless that is rounding")
def test_rounding_at_a_whole_number_is_not_taken_for_a_change():
    options = {"fun": lambda x: distance(0.1 * x, 0.3), "integrality": True}
    state = solve(**options).state
    assert state.best_fitness < 1e-30
    otherwise_rounded = state.replace(best=state.best.replace(fitness=4 * state.best.fitness + 1e-33))
    assert solve(state=otherwise_rounded, budget=400, **options).success


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_not_taken_for_a_change(dtype):
    matrix = np.random.default_rng(0).normal(size=(30, 6)).astype(dtype)
    options = {"lower": np.full(6, -5, dtype), "algorithm": jaxde.jade(pop_size=20), "budget": 20_000}
    for fun in (functools.partial(rastrigin, offset=1e3), lambda x: jnp.abs(matrix @ x - matrix.sum(1)).sum()):
        with warnings.catch_warnings(action="error"):
            for nfev in (100, 3000, 20_000):
                state = solve(fun, callback=lambda state, nfev=nfev: state.nfev >= nfev, **options)
                assert solve(fun, state=state, **options).success
