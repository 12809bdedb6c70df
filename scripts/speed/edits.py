"""Time a call after an edit, for docs/performance.md.

    python scripts/speed/edits.py

Each row is a new process, which makes a first call and then changes one thing after another.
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
    "the default, on the host": (jaxde.minimize, {"host": True}),
    "the default, with a constraint": (jaxde.minimize, {"constraints": lambda x: x @ x - 3}),
    "the default, 10D, 100,000 evaluations": (jaxde.minimize, {"lower": np.full(10, -5.0), "budget": 100_000}),
    "JADE": (jaxde.minimize, {"algorithm": "JADE"}),
    "`least_squares`": (jaxde.least_squares, {}),
    "`pareto`": (jaxde.pareto, {}),
}
EDITS = ["the first call", "another formula", "other bounds", "another budget"]


def in_this_process(name: str) -> list[float]:
    """Return the processor seconds of each call. Where there is a constraint, it changes with the formula."""
    jax.config.update("jax_enable_x64", True)
    entry, given = CALLS[name]
    options = {"lower": np.full(4, -5.0), "upper": 5, "budget": 4000, "key": jax.random.key(0)} | given
    first, second = formulas(np if given.get("host") else jax.numpy)[entry]
    constraint = {"constraints": lambda x: abs(x).sum() - 3} if "constraints" in given else {}
    edits = [{}, constraint, {"upper": 6}, {"budget": options["budget"] * 11 // 10}]
    found = []
    for fun, edit in zip([first, second, second, second], edits, strict=True):
        options |= edit
        start = time.process_time()
        jax.block_until_ready(entry(fun, **options))
        found.append(time.process_time() - start)
    return found


def main() -> None:
    if len(sys.argv) > 1:
        print(json.dumps(in_this_process(sys.argv[1])))
        return
    from measure import machine, publish

    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    rows = []
    for name in CALLS:
        times = json.loads(subprocess.check_output([sys.executable, __file__, name], env=environment))
        rows.append([name, *(f"{each:.2f} s" for each in times)])
    publish("edits", ["", *EDITS], rows, machine([]), per_version=True)


if __name__ == "__main__":
    main()
