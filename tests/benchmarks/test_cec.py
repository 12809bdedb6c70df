import jax
import numpy as np
import pytest
from scipy import stats

from jaxde import benchmarks
from jaxde.benchmarks import cec2013
from jaxde.benchmarks.protocol import packed

from helpers import KEY, assert_follows, shared

CEC = ["cec2005", "cec2013", "cec2017", "cec2022"]
ORACLE_DIMS = {"cec2005": (10, 30, 50), "cec2013": (10, 30, 50), "cec2017": (10, 30, 50), "cec2022": (10, 20)}
# Where the reference's own rounding shows: Weierstrass in extended precision, and a root of a cancelling sum.
LOOSER = {("cec2005", 24), ("cec2005", 25), ("cec2017", 27), ("cec2022", 12)}


def assert_matches(suite, function, dim, x, reference, tolerance=1e-9):
    problem = benchmarks.get(suite, function, dim, noise=False)
    expected = np.asarray(reference) - problem.bias
    allowed = (1e-7 if (suite, function) in LOOSER else tolerance) * np.maximum(1, np.abs(expected))
    if (suite, function) == ("cec2013", 8):  # cosines of arguments up to 1e24 are rounding noise
        u, (P, Q, *_) = x - problem.optimum, packed("cec2013")[f"matrices_d{dim}"]
        z = cec2013._apply(cec2013._asy(u @ P.T, 0.5, u), 10.0, Q)
        allowed = np.where(np.arange(len(x)) > 5, np.minimum(2.4, 1e-9 + 1e-13 * np.abs(z).max(1)), allowed)
    assert (np.abs(problem.evaluate(x) - expected) <= allowed).all(), f"{suite} F{function} at {dim}D"


@pytest.mark.parametrize(
    ("suite", "dim"),
    [
        pytest.param(suite, dim, marks=pytest.mark.exhaustive if dim <= 20 else pytest.mark.slow)
        for suite in CEC
        for dim in ORACLE_DIMS[suite]
    ],
)
def test_values_of_the_organisers_programs(suite, dim):
    oracle = np.load(shared(f"oracle/{suite}.npz"))
    for function in benchmarks.suite(suite).functions:
        x, y = (oracle[f"f{function:02}_d{dim}_{part}"] for part in "xy")
        assert_matches(suite, function, dim, x, y)
        np.testing.assert_allclose(benchmarks.get(suite, function, dim).optimum, x[0], atol=1e-12)
    jax.clear_caches()


def samples(suite, function, dim):
    """Twelve points, like the oracle's: the optimum, some near it, and some anywhere."""
    problem, rng = benchmarks.get(suite, function, dim), np.random.default_rng(function)
    near = problem.optimum + np.array([[0], [1e-3], [1e-2], [0.1], [0.3], [1]]) * rng.normal(size=(6, dim))
    return np.concatenate([np.clip(near, problem.lower, problem.upper), rng.uniform(*problem.box[2:], (6, dim))])


@pytest.mark.parametrize(
    "function", [f for f in range(1, 26) if f not in (4, 17, 24, 25)]
)  # its noise cannot be switched off
def test_cec2005_against_optproblems(function):
    from optproblems import cec2005

    x, reference = samples("cec2005", function, 10), getattr(cec2005, f"F{function}")(10)
    assert_matches("cec2005", function, 10, x, [reference.objective_function(list(row)) for row in x], 1e-8)


@pytest.mark.parametrize("suite", ["cec2017", "cec2022"])
@pytest.mark.exhaustive
def test_against_minionpy(suite):
    import minionpy

    for function in benchmarks.suite(suite).functions:
        x, reference = samples(suite, function, 10), getattr(minionpy, f"{suite.upper()}Functions")(function, 10)
        assert_matches(suite, function, 10, x, reference(x.tolist()), 1e-8)


