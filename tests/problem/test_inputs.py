"""Inputs as people pass them are used rightly, or get a message that names the cause."""

import json

import jax
import numpy as np
import pandas
import pytest

import jaxde
from jaxde import Choice, Integer, Log

from helpers import KEY, Recorded, bowl, fails_above_two

pytestmark = pytest.mark.filterwarnings("error")
BOUNDS = {"tau": (0, 10), "amp": (0, 10)}
OPTIONS = {"key": KEY, "algorithm": jaxde.de(pop_size=10), "budget": 10, "host": True}
POINTS = [{"tau": 1.0, "amp": 2.0}, {"tau": 3.0, "amp": 4.0}]


def first_points(x0, lower=BOUNDS, upper=None):
    fun = Recorded(lambda p: 0.0)
    jaxde.minimize(fun, lower, upper, x0=x0, **OPTIONS)
    return [point.tolist() for point in fun.points]


def unpacks(p):
    tau, amp = p.values()
    return tau - amp


@pytest.mark.parametrize("fun", [unpacks, lambda q: unpacks(q), Recorded(unpacks), lambda p: min(*p.values())])
def test_values_in_another_order_than_was_written_are_told(fun):
    with pytest.warns(UserWarning, match=r"list \['tau', 'amp'\].*gives \['amp', 'tau'\]"):
        jaxde.Problem(fun, BOUNDS, host=True)
    jaxde.Problem(fun, dict(sorted(BOUNDS.items())), host=True)


def test_parameters_that_are_taken_by_name_are_not():
    jaxde.Problem(lambda p, table: p["tau"] * table.values.sum() + sum(BOUNDS.values()), BOUNDS, host=True)


@pytest.mark.parametrize(
    ("x0", "count"),
    [
        (pandas.Series(POINTS[0]), 1),
        (POINTS, 2),
        ([pandas.Series(point) for point in POINTS], 2),
        (pandas.DataFrame(POINTS), 2),
        (pandas.DataFrame(POINTS, index=[7, 3]).add_prefix("x.").assign(value=0.5), 2),
    ],
    ids=["a Series", "dicts", "rows", "a DataFrame", "a journal's table"],
)
def test_labelled_starting_points_are_used(x0, count):
    assert first_points(x0)[:count] == POINTS[:count]


def test_a_table_may_hold_options_and_nested_names():
    space = {"kind": Choice(["a", "b"]), "layer": {"n": Integer(1, 9)}}
    expected = [{"kind": "b", "layer": {"n": 7}}, {"kind": "a", "layer": {"n": 2}}]
    assert first_points(pandas.json_normalize(expected), space)[:2] == first_points(expected, space)[:2] == expected


@pytest.mark.parametrize("x0", [[1, 2], np.array([1.0, 2]), pandas.Series([1, 2])])
def test_starting_points_without_names_are_told(x0):
    with pytest.warns(UserWarning, match="no names, so it is read as 2 points"):
        first_points(x0)


@pytest.mark.parametrize("x0", [pandas.Series({"tau": 1, "Amp": 2}), [{"tau": 1}], pandas.DataFrame({"tau": [1]})])
def test_a_missing_label_is_named(x0):
    with pytest.raises(ValueError, match=r"lacks.*amp"):
        first_points(x0)


def test_series_are_matched_by_their_labels():
    lower, upper = pandas.Series({"tau": 0, "amp": 10}), pandas.Series({"amp": 20, "tau": 1})
    assert first_points(pandas.Series({"amp": 15, "tau": 0.5}), lower, upper)[0] == [0.5, 15]
    problem = jaxde.Problem(None, lower, upper, integrality=pandas.Series({"amp": True, "tau": False}))
    assert problem.upper.tolist() == [1, 20] and problem.layout.is_integer.tolist() == [False, True]
    problem = jaxde.Problem(None, lower.to_dict(), upper, integrality=pandas.Series({"amp": True}))
    assert problem.upper == {"amp": 20, "tau": 1} and problem.layout.is_integer.tolist() == [True, False]


