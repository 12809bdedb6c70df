"""The options of `least_squares`, `maximize` and `pareto` work with each other, and when a run is resumed.

Each case is a run that is then continued. The cases are chosen so that every two values of two options meet in one.
"""

import itertools
import random
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxde
from jaxde import Status

from helpers import KEY, Recorded, bowl

pytestmark = pytest.mark.exhaustive
LOWER, UPPER = np.array([0.5, -3, 0]), np.array([4, 1.5, 6])  # the bound of the second coordinate bites
T = np.linspace(0, 2, 12)
Y = 1 + 2 * T + 3 * T**2 + 0.1 * np.random.default_rng(0).normal(size=12)
SIGMA = np.where(T == 0, np.inf, 0.5 + T)

SHARED = {
    "route": ["traced", "host", "batched", "executor"],
    "resume": ["state", "checkpoint", "journal"],
    "space": ["float64", "float32", "mixed"],
    "limit": [None, "constraints", "equalities"],
    "x0": [False, True],
    "catch": [False, True],
}
SINGLE = {"polish": [False, True], "history_at": [False, True], "has_aux": [False, True]}
OPTIONS = {
    "least_squares": SHARED | SINGLE | {"loss": ["linear", "soft_l1"], "sigma": [False, True]},
    "maximize": SHARED | SINGLE | {"noisy": [False, True]},
    "pareto": SHARED,
}


def is_allowed(case):
    return case.get("route") != "traced" or not (case.get("resume") == "journal" or case.get("catch"))


def pairs_of(case):
    return set(itertools.combinations(case.items(), 2))


def covering(options):
    """Choose cases one by one, each with as many pairs that have not met as can be found."""
    cases = [dict(zip(options, values, strict=True)) for values in itertools.product(*options.values())]
    cases = list(filter(is_allowed, cases))
    cases = [(case, pairs_of(case)) for case in random.Random(0).sample(cases, min(len(cases), 1500))]
    left = set().union(*(pairs for _, pairs in cases))
    while left:
        case, pairs = max(cases, key=lambda each: len(each[1] & left))
        left -= pairs
        yield case


CASES = [(entry, case) for entry, options in OPTIONS.items() for case in covering(options)]


def test_every_two_values_meet():
    for entry, options in OPTIONS.items():
        met = set().union(*(pairs_of(case) for name, case in CASES if name == entry))
        values = [(name, value) for name in options for value in options[name]]
        pairs = {pair for pair in itertools.combinations(values, 2) if pair[0][0] != pair[1][0]}
        assert met == {pair for pair in pairs if is_allowed(dict(pair))}


def coordinates(p):
    return (p["a"], p["b"], p["c"]) if isinstance(p, dict) else (p[..., 0], p[..., 1], p[..., 2])


def formula(entry, p):
    a, b, c = (
        np.asarray(each)[..., None] if isinstance(each, int | float) else each[..., None] for each in coordinates(p)
    )
    if entry == "least_squares":
        return a + b * T + c * T**2 - Y
    if entry == "maximize":
        return (7 - (a - 1) ** 2 - (b - 2) ** 2 - (c - 3) ** 2)[..., 0]
    return (a - np.array([1, 3])) ** 2 + (b - 2) ** 2 + (c - 3) ** 2


def limit(p):
    a, b, _ = coordinates(p)
    return 3.2 - a - b


def value_at(entry, case, x):
    found = formula(entry, jax.tree.map(lambda leaf: np.asarray(leaf, float), x))
    if entry != "least_squares":
        return found
    z = (found / (SIGMA if case["sigma"] else 1)) ** 2
    return (z if case["loss"] == "linear" else 2 * (np.sqrt(1 + z) - 1)).sum() / 2


def arguments_of(case, pool):
    options = {"key": KEY, "host": case["route"] != "traced", "batched": case["route"] == "batched"}
    options |= {"executor": pool} if case["route"] == "executor" else {}
    if case["space"] == "mixed":
        options["lower"] = {"a": jaxde.Log(0.5, 4), "b": (-3, 1.5), "c": jaxde.Integer(0, 6)}
        x0 = {"a": 2.2, "b": 1.0, "c": 5}
    else:
        options |= {"lower": LOWER.astype(case["space"]), "upper": UPPER.astype(case["space"])}
        x0 = [2.2, 1, 5]
    options |= {"x0": x0} if case["x0"] else {}
    options |= {case["limit"]: limit} if case["limit"] else {}
    options |= {"catch": RuntimeError} if case["catch"] else {}
    options |= {"sigma": SIGMA} if case.get("sigma") else {}
    return options | {name: case[name] for name in ("polish", "has_aux", "noisy", "loss") if name in case}


