"""Time what XLA compiles after an edit of the formula or the budget, for docs/performance.md.

    python scripts/speed/edits.py

Each row is a new process, which makes a first call in 4D with 4,000 evaluations, then one with another formula, and
then one with 4,400 evaluations.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxde

TIMES = np.linspace(0, 4, 40)
MEASURED = 2 * np.exp(-TIMES / 2) * np.cos(3 * TIMES) + 0.01 * np.sin(77 * TIMES)


def formulas(xp: Any) -> dict[Callable, tuple[Callable, Callable]]:
    """Return two formulas for each entry point, in NumPy or in `jax.numpy`."""

    def valley(x: Any) -> Any:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def waves(x: Any) -> Any:
        return (x**2 - 10 * xp.cos(6 * x)).sum()

    return {
        jaxde.minimize: (valley, waves),
        jaxde.least_squares: (
            lambda p: p[0] * xp.exp(-(p[1] ** 2) * TIMES) * xp.cos(p[2] * TIMES) + p[3] - MEASURED,
            lambda p: p[0] / (1 + p[1] ** 2 * TIMES) * xp.cos(p[2] * TIMES + p[3]) - MEASURED,
        ),
        jaxde.pareto: (lambda x: [valley(x), x @ x], lambda x: [waves(x), abs(x - 1).sum()]),
    }


CALLS: dict[str, tuple[Callable, dict[str, Any]]] = {
    "the default": (jaxde.minimize, {}),
    "JADE": (jaxde.minimize, {"algorithm": "JADE"}),
    "L-SHADE": (jaxde.minimize, {"algorithm": "L-SHADE"}),
    "`least_squares`": (jaxde.least_squares, {}),
    "`pareto`": (jaxde.pareto, {}),
}


def in_this_process(name: str, host: bool) -> list[tuple[float, float]]:
    """Return the seconds in XLA and the processor seconds of each of the three calls."""
    jax.config.update("jax_enable_x64", True)
    in_xla = []

    def note(event: str, seconds: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            in_xla.append(seconds)

    key = jax.random.key(0)
    jax.monitoring.register_event_duration_secs_listener(note)
    entry, options = CALLS[name]
    first, second = formulas(np if host else jax.numpy)[entry]
    found = []
    for fun, budget in [(first, 4000), (second, 4000), (second, 4400)]:
        in_xla.clear()
        start = time.process_time()
        jax.block_until_ready(entry(fun, np.full(4, -5.0), 5, key=key, budget=budget, host=host, **options))
        found.append((sum(in_xla), time.process_time() - start))
    return found


def main() -> None:
    if len(sys.argv) > 1:
        print(json.dumps(in_this_process(sys.argv[1], sys.argv[2] == "on the host")))
        return
    from measure import machine, publish

    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    rows = []
    for name in CALLS:
        for kind in ("traced", "on the host"):
            first, *edits = json.loads(subprocess.check_output([sys.executable, __file__, name, kind], env=environment))
            cells = [f"{in_xla / first[0]:.0%}; {total:.2f} s" for in_xla, total in edits]
            rows.append([f"{name}, {kind}", f"{first[0]:.1f} s; {first[1]:.1f} s", *cells])
    publish("edits", ["", "the first call", "another formula", "another budget"], rows, machine([]), per_version=True)


if __name__ == "__main__":
    main()
