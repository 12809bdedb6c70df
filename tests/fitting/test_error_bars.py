"""An error bar holds the truth as often as it says, whatever the loss, the units, the offset and the precision."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status

from helpers import KEY, ROOT, Recorded

sys.path.append(str(ROOT / "scripts/studies"))
import error_bars as study

T = np.arange(5.0)
Y = np.array([1.0, 3, 4, 8, 9])
PLAIN = [0.61644, 0.25166]
NOISE = np.random.default_rng(0).normal(size=200)


def usual_bars(jacobian, residuals):
    lengths = np.linalg.norm(jacobian, axis=0)
    scatter = np.linalg.norm(residuals) / np.sqrt(len(residuals) - len(lengths))
    return scatter * np.linalg.norm(np.linalg.pinv(jacobian / lengths, rcond=0), axis=1) / lengths


def on_host(residuals, lower=(-10, -10), upper=10, **options):
    return jaxde.least_squares(residuals, lower, upper, **{"key": KEY, "budget": 500, "host": True} | options)


def line(p):
    return p[0] + p[1] * T - Y


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("loss", "dtype", "gradient"),
    [
        ("linear", "float32", False),
        pytest.param("huber", "float64", True, marks=pytest.mark.slow),
        pytest.param("soft_l1", "float32", True, marks=pytest.mark.slow),
        pytest.param("cauchy", "float64", False, marks=pytest.mark.slow),
        pytest.param("arctan", "float32", True, marks=pytest.mark.slow),
    ],
)
def test_one_bar_holds_the_truth_in_two_fits_of_three(loss, dtype, gradient):
    """With 1,000 fits, a share has a standard error of 1.5%. The script has the whole grid."""
    model = study.MODELS["line"]
    errors = np.random.default_rng(1).normal(size=(1000, model.points))
    options = {"loss": loss, "dtype": np.dtype(dtype), "gradient": gradient}
    fit_all = jax.jit(jax.vmap(lambda *each: study.one_fit(model, options, *each), (0, 0, None, None, None)))
    for cell in [(0.01, 1e9, 0.0), (1.0, 1.0, 1e6), (3.0, 1e-6, 1e3), (10.0, 1e9, 1e3), (500.0, 1.0, 0.0)]:
        covers, is_told = map(np.asarray, fit_all(errors, jax.random.split(KEY, len(errors)), *cell))
        assert is_told.mean() < 0.05 or (loss == "arctan" and cell[0] >= 3)
        if is_told.mean() < 0.5:
            np.testing.assert_allclose(np.mean(covers, axis=0, where=~is_told), 0.69, atol=0.09, err_msg=str(cell))


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.exhaustive
def test_a_tiny_f_scale_does_not_shrink_the_bars(absolute):
    t = np.linspace(0, 10, 30)
    options = {"sigma": 500, "absolute_sigma": absolute, "lower": [-1e4, -1e4], "upper": 1e4, "budget": 2000}
    plain, robust = (
        on_host(lambda p: p[0] + p[1] * t - 500 * NOISE[:30], **options, **loss)
        for loss in ({}, {"loss": "huber", "f_scale": 1e-4})
    )
    assert (0.9 * plain.stderr < robust.stderr).all() and (robust.stderr < 2 * plain.stderr).all()


def test_a_fit_that_stops_short_reaches_the_best_one_with_its_bars():
    t = np.linspace(0, 1, 50)
    y = 1 + 2 * t + 1e-3 * NOISE[:50]
    with pytest.warns(RuntimeWarning, match="raise the budget"):
        fit = on_host(lambda p: p[0] + p[1] * t - y, algorithm=jaxde.de(pop_size=10), budget=45)
    np.testing.assert_allclose(fit.stderr, np.abs(fit.x - np.polyfit(t, y, 1)[::-1]), atol=1e-3)
    assert fit.caveat in str(fit)


@pytest.mark.parametrize(
    ("centre", "dtype", "powers"),
    [
        (6563, np.float32, 3),
        pytest.param(6e4, np.float32, 3, marks=pytest.mark.exhaustive),
        pytest.param(4e6, np.float32, 2, marks=pytest.mark.exhaustive),
        pytest.param(1.7e9, np.float64, 3, marks=pytest.mark.exhaustive),
    ],
)
def test_a_direction_that_rounding_hides_shrinks_no_other_bar(centre, dtype, powers):
    x = np.linspace(centre - 25, centre + 25, 101)
    peak = np.exp(-(((x - centre - 10) / 8) ** 2))
    columns = np.column_stack([peak, *((x / centre) ** power for power in range(powers))]).astype(dtype)
    y = (2 * peak + 1 + 0.1 * NOISE[:101]).astype(dtype)
    with pytest.warns(RuntimeWarning, match="rounding hides"):
        fit = jaxde.least_squares(lambda p: columns @ p - y, np.full(powers + 1, -9, dtype), 9, key=KEY, budget=500)
    assert np.isinf(fit.stderr).all()


@pytest.mark.parametrize(("start", "reach"), [(1.7e9, 0.2), (1.7e9, 1e5), (0, 1e4), (0, 0.2)])
@pytest.mark.exhaustive
def test_a_narrow_pulse_at_any_time(start, reach):
    t = start + np.linspace(-0.1, 0.1, 200)

    def pulse(p):
        return np.exp(-(((t - p[2]) / p[3]) ** 2) / 2)

    truth = np.array([0.5, 1, start, 0.02])
    y = 0.5 + pulse(truth) + 0.02 * NOISE
    lower, upper = [-1, 0, start - reach, 0.001], [1, 5, start + reach, 0.1]
    fit = on_host(lambda p: p[0] + p[1] * pulse(p) - y, lower, upper, x0=truth, budget=2000)
    z, shape = (t - fit.x[2]) / fit.x[3], pulse(fit.x)
    exact = np.column_stack([t * 0 + 1, shape, *(fit.x[1] * shape * z**power / fit.x[3] for power in (1, 2))])
    np.testing.assert_allclose(fit.stderr, usual_bars(exact, fit.residuals), rtol=2e-3)


@pytest.mark.parametrize(
    ("spoil", "tolerance"),
    [
        (lambda values: np.array([float(f"{value:.6g}") for value in values]), 5e-3),
        (lambda values: values.round(4), 2e-2),
        (lambda values: values.astype(np.float32).astype(float), 1e-3),
        (lambda values: values * (1 + 1e-7 * np.sin(1e13 * values)), 1e-3),
    ],
    ids=["six digits", "four decimals", "float32", "a solver's error"],
)
def test_differences_suit_the_functions_precision(spoil, tolerance):
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-0.7 * t) + 0.02 * NOISE[:40]
    fit = on_host(lambda p: spoil(p[0] * np.exp(-p[1] * t) + p[2]) - y, [0, 0, -1], [10, 5, 1], budget=6000)
    decay = np.exp(-fit.x[1] * t)
    exact = np.column_stack([decay, -fit.x[0] * t * decay, t * 0 + 1])
    np.testing.assert_allclose(fit.stderr, usual_bars(exact, fit.residuals), rtol=tolerance)


def test_a_function_that_is_too_coarse_is_told():
    with pytest.warns(RuntimeWarning, match="infinite"):
        fit = on_host(lambda p: line(p) + 0.1 * np.sin(1e9 * p[0] * (1 + T)))
    assert np.isinf(fit.stderr).all()


def test_the_place_of_a_jump_has_no_bar_and_spoils_no_other():
    t = np.arange(40.0)
    y = np.where(t > 20.5, 3, 1) + 0.1 * NOISE[:40]
    fit = on_host(lambda p: np.where(t > p[2], p[1], p[0]) - y, [0, 0, 0], [5, 5, 40], budget=2000)
    exact = np.column_stack([t < 20.5, t > 20.5]) * 1.0
    np.testing.assert_allclose(fit.stderr, [*usual_bars(exact, fit.residuals), np.inf], rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_the_bars_under_an_equality_do_not_depend_on_units(host):
    t = np.linspace(1, 5, 30, dtype=np.float32)
    y = (2 * t + 0.03 * NOISE[:30]).astype(np.float32)
    for unit, size in np.float32([(1e-6, 1), (1e9, 1), (1, 1e-5), (1e-6, 1e6)]):
        fit = jaxde.least_squares(
            lambda p, unit, size: unit * p[0] * t - unit * y,
            np.float32([0, 0]),
            np.float32([5, 10 * size]),
            args=(unit, size),
            equalities=lambda p, unit, size: p[1] / size - 2 * p[0],
            key=KEY,
            budget=3000,
            host=host,
        )
        [expected] = usual_bars(t[:, None], fit.residuals / unit)
        np.testing.assert_allclose(fit.stderr, [expected, 2 * expected * size], rtol=0.02)


@pytest.mark.exhaustive
def test_an_inequality_that_holds_the_fit_back_does_not_widen_its_bars():
    fit = on_host(line, constraints=lambda p: p[1] - 1.5, budget=2000)
    np.testing.assert_allclose(fit.stderr, [1.04881, 0.42817], rtol=1e-3)


@pytest.mark.exhaustive
def test_noise_below_the_rounding_of_float32_is_told():
    y = (1e6 + 1e-3 * NOISE[:50]).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="rounding errors"):
        fit = on_host(lambda p: p[0] - y, np.float32([999_000]), 1_001_000)
    assert fit.stderr[0] > 0.03


@pytest.mark.parametrize(("failing", "bars"), [([488], PLAIN), (range(487, 500), np.inf), ([486], np.inf)])
def test_a_failure_among_the_bars_evaluations_is_counted_and_told(failing, bars):
    def sometimes(p):
        if len(model.points) in failing:
            raise RuntimeError("no licence")
        return line(p)

    model = Recorded(sometimes)
    with pytest.warns(RuntimeWarning) as caught:
        fit = on_host(model, catch=RuntimeError)
    assert "for the error bars failed" in str(caught[0].message) and "no licence" in fit.traceback
    assert fit.failures == len(set(failing) & set(range(len(model.points) + 1))) and fit.nfev == len(model.points)
    np.testing.assert_allclose(fit.stderr, bars, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The error bars are infinite")
def test_ctrl_c_among_the_bars_evaluations():
    def interrupt(p):
        if len(model.points) == 493:
            raise KeyboardInterrupt
        return line(p)

    fit = on_host(model := Recorded(interrupt))
    assert (fit.status, fit.success, fit.nfev) == (Status.INTERRUPTED, False, 492) and np.isinf(fit.stderr).all()


def test_a_journal_of_other_data_is_told_by_the_fit(tmp_path):
    on_host(line, journal=tmp_path)
    with pytest.warns(RuntimeWarning, match="data have changed"):
        assert np.isinf(on_host(lambda p: line(p) + T**2, journal=tmp_path).stderr).all()


SPOILT = np.ma.masked_greater(np.where(T == 2, 300, Y), 100)
WITHOUT_THIRD = [1.05, 2.1, 0.45962, 0.18028]


@pytest.mark.parametrize(
    "options",
    [
        {"residuals": lambda p: p[0] + p[1] * T - SPOILT},
        {"residuals": lambda p, data: p[0] + p[1] * T - data["y"], "args": ({"y": SPOILT},)},
        {"residuals": lambda p: p[0] + p[1] * T - SPOILT.data, "sigma": np.ma.array(np.ones(5), mask=SPOILT.mask)},
        pytest.param(
            {"residuals": lambda p, y: p[0] + p[1] * jnp.asarray(T) - y, "args": (SPOILT,), "host": False},
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["a global", "args", "sigma", "traced"],
)
def test_masked_points_are_left_out(options):
    fit = on_host(**options)
    np.testing.assert_allclose([*fit.x, *fit.stderr], WITHOUT_THIRD, rtol=1e-4)


def test_a_search_gains_nothing_by_masking_more_points():
    fit = on_host(lambda p: np.ma.sqrt(p[0] + p[1] * T) ** 2 - SPOILT)
    np.testing.assert_allclose([*fit.x, *fit.stderr], WITHOUT_THIRD, rtol=1e-4)


@pytest.mark.parametrize("split", [2, 3])
@pytest.mark.parametrize("sigma", [(0.1, 10.0), [0.1, 10.0], [0.1, np.array(10.0)]])
def test_each_data_set_has_its_own_sigma(split, sigma):
    fit = on_host(lambda p: (line(p)[:split], line(p)[split : split + 2]), sigma=sigma)
    weights = np.where(T < split, 10, 0.1)[: split + 2]
    np.testing.assert_allclose(fit.x, np.polyfit(T[: split + 2], Y[: split + 2], 1, w=weights)[::-1], rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The error bars")
def test_the_least_budget():
    for budget in (16, 17):
        with pytest.raises(ValueError, match=f"budget={budget} is too small"):
            on_host(line, budget=budget)
    model = Recorded(line)
    assert on_host(model, budget=18).nfev == len(model.points) <= 18
