"""Compile batches of runs for an H100, with no GPU present, and count what they would launch. It measures no time.

    pip install ".[cuda]"
    python scripts/speed/gpu_launches.py [NAME ...]

With no names it writes the table in docs/performance.md. The loops' trip counts come from running the same batch on
the CPU, and the kernels from XLA's compiled program.
"""

from __future__ import annotations

import collections
import functools
import itertools
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxde
from jaxde.optimizer import batch, routes
from jaxde.study import Study
from jaxde.study.running import side_by_side
from jaxde.study.running.compute import runs_that_fit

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
H100_MEMORY = 60 * 2**30
NAMES = ("DE/rand/1/bin", "jDE", "JADE", "L-SHADE", "jSO", "L-SRTDE", "RDEx", "Relay")
LAUNCH_NOTHING = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "opt-barrier"}
Program = Callable[[tuple], Callable]
"""From devices to a function to compile for them."""


def lowered(program: Program, device: Any, arguments: Any, trips: collections.Counter | None = None) -> Any:
    """With every open loop named by its number, and counting its `trips` if asked."""
    numbers, while_loop = itertools.count(), jax.lax.while_loop

    def numbered(condition: Callable, body: Callable, start: Any) -> Any:
        number = next(numbers)

        def counting(carry: Any) -> Any:
            jax.debug.callback(lambda: trips.update([number]))
            return body(carry)

        with jax.named_scope(f"loop_{number}_"):
            return while_loop(condition, body if trips is None else counting, start)

    everywhere = NamedSharding(Mesh([device], "devices"), PartitionSpec())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype, sharding=everywhere), arguments
    )

    # The CPU must count the trips of the loops that a GPU takes.
    def as_on_a_gpu(*operands: Any, default: Callable, **branches: Callable) -> Any:
        return branches.get("cuda", default)(*operands)

    with mock.patch.multiple(jax.lax, while_loop=numbered, platform_dependent=as_on_a_gpu):
        return jax.jit(program((device,))).lower(*shapes)


def executions(module: str, trips: collections.Counter) -> Iterator[tuple[str, int]]:
    """Each instruction that launches work, and "wait" for each answer that the host needs, with how often."""
    found = re.findall(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", module, re.M | re.S)
    computations = {"ENTRY" if is_entry else name: lines for is_entry, name, lines in found}

    def within(computation: str, times: int) -> Iterator[tuple[str, int]]:
        for line in computations[computation].splitlines():
            step = re.search(r"%([\w.\-]+) = .*?[\])}] ([a-z][\w\-]*)\(", line)
            if step is None or step[2] in LAUNCH_NOTHING:
                continue
            if step[2] == "while":
                condition, body = (re.search(rf"{part}=%([\w.\-]+)", line)[1] for part in ("condition", "body"))
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                    yield from within(body, times * int(known[1]))
                else:
                    total = trips[int(re.findall(r"loop_(\d+)_", line)[-1])]
                    yield from [("wait", total + times), *within(condition, total + times), *within(body, total)]
            elif step[2] in ("call", "conditional"):  # every branch is counted
                yield "wait", times * (step[2] == "conditional")
                for callee in re.findall(r"%([\w.\-]+)", line.partition("), ")[2]):
                    yield from within(callee, times) if callee in computations else ()
            else:
                yield step[1], times

    return within("ENTRY", 1)


def counted(title: str, program: Program, arguments: Any, gpu: Any) -> list[str]:
    trips: collections.Counter = collections.Counter()
    jax.block_until_ready(lowered(program, jax.devices("cpu")[0], arguments, trips).compile()(*arguments))
    jax.effects_barrier()
    on_gpu = lowered(program, gpu, arguments)
    with tempfile.TemporaryDirectory() as folder:
        compiled = on_gpu.compile({"xla_dump_to": folder})
        thunks = min(Path(folder).glob("*thunk_sequence*.txt")).read_text()
    kernels = collections.defaultdict(list)  # the threads of each kernel of an instruction; a sort has several
    for name, blocks, each in re.findall(
        r"annotation=([\w.\-]+).*?blocks: \{(.*?)\}, threads/block: \{(.*?)\}", thunks
    ):
        kernels[name].append(math.prod(map(int, f"{blocks},{each}".split(","))))
    steps = list(executions(compiled.as_text(), trips))
    sized = [(threads, times) for name, times in steps for threads in kernels.get(name, ())]
    others = sum(times for name, times in steps if name != "wait" and name not in kernels)  # copies and libraries
    waits = sum(times for name, times in steps if name == "wait")
    use = compiled.memory_analysis()
    row = [
        title,
        f"{sum(times for _, times in sized) + others:,}",
        f"{waits:,}",
        f"{np.median(np.repeat(*zip(*sized, strict=True))):,.0f}",
        f"{(use.temp_size_in_bytes + use.output_size_in_bytes) / 2**20:,.0f} MiB",
    ]
    print(*row, sep=" | ", file=sys.stderr)
    return row


def one_cell(name: str, gpu: Any) -> list[str]:
    setup = jaxde.Optimizer(jaxde.algorithm(name), jaxde.benchmarks.get("cec2017", 5, 30), 300_000).traced().setup
    keys = jax.random.key_data(jax.random.split(jax.random.key(0), 51))
    return counted(name, lambda devices: jax.vmap(lambda key: routes.whole_run(setup, key)), (keys,), gpu)


def ten_cells(name: str, gpu: Any) -> list[str]:
    cells = Study([name], "cec2013", functions="11-20", dim=30, runs=51).cells()
    lanes = [side_by_side.Lane(cell, key) for cell in cells for key in list(cell.keys())]
    arguments = side_by_side.Batch(lanes, (gpu,), ()).arguments()
    title = f"a study of {name} on CEC2013 F11-F20, side by side"
    return counted(title, lambda devices: functools.partial(side_by_side.runs, devices), arguments, gpu)


def main() -> None:
    # If libtpu is installed too, JAX loads it, and it would ask a cloud metadata server what machine this is.
    os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", TPU_SKIP_MDS_QUERY="1")
    jax.config.update("jax_enable_x64", True)
    [gpu] = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    rows = [one_cell(name, gpu) for name in sys.argv[1:] or NAMES]
    if not sys.argv[1:]:
        cells = Study.from_paper("wang2016-table3").cells()
        programs = len(side_by_side.side_by_side(cells, runs_that_fit(cells, H100_MEMORY), [gpu]))
        keys = np.zeros((51, 2), np.uint32)
        opt = jaxde.Optimizer(jaxde.rdex(), jaxde.benchmarks.get("cec2017", 5, 30), 60_000)
        lowered(lambda devices: jax.vmap(opt.run), gpu, (keys,)).compile(dict(batch.CUDA_GRAPHS))
        note = f"Compiled with JAX {jax.__version__}. "
        note += f"The {len(cells)} cells of Wang et al.'s Table 3 are {programs} programs."
        header = ["51 runs of", "launches", "waits", "threads in the median kernel", "memory"]
        publish("gpu", header, [*rows, ten_cells("JADE", gpu)], note)


if __name__ == "__main__":
    main()
