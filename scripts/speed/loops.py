"""Memory and processor time of many small calls, each with a new closure, for the table in docs/performance.md.

python scripts/speed/loops.py
"""

from __future__ import annotations

import gc
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from scipy import optimize

import jaxde

from measure import machine, publish

CALLS, SETTLED = 200, 50
BOUNDS = [(-5, 5)] * 2
LOOPS: dict[str, Callable[[float, int], object]] = {
    "SciPy's `differential_evolution`, NumPy": lambda c, seed: optimize.differential_evolution(
        lambda x: np.sum((x - c) ** 2) + 1, BOUNDS, rng=seed
    ),
    "`differential_evolution`, NumPy": lambda c, seed: jaxde.differential_evolution(
        lambda x: np.sum((x - c) ** 2) + 1, BOUNDS, rng=seed
    ),
    "`differential_evolution`, JAX": lambda c, seed: jaxde.differential_evolution(
        lambda x: jnp.sum((x - c) ** 2) + 1, BOUNDS, rng=seed
    ),
    "`minimize`, JAX, 2,000 evaluations": lambda c, seed: jaxde.minimize(
        lambda x: jnp.sum((x - c) ** 2) + 1, [-5, -5], 5, key=jax.random.key(seed), budget=2000
    ),
}


def measured(loop: Callable[[float, int], object]) -> list[str]:
    megabytes, seconds = {}, {0: time.process_time()}
    for call in range(1, CALLS + 1):
        loop(call / CALLS, call)
        if call in (1, SETTLED, CALLS):
            seconds[call] = time.process_time()
            gc.collect()
            megabytes[call] = psutil.Process().memory_info().rss / 1e6
    later = (seconds[CALLS] - seconds[1]) / (CALLS - 1)
    return [
        f"{seconds[1] - seconds[0]:.2f} s",
        f"{later * 1e3:.1f} ms",
        *(f"{megabytes[n]:.0f} MB" for n in (SETTLED, CALLS)),
    ]


def main() -> None:
    if len(sys.argv) > 1:
        print(*measured(LOOPS[sys.argv[1]]), sep="|", end="")
        return
    rows = [[name, *subprocess.check_output([sys.executable, __file__, name], text=True).split("|")] for name in LOOPS]
    header = ["call", "the first", "each later one", f"after {SETTLED}", f"after {CALLS:,}"]
    publish("loops", header, rows, machine(["scipy"]))


if __name__ == "__main__":
    main()
