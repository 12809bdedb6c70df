"""Time 51 runs on the 30D sphere beside DE in plain C, for docs/performance.md.

    python scripts/speed/limit.py ../shared/tools/limit.c

The C program prints its nanoseconds per trial on one core, and is credited with perfect use of every core.
"""

from __future__ import annotations

import argparse
import collections
import functools
import statistics
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxde
from jaxde._base.machine import core_count

from measure import machine, publish, seconds, spread

RUNS = 51
BUDGET = 100_000
TRIES = 7


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", type=Path)
    source = parser.parse_args().source
    jax.config.update("jax_enable_x64", True)
    problem = jaxde.Problem(lambda x: (x * x).sum(), np.full(30, -100.0), 100)
    keys = jax.random.split(jax.random.key(0), RUNS)
    algorithms = {
        "rand/1/bin": jaxde.de("rand/1/bin", pop_size=100, F=0.5, CR=0.9),
        "JADE": jaxde.jade(pop_size=100),
        "SHADE": jaxde.shade(pop_size=100),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "limit")
        subprocess.run(["cc", "-O3", "-march=native", "-ffast-math", source, "-o", program], check=True)
        for name, algorithm in algorithms.items():
            opt = jaxde.Optimizer(algorithm, problem, BUDGET)
            ways = {"run_many": functools.partial(jaxde.run_many, opt), "vmap": jax.jit(jax.vmap(opt.run))}
            times = collections.defaultdict(list)
            # The machine's speed drifts, so the ways take turns. The first turn compiles, and is left out.
            for _ in range(1 + TRIES):
                times["C"].append(float(subprocess.check_output([program]).split()[0]) / core_count())
                for way, run in ways.items():
                    times[way].append(seconds(functools.partial(run, keys))[0] / (RUNS * BUDGET) * 1e9)
            ratio = statistics.median(np.divide(times["run_many"], times["C"])[1:])
            rows.append([name, *(spread(times[way][1:]) for way in (*ways, "C")), f"{ratio:.2f}"])
    header = ["per trial", "`run_many`", "`jit(vmap(opt.run))`", "rand/1/bin in C", "`run_many` over C"]
    publish("limit", header, rows, machine(), per_version=True)


if __name__ == "__main__":
    main()
