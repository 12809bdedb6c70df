"""Time 51 runs of GDE3 on ZDT1 beside pymoo's, and measure the memory of a population of 1,000.

pip install ".[peers]"
python scripts/speed/many_fronts.py
"""

from __future__ import annotations

import resource
import statistics

import jax
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import jaxde
from jaxde._base.machine import core_count

from measure import machine, seconds

RUNS = 51
BUDGET = 25_000


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), RUNS)
    jaxde.pareto(jaxde.benchmarks.dtlz(2), key=keys[0], size=1000, budget=10_000)
    print(f"a population of 1,000: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB in all")

    one_run = seconds(lambda: minimize(get_problem("zdt1"), GDE3(pop_size=100), ("n_evals", BUDGET), seed=0).F, 3)
    theirs = statistics.median(one_run) * RUNS / core_count()
    print(f"pymoo, credited with every core: {theirs:.1f} s")
    opt = jaxde.Optimizer(jaxde.gde3(), jaxde.benchmarks.zdt(1), BUDGET)
    batch = jax.jit(jax.vmap(opt.run))
    for name, run in {"run_many": lambda: jaxde.run_many(opt, keys), "vmap": lambda: batch(keys)}.items():
        run()
        ours = statistics.median(seconds(run, 3))
        print(f"{name}: {ours:.2f} s, {theirs / ours:.0f} times as fast")
    print(machine(["pymoo"]))


if __name__ == "__main__":
    main()
