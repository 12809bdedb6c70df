"""Show how `run_many` would split runs of a large objective on an H100, by the compiler's account and with no GPU.

pip install ".[cuda]"
python scripts/speed/gpu_memory.py
"""

from __future__ import annotations

import os

import jax
import jax.numpy as jnp
import numpy as np
from gpu_launches import H100, H100_MEMORY
from jax.experimental import topologies

import jaxde
from jaxde.optimizer import batch

RUNS = 2048


def loss(weights: jax.Array, rows: jax.Array, labels: jax.Array) -> jax.Array:
    """A network with 16 inputs and 8 hidden units."""
    return jnp.mean((jnp.tanh(rows @ weights[:128].reshape(16, 8)) @ weights[128:] - labels) ** 2)


def main() -> None:
    os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", TPU_SKIP_MDS_QUERY="1")
    [gpu] = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    rows = np.random.default_rng(0).normal(size=(20_000, 16)).astype(np.float32)
    problem = jaxde.Problem(loss, np.full(136, -3.0), 3, args=(rows, rows[:, 0]))
    opt = jaxde.Optimizer(jaxde.jade(), problem, 100_000)
    size, _ = batch.division(RUNS, batch.runs_that_fit(opt, H100_MEMORY, gpu), [gpu])
    for runs in (RUNS, size):
        keys = np.zeros((runs, 2), np.uint32)
        there = jax.sharding.NamedSharding(jax.sharding.Mesh([gpu], "devices"), jax.sharding.PartitionSpec("devices"))
        whole = jax.jit(batch.sharded(jaxde.optimizer.routes.whole_run, [gpu]), in_shardings=(None, there))
        program = whole.lower(batch.unplaced(opt), keys).compile()
        print(f"{runs:,} runs need {batch.capacity.bytes_of(program) / 2**30:.0f} GiB of {H100_MEMORY / 2**30:.0f}.")


if __name__ == "__main__":
    main()