@pytest.mark.filterwarnings("error", "ignore:.*evaluations.* failed", "ignore:The error bars")
@pytest.mark.parametrize(
    ("entry", "case"),
    CASES,
    ids=[" ".join([entry, *(name if v is True else v for name, v in case.items() if v)]) for entry, case in CASES],
)
def test_crossed_options(entry, case, tmp_path):
    points = []

    def fun(p, *key):
        if case["route"] != "traced":
            rows = np.atleast_2d(np.stack(coordinates(p), axis=-1))
            points.extend(rows)
            if case["catch"] and abs(rows[0, 1] + 2) < 0.3:
                raise RuntimeError("diverged")
        return (formula(entry, p), 2 * coordinates(p)[0]) if case.get("has_aux") else formula(entry, p)

    def run(budget, spent, **more):
        points.clear()
        more |= {"history_at": [5, 100]} if case.get("history_at") else {}
        more |= {"size": 20} if entry == "pareto" else {}
        more |= {"journal": tmp_path / "journal"} if case["resume"] == "journal" else {}
        result = getattr(jaxde, entry)(fun, budget=budget, **options, **more)

        assert result.success and 0.7 * budget < result.nfev <= budget
        x = result.x
        fun_at_x = result.fun
        if entry == "pareto":
            x, fun_at_x = jax.tree.map(lambda rows: np.asarray(rows)[np.asarray(result.on_front)], (x, fun_at_x))
        tolerance = 1e-4 if case["space"] == "float32" else 1e-9
        np.testing.assert_allclose(fun_at_x, value_at(entry, case, x), rtol=tolerance)
        if case.get("has_aux"):
            assert np.isclose(result.aux, 2 * coordinates(x)[0], rtol=tolerance)
        if case["limit"]:
            assert np.max(np.abs(limit(x)) - 1e-4 if case["limit"] == "equalities" else limit(x)) <= 1e-6

        rows = np.vstack([np.stack(coordinates(x), axis=-1), *points])
        assert ((LOWER <= rows) & (rows <= UPPER)).all()
        if case["space"] == "mixed" and not case.get("noisy"):  # a point that comes up again counts without a call
            assert len(points) <= result.nfev - spent
        elif case["route"] != "traced":
            assert len(points) == result.nfev - spent
        return result

    with ThreadPoolExecutor(2) as pool:
        options = arguments_of(case, pool)
        first = run(600, 0)
        jaxde.save(tmp_path / "run.npz", first.state)
        state = {"state": first, "checkpoint": tmp_path / "run.npz", "journal": None}[case["resume"]]
        second = run(1200, first.state.nfev, state=state)

    if entry != "pareto" and not case.get("noisy"):
        assert second.fun >= first.fun if entry == "maximize" else second.fun <= first.fun
    if case.get("history_at"):
        np.testing.assert_array_equal(second.history, first.history)


def noisy_run(fun=bowl, **options):
    usual = {"host": True, "noisy": True, "algorithm": jaxde.de(pop_size=20), "key": KEY, "budget": 1000}
    return jaxde.minimize(fun, [-5, -5], 5, **usual | options)


@pytest.mark.parametrize("finish", [{}, {"noisy": False, "polish": True}], ids=["noisy", "polished"])
@pytest.mark.parametrize("by_journal", [False, True])
def test_a_finished_run_that_goes_on_a_little_keeps_its_budget(by_journal, finish, tmp_path):
    fun = Recorded(lambda x: np.abs(x - 1).sum() ** 0.5)
    options = finish | ({"journal": tmp_path} if by_journal else {})
    result = None
    for budget in (1000, 1000, 1001, 1050, 1300):
        result = noisy_run(fun, budget=budget, state=None if by_journal else result, **options)
        assert result.success and len(fun.points) == result.nfev <= budget


