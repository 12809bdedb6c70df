import ioh
import numpy as np
import pygmo
import pytest

from jaxde import benchmarks


@pytest.mark.parametrize(
    ("instance", "dim"),
    [(2, 5), *(pytest.param(*case, marks=pytest.mark.exhaustive) for case in [(1, 2), (77, 40), (5, 20)])],
)
@pytest.mark.parametrize("function", range(1, 25))
def test_bbob_equals_ioh(function, instance, dim):
    ours, theirs = benchmarks.get("bbob", function, dim, instance=instance), ioh.get_problem(function, instance, dim)
    reaches = np.array([0, 1e-4, 0.01, 0.1, 1, 1, 3, 3])[:, None]
    x = ours.optimum + reaches * np.random.default_rng(0).normal(size=(8, dim))
    np.testing.assert_allclose(ours.optimum, theirs.optimum.x, atol=1e-9)
    assert ours.bias == pytest.approx(theirs.optimum.y)
    np.testing.assert_allclose(ours.evaluate(x), np.array(theirs(x)) - ours.bias, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("number", range(1, 25))
def test_cec2006_equals_the_organisers_program(number):
    ours, definition = benchmarks.get("cec2006", number), pygmo.cec2006(number)
    theirs = pygmo.problem(definition)
    x = np.vstack([ours.optimum, np.random.default_rng(0).uniform(ours.lower, ours.upper, (9, ours.dim))])
    f, h, g = np.split(np.array([theirs.fitness(row) for row in x]), [1, 1 + theirs.get_nec()], axis=1)
    found = ours.evaluator.outputs(x)
    np.testing.assert_allclose(found.values + ours.bias, f[:, 0], rtol=1e-10, atol=1e-10)
    for columns, expected in ((found.equalities, h), (found.inequalities, g)):  # g04's are in another order
        np.testing.assert_allclose(np.sort(np.transpose(columns).reshape(10, -1)), np.sort(expected), 1e-9, 1e-7)
    np.testing.assert_allclose([ours.lower, ours.upper], theirs.get_bounds(), atol=1e-5)
    np.testing.assert_allclose(ours.optimum, definition.best_known(), rtol=1e-10)
    assert abs(found.values[0]) < 1e-8
    assert ours.evaluator.scores(x).violations[0] == 0 or number == 20  # it has no known feasible point


@pytest.mark.parametrize(
    ("suite", "options", "message"), [("cec2013", {"instance": 2}, "bbob"), ("cec2006", {"dim": 5}, "of its own")]
)
def test_options_that_a_suite_lacks(suite, options, message):
    with pytest.raises(ValueError, match=message):
        benchmarks.get(suite, 1, **options)