@pytest.mark.parametrize("others", [{}, {"w": Log(1, 2)}])
def test_two_ranges_where_lows_and_highs_belong_are_told(others):
    with pytest.warns(UserWarning, match=r"lows \(0, 1\) and the highs \(10, 20\)"):
        jaxde.Problem(None, {"c": [(0, 1), (10, 20)]} | others)
    with pytest.raises(TypeError, match=r"give \(lows, highs\)"):
        jaxde.Problem(None, {"c": [(0, 1), (10, 20), (0, 1)]} | others)
    jaxde.Problem(None, {"c": (np.array([0, 1]), np.array([10, 20])), "d": ([0, 0], [1, 2])} | others)


@pytest.mark.parametrize(
    "leaf",
    [Log(1e35, 1e46), Log(1e-50, 1), Choice([10**9, 5 * 10**9]), Choice([1.0, 1e50]), Choice([{"n": 2**40}, {"n": 1}])],
)
def test_numbers_past_32_bits_are_refused_for_a_traced_function(leaf):
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"\['p'\] reaches.*32 cannot represent.*float64"):
            jaxde.Problem(lambda p: 0.0, {"p": leaf})
        jaxde.Problem(lambda p: 0.0, {"p": leaf}, host=True)


def test_integers_past_64_bits_are_numbers():
    result = jaxde.minimize(lambda p: 10**30 + int(p["a"]), {"a": Log(1, 10**30), "b": (0, 10**20)}, **OPTIONS)
    assert result.fun == pytest.approx(1e30 + result.x["a"])


def told(values, **options):
    opt = jaxde.Optimizer(jaxde.de(pop_size=8), jaxde.Problem(None, [0, 0], 1, **options), 100)
    candidates, state = opt.ask(opt.init(KEY), KEY)
    return np.asarray(candidates).tolist().index(opt.tell(state, values).best_x.tolist())


def test_told_values_that_float32_cannot_rank_are_told():
    values = np.arange(8, 0, -1) / 1000
    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="cannot tell which point is best"):
            told(1e6 + values)
        assert told(1e6 + values, host=True) == told(values) == 7


def test_masked_values_rank_last_and_masked_bounds_are_refused():
    assert told(np.ma.masked_less(np.arange(8.0), 3)) == 3
    result = jaxde.minimize(bowl, [0], 2, constraints=lambda x: np.ma.array([-1.0], mask=True), **OPTIONS)
    assert not result.success
    with pytest.raises(ValueError, match="upper has masked entries"):
        jaxde.Problem(None, 0, np.ma.masked_greater([1, 9], 5))


@pytest.mark.parametrize("x64", [False, True])
def test_a_host_runs_value_is_a_number(x64):
    with jax.enable_x64(x64):
        value = jaxde.minimize(bowl, [0, 0], 2, **OPTIONS).fun
    assert json.loads(json.dumps(value)) == value.item() == pytest.approx(round(value, 3), abs=1e-3)
    assert value.shape == ()


@pytest.mark.parametrize("host", [False, True])
def test_a_fixed_entry_of_a_log_is_exact(host):
    space = {"p": Log([1, 5, 7], [9, 5, 7])}
    result = jaxde.minimize(lambda p: 1.0 * (p["p"][1] != 5), space, **OPTIONS | {"host": host})
    assert result.fun == 0 and result.x["p"][1:].tolist() == [5, 7]
    assert jaxde.Problem(None, space).lower["p"].tolist() == [1, 5, 7]


def test_a_copy_of_a_result_keeps_what_it_can_and_names_the_rest():
    with pytest.warns(RuntimeWarning, match="failed"):
        result = jaxde.minimize(fails_above_two, [0, 0], 5, catch=RuntimeError, **OPTIONS)
    changed = result.replace(fun=1.0)
    assert changed.state is result.state and changed.traceback == result.traceback
    moved = jax.device_get(result)
    assert moved.failures == result.failures > 0
    for name in ("state", "traceback"):
        with pytest.raises(AttributeError, match=r"jax\.device_get"):
            getattr(moved, name)
