"""Time compiling and running the adaptive variants, and a study with and without its cache, for docs/performance.md.

python scripts/speed/compiling.py
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

import jax

import jaxde

from measure import Timing, compiled_timing, machine, publish, seconds, spread

RUNS, REPEATS = 51, 3
FIRST_STUDY = "reproduce wang2016-table2 --functions 2,6 --runs 10 --quiet --out"


def timing(name: str, budget: int, padding: float | None = None) -> Timing:
    jax.clear_caches()
    opt = jaxde.Optimizer(jaxde.algorithm(name), jaxde.benchmarks.get("cec2017", 5, 30), budget, padding=padding)
    return compiled_timing(jax.vmap(opt.run), jax.random.split(jax.random.key(0), RUNS), RUNS * budget, 1)


def first_study() -> str:
    with tempfile.TemporaryDirectory() as folder:
        command, environment = (
            [sys.executable, "-m", "jaxde", *FIRST_STUDY.split()],
            os.environ | {"XDG_CACHE_HOME": folder},
        )
        [cold], [warm] = (
            seconds(
                lambda n=n: (
                    subprocess.run(
                        [*command, f"{folder}/{n}"], env=environment, check=True, capture_output=True
                    ).returncode
                )
            )
            for n in range(2)
        )
    return f"The README's first study takes {cold:.0f} s, and {warm:.0f} s a second time into a new folder."


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # In turns, so that a change in the machine's speed falls on all alike.
    short = [{name: timing(name, 60_000) for name in ("JADE", "jSO", "RDEx")} for _ in range(REPEATS)]
    rows = []
    for name in short[0]:
        longs = [timing(name, 300_000, padding) for padding in (None, 1.5)[: 1 + (name != "JADE")]]
        totals = [f"{long.compile_seconds:.1f} + {long.median * RUNS * 3e-4:.1f} s" for long in longs]
        compiling = [each[name].compile_seconds for each in short]
        ratios = [each[name].compile_seconds / each["JADE"].compile_seconds for each in short]
        rows.append([name, spread(compiling, "{:.1f}", " s"), spread(ratios, "{:.1f}", "×"), *[*totals, ""][:2]])
    header = ["", "compiling for 60,000", "against JADE", "compiling + running 300,000", "the same with `padding=1.5`"]
    publish("compiling", header, rows, f"{first_study()} {machine()}", per_version=True)


if __name__ == "__main__":
    main()
