"""Compile each algorithm's 51 runs for an H100, with no GPU present, and count what a generation launches.

    pip install ".[cuda]"
    python scripts/speed/gpu_kernels.py [NAME ...]

With no names it does all algorithms and writes the table in docs/performance.md. It measures no time.
"""

from __future__ import annotations

import collections
import math
import os
import re
import sys

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxde

from measure import publish

H100 = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {major: 9 minor: 7} runtime_version {major: 12 minor: 8}
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98 device_memory_size: 84929347584
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability {major: 9}
}
"""
LAUNCH_NOTHING = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "opt-barrier"}
CALLED = r"(?:body|to_apply|true_computation|false_computation)=%([\w.\-]+)|branch_computations=\{(.*?)\}"


def launches(module: str) -> collections.Counter[str]:
    """The instructions of the outermost loop's body that launch work, counting every branch once."""
    computations = {
        match[2]: match[3] for match in re.finditer(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", module, re.M | re.S)
    }

    def within(name: str) -> collections.Counter[str]:
        counts: collections.Counter[str] = collections.Counter()
        for line in computations[name].splitlines():
            operation = re.search(r"[\])}] ([a-z][\w\-]*)\(", line)
            if operation is None or operation[1] in LAUNCH_NOTHING:
                continue
            if operation[1] == "while":
                counts["counted loops" if "known_trip_count" in line else "open loops"] += 1
            elif operation[1] in ("call", "conditional"):
                for callee in re.findall(r"[\w.\-]+", " ".join(map("".join, re.findall(CALLED, line)))):
                    counts += within(callee)
            else:
                counts["kernels"] += 1
        return counts

    bodies = re.findall(r"body=%([\w.\-]+)", module[module.index("\nENTRY") :])
    return max(map(within, bodies), key=lambda counts: counts["kernels"])


def main() -> None:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_enable_x64", True)
    [device] = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    keys = jax.ShapeDtypeStruct((51, 2), np.uint32, sharding=NamedSharding(Mesh([device], "gpu"), PartitionSpec()))
    problem, rows = jaxde.Problem(lambda x: (x * x).sum(), np.full(30, -100.0), 100), []
    for name in sys.argv[1:] or jaxde.algorithm_names():
        opt = jaxde.Optimizer(jaxde.algorithm(name), problem, 300_000, padding=math.inf)
        program = jax.jit(jax.vmap(opt.run)).lower(keys).compile()
        counts, use = launches(program.as_text()), program.memory_analysis()
        loops = ", ".join(f"{count} {kind}" for kind, count in counts.items() if kind != "kernels") or "none"
        memory = (use.temp_size_in_bytes + use.output_size_in_bytes) / 2**20
        rows.append([name, str(opt.algorithm.pop_size), str(counts["kernels"]), loops, f"{memory:.1f} MiB"])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    if not sys.argv[1:]:
        publish(
            "gpu",
            ["algorithm", "NP", "kernels", "inner loops", "memory"],
            rows,
            f"Compiled with JAX {jax.__version__}.",
        )


if __name__ == "__main__":
    main()
