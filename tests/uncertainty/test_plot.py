"""`plot` draws the numbers of any result, and takes the user's names as text."""

import io

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxde

from helpers import KEY, ROOT

NAME = r"$\nonsense$"
SPACE = {NAME: (-5.0, 5.0), "rate": jaxde.Log(1e-3, 10)}


@pytest.fixture(autouse=True)
def without_a_screen():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def drawn(result):
    figure = jaxde.plot(result)
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes


def residuals(p):
    return jnp.array([p[NAME] - 1, jnp.log(p["rate"]), p[NAME] - 2])


def cost(p):
    return (residuals(p) ** 2).sum()


def test_a_search_and_its_journal(tmp_path):
    options = {"key": KEY, "budget": 80, "algorithm": jaxde.de(pop_size=8), "host": True}
    result = jaxde.maximize(lambda p: -cost(p), SPACE, history_at=[10, 80], journal=tmp_path, **options)
    np.testing.assert_array_equal(drawn(result)[0].lines[0].get_xydata(), np.stack([[10, 80], result.history], 1))
    dots, best, _ = drawn(tmp_path)[0].lines
    assert len(dots.get_xdata()) == 80 and best.get_ydata()[-1] == result.fun
    assert [axes.get_xlabel() for axes in drawn(jaxde.minimize(cost, SPACE, **options))] == [NAME, "rate"]


def test_the_journals_of_earlier_releases():
    files = list((ROOT / "tests/formats").rglob("journal.json"))
    assert files and all(drawn(file.parent)[0].lines for file in files)


@pytest.mark.exhaustive
def test_a_fit_minima_draws_and_a_front():
    fit = jaxde.least_squares(residuals, SPACE, key=KEY, budget=3000, intervals=0.68)
    first, profile, _ = drawn(fit)
    np.testing.assert_array_equal(first.lines[0].get_ydata(), fit.residuals)
    assert profile.get_xlabel() == NAME
    with pytest.raises(ValueError, match="batch"):
        jaxde.plot(jax.tree.map(lambda field: np.stack([field] * 2), fit))
    found = jaxde.minima(cost, SPACE, key=KEY, budget=12_000, x0=fit)
    np.testing.assert_allclose(drawn(found)[1].collections[0].get_offsets(), [[1.5, 1]], rtol=1e-5)
    assert len(drawn(jaxde.sample(lambda p: -cost(p), SPACE, key=KEY, budget=4000, x0=found))) == 3
    front = jaxde.pareto(lambda p: residuals(p) ** 2, SPACE, key=KEY, budget=300, size=20)
    assert [len(axes.lines[1].get_xdata()) for axes in drawn(front)] == [front.on_front.sum()] * 3


@pytest.mark.parametrize(("given", "error"), [(3, TypeError), ("no such folder", ValueError), (ROOT, ValueError)])
def test_what_is_no_result(given, error):
    with pytest.raises(error, match="journal"):
        jaxde.plot(given)
