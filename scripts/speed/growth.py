"""Measure time per trial and memory as NP, D and the number of runs grow; writes docs/performance.md."""

from __future__ import annotations

import jax
import numpy as np

import jaxde
from jaxde.optimizer.batch import bytes_per_run

from measure import machine, publish, seconds, spread

SHAPES = [
    (100, 30, 51),
    (1_000, 30, 5),
    (10_000, 30, 1),
    (100_000, 30, 1),
    (100, 300, 51),
    (100, 1_000, 51),
    (100, 30, 510),
]
COORDINATES = 60_000_000


def measured(name: str, size: int, dim: int, runs: int) -> list[str]:
    budget = size * max(20, COORDINATES // (size * dim * runs))
    problem = jaxde.Problem(lambda x: (x * x).sum(), np.full(dim, -100.0), 100)
    opt, keys = (
        jaxde.Optimizer(jaxde.algorithm(name, pop_size=size), problem, budget),
        jax.random.split(jax.random.key(0), runs),
    )
    program = jax.jit(jax.vmap(opt.run)).lower(keys).compile()
    use = program.memory_analysis()
    peak = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    assert peak <= runs * bytes_per_run(opt), "the estimate by which batches are split is too low"
    per_trial = [each / (runs * budget) * 1e9 for each in seconds(lambda: program(keys), 6)[1:]]  # the first pages in
    return [spread(per_trial), f"{peak / 2**20:,.1f} MiB ({peak / (8 * size * dim * runs):.1f})"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [
        [*(f"{n:,}" for n in shape), *measured("DE/rand/1/bin", *shape), *measured("JADE", *shape)] for shape in SHAPES
    ]
    publish(
        "growth", ["NP", "D", "runs", "rand/1/bin, per trial", "memory", "JADE, per trial", "memory"], rows, machine()
    )


if __name__ == "__main__":
    main()
