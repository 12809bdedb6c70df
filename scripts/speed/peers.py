"""Time jaxde beside other DE libraries, on equal work in float64, and write the table in docs/performance.md.

    pip install ".[peers]"
    python scripts/speed/peers.py

It takes about ten minutes on two cores, which should be otherwise idle. It runs unchanged on a GPU.
"""

from __future__ import annotations

import argparse
import csv
import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

from measure import Timing, compiled_timing, machine, one_core_timing, publish, seconds, spread

RUNS, SIZE, DIM, BUDGET = 51, 100, 30, 300_000
# A slow peer gets fewer generations, each of which costs it the same.
SHORT_BUDGET = 10_000
F, CR = 0.5, 0.9


def sphere(x: Any) -> Any:
    return (x * x).sum(-1)


def keys() -> jax.Array:
    return jax.random.split(jax.random.key(0), RUNS)


def jaxde_classical() -> Timing:
    problem = jaxde.Problem(sphere, np.full(DIM, -100.0), 100)
    opt = jaxde.Optimizer(jaxde.de("rand/1/bin", pop_size=SIZE, F=F, CR=CR), problem, BUDGET)
    return compiled_timing(jax.vmap(opt.run), keys(), RUNS * BUDGET, 7)


def evosax_run(key: jax.Array, dim: int = DIM, budget: int = SHORT_BUDGET) -> jax.Array:
    from evosax.algorithms import DifferentialEvolution

    de = DifferentialEvolution(SIZE, jnp.zeros(dim))
    params = de.default_params.replace(elitism=False, differential_weight=F, crossover_rate=CR)

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        trials, state = de.ask(key, state, params)
        return de.tell(key, trials, sphere(trials), state, params)[0], None

    first, rest = jax.random.split(key)
    population = jax.random.uniform(first, (SIZE, dim), minval=-100, maxval=100)
    state = de.init(first, population, sphere(population), params)
    return jax.lax.scan(step, state, jax.random.split(rest, budget // SIZE - 1))[0].best_fitness


def mutax_run(key: jax.Array) -> jax.Array:
    import mutax

    # Its population is a multiple of the dimension: 90 is the nearest to 100.
    options: dict[str, Any] = {"strategy": "rand1bin", "popsize": 3, "tol": 0, "polish": False, "updating": "deferred"}
    bounds = jnp.array([[-100.0, 100]] * DIM)
    return mutax.differential_evolution(
        sphere, bounds, key=key, maxiter=99, mutation=F, recombination=CR, **options
    ).fun


def evox_run() -> int:
    import torch
    from evox.algorithms import DE
    from evox.problems.numerical import Sphere
    from evox.workflows import StdWorkflow

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    reach = torch.full((DIM,), 100.0)
    workflow = StdWorkflow(DE(SIZE, -reach, reach, differential_weight=F, cross_probability=CR), Sphere())
    workflow.init_step()
    for _ in range(BUDGET // SIZE - 1):
        workflow.step()
    return BUDGET


def scipy_run() -> int:
    from scipy.optimize import differential_evolution

    options = {"strategy": "rand1bin", "tol": 0, "polish": False, "updating": "deferred", "vectorized": True, "rng": 0}
    first = np.random.default_rng(0).uniform(-100, 100, (SIZE, DIM))
    result = differential_evolution(
        lambda x: sphere(x.T), [(-100, 100)] * DIM, init=first, maxiter=499, mutation=F, recombination=CR, **options
    )
    return SIZE * (result.nit + 1)


def pygmo_run(name: str, functions: range, budget: int, **options: float) -> int:
    import pygmo

    evaluations = 0
    for function in functions:
        algorithm = getattr(pygmo, name)(
            gen=budget // SIZE - 1, variant=7, ftol=0, xtol=0, seed=0, **options
        )  # rand/1/bin
        population = pygmo.population(pygmo.cec2013(function, DIM), SIZE, seed=0)
        evaluations += pygmo.algorithm(algorithm).evolve(population).problem.get_fevals()
    return evaluations


def jaxde_command() -> Timing:
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "jaxde",
            "run",
            "--algorithm",
            "jDE",
            "--suite",
            "cec2013",
            "--dim",
            "30",
            "--out",
            out,
            "--no-cache",
        ]
        [elapsed] = seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)
        rows = csv.DictReader(Path(out, "results.csv").read_text().splitlines())
        return Timing([elapsed / sum(int(row["evaluations"]) for row in rows) * 1e9])


def jaxde_lshade() -> Timing:
    opt = jaxde.Optimizer(jaxde.lshade(), jaxde.benchmarks.get("cec2017", 1, DIM), BUDGET, padding=1.5)
    first, *later = seconds(lambda: jaxde.run_many(opt, keys()), 4)
    return Timing([each / (RUNS * BUDGET) * 1e9 for each in later], first - statistics.median(later))


def minionpy_run() -> int:
    import minionpy

    function = minionpy.CEC2017Functions(1, DIM)
    return minionpy.Minimizer(function, function.bounds, algo="LSHADE", maxevals=BUDGET, seed=0).optimize().nfev


def cold_seconds(library: str) -> float:
    """In this new process, from the first call to the first result: 10D, 100,000 evaluations, imports apart."""
    importlib.import_module(f"{library}.algorithms")
    key, start = jax.block_until_ready(jax.random.key(0)), time.perf_counter()
    if library == "jaxde":
        float(jaxde.minimize(sphere, np.full(10, -100.0), 100, key=key, budget=100_000).fun)
    else:
        float(jax.jit(lambda key: evosax_run(key, 10, 100_000))(key))
    return time.perf_counter() - start


def cold_row() -> list[str]:
    def fresh(library: str) -> float:
        return float(
            subprocess.run([sys.executable, __file__, "--cold", library], check=True, capture_output=True).stdout
        )

    ours, theirs = zip(*((fresh("jaxde"), fresh("evosax")) for _ in range(5)), strict=True)
    return [
        "first result of a cold `minimize`, 10D",
        spread(ours, "{:.2f}", " s"),
        "evosax, in a scan",
        spread(theirs, "{:.2f}", " s"),
        f"{statistics.median(theirs) / statistics.median(ours):.2f}×",
    ]


def row(work: str, ours: Timing, peer: str, theirs: Timing) -> list[str]:
    def shown(timing: Timing) -> str:
        return spread(timing.nanoseconds) + (f" + {timing.compile_seconds:.1f} s" if timing.compile_seconds else "")

    cells = [work, shown(ours), peer, shown(theirs), f"{theirs.median / ours.median:.1f}×"]
    print(*cells, sep=" | ", file=sys.stderr)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cold", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.cold:
        print(cold_seconds(arguments.cold))
        return
    optional = [name for name in ("mutax", "evox") if importlib.util.find_spec(name)]
    classical = jaxde_classical()
    rows = [
        row(
            "rand/1/bin, NP 100, 30D sphere, `jit(vmap(opt.run))`",
            classical,
            "evosax",
            compiled_timing(jax.vmap(evosax_run), keys(), RUNS * SHORT_BUDGET),
        ),
        row("the same", classical, "SciPy, vectorized", one_core_timing(scipy_run)),
        row(
            "the same",
            classical,
            "pygmo `de`, on CEC2013 F1",
            one_core_timing(lambda: pygmo_run("de", range(1, 2), BUDGET, F=F, CR=CR)),
        ),
    ]
    if "mutax" in optional:
        rows.append(
            row("the same", classical, "mutax, NP 90", compiled_timing(jax.vmap(mutax_run), keys(), RUNS * 9000, 2))
        )
    if "evox" in optional:
        rows.append(row("the same", classical, "EvoX, on the CPU, not compiled", one_core_timing(evox_run)))
    rows += [
        row(
            "L-SHADE, 30D rotated bent cigar, `run_many`, `padding=1.5`",
            jaxde_lshade(),
            "minionpy, on CEC2017 F1",
            one_core_timing(minionpy_run),
        ),
        cold_row(),
        row(
            "`jaxde run`: jDE, all of CEC2013 at 30D, whole command",
            jaxde_command(),
            "pygmo `sade`",
            one_core_timing(lambda: pygmo_run("sade", range(1, 29), SHORT_BUDGET), 2),
        ),
    ]
    publish(
        "peers",
        ["work, 51 runs", "jaxde", "peer", "its time", "ratio"],
        rows,
        machine(["evosax", "scipy", "pygmo", "minionpy", *optional]),
        per_version=True,
    )


if __name__ == "__main__":
    main()
