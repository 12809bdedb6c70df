import jax
import numpy as np
import pandas
import pytest

import jaxde
from jaxde import Choice, Integer, Log, Real, Status

from helpers import KEY, Recorded, bowl

DE = jaxde.de(pop_size=20)
SPACE = {
    "rate": Log(1e-4, 1),
    "net": Choice([None, {"act": np.tanh, "depth": Integer(1, 6)}, {"act": np.abs, "share": Real(0, 1)}]),
}
POINTS = [
    {"rate": 0.01, "net": None},
    {"rate": 0.1, "net": {"act": np.tanh, "depth": 3}},
    {"rate": 0.001, "net": {"act": np.abs, "share": 0.25}},
]
TABLE = {"rate": [0.01, 0.1, 0.001], "net.act": [None, "tanh", "absolute"], "net.depth": [None, 3, None]}
TABLE |= {"net.share": [None, None, 0.25], "net": [None] * 3}


def error(p):
    return 5 + np.log10(p["rate"] / 0.02) ** 2 + (p["net"] is None)


def solve(fun=error, space=SPACE, **options):
    return jaxde.minimize(fun, space, **{"host": True, "key": KEY, "budget": 30, "algorithm": DE} | options)


@pytest.mark.parametrize("best", range(3))
@pytest.mark.parametrize(
    "form",
    [
        lambda values: (POINTS, values),
        lambda values: (pandas.DataFrame(POINTS), pandas.Series(values)),
        lambda values: (pandas.DataFrame(TABLE), np.array(values)),
        lambda values: pandas.DataFrame(TABLE | {"value": values, "note": "old"}),
        lambda values: [point | {"value": value} for point, value in zip(POINTS, values, strict=True)],
    ],
)
def test_every_form_gives_the_same_points(form, best):
    result = solve(known=form([1.0 if number == best else 2.0 for number in range(3)]))
    assert (result.fun, result.nfev, result.x["net"]) == (1, 30, POINTS[best]["net"])
    assert result.x["rate"] == pytest.approx(POINTS[best]["rate"])


@pytest.mark.parametrize("algorithm", [DE, pytest.param(None, marks=pytest.mark.exhaustive)])
def test_known_points_are_free_never_called_and_the_start(algorithm):
    points = 1 + np.random.default_rng(0).normal(0, 0.05, (40, 3))
    fun = Recorded(bowl)
    options = {"host": True, "key": KEY, "budget": 60, "algorithm": algorithm, "history_at": [1, 60]}
    result = jaxde.minimize(fun, [-5] * 3, 5, known=(points, bowl(points)), **options)
    assert result.nfev == 60 and 50 < len(fun.points) <= 60 and result.status == Status.BUDGET
    assert not (np.array(fun.points)[:, None] == points[None]).all(-1).any()
    assert result.fun == min(bowl(points).min(), bowl(np.array(fun.points)).min())
    assert np.median(bowl(np.array(fun.points))) < 1 and result.history[0] <= bowl(points).min()


def test_more_known_points_than_the_budget_and_an_x0():
    points = np.random.default_rng(0).uniform(2, 5, (100, 2))
    options = {"key": KEY, "budget": 25, "algorithm": DE, "known": (points, bowl(points))}
    for host in (True, False):
        result = jaxde.minimize(bowl, [-5, -5], 5, x0=[1, 1], host=host, **options)
        assert (result.nfev, result.fun) == (25, 0)


def test_a_known_point_may_meet_the_target():
    result = solve(pytest.fail, known=(POINTS, [3.0, None, 1.0]), target=2)
    assert (result.nfev, result.fun, result.status) == (0, 1, Status.TARGET)


@pytest.mark.filterwarnings("ignore:.*lie outside this space")
def test_a_journal_of_a_wider_or_narrower_space(tmp_path):
    first = solve(journal=tmp_path / "first", budget=100)
    table = jaxde.trials(tmp_path / "first")
    wider = SPACE | {"net": Choice([*SPACE["net"].options, {"act": np.tanh, "depth": 9, "skip": Integer(0, 1)}])}
    for known in (tmp_path / "first", table):
        assert solve(lambda p: 99.0, wider, known=known).fun == first.fun
        narrower = {"rate": Log(0.1, 1), "net": Choice([None, {"act": np.tanh, "depth": Integer(1, 3)}])}
        is_inside = (table["x.rate"] >= 0.1) & (table["x.net.act"].isna() | (table["x.net.depth"] <= 3))
        assert solve(lambda p: 99.0, narrower, known=known).fun == table["value"][is_inside].min() > first.fun
    with pytest.raises(ValueError, match="has the parameters"):
        solve(space={"rate": Log(1e-4, 1)}, known=tmp_path / "first")
    with pytest.raises(ValueError, match="same folder"):
        solve(known=tmp_path / "first", journal=tmp_path / "first")
    with pytest.raises(ValueError, match="another goal"):
        jaxde.pareto(pytest.fail, SPACE, host=True, key=KEY, known=tmp_path / "first")