def test_the_same_under_jit():
    options = {"fun": lambda x, key: bowl(x), "host": False, "polish": 50}
    assert jax.jit(lambda: noisy_run(budget=1020, state=noisy_run(**options), **options).nfev)() <= 1020


def test_a_noisy_mean_leaves_failures_out():
    fun = Recorded(lambda x: np.nan if len(fun.points) % 20 == 0 else bowl(x))
    assert noisy_run(fun).fun < 1e-3


@pytest.mark.parametrize("call", [901, 902, 951, 952])
def test_ctrl_c_while_confirming(call):
    def interrupt(x):
        if len(fun.points) == call:
            raise KeyboardInterrupt
        return bowl(x)

    result = noisy_run(fun := Recorded(interrupt))
    assert (result.status, result.nfev, result.fun) == (Status.INTERRUPTED, call - 1, bowl(result.x))


def test_a_noisy_journal_that_time_ended_goes_on(tmp_path, monkeypatch):
    fun = Recorded(bowl)
    monkeypatch.setattr(time, "monotonic", lambda: float(len(fun.points)))
    noisy_run(fun, journal=tmp_path, max_time=400)
    with warnings.catch_warnings(action="error"):
        noisy_run(journal=tmp_path)


def test_shares_are_of_the_time_when_there_is_no_budget(monkeypatch):
    fun = Recorded(bowl)
    monkeypatch.setattr(time, "monotonic", lambda: float(len(fun.points)))
    hybrid = jaxde.chain(jaxde.phase(jaxde.de(pop_size=20), share=0.3), jaxde.quasi_newton())
    assert jaxde.minimize(fun, [-5, -5], 5, host=True, algorithm=hybrid, key=KEY, max_time=300).fun < 1e-12


def test_time_goes_by_the_shares_of_nested_chains_and_a_journal_of_it_goes_on(tmp_path, monkeypatch):
    fun = Recorded(bowl)
    monkeypatch.setattr(time, "monotonic", lambda: float(len(fun.points)))
    de = jaxde.de(pop_size=10, F=1.5)
    inner = jaxde.chain(jaxde.phase(de, share=0.25), de)
    hybrid = jaxde.chain(jaxde.phase(de, share=0.2), jaxde.phase(inner, share=0.4), de)
    options = {"host": True, "algorithm": hybrid, "key": KEY, "journal": tmp_path}
    counts = np.arange(10, 2001, 10)
    result = jaxde.minimize(fun, [-5, -5], 5, max_time=2000, history_at=counts, trace=True, **options)
    shares = [np.mean(result.traces["phase"] == number) for number in (1, 2, 3, 4)]
    np.testing.assert_allclose(shares, [0.2, 0.1, 0.3, 0.4], atol=0.03)
    with warnings.catch_warnings(action="error"):
        later = jaxde.minimize(fun, [-5, -5], 5, max_time=100, **options)
    assert later.nfev == len(fun.points) > result.nfev and later.fun <= result.fun


def test_the_history_counts_polishing_where_it_took_place():
    fun = Recorded(bowl)
    options = {"algorithm": jaxde.de(pop_size=20), "patience": 1, "history_at": np.arange(1, 501)}
    result = jaxde.minimize(fun, [-5, -5], 5, host=True, key=KEY, budget=500, polish=100, **options)
    assert result.nfev < 400 and result.fun < 1e-12
    np.testing.assert_array_equal(result.history[: result.nfev], np.minimum.accumulate(list(map(bowl, fun.points))))


@pytest.mark.parametrize(
    "place", ["optimizer.finishing._winners", "optimizer.finishing._mean", "api.examining.findings_at"]
)
def test_ctrl_c_between_the_last_phases_keeps_the_result(place, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(f"jaxde.{place}", interrupt)
    if "finishing" in place:
        result = noisy_run(fun := Recorded(bowl))
    else:
        fun = Recorded(lambda x: np.array([*x, 1]))
        with pytest.warns(RuntimeWarning):
            result = jaxde.least_squares(fun, [-5, -5], 5, host=True, key=KEY, budget=200, algorithm="jSO")
    assert (result.status, result.nfev) == (Status.INTERRUPTED, len(fun.points)) and np.isfinite(result.fun)
