"""`minima` lists each valley once, whatever its shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status

from helpers import KEY, Recorded

HIMMELBLAU = [[-3.779310, -3.283186], [-2.805118, 3.131313], [3, 2], [3.584428, -1.848127]]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def search(fun=himmelblau, **options):
    return jaxde.minima(fun, np.full(2, -5.0), 5, **{"key": KEY, "budget": 12_000} | options)


def places(found):
    rows = np.asarray(found.x)[np.asarray(found.is_found)]
    return rows[np.lexsort(rows.round(2).T[::-1])]


def test_four_equal_minima():
    found = search()
    np.testing.assert_allclose(places(found), HIMMELBLAU, atol=1e-5)
    assert found.success and found.nfev == 12_000
    assert (found.hits[:4] > 0).all() and not found.hits[4:].any() and np.isnan(found.fun[4:]).all()
    assert str(found).count("value") == 4


def ripples(x):
    return x[1] ** 2 + x[0] / 10 - jnp.cos(jnp.pi * x[0])


@pytest.mark.exhaustive
def test_unequal_minima_come_best_first_and_a_margin_cuts_them_off():
    np.testing.assert_allclose(search(ripples).x[:5, 0], [-4, -2, 0, 2, 4], atol=0.02)
    assert search(ripples, margin=0.3).is_found.sum() == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("fun", "count"),
    [
        pytest.param(lambda x: (x @ x - 9) ** 2, 1, id="a ring"),
        pytest.param(lambda x: (x[1] - jnp.sin(x[0])) ** 2, 1, id="a winding valley"),
        pytest.param(lambda x: (x[0] * x[1] - 1) ** 2, 2, id="two hyperbolas"),
        pytest.param(lambda x: (x[0] ** 2 - 4) ** 2, 2, id="an unused parameter"),
        pytest.param(lambda x: jnp.maximum(x @ x, 4), 1, id="a plateau"),
        pytest.param(lambda x: 0 * x[0], 1, id="a constant"),
        pytest.param(lambda x: -x @ x, 4, id="corners"),
        pytest.param(lambda x: jnp.abs(x).sum(), 1, id="a kink"),
        pytest.param(lambda x: jnp.where(abs(x[0]) < 1, jnp.nan, (abs(x[0]) - 2) ** 2 + x[1] ** 2), 2, id="a gap"),
        pytest.param(lambda x: 1e6 + himmelblau(x), 4, id="an offset"),
        pytest.param(lambda x: 1e-20 * himmelblau(x), 4, id="a scale"),
    ],
)
def test_a_valley_counts_once(fun, count):
    found = search(fun)
    assert found.success and found.is_found.sum() == count


@pytest.mark.exhaustive
def test_minima_on_a_constraint():
    found = search(lambda x: x[0] ** 2 + 2 * x[1] ** 2, constraints=lambda x: 4 - x @ x)
    np.testing.assert_allclose(places(found), [[-2, 0], [2, 0]], atol=1e-3)


@pytest.mark.exhaustive
def test_a_space_on_the_host_with_a_journal(tmp_path):
    def cost(p):
        calls.append(p)
        return (abs(p["n"]) - 3) ** 2 + (np.log10(p["rate"]) + p["n"] / 3) ** 2

    def solve(budget):
        space = {"n": jaxde.Integer(-6, 6), "rate": jaxde.Log(1e-3, 1e3)}
        return jaxde.minima(cost, space, key=KEY, host=True, journal=tmp_path, budget=budget)

    calls = []
    solve(1500)
    found = solve(5000)
    assert len(calls) <= 5000
    pairs = sorted(zip(found.x["n"][found.is_found], found.x["rate"][found.is_found], strict=True))
    np.testing.assert_allclose(pairs, [[-3, 10], [3, 0.1]], rtol=1e-5)


@pytest.mark.exhaustive
def test_a_batch_in_float32():
    def solve(shift):
        return jaxde.minima(lambda x: himmelblau(x - shift), np.full(2, -6, np.float32), 6, key=KEY, budget=12_000)

    found = jax.vmap(solve)(np.array([0, 1], np.float32))
    assert found.x.dtype == np.float32
    for shift in (0, 1):
        one = jax.tree.map(lambda field, row=shift: field[row], found)
        np.testing.assert_allclose(places(one) - shift, HIMMELBLAU, atol=1e-3)


def test_a_checkpoint_goes_on_unless_any_minimum_has_changed(tmp_path):
    first = search(ripples, budget=8000)
    jaxde.save(tmp_path / "run.npz", first.state)
    assert search(ripples, state=tmp_path / "run.npz").hits.sum() > first.hits.sum()
    with pytest.raises(ValueError, match="has changed"):
        search(lambda x: ripples(x) + jnp.maximum(x[0], 0), state=first)


def test_a_budget_in_which_nothing_converges_is_no_success():
    found = search(budget=100)
    assert found.status == Status.UNCONVERGED and found.is_found.sum() == 1 and found.hits[0] == 0


@pytest.mark.parametrize("call", [jaxde.minima, jaxde.sample])
@pytest.mark.parametrize(
    "option", [{"algorithm": "JADE"}, {"polish": True}, {"target": 0}, {"patience": 5}, {"noisy": True}, {"budget": 5}]
)
def test_what_has_no_meaning_is_refused_before_any_work(call, option):
    fun = Recorded(himmelblau)
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        call(fun, [-5, -5], 5, key=KEY, host=True, **option)
    assert not fun.points


@pytest.mark.parametrize("number", [pytest.param(n, marks=[pytest.mark.exhaustive] * (n > 5)) for n in range(1, 21)])
def test_the_niching_suite_is_that_of_ioh(number):
    ioh = pytest.importorskip("ioh")
    ours = jaxde.benchmarks.niching(number)
    theirs = ioh.problem.CEC2013.create(1100 + number, 1, ours.dim)
    optima = np.array([optimum.x for optimum in theirs.optima])
    points = np.random.default_rng(number).uniform(ours.lower, ours.upper, optima.shape)
    expected = theirs.optimum.y - np.array([theirs(point) for point in points])
    np.testing.assert_allclose(ours.evaluate(points), expected, rtol=1e-6, atol=1e-6)
    assert (ours.peaks, ours.peak_ratio(optima)) == (len(optima), 1)
    assert ours.peak_ratio(optima[:1].repeat(len(optima), axis=0)) == 1 / ours.peaks
