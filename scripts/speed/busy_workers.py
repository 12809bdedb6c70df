"""How busy eight workers are when calls take uneven times, and how long a long journal takes to resume.

python scripts/speed/busy_workers.py
"""

from __future__ import annotations

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxde

WORKERS = 8
CENTRE = np.array([1.3, -2.1, 0.4, 3.3, -0.7])


def bowl(x: np.ndarray) -> float:
    return float((np.arange(1, 6) * (x - CENTRE) ** 2).sum())


def solve(fun: Any, seed: int, **options: Any) -> tuple[jaxde.Result, float]:
    started = time.perf_counter()
    result = jaxde.minimize(fun, [-5] * 5, 5, host=True, key=jax.random.key(seed), **options)
    return result, time.perf_counter() - started


def main() -> None:
    rng = np.random.default_rng(0)
    durations: list[float] = []

    def slow_bowl(x: np.ndarray) -> float:
        durations.append(duration := rng.lognormal(np.log(0.1), 0.8))
        time.sleep(duration)
        return bowl(x)

    with ThreadPoolExecutor(WORKERS) as pool:
        for seed, name in enumerate(["a first call, compiling included", "a second call"]):
            durations.clear()
            result, seconds = solve(slow_bowl, seed, budget=1600, executor=pool)
            print(f"{name}: busy {sum(durations) / WORKERS / seconds:.0%} of {seconds:.0f} s, error {result.fun:.0e}")

    with tempfile.TemporaryDirectory() as folder:
        for name in ("writing", "resuming"):
            print(f"{name} a journal of 100,000 evaluations: {solve(bowl, 0, budget=100_000, journal=folder)[1]:.1f} s")


if __name__ == "__main__":
    main()
