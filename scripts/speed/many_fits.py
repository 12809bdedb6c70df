"""Time 512 small fits under `vmap` by the default and by JADE, for docs/performance.md.

    python scripts/speed/many_fits.py

Each is a noisy damped cosine with 4 parameters and 48 points, and gets 3,000 evaluations.
"""

from __future__ import annotations

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

from measure import machine, publish, seconds, spread

FITS = 512
TIMES = np.linspace(0, 6, 48)
LOWER = np.array([0.1, 0, 0.5, -np.pi])
UPPER = np.array([5, 2, 10, np.pi])


def model(p: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES + p[3])


def loss(p: Any, y: Any) -> Any:
    return ((model(p) - y) ** 2).sum()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 0.1, 1, -2.5], [4, 0.8, 9, 2.5], (FITS, 4))
    data = jax.vmap(model)(truths) + 0.05 * rng.normal(size=(FITS, len(TIMES)))
    keys = jax.random.split(jax.random.key(0), FITS)
    rows = []
    for name, algorithm in {"the default": None, "JADE": "JADE"}.items():

        def fit(key: jax.Array, y: jax.Array, algorithm: str | None = algorithm) -> jax.Array:
            return jaxde.minimize(loss, LOWER, UPPER, args=(y,), key=key, budget=3000, algorithm=algorithm).fun

        start = time.perf_counter()
        program = jax.jit(jax.vmap(fit)).lower(keys, data).compile()
        compiling = time.perf_counter() - start
        running = seconds(lambda program=program: program(keys, data), 3)
        fitted = np.mean(program(keys, data) <= jax.vmap(loss)(truths, data))
        rows.append([name, f"{compiling:.1f} s", spread(running, "{:.2f}", " s"), f"{fitted:.1%}"])
    publish("fits", ["", "compiling", "running", "at least as good as the truth"], rows, machine(), per_version=True)


if __name__ == "__main__":
    main()
