"""Check that every algorithm compiles for a TPU v5e, with no TPU present. JAX_ENABLE_X64=1 tries float64.

pip install libtpu
python scripts/speed/tpu_compiles.py [NAME ...]
"""

from __future__ import annotations

import os
import sys

# Without the first, libtpu would ask a cloud metadata server what machine this is.
os.environ.update(
    TPU_SKIP_MDS_QUERY="1", JAX_PLATFORMS="cpu", TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost"
)

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxde


def main() -> int:
    device = topologies.get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices[0]
    keys = jax.ShapeDtypeStruct((8, 2), np.uint32, sharding=NamedSharding(Mesh([device], "tpu"), PartitionSpec()))
    problem, names = (
        jaxde.Problem(lambda x: (x * x).sum(), np.full(8, -5.0), 5),
        sys.argv[1:] or jaxde.algorithm_names(),
    )
    failures = 0
    for name in names:
        try:
            jax.jit(jax.vmap(jaxde.Optimizer(jaxde.algorithm(name, pop_size=32), problem, 3200).run)).lower(
                keys
            ).compile()
        except Exception as error:
            failures += 1
            print(f"{name}: {error}", flush=True)
    count = f"{len(names) - failures} of {len(names)}"
    print(f"{count} algorithms compile for a TPU in {problem.dtype} with JAX {jax.__version__}.")
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main())
