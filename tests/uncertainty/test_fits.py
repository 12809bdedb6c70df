"""A fit's other minima, its profile intervals, the errors of functions of it, and likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxde
from jaxde.results.fitting.intervals import _DEGREES, quantiles

from helpers import KEY, Recorded

HOURS = np.array([0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37])
LEVELS = np.array([2.84, 6.57, 10.5, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28])
SPACE = {name: jaxde.Log(1e-3, 10) for name in ("V", "ka", "ke")}
T = np.linspace(0, 3, 10)
Y = 2 * np.exp(-T) + 0.15 * np.random.default_rng(1).normal(size=10)


def level(p, t=HOURS):
    return 4.02 * p["ka"] / (p["V"] * (p["ka"] - p["ke"])) * (jnp.exp(-p["ke"] * t) - jnp.exp(-p["ka"] * t))


def decay(x):
    return x[0] * np.e ** (-x[1] * T) - Y


def solve(residuals=decay, lower=(0.0, 0.0), upper=10, **options):
    return jaxde.least_squares(
        residuals, np.array(lower), upper, **{"key": KEY, "budget": 3000, "intervals": 0.95} | options
    )


def by_scipy(cost, fit, rise, bounds=(0, 10)):
    """Return the ends of a fit of two parameters, by nested searches in one dimension."""
    best = np.asarray(fit.x)

    def excess(value, j):
        def at(other):
            return cost(np.array([value, other] if j == 0 else [other, value]))

        return optimize.minimize_scalar(at, bounds=bounds, options={"xatol": 1e-10}).fun - cost(best) - rise

    ends = [[np.clip(best[j] + sign * 6 * fit.stderr[j], 1e-3, 10) for j in range(2)] for sign in (-1, 1)]
    return np.array([[optimize.brentq(excess, best[j], side[j], (j,)) for j in range(2)] for side in ends])


def assert_ends(fit, expected):
    np.testing.assert_allclose(np.stack([fit.low, fit.high]) - fit.x[None], expected - fit.x[None], rtol=2e-3)
    assert not np.any([fit.low_is_open, fit.high_is_open])


def cost_of(x):
    return (decay(x) ** 2).sum() / 2


@pytest.fixture(scope="module")
def plain():
    return solve()


def test_intervals_are_those_of_the_f_test(plain):
    assert_ends(plain, by_scipy(cost_of, plain, plain.fun * stats.f.ppf(0.95, 1, 8) / 8))
    assert plain.high[1] - plain.x[1] > 1.1 * (plain.x[1] - plain.low[1])
    assert plain.nfev <= 3000 and plain.hits > 5 and not plain.others.is_found.any()


@pytest.mark.parametrize("dof", [1, 7, 100, 5000])
def test_the_table_of_quantiles(dof):
    assert np.interp(1 / dof, 1 / _DEGREES, quantiles(0.99)) == pytest.approx(stats.t.ppf(0.995, dof), rel=1e-5)


def test_the_error_of_a_prediction(plain):
    a, k = np.asarray(plain.x)
    slopes = np.stack([np.exp(-k * T), -a * T * np.exp(-k * T)], axis=1)
    expected = np.sqrt(np.diag(slopes @ plain.covariance @ slopes.T))
    np.testing.assert_allclose(plain.stderr_of(decay), expected, rtol=1e-9)
    np.testing.assert_allclose(plain.stderr_of(lambda x: {"y": decay(np.asarray(x))})["y"], expected, rtol=1e-4)


def test_an_end_at_a_bound_is_open(plain):
    fit = solve(upper=np.array([10, plain.x[1] + 0.05]))
    assert fit.high_is_open.tolist() == [False, True] and fit.high[1] == plain.x[1] + 0.05
    assert fit.low[1] == pytest.approx(float(plain.low[1]), rel=1e-3) and "open" in str(fit)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_names_its_twin_and_its_intervals_hold_both(seed):
    fit = jaxde.least_squares(lambda p: level(p) - LEVELS, SPACE, key=jax.random.key(seed), budget=5000, intervals=0.95)
    assert fit.others.is_found.sum() == 1 and fit.others.hits[0] > 1
    np.testing.assert_allclose(sorted([fit.x["V"], fit.others.x["V"][0]]), [0.0112093, 0.369264], rtol=1e-4)
    np.testing.assert_allclose([fit.low["V"], fit.high["V"]], [0.006227, 0.42243], rtol=1e-3)
    assert "V=0.0112" in str(fit) or "V=0.369" in str(fit)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "residuals", [lambda x: x[0] * x[1] * np.exp(-T) - Y, lambda x: (x[0] + x[1]) * np.exp(-T) - Y]
)
def test_what_the_data_leave_open_is_one_valley(residuals):
    fit = solve(residuals, lower=(0.5, 0.5), upper=1.6)
    assert not fit.others.is_found.any()
    assert fit.high_is_open.all() and np.isinf(fit.stderr_of(lambda x: x[0]))


@pytest.mark.exhaustive
def test_a_worse_minimum_is_a_rival_only_if_the_noise_could_explain_it():
    def count(sigma):
        fit = solve(
            lambda x: jnp.array([30 * (x[0] ** 2 - 1), x[0] - 1, x[1]]),
            (-3.0, -3.0),
            3,
            sigma=sigma,
            absolute_sigma=True,
        )
        return fit.others.is_found.sum()

    assert (count(1.1), count(0.9)) == (1, 0)  # the rise in χ² is 4/σ²


@pytest.mark.exhaustive
def test_a_profile_that_finds_a_better_minimum_moves_the_fit(plain):
    fit = solve(algorithm=jaxde.de(pop_size=8), target=0.3)
    assert fit.fun == pytest.approx(float(plain.fun), rel=1e-3)
    np.testing.assert_allclose([fit.low, fit.high], [plain.low, plain.high], rtol=5e-3)


@pytest.mark.exhaustive
def test_profiles_keep_to_constraints(plain):
    edge = float(plain.x.sum()) + 0.1
    fit = solve(constraints=lambda x: x.sum() - edge, budget=6000)
    rise = plain.fun * stats.f.ppf(0.95, 1, 8) / 8
    expected = optimize.brentq(lambda k: cost_of(np.array([edge - k, k])) - plain.fun - rise, plain.x[1] + 0.1, 2)
    assert fit.high[1] == pytest.approx(expected, rel=2e-3) and fit.high[1] < plain.high[1]


@pytest.mark.exhaustive
def test_on_the_host_a_journal_holds_the_profiles_too(plain, tmp_path):
    fun = Recorded(decay)
    first = solve(fun, host=True, journal=tmp_path)
    assert_ends(first, np.stack([plain.low, plain.high]))
    fun.points.clear()
    np.testing.assert_array_equal(solve(fun, host=True, journal=tmp_path).low, first.low)
    assert len(fun.points) <= 2 * (6 * 2 + 1)
    assert solve(fun, host=True, journal=tmp_path, budget=4000).hits > first.hits


@pytest.mark.exhaustive
def test_intervals_cover_the_truth_in_a_batch_in_float32():
    def fit_of(y):
        return solve(lambda x: x[0] * jnp.exp(-x[1] * T.astype(np.float32)) - y, np.zeros(2, np.float32), budget=1000)

    data = (2 * np.exp(-T) + 0.15 * np.random.default_rng(0).normal(size=(600, 10))).astype(np.float32)
    fits = jax.vmap(fit_of)(data)
    covered = ((fits.low <= np.array([[2, 1]])) & (fits.high >= np.array([[2, 1]]))).mean(axis=0)
    assert ((covered > 0.92) & (covered < 0.98)).all() and not np.any([fits.low_is_open, fits.high_is_open])
    np.testing.assert_allclose(fits.stderr_of(lambda x: x), fits.stderr, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"), [({"budget": 90}, "raise the budget"), ({"loss": "huber", "f_scale": 1e-4}, "f_scale")]
)
@pytest.mark.exhaustive
def test_an_end_that_was_not_found_is_open_and_told(options, words):
    with pytest.warns(RuntimeWarning, match=words):
        assert solve(**options).high_is_open.any()


@pytest.mark.parametrize("intervals", [95, 0, -0.5, "0.95", np.nan, [0.68, 0.95]])
def test_bad_intervals_are_refused_before_any_work(intervals):
    fun = Recorded(decay)
    with pytest.raises((TypeError, ValueError), match="intervals"):
        solve(fun, host=True, intervals=intervals)
    assert not fun.points


def normal(x):
    return (-jnp.log(x[1]) - (Y - x[0]) ** 2 / (2 * x[1] ** 2)).sum()


def likeliest(fun=normal, lower=(0.0, 0.0), upper=10, **options):
    return jaxde.maximum_likelihood(fun, np.array(lower), upper, **{"key": KEY, "budget": 3000} | options)


@pytest.mark.exhaustive
def test_a_likelihood_with_an_unknown_noise():
    fit = likeliest(intervals=0.9)
    np.testing.assert_allclose(fit.x, [Y.mean(), Y.std()], rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, Y.std() / np.sqrt([10, 20]), rtol=1e-3)
    assert_ends(fit, by_scipy(lambda x: -float(normal(x)), fit, stats.chi2.ppf(0.9, 1) / 2, (1e-3, 10)))
    assert fit.fun == pytest.approx(float(normal(fit.x))) and fit.hits > 1 and "log-likelihood" in str(fit)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        pytest.param(lambda x: -((x[0] + x[1] - 3) ** 2) * 1e8 - (x[0] - x[1]) ** 2 / 0.08, [0.1, 0.1], id="narrow"),
        pytest.param(lambda x: -((x[0] - 1) ** 2) * 50, [0.1, np.inf], id="unused"),
        pytest.param(lambda x: -((x[0] * x[1] - 9) ** 2) * 50, [np.inf, np.inf], id="a bent valley"),
        pytest.param(lambda x: -((x[0] + 1) ** 2) * 50 - (x[1] - 1) ** 2 * 2, [0.1, 0.5], id="on a bound"),
        pytest.param(lambda x: 1e9 - (x[0] - 1) ** 2 * 50 - (x[1] - 1) ** 2 * 2, [0.1, 0.5], id="an offset"),
    ],
)
def test_errors_from_the_curvature(fun, expected):
    np.testing.assert_allclose(likeliest(fun).stderr, expected, rtol=2e-3)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_bent_valley_is_open_beside_a_bound_too():
    for a in (10, 9.99, 9.9, 9.75, 9.6, 0.9, 0.91):
        fit = likeliest(lambda x: -((x[0] * x[1] - 9) ** 2) * 50, x0=[a, 9 / a], target=-1e-20)
        assert fit.x[0] == a and np.isinf(fit.stderr).all()


@pytest.mark.exhaustive
def test_a_kink_has_no_error_bar_and_still_an_interval():
    with pytest.warns(RuntimeWarning, match="no parabola"):
        fit = likeliest(lambda x: -10 * abs(x[0] - 2) - (x[1] - 5) ** 2, intervals=0.95)
    assert np.isinf(fit.stderr).all() and fit.high[0] == pytest.approx(2.192, abs=2e-3)


@pytest.mark.exhaustive
def test_a_likelihood_under_an_equality_on_the_host():
    fit = likeliest(
        lambda p: 30 * np.log(p[0]) + 70 * np.log(p[1]), upper=1, equalities=lambda p: p.sum() - 1, host=True
    )
    np.testing.assert_allclose(fit.stderr, np.sqrt(0.3 * 0.7 / 100), rtol=2e-3)


def predators(times, **settings):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, y, p: y * jnp.array([p[0] - y[1], y[0] - p[1]]))
    steps = {"stepsize_controller": diffrax.PIDController(1e-6, 1e-8), "saveat": diffrax.SaveAt(ts=times)}
    return lambda p: (
        diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 6, 0.1, jnp.array([2, 0.5]), p, **steps | settings).ys
    )


@pytest.mark.exhaustive
def test_an_ode_with_two_unknown_noises():
    sizes = predators(np.linspace(0, 6, 25), throw=False, max_steps=300)
    truth = np.array([1.2, 0.8, 0.05, 0.2])
    data = sizes(jnp.asarray(truth)) + truth[None, 2:] * np.random.default_rng(0).normal(size=(25, 2))

    def log_likelihood(p):
        return jax.scipy.stats.norm.logpdf(data, sizes(p), p[None, 2:]).sum()

    fit = likeliest(log_likelihood, np.full(4, 0.01), 5, gradient=False, budget=8000)
    assert (np.abs(fit.x - truth) < 3 * fit.stderr).all() and (fit.stderr < 0.2 * truth).all() and fit.hits >= 1


@pytest.mark.exhaustive
def test_a_solver_that_throws_gets_a_short_error():
    sizes = predators(np.linspace(0, 6, 3), max_steps=5)
    with pytest.raises((RuntimeError, ValueError), match="throw=False") as raised:
        likeliest(lambda p: sizes(p).sum(), gradient=False)
    assert len(str(raised.value)) < 400
