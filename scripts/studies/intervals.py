"""Profile intervals beside lmfit's `conf_interval` and iminuit's MINOS: agreement, coverage and speed.

    pip install lmfit iminuit
    python scripts/studies/intervals.py [agreement] [coverage] [speed]

The peers start at the truth. jaxde has only the bounds, and its time includes that search.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde


class Case(NamedTuple):
    model: Callable  # of the parameters, the times, and NumPy or its JAX twin
    t: np.ndarray
    truth: list[float]
    lower: list[float]
    upper: list[float]
    noise: float

    def data(self, count: int) -> np.ndarray:
        noise = self.noise * np.random.default_rng(0).normal(size=(count, len(self.t)))
        return self.model(self.truth, self.t, np) + noise

    def fit(self, y: Any, budget: int = 3000, **options: Any) -> jaxde.Fit:
        def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
            return self.model(p, self.t, jnp) - y

        bounds = np.array(self.lower, float), np.array(self.upper, float)
        key = jax.random.key(0)
        return jaxde.least_squares(residuals, *bounds, args=(y,), key=key, budget=budget, intervals=0.95, **options)


def decay(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2]


def saturation(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * t / (p[1] + t)


def peak(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def two_decays(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)


def ringing(p: Any, t: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) * xp.cos(p[2] * t + p[3])


CASES = {
    "decay": Case(decay, np.linspace(0, 4, 20), [3, 1, 0.5], [0, 0, -10], [30, 10, 10], 0.15),
    "saturation": Case(saturation, np.geomspace(0.2, 10, 10), [5, 2], [0, 0], [100, 100], 0.25),
    "peak": Case(peak, np.linspace(-5, 5, 30), [2, 0.5, 1, 1], [0, -5, 0.2, -5], [20, 5, 10, 5], 0.2),
    "two decays": Case(two_decays, np.linspace(0, 8, 40), [3, 3, 1, 0.3], [0, 1, 0, 0], [20, 30, 20, 1], 0.04),
    "ringing": Case(ringing, np.linspace(0, 6, 48), [2, 0.4, 5, 0.5], [0.1, 0, 0.5, -3], [5, 2, 10, 3], 0.1),
}


def by_lmfit(case: Case, y: np.ndarray) -> np.ndarray:
    import lmfit

    parameters = lmfit.create_params(**{f"p{j}": float(value) for j, value in enumerate(case.truth)})
    fitter = lmfit.Minimizer(lambda p: case.model([each.value for each in p.values()], case.t, np) - y, parameters)
    found = lmfit.conf_interval(fitter, fitter.leastsq(), sigmas=[0.95])
    return np.array([[ends[0][1], ends[-1][1]] for ends in found.values()]).T


def by_minos(case: Case, y: np.ndarray) -> np.ndarray:
    import iminuit

    fitter = iminuit.Minuit(lambda p: (((case.model(p, case.t, np) - y) / case.noise) ** 2).sum(), case.truth)
    fitter.tol = 1e-4
    fitter.migrad().minos(cl=0.95)
    return np.array(fitter.values) + np.array([[error.lower, error.upper] for error in fitter.merrors.values()]).T


def agreement() -> None:
    for name, case in CASES.items():
        worst = {"lmfit": 0.0, "MINOS": 0.0, "MINOS and maximum_likelihood": 0.0}
        for y in case.data(10):
            likeliest = jaxde.maximum_likelihood(
                lambda p, y=y, case=case: -(((case.model(p, case.t, jnp) - y) / case.noise) ** 2).sum() / 2,
                np.array(case.lower, float),
                np.array(case.upper, float),
                key=jax.random.key(0),
                budget=6000,
                intervals=0.95,
            )
            minos = by_minos(case, y)
            pairs = (case.fit(y), by_lmfit(case, y)), (case.fit(y, sigma=case.noise, absolute_sigma=True), minos)
            for peer, (fit, theirs) in zip(worst, [*pairs, (likeliest, minos)], strict=True):
                ratios = (np.stack([fit.low, fit.high]) - fit.x) / (theirs - fit.x)
                worst[peer] = max(worst[peer], np.abs(ratios - 1).max())
        print(
            f"{name}: the largest difference of a half-width is", {peer: f"{each:.3%}" for peer, each in worst.items()}
        )


def coverage() -> None:
    for name, case in CASES.items():
        fits = jax.lax.map(case.fit, case.data(2000), batch_size=500)
        covered = ((fits.low <= np.array([case.truth])) & (fits.high >= np.array([case.truth]))).mean(axis=0)
        is_open = np.mean([fits.low_is_open, fits.high_is_open])
        print(f"{name}: covered {np.round(100 * covered, 1)}% of 2,000; {is_open:.2%} of the ends are open", flush=True)


def speed() -> None:
    for name, case in CASES.items():
        data = case.data(512)
        started = time.perf_counter()
        theirs = np.array([by_lmfit(case, y) for y in data[:64]])
        lmfit_seconds = (time.perf_counter() - started) * 512 / 64
        started = time.perf_counter()
        program = jax.jit(jax.vmap(lambda y, case=case: case.fit(y, budget=1000))).lower(data).compile()
        compiling = time.perf_counter() - started
        tries = []
        for _ in range(3):
            started = time.perf_counter()
            fits = jax.block_until_ready(program(data))
            tries.append(time.perf_counter() - started)
        ours = np.stack([fits.low, fits.high], axis=1)[:64]
        agrees = (np.abs(ours - theirs) < 0.01 * np.abs(theirs - fits.x[:64, None])).all(axis=(1, 2)).mean()
        print(
            f"{name}: 512 fits take {np.median(tries):.2f} s after {compiling:.0f} s of compiling, and lmfit "
            f"{lmfit_seconds:.0f} s (from 64), or {lmfit_seconds / np.median(tries):.0f} times; {agrees:.0%} agree",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (agreement, coverage, speed)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
