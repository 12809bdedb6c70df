"""Fits and their error bars, against worked values. Unless a test says otherwise, the model is a + b·t."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxde
from jaxde import Status

from helpers import KEY, Recorded

T = np.arange(5.0)
Y = np.array([1.0, 3, 4, 8, 9])
SIGMA = np.array([0.5, 0.5, 1, 1, 2])
WILD = np.array([1.1, 2.8, 5.2, 30, 8.9, 11.2, 12.8])
INF = np.inf


def line(p, t, y):
    return p[0] + p[1] * t - y


def fit_of(model=line, lower=(-10, -10), upper=10, t=T, y=Y, **options):
    return jaxde.least_squares(model, lower, upper, args=(t, y), **{"key": KEY, "budget": 500} | options)


def assert_fit(fit, x, stderr, tolerance=1e-4):
    assert fit.success
    np.testing.assert_allclose(fit.x, x, rtol=tolerance, atol=1e-7 * np.min(np.abs(x)) or 1e-7)
    np.testing.assert_allclose(fit.stderr, stderr, rtol=tolerance, atol=1e-7 * (not np.any(stderr)))


CORRELATED = 0.5 ** np.abs(T[:, None] - T[None])
WITH_NAN = np.where(T == 2, np.nan, Y)
WEIGHTED = (0.91323, 2.08894)
CASES = {
    "plain": ({}, (0.8, 2.1), (0.61644, 0.25166)),
    "relative": ({"sigma": SIGMA}, WEIGHTED, (0.34070, 0.23802)),
    "relative, tenfold": ({"sigma": 10 * SIGMA}, WEIGHTED, (0.34070, 0.23802)),
    "absolute": ({"sigma": SIGMA, "absolute_sigma": True}, WEIGHTED, (0.42686, 0.29822)),
    "absolute, tenfold": ({"sigma": 10 * SIGMA, "absolute_sigma": True}, WEIGHTED, (4.2686, 2.9822)),
    "a slope of zero": ({"t": T - 2, "y": np.array([2.0, 1, 4, 1, 2])}, (2, 0), (0.63246, 0.44721)),
    "exact, absolute": ({"y": 2 * T, "sigma": 0.5, "absolute_sigma": True}, (0, 2), (0.38730, 0.15811)),
    "exact, relative": ({"y": 2 * T, "sigma": 0.5}, (0, 2), (0, 0)),
    "two points": ({"t": T[:2], "y": Y[:2], "sigma": 0.5}, (1, 2), (INF, INF)),
    "two, absolute": ({"t": T[:2], "y": Y[:2], "sigma": 0.5, "absolute_sigma": True}, (1, 2), (0.5, 0.70711)),
    "correlated": ({"sigma": CORRELATED, "absolute_sigma": True}, (0.92308, 2.03846), (0.94346, 0.33968)),
    "on a bound": ({"lower": (-10, 0), "upper": (10, 1.5)}, (2, 1.5), (1.04881, 0.42817)),
    "fixed": ({"lower": (-10, 1.5), "upper": (10, 1.5)}, (2, 1.5), (0.52440, 0)),
    "masked": ({"y": WITH_NAN, "sigma": np.where(T == 2, INF, 1)}, (1.05, 2.1), (0.45962, 0.18028)),
    "scales": (
        {"model": lambda p, t, y: 1e-9 * p[0] + 1e9 * p[1] * t - y, "lower": (0, 0), "upper": (1e10, 1e-8)},
        (8e8, 2.1e-9),
        (6.1644e8, 2.5166e-10),
    ),
    "complex": (
        {"model": lambda p, u, z: (p[0] + 1j * p[1]) * u - z, "t": T[1:4], "y": np.array([1 + 1j, 2 + 3j, 4 + 2j])},
        (1.21429, 0.92857),
        (0.20203, 0.20203),
    ),
    "a pytree": (
        {
            "model": lambda p, t, y: {"u": line(p, t, y)[:4].reshape(2, 2), "v": line(p, t, y)[4]},
            "sigma": {"u": SIGMA[:4].reshape(2, 2), "v": 2},
        },
        WEIGHTED,
        (0.34070, 0.23802),
    ),
}
SHARING_A_PROGRAM = ("relative", "relative, tenfold", "masked", "absolute")
OF_ANOTHER_SHAPE = ("two, absolute", "correlated", "a pytree")


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.exhaustive] * (case in OF_ANOTHER_SHAPE)) for case in CASES]
)
def test_worked_cases_on_the_host(case):
    options, x, stderr = CASES[case]
    assert_fit(fit_of(host=True, **options), x, stderr)


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.exhaustive] * (case not in SHARING_A_PROGRAM)) for case in CASES]
)
def test_worked_cases_traced(case):
    options, x, stderr = CASES[case]
    assert_fit(fit_of(**options), x, stderr)


def test_the_rest_of_a_fit():
    model = Recorded(lambda p: line(p, T, Y))
    fit = jaxde.least_squares(model, [-10, -10], 10, key=KEY, budget=500, host=True)
    assert fit.covariance[0, 1] == fit.covariance[1, 0] == pytest.approx(-0.12667, rel=1e-4)
    assert np.array_equal(fit.residuals, line(fit.x, T, Y))
    assert (fit.fun, fit.dof) == (pytest.approx(0.95), 3)
    assert fit.nfev == len(model.points) <= 500 and (np.abs(model.points) < 10).all()


def test_a_fixed_parameter_has_no_covariance():
    fit = fit_of(host=True, **CASES["fixed"][0])
    assert not fit.covariance[1].any() and not fit.covariance[:, 1].any()


def test_the_table_names_parameters_and_marks_a_bound():
    bounds = {"a": (-10, 10), "b": (0, 1.5)}
    fit = jaxde.least_squares(lambda p: p["a"] + p["b"] * T - Y, bounds, key=KEY, budget=500, host=True)
    rows = [row.split() for row in str(fit).splitlines()]
    assert rows[:3] == [["parameter", "value", "stderr"], ["a", "2", "1.05"], ["b", "1.5", "0.428", "on", "a", "bound"]]


@pytest.mark.exhaustive
@pytest.mark.parametrize("host", [True, False])
def test_only_undetermined_parameters_are_infinite(host):
    summed = fit_of(lambda p, t, y: p[0] + (p[1] + p[2]) * t - y, lower=[-10] * 3, host=host)
    assert summed.x[1] + summed.x[2] == pytest.approx(2.1)
    np.testing.assert_allclose(summed.stderr, [0.61644, INF, INF], rtol=1e-4)
    np.testing.assert_allclose(fit_of(lower=[-10] * 3, host=host).stderr, [0.61644, 0.25166, INF], rtol=1e-4)


@pytest.mark.exhaustive
def test_float32_survives_an_offset():
    with jax.enable_x64(False):
        fit = fit_of(t=T + 2000, lower=(-1e4, -10), upper=(1e4, 10))
    assert fit.x.dtype == fit.stderr.dtype == np.float32
    assert_fit(fit, (-4199.2, 2.1), (503.83, 0.25166), tolerance=0.01)


@pytest.mark.exhaustive
def test_residuals_whose_squares_vanish_are_no_success():
    with jax.enable_x64(False):
        tiny = fit_of(lambda p, t, y: 1e-25 * line(p, t, y))
        assert not tiny.success and tiny.status == Status.UNDERFLOW and np.isinf(tiny.stderr).all()
        assert_fit(fit_of(lambda p, t, y: 1e-25 * line(p, t, y), sigma=1e-25), *CASES["plain"][1:], tolerance=1e-2)


def test_an_unmasked_nan_is_no_success():
    fit = fit_of(y=WITH_NAN, host=True)
    assert not fit.success and not np.isfinite(fit.stderr).any()


@pytest.mark.exhaustive
def test_ragged_data_sets_batch():
    counts = np.array([5, 2, 0])
    is_given = np.arange(8) < counts[:, None]
    t, y = (np.where(is_given, np.pad(values, (0, 3)), np.nan) for values in (T, Y))
    fits = jax.vmap(lambda t, y, sigma: fit_of(t=t, y=y, sigma=sigma))(t, y, np.where(is_given, 1, INF))
    assert fits.success.tolist() == [True, True, False]
    np.testing.assert_allclose(fits.x[:2], [(0.8, 2.1), (1, 2)], rtol=1e-6)
    np.testing.assert_allclose(fits.stderr, [(0.61644, 0.25166), (INF, INF), (INF, INF)], rtol=1e-4)


@pytest.mark.parametrize("outlier", [30, 3000])
def test_hubers_error_bars_ignore_the_size_of_an_outlier(outlier):
    fit = fit_of(t=np.arange(7.0), y=np.where(WILD == 30, outlier, WILD), loss="huber", f_scale=0.5, host=True)
    assert_fit(fit, (1.12619, 1.98571), (0.25423, 0.07051))


@pytest.mark.parametrize(
    ("loss", "x"), [("soft_l1", (1.14304, 1.98489)), ("cauchy", (1.05583, 1.98159)), ("arctan", (1.046, 1.98455))]
)
def test_other_losses_are_scipys(loss, x):
    options = {"loss": loss, "f_scale": 0.5}
    fit = fit_of(t=np.arange(7.0), y=WILD, host=True, **options)
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    assert fit.fun == pytest.approx(optimize.least_squares(line, x, args=(np.arange(7.0), WILD), **options).cost)


@pytest.mark.parametrize("loss", jaxde.problem.losses.LOSSES.values(), ids=jaxde.problem.losses.LOSSES)
def test_a_losses_derivatives_belong_to_it(loss):
    z = jnp.array([0.01, 0.7, 1.5, 40])
    slope = jax.grad(lambda z: loss.rho(z, jnp))
    np.testing.assert_allclose(loss.slope(z, jnp), jax.vmap(slope)(z))
    np.testing.assert_allclose(
        loss.weight(z, jnp), jax.vmap(slope)(z) + 2 * z * jax.vmap(jax.grad(slope))(z), atol=1e-12
    )


def test_known_errors_under_hubers_loss_cost_its_known_efficiency():
    fit = fit_of(sigma=1, absolute_sigma=True, loss="huber", f_scale=1.345, host=True)
    np.testing.assert_allclose(np.array([0.6, 0.1]) / fit.stderr**2, 0.95, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("host", [True, False])
def test_an_equality_takes_a_degree_of_freedom_from_the_parameters(host):
    def model(p, t, y):
        return p[0] + (p[1] + p[2]) * t - y

    fit = fit_of(model, lower=[-10] * 3, equalities=lambda p: p[1] - p[2], budget=2000, host=host)
    assert_fit(fit, (0.8, 1.05, 1.05), (0.61644, 0.12583, 0.12583), tolerance=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("host", [True, False])
def test_an_integer_has_no_error_bar(host):
    assert_fit(fit_of(integrality=[False, True], host=host), (1, 2), (0.31623, INF))


@pytest.mark.exhaustive
def test_differences_stand_in_for_a_derivative_that_is_not_finite():
    def stretched(t, tau, beta):
        return jnp.exp(-((t / tau) ** beta))

    t = np.linspace(0, 5, 20)
    y = stretched(t, 2, 0.6) + 0.01 * np.random.default_rng(0).normal(size=20)
    x, covariance = optimize.curve_fit(stretched, t, y, p0=(2, 0.6))
    assert_fit(fit_of(lambda p, t, y: stretched(t, *p) - y, (0, 0), t=t, y=y), x, np.sqrt(np.diag(covariance)))


def test_a_fit_goes_on_from_a_checkpoint(tmp_path):
    def save_and_stop(state):
        jaxde.save(tmp_path / "fit.npz", state)
        return state.nit == 3

    assert fit_of(host=True, callback=save_and_stop).status == Status.STOPPED
    resumed, whole = fit_of(host=True, state=tmp_path / "fit.npz"), fit_of(host=True)
    assert np.array_equal(resumed.x, whole.x) and resumed.nfev == whole.nfev


def test_an_interrupted_fit_calls_the_function_no_more():
    def interrupt(p):
        if len(model.points) == 50:
            raise KeyboardInterrupt
        return line(p, T, Y)

    model = Recorded(interrupt)
    fit = jaxde.least_squares(model, [-10, -10], 10, key=KEY, budget=500, host=True)
    assert fit.status == Status.INTERRUPTED and len(model.points) == 50 and np.isinf(fit.stderr).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "positive standard deviations"),
        ({"sigma": [1, 1, np.nan, 1, 1]}, "sigma holds nan"),
        ({"sigma": SIGMA[:3]}, r"sigma has shape \(3,\)"),
        ({"sigma": np.ones((5, 5))}, "positive definite"),
        ({"sigma": {"u": 1}}, "sigma is a"),
        ({"loss": "hubert"}, "did you mean huber"),
        ({"f_scale": 0}, "must be positive"),
        ({"budget": 12}, "error bars take 15"),
        ({"noisy": True}, "no Jacobian"),
        ({"sigmas": 1}, "did you mean sigma"),
        ({"host": True, "implicit": True}, "second derivatives"),
        ({"model": lambda p, t, y: None}, "at least one number"),
        ({"model": lambda p, t, y: p > 0}, "real or complex"),
        ({"lower": np.zeros(1001)}, "may have 1,000 parameters"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of(**options)