@pytest.mark.parametrize(
    ("suite", "function", "dim"), [*(("cec2013", 28, dim) for dim in (2, 5, 20, 100)), ("cec2017", 30, 100)]
)
def test_other_dimensions(suite, function, dim):
    values = benchmarks.get(suite, function, dim).evaluate(samples(suite, function, dim))
    assert abs(values[0]) < 1e-9 < values[1:].min()
    assert all(benchmarks.get(suite, 1, size).dim == size for size in benchmarks.suite(suite).dims)


def test_cec2013_ackley_is_noise_and_no_plateau_far_from_its_optimum():
    values = benchmarks.get("cec2013", 8).evaluate(np.random.default_rng(0).uniform(-100, 100, (2000, 30)))
    assert values.mean() == pytest.approx(20 + np.e - 1, abs=0.02)


@pytest.mark.parametrize(("function", "strength"), [(4, 0.4), (17, 0.2)])
def test_noise(function, strength):
    x, problem = np.ones((2000, 10)), benchmarks.get("cec2005", function, 10)
    factors = problem.evaluate(x, key=KEY) / benchmarks.get("cec2005", function, 10, noise=False).evaluate(x[:1])
    assert_follows((factors - 1) / strength, stats.halfnorm.cdf)
    with pytest.raises(ValueError, match="key="):
        problem.evaluate(x)


def test_errors_are_computed_without_the_bias():
    problem = benchmarks.get("cec2005", 1, 10)
    assert problem.bias == -450
    assert 0 < problem.evaluate(np.nextafter(problem.optimum, 999)[None])[0] < 1e-26


def test_unbounded_functions_have_a_start_range():
    problem = benchmarks.get("CEC2005", "F7", 10)
    assert np.isinf(problem.upper).all()
    assert (problem.box.start_lower[0], problem.box.start_upper[0]) == (0, 600)


def test_float32_must_be_asked_for():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            benchmarks.get("cec2013", 1)
        problem = benchmarks.get("cec2013", 22, 10, dtype="float32")
        values = problem.evaluate(problem.optimum[None] + np.float32([[0], [1]]))
        assert values.dtype == np.float32
        assert abs(values[0]) < 0.1 < values[1]


def test_protocols():
    checkpoints = benchmarks.suite("cec2022").checkpoints(10, 200_000)
    assert (checkpoints[:2], checkpoints[5::5]) == ([200, 316], [2_000, 20_000, 200_000])
    assert [len(benchmarks.suite(name).checkpoints(10, 100_000)) for name in CEC] == [4, 11, 14, 16]
    assert [benchmarks.suite(name).runs for name in CEC] == [25, 51, 51, 30]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("cec2031", 1), "did you mean .*cec2013"), (("cec2017", 2), "it has 1,3-30"), (("cec2005", 1, 20), "10,30,50")],
)
def test_bad_names(arguments, message):
    with pytest.raises(ValueError, match=message):
        benchmarks.get(*arguments)


@pytest.mark.exhaustive
def test_cec2014_against_pygmo():
    """scripts/studies/beside_oracles.py has every dimension."""
    import pygmo

    for function in range(1, 31):
        x, reference = samples("cec2014", function, 10), pygmo.problem(pygmo.cec2014(function, 10))
        assert_matches("cec2014", function, 10, x, [reference.fitness(row)[0] for row in x], 1e-8)


@pytest.mark.exhaustive
def test_cec2020_against_minionpy():
    """At 15 dimensions the blocks of the hybrids must be rounded."""
    import minionpy

    for function in range(1, 11):
        x = samples("cec2020", function, 15)
        assert_matches("cec2020", function, 15, x, minionpy.CEC2020Functions(function, 15)(x.tolist()), 1e-8)


@pytest.mark.parametrize(("suite", "function", "dim"), [("cec2014", 17, 2), ("cec2014", 30, 2), ("cec2020", 7, 5)])
def test_a_function_with_more_blocks_than_fit_is_refused(suite, function, dim):
    with pytest.raises(ValueError, match="not defined for dim"):
        benchmarks.get(suite, function, dim)
