"""Time one search of a costly objective on one CPU device and on two, for docs/performance.md.

    python scripts/speed/devices.py

Each device has one thread, and so stands for a GPU that is full.
"""

from __future__ import annotations

import collections
import functools
import os
import statistics
from typing import Any

os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_NUM_CPU_DEVICES="2",
    XLA_FLAGS="--xla_cpu_multi_thread_eigen=false --xla_disable_hlo_passes=cpu-parallel-task-assigner",
)

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

from measure import machine, publish, seconds, spread

TRIES = 3
CALLS: dict[str, dict[str, Any]] = {
    "JADE": {"algorithm": "JADE"},
    "the default, `batch_size=16`": {"batch_size": 16, "gradient": False},
    "the default": {"gradient": False},
}


def costly(x: jax.Array) -> jax.Array:
    """A simulation of 10,000 steps."""
    last = jax.lax.fori_loop(0, 10_000, lambda _, y: y + 1e-3 * (jnp.sin(jnp.roll(y, 1)) + x - y), jnp.zeros_like(x))
    return ((last - 1) ** 2).sum()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, options in CALLS.items():
        search = functools.partial(jaxde.minimize, costly, np.full(10, -5.0), 5, key=jax.random.key(0), budget=1500)
        times = collections.defaultdict(list)
        for _ in range(1 + TRIES):  # the first turn compiles
            for count in (1, 2):
                times[count] += seconds(functools.partial(search, devices=jax.devices()[:count], **options))
        one, two = (times[count][1:] for count in (1, 2))
        ratio = statistics.median(two) / statistics.median(one)
        rows.append([name, spread(one, "{:.2f}", " s"), spread(two, "{:.2f}", " s"), f"{ratio:.2f}"])
    publish("devices", ["", "one device", "two devices", "ratio"], rows, machine(), per_version=True)


if __name__ == "__main__":
    main()
