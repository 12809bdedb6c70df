"""Time 512 small fits under `vmap` by `least_squares`, by `minimize` and by optimistix, for docs/performance.md.

    python scripts/speed/many_fits.py

Each is a noisy damped cosine with 4 parameters and 48 points, and gets 3,000 evaluations. optimistix runs
Levenberg-Marquardt for 25 steps from each of 32 random starts.
"""

from __future__ import annotations

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxde

from measure import machine, publish, seconds, spread

FITS = 512
TIMES = np.linspace(0, 6, 48)
LOWER = np.array([0.1, 0, 0.5, -np.pi])
UPPER = np.array([5, 2, 10, np.pi])


def model(p: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES + p[3])


def residuals(p: Any, y: Any) -> Any:
    return model(p) - y


def loss(p: Any, y: Any) -> Any:
    return (residuals(p, y) ** 2).sum()


def by_least_squares(key: jax.Array, y: jax.Array) -> tuple[jax.Array, Any]:
    fit = jaxde.least_squares(residuals, LOWER, UPPER, args=(y,), key=key, budget=3000)
    return fit.x, fit.stderr


def by_minimize(algorithm: str | None, key: jax.Array, y: jax.Array) -> tuple[jax.Array, Any]:
    return jaxde.minimize(loss, LOWER, UPPER, args=(y,), key=key, budget=3000, algorithm=algorithm).x, None


def by_optimistix(key: jax.Array, y: jax.Array) -> tuple[jax.Array, Any]:
    def descend(start: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return optimistix.least_squares(residuals, solver, start, y, max_steps=25, throw=False).value

    ends = jax.vmap(descend)(jax.random.uniform(key, (32, 4), minval=LOWER, maxval=UPPER))
    return ends[jnp.nanargmin(jax.vmap(loss, (0, None))(ends, y))], None


FITTERS = {
    "`least_squares`, with error bars": by_least_squares,
    "optimistix": by_optimistix,
    "`minimize`": functools.partial(by_minimize, None),
    "`minimize` with JADE": functools.partial(by_minimize, "JADE"),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.1, 1, -2.5], [4, 0.8, 9, 2.5], (FITS, 4))
    data = jax.vmap(model)(truths) + 0.05 * rng.normal(size=(FITS, len(TIMES)))
    keys = jax.random.split(jax.random.key(0), FITS)
    rows = []
    for name, fit in FITTERS.items():
        start = time.perf_counter()
        program = jax.jit(jax.vmap(fit)).lower(keys, data).compile()
        compiling = time.perf_counter() - start
        running = seconds(lambda program=program: program(keys, data), 3)
        fitted = np.mean(jax.vmap(loss)(program(keys, data)[0], data) <= jax.vmap(loss)(truths, data))
        rows.append([name, f"{compiling:.1f} s", spread(running, "{:.2f}", " s"), f"{fitted:.1%}"])
    publish(
        "fits",
        ["", "compiling", "running", "at least as good as the truth"],
        rows,
        machine(["optimistix"]),
        per_version=True,
    )


if __name__ == "__main__":
    main()
