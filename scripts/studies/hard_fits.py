"""How often a fit with every default reaches the best one, from bounds that are 10 to 100 times too wide.

    pip install ".[peers]"
    python scripts/studies/hard_fits.py [--models tuning|held-out] [--runs 20] [--fitters jaxde lmfit scipy]

The best fit is SciPy's local one from the true parameters. lmfit runs Levenberg-Marquardt from a random point,
and SciPy its differential evolution. "--models coverage" checks the error bars on simulated data instead.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxde

from real_problems import FITS, peak


def lorentzian(t: Any, height: Any, centre: Any, width: Any) -> Any:
    return height / (1 + ((t - centre) / width) ** 2)


# These took no part in choosing the search's settings.
HELD_OUT: dict[str, tuple[Callable, list[float], tuple[float, float]]] = {
    "two Lorentzians": (
        lambda p, t: p[0] + lorentzian(t, *p[1:4]) + lorentzian(t, *p[4:]),
        [0.5, 4, 31, 3, 2.5, 38, 5],
        (0, 70),
    ),
    "a doublet on a slope": (
        lambda p, t: p[0] + p[1] * t + peak(t, *p[2:5]) + peak(t, *p[5:]),
        [2, 0.05, 7, 18, 4, 4, 25, 3],
        (0, 45),
    ),
    "two tones": (lambda p, t: p[0] * jnp.sin(p[1] * t) + p[2] * jnp.cos(p[3] * t), [2, 1.7, 1.2, 3.1], (0, 12)),
    "a chirp": (lambda p, t: p[0] * jnp.sin(p[1] * t + p[2] * t**2) + p[3], [1.5, 0.8, 0.07, 0.4], (0, 12)),
    "an oral dose": (
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - (p[0] + p[2]) * jnp.exp(-p[4] * t),
        [8, 0.6, 3, 0.05, 2.5],
        (0, 30),
    ),
    "four decays": (
        lambda p, t: sum(p[j] * jnp.exp(-p[j + 4] * t) for j in range(4)),
        [4, 3, 2, 1.5, 25, 5, 0.9, 0.12],
        (0, 6),
    ),
    "dose and response": (lambda p, t: p[0] + p[1] / (1 + (p[2] / t) ** p[3]), [5, 92, 14, 2.3], (0.5, 80)),
    "two steps": (
        lambda p, t: p[0] * jnp.tanh((t - p[1]) / p[2]) + p[3] * jnp.tanh((t - p[4]) / p[5]),
        [3, 12, 2, -1.6, 27, 4],
        (0, 40),
    ),
    "a resonance": (lambda p, t: p[0] / jnp.sqrt((p[1] ** 2 - t**2) ** 2 + (p[2] * t) ** 2), [60, 7.5, 0.9], (1, 15)),
    "ultrasound": (lambda p, t: jnp.exp(-p[0] * t) / (p[1] + p[2] * t), [0.19, 0.0061, 0.0105], (0.5, 6)),
    "a power law": (lambda p, t: p[0] * (p[1] + t) ** (-1 / p[2]), [2500, 47, 0.93], (7, 120)),
    "rational, 2 over 3": (
        lambda p, t: jnp.polyval(p[:3], t) / (1 + t * jnp.polyval(p[3:], t)),
        [0.6, -1.3, 2, 0.04, 0.3, -0.7],
        (0, 9),
    ),
}
MODELS = {"tuning": FITS, "held-out": HELD_OUT}


def by_jaxde(residuals: Callable, lower: Any, upper: Any, seed: int, enough: float, **options: Any) -> float:
    key = jax.random.key(seed)
    return 2 * jaxde.least_squares(residuals, lower, upper, key=key, target=enough / 2, **options).fun


def by_jaxde_on_host(residuals: Callable, *rest: Any) -> float:
    return by_jaxde(jax.jit(residuals), *rest, host=True)


def by_scipy(residuals: Callable, lower: Any, upper: Any, seed: int, enough: float) -> float:
    squares = jax.jit(lambda p: jnp.nan_to_num(jnp.sum(residuals(p) ** 2), nan=jnp.inf))
    return optimize.differential_evolution(lambda p: float(squares(p)), np.c_[lower, upper], rng=seed).fun


def by_lmfit(residuals: Callable, lower: Any, upper: Any, seed: int, enough: float) -> float:
    import lmfit

    parameters = lmfit.Parameters()
    for j, (low, high) in enumerate(zip(lower, upper, strict=True)):
        parameters.add(f"p{j}", np.random.default_rng([seed, j]).uniform(low, high), min=low, max=high)
    compiled = jax.jit(lambda p: jnp.nan_to_num(residuals(p), nan=1e100, posinf=1e100, neginf=-1e100))
    return lmfit.minimize(lambda p: np.asarray(compiled(np.array(p))), parameters).chisqr


FITTERS = {"jaxde": by_jaxde, "jaxde-host": by_jaxde_on_host, "lmfit": by_lmfit, "scipy": by_scipy}


def successes(fitter: Callable, model: Callable, truth: list[float], span: tuple, seeds: range) -> int:
    t, p = np.linspace(*span, 60), np.array(truth, float)
    y = np.asarray(model(p, t))
    y = y + 0.003 * np.std(y) * np.random.default_rng(seeds[0]).normal(size=len(t))
    upper = 10 ** np.ceil(np.log10(np.abs(p)) + 1)
    lower = -upper if (p < 0).any() else 0 * upper

    def residuals(p: Any) -> Any:
        return model(p, t) - y

    enough = 2 * optimize.least_squares(jax.jit(residuals), p, bounds=(lower, upper), x_scale=abs(p)).cost * (1 + 1e-4)
    return sum(bool(fitter(residuals, lower, upper, seed, enough) <= enough) for seed in seeds)


def coverage() -> None:
    """Print how often one error bar holds the truth, and how far the bars are from `curve_fit`'s."""
    model, truth, span = FITS["damped wave"]
    t, truth, runs = np.linspace(*span, 60), np.array(truth), 2000
    rng = np.random.default_rng(0)
    for loss, wild in (("linear", 0), ("huber", 0.1)):
        noise = 0.05 * rng.normal(size=(runs, len(t))) * np.where(rng.random((runs, len(t))) < wild, 30, 1)
        data = np.asarray(model(truth, t)) + noise

        def fit(y: Any, key: Any, loss: str = loss) -> jaxde.Fit:
            options = {"key": key, "budget": 3000, "loss": loss, "f_scale": 0.07}
            return jaxde.least_squares(lambda p: model(p, t) - y, [0, 0, 0, -2], [10, 2, 10, 4], **options)

        fits = jax.jit(jax.vmap(fit))(data, jax.random.split(jax.random.key(0), runs))
        print(f"{loss}, {wild:.0%} outliers: covered", np.mean(np.abs(fits.x - truth) <= fits.stderr, axis=0))
        if loss == "linear":
            theirs = [np.diag(optimize.curve_fit(lambda t, *p: model(p, t), t, y, truth)[1]) for y in data[:100]]
            print(f"largest difference from curve_fit: {np.abs(fits.stderr[:100] / np.sqrt(theirs) - 1).max():.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", choices=[*MODELS, "coverage"], default="held-out")
    parser.add_argument("--fitters", nargs="+", choices=FITTERS, default=["jaxde", "lmfit", "scipy"])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=500)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if given.models == "coverage":
        return coverage()
    seeds = range(given.first_seed, given.first_seed + given.runs)
    totals = np.zeros(len(given.fitters))
    print(f"{'':24}", *(f"{name:>10}" for name in given.fitters))
    for name, entry in MODELS[given.models].items():
        row = [successes(FITTERS[fitter], *entry, seeds) for fitter in given.fitters]
        totals += row
        print(f"{name:24}", *(f"{count:10}" for count in row), flush=True)
    print(f"{'all':24}", *(f"{total / len(seeds) / len(MODELS[given.models]):10.1%}" for total in totals))
    return None


if __name__ == "__main__":
    main()
