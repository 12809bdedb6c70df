"""How many runs fit in memory, and how they are divided among cores and devices."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Sequence

import jax
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde._base.compiling import in_precision
from jaxde._base.machine import core_count, memory_limit
from jaxde._base.programs import compiled
from jaxde._base.types import PyTree
from jaxde.chains import starting
from jaxde.chains.phases import own_of, window_of
from jaxde.chains.setup import Setup
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.optimizer import Optimizer
from jaxde.optimizer.tracing import trace_functions, with_revision
from jaxde.problem.evaluator import Evaluator
from jaxde.problem.scores import Scores

# Measured peaks are below four times the state and its candidates: see docs/performance.md.
_WORKING_COPIES = 4
_FEW_BYTES = 2**20
_MIN_DEVICE_MEMORY = 2**32  # assumed of a device that does not tell


def memory_of(devices: Sequence[Device]) -> int:
    """The bytes that batches on these devices may fill."""
    if devices[0].platform == "cpu":
        return memory_limit() // 2
    limits = ((device.memory_stats() or {}).get("bytes_limit") or _MIN_DEVICE_MEMORY for device in devices)
    return sum(limits) * 3 // 4


def bytes_per_run(opt: Optimizer, device: Device | None = None) -> int:
    """An estimate from the shapes of a run's arrays. Given a device, it includes the objective's own temporaries."""
    state, proposals = _state_and_candidates.shapes(with_revision(opt.setup.outline().replace(stop=None)))
    own = _WORKING_COPIES * sum(array.size * array.dtype.itemsize for array in jax.tree.leaves((state, proposals)))
    if device is None or not opt.is_traceable:
        return own
    points = max((proposal.points for proposal in proposals), key=len)
    return own + _temporaries(trace_functions(opt.setup), len(points), device)


def _temporaries(setup: Setup, rows: int, device: Device) -> int:
    """Return the bytes that the objective needs for a generation. The compiler is asked only if they may be many."""
    problem = setup.problem
    most = rows * problem.evaluator.work_per_row * problem.dtype.itemsize
    if most <= _FEW_BYTES:
        return int(most)

    def scores(evaluator: Evaluator, points: Array) -> Scores:
        return jax.vmap(lambda own: evaluator.scores(own, ANY_KEY))(points)

    # One run alone has no batch, and may get another program.
    there = NamedSharding(Mesh([device], "device"), PartitionSpec())
    points = jax.ShapeDtypeStruct((2, rows, problem.dim), problem.dtype, sharding=there)
    with in_precision(problem.dtype):
        return bytes_of(jax.jit(scores).lower(jax.device_get(problem.evaluator), points).compile()) // 2


def bytes_of(program: jax.stages.Compiled) -> int:
    """Return what a program allocates on each of its devices, by the compiler's own account, or 0 if it gives none."""
    use = program.memory_analysis()
    return 0 if use is None else use.temp_size_in_bytes + use.output_size_in_bytes


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)


@compiled
def _state_and_candidates(setup: Setup) -> PyTree:
    state = starting.blank(setup, starting.first_points(setup, ANY_KEY), ANY_KEY)
    window = window_of(setup, state)
    engines = [search.engine for search in setup.searches()]
    return state, [engine.propose(state.record, own_of(state, j), window, ANY_KEY) for j, engine in enumerate(engines)]


def runs_that_fit(opt: Optimizer, memory: int, device: Device | None = None) -> int:
    needed = bytes_per_run(opt, device)
    if needed > memory:
        size = max(solver.spec(opt.problem.dim).pop_size for solver in opt.setup.solvers)
        raise ValueError(
            f"one run with pop_size={size} in {opt.problem.dim} dimensions needs about "
            f"{needed / 2**30:.3g} GiB, and {memory / 2**30:.3g} GiB may be used; "
            "lower pop_size, or give the problem a chunk_size"
        )
    return memory // needed


def is_lone_cpu(devices: Sequence[Device]) -> bool:
    return len(devices) == 1 and devices[0].platform == "cpu"


def division(runs: int, fitting: int, devices: Sequence[Device]) -> tuple[int, int]:
    """The runs in one program, and the programs to run at a time.

    A CPU does best with a single run per core: it stays in the cache, skips the branches that it does not
    take, and stops when it is done. Other devices get equal batches that are as large as memory allows.
    """
    if is_lone_cpu(devices):
        return 1, min(core_count(), fitting)
    per_device = math.ceil(runs / len(devices))
    batches = math.ceil(per_device / max(1, fitting // len(devices)))
    return math.ceil(per_device / batches) * len(devices), 1


def sharing_cores(threads: int) -> contextlib.AbstractContextManager:
    """Keeps BLAS to one thread while several runs go on; its waiting threads would spin on their cores."""
    if threads == 1:
        return contextlib.nullcontext()
    from threadpoolctl import threadpool_limits

    importlib.import_module("scipy.linalg")  # JAX's eigensolver is SciPy's, and only loaded libraries get the limit
    return threadpool_limits(1, user_api="blas")
