"""Many runs at once, in the way that suits the hardware."""

from jaxde._base.compiling import Options
from jaxde._base.machine import core_count
from jaxde.optimizer.batch.capacity import (
    bytes_per_run,
    division,
    is_lone_cpu,
    is_out_of_memory,
    memory_of,
    runs_that_fit,
    sharing_cores,
)
from jaxde.optimizer.batch.executables import CUDA_GRAPHS, compile_options, executable
from jaxde.optimizer.batch.many import run_many
from jaxde.optimizer.batch.programs import RUNS, compiled, sharded, unplaced

__all__ = [
    "CUDA_GRAPHS",
    "RUNS",
    "Options",
    "bytes_per_run",
    "compile_options",
    "compiled",
    "core_count",
    "division",
    "executable",
    "is_lone_cpu",
    "is_out_of_memory",
    "memory_of",
    "run_many",
    "runs_that_fit",
    "sharded",
    "sharing_cores",
    "unplaced",
]
