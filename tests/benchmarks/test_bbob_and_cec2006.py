import ioh
import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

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
def test_cec2006_equals_pymoo(number):
    ours, theirs = benchmarks.get("cec2006", number), get_problem(f"g{number}")
    x = np.vstack([ours.optimum, np.random.default_rng(0).uniform(ours.lower, ours.upper, (9, ours.dim))])
    found, expected = ours.evaluator.outputs(x), theirs.evaluate(x, return_as_dictionary=True)
    np.testing.assert_allclose(found.values + ours.bias, expected["F"][:, 0], rtol=1e-10, atol=1e-10)
    # pymoo makes g11's equality an inequality.
    columns = np.hstack([expected[name] for name in "GH" if expected.get(name) is not None])
    np.testing.assert_allclose(np.transpose(jax.tree.leaves(found[1:3])), columns, rtol=1e-9, atol=1e-7)
    assert len(found.equalities) == theirs.n_eq_constr + (number == 11)
    assert abs(found.values[0]) < 1e-3 * abs(ours.bias) or number == 20


@pytest.mark.parametrize(
    ("suite", "options", "message"), [("cec2013", {"instance": 2}, "bbob"), ("cec2006", {"dim": 5}, "of its own")]
)
def test_options_that_a_suite_lacks(suite, options, message):
    with pytest.raises(ValueError, match=message):
        benchmarks.get(suite, 1, **options)
