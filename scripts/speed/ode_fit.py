"""Time a fit of a differential equation through diffrax, and then a second fit to other data, for docs/performance.md.

    python scripts/speed/ode_fit.py [--against FOLDER]

FOLDER is a checkout of another version of jaxde, which is then timed too.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxde

TIMES = np.linspace(0, 10, 30)
TRUTH = np.array([1.1, 0.4, 0.1, 0.4, 10.0, 5.0])


def rates(_: Array, y: Array, p: Array) -> Array:
    """Lotka and Volterra's prey and predators."""
    prey, predators = y
    return jnp.stack([p[0] * prey - p[1] * prey * predators, p[2] * prey * predators - p[3] * predators])


def solution(p: Array) -> Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=0,
        t1=10,
        dt0=0.1,
        y0=p[4:],
        args=p,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        adjoint=diffrax.ForwardMode(),
        max_steps=500,
        throw=False,
    ).ys


def in_this_process() -> list[tuple[float, float]]:
    """Return the processor seconds and the largest relative error of each fit."""
    jax.config.update("jax_enable_x64", True)
    exact = np.asarray(solution(jnp.asarray(TRUTH)))
    jax.clear_caches()
    found = []
    for seed in range(2):
        data = exact + 0.1 * np.random.default_rng(seed).normal(size=exact.shape)
        start = time.process_time()
        fit = jaxde.least_squares(
            lambda p, data: solution(p) - data, TRUTH / 5, TRUTH * 3, args=(data,), key=jax.random.key(0), budget=4000
        )
        error = float(np.abs(fit.x / TRUTH - 1).max())
        found.append((time.process_time() - start, error))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.here:
        print(json.dumps(in_this_process()))
        return
    from measure import machine, publish

    def fits(folder: Path) -> list[list[float]]:
        environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "0"}
        return json.loads(subprocess.check_output([sys.executable, __file__, "--here"], env=environment))

    if given.against:
        print(given.against, fits(given.against))
    pairs = zip(["the first fit", "a second, to other data"], fits(Path(__file__).parents[2]), strict=True)
    rows = [[name, f"{seconds:.1f} s", f"{error:.1%}"] for name, (seconds, error) in pairs]
    publish("ode", ["", "processor time", "largest error"], rows, machine(["diffrax"]), per_version=True)


if __name__ == "__main__":
    main()
