"""Time a first `minimize` in a new process, and the Python loop per evaluation, for docs/performance.md.

    python scripts/speed/first_call.py [--against FOLDER]

FOLDER is a checkout of another version of jaxde, which is then timed in turns with this one.
"""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxde

TRIES = 3
EVALUATIONS = 20_000


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def cheap(x: Any) -> Any:
    return (x * x).sum() + abs(x[0])


def first_minimize(**options: Any) -> None:
    float(jaxde.minimize(rosenbrock, np.full(4, -5.0), 5, key=jax.random.key(0), budget=4000, **options).fun)


def first_scipy() -> None:
    from scipy.optimize import differential_evolution

    differential_evolution(rosenbrock, [(-5, 5)] * 4, rng=0)


def looped(**options: Any) -> int:
    return int(jaxde.minimize(cheap, np.full(10, -5.0), 5, key=jax.random.key(0), budget=EVALUATIONS, **options).nfev)


def asked_and_told() -> int:
    opt = jaxde.Optimizer(jaxde.default_algorithm(10), jaxde.Problem(None, np.full(10, -5.0), 5), EVALUATIONS)
    key = jax.random.key(0)
    state = opt.init(key)
    while not state.done:
        candidates, state = opt.ask(state, key)
        state = opt.tell(state, [cheap(x) for x in np.asarray(candidates)[np.asarray(state.counted)]])
    return int(state.nfev)


def looped_scipy() -> int:
    from scipy.optimize import differential_evolution

    return differential_evolution(cheap, [(-5, 5)] * 10, maxiter=EVALUATIONS // 150, tol=0, polish=False, rng=0).nfev


FIRST: dict[str, Callable[[], None]] = {
    "traced": first_minimize,
    "on the host": lambda: first_minimize(host=True),
    "traced, with a constraint": lambda: first_minimize(constraints=lambda x: x @ x - 3),
    "SciPy's whole solve": first_scipy,
}
LOOPS: dict[str, Callable[[], int]] = {
    "traced, on its own": looped,
    "traced, with a callback": lambda: looped(callback=lambda state: False),
    "a host objective": lambda: looped(host=True),
    "ask and tell": asked_and_told,
    "SciPy's DE": looped_scipy,
}


def in_this_process(name: str) -> float:
    """Return the processor seconds of a first call, or the processor microseconds per evaluation of later ones."""
    jax.config.update("jax_enable_x64", True)

    def timed() -> float:
        start = time.process_time()
        evaluations = (FIRST | LOOPS)[name]()
        return (time.process_time() - start) * (1e6 / evaluations if evaluations else 1)

    first = timed()
    return first if name in FIRST else statistics.median(timed() for _ in range(TRIES))


def in_new_process(name: str, folder: Path, store: str = "off") -> float:
    environment = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "0", "JAXDE_CACHE": store}
    return float(subprocess.check_output([sys.executable, __file__, "--only", name], env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--only", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.only:
        print(in_this_process(given.only))
        return
    from measure import machine, publish, spread

    folders = [Path(__file__).parents[2], *[given.against] * bool(given.against)]
    rows = []
    for name in FIRST | LOOPS:
        own = folders[:1] if "SciPy" in name else folders
        tries = [[in_new_process(name, folder) for folder in own] for _ in range(TRIES if name in FIRST else 1)]
        ours, *theirs = zip(*tries, strict=True)
        kind = "a first call: " if name in FIRST else "per evaluation: "
        rows.append([kind + name, spread(ours, "{:.1f}", " s" if name in FIRST else " µs")])
        for times in theirs:
            ratio = statistics.median(ours) / statistics.median(times)
            print(
                f"{rows[-1][0]}: {rows[-1][1]} against {spread(times, '{:.1f}', '')}, which is {ratio:.2f}", flush=True
            )
        if name in FIRST and "SciPy" not in name:
            with tempfile.TemporaryDirectory() as store:
                _, *later = (in_new_process(name, folders[0], store) for _ in range(1 + TRIES))
            rows.append(["the same, with the programs stored", spread(later, "{:.1f}", " s")])
    publish("first call", ["", "processor time"], rows, machine(["scipy"]), per_version=True)


if __name__ == "__main__":
    main()