def test_parameters_may_have_the_names_of_a_journals_columns(tmp_path):
    space = {"seconds": (1, 2), "value": (3, 4), "state": Choice(["open", "failed"]), "x": (5, 6)}
    first = solve(lambda p: p["seconds"] + p["value"], space, journal=tmp_path)
    for known in (tmp_path, jaxde.trials(tmp_path)):
        assert solve(lambda p: 99.0, space, known=known).x == first.x
    with pytest.raises(ValueError, match="a parameter is called"):
        solve(pytest.fail, space, known=[first.x])


def test_a_journal_beside_known_points_is_replayed(tmp_path):
    options = {"known": (POINTS, [7.0, 6.0, 8.0]), "x0": {"rate": 0.5, "net": None}, "journal": tmp_path}
    assert solve(**options).fun == solve(pytest.fail, **options).fun < 6
    assert len(jaxde.trials(tmp_path)) <= 30


def test_maximize_constraints_and_aux():
    points = np.array([[0.0, 0], [1, 1], [2, 2]])
    options = {"key": KEY, "budget": 25, "algorithm": DE}
    for host in (True, False):
        known = points, [100.0, 200, 300]
        result = jaxde.maximize(bowl, [0, 0], 3, host=host, known=known, constraints=lambda x: x[0] - 1.5, **options)
        assert (result.fun, list(result.x)) == (200, [1, 1])
        known = points, [(-3.0, 1.0, 10.0), (-2.0, 0.0, 20.0), None]
        joint = {"constraints": True, "has_aux": True, "host": host, "known": known}
        result = jaxde.minimize(lambda x: (bowl(x), -x[0], x[1]), [0, 0], 3, **joint, **options)
        assert (result.fun, result.aux) == (-2, 20)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("entry", "fun"),
    [
        (jaxde.least_squares, lambda x: np.array([x[0] - 1, x[1] - 1, 0.1])),
        (jaxde.maximum_likelihood, lambda x: -bowl(x)),
        (jaxde.minima, bowl),
        pytest.param(jaxde.sample, lambda x: -bowl(x), marks=pytest.mark.slow),
        (jaxde.pareto, lambda x: [bowl(x), x @ x]),
    ],
)
def test_every_entry_point_takes_pairs_and_journals(tmp_path, entry, fun):
    options = {"host": True, "key": KEY, "budget": 3000 if entry is jaxde.sample else 400}
    points = np.array([[1.0, 1.0], [0, 0], [3, 3]])
    first = entry(fun, [-5, -5], 5, known=(points, list(map(fun, points))), journal=tmp_path, **options)
    assert entry is jaxde.sample or (np.atleast_2d(first.x) == 1).all(axis=1).any()
    second = entry(fun, [-5, -5], 6, known=tmp_path, **options)
    assert entry is jaxde.sample or np.nanmin(np.abs(second.fun)) <= np.abs(jaxde.trials(tmp_path)["value"]).min()
    assert second.nfev <= options["budget"]


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ((POINTS, [1.0, 2.0]), "3 points and 2 values"),
        ((POINTS, 1.0), "a value for each point"),
        ((POINTS, [1.0, "2", 3.0]), "known value 1"),
        (([{"net": None}], [1.0]), "has no 'rate'"),
        (([[0.1, None]], [1.0]), "must be a dict"),
        (POINTS, "no column 'value'"),
        ((pandas.DataFrame(POINTS), pandas.Series([1.0, 2, 3], [2, 1, 0])), "indices"),
        ("nowhere", "is no journal"),
        ({"rate": 0.1}, "known is a dict"),
    ],
)
def test_bad_known_points_are_refused_before_any_call(known, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(pytest.fail, known=known)


def test_what_cannot_be_used_is_said():
    with pytest.warns(UserWarning, match="none of the 2 known points"):
        solve(known=([{"rate": 2.0, "net": None}, {"rate": 0.1, "net": {"act": np.tanh, "depth": 2.5}}], [1.0, 1.0]))
    with pytest.warns(UserWarning, match="1 of the 4 known points .* point 3"):
        solve(known=([*POINTS, {"rate": 0.1, "net": "none"}], [1.0] * 4))
    with pytest.raises(ValueError, match="are failures"):
        solve(known=(POINTS, [None, np.nan, None]))
    with pytest.raises(TypeError, match="first call only"):
        solve(known=(POINTS, [1.0] * 3), state=solve())
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: jaxde.minimize(bowl, [0], 1, key=key, known=([[0.5]], [0.25])))(KEY)
