"""How many runs fit in memory, and how they are divided among cores and devices."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Sequence

import jax
from jax import Device

from jaxde._base.compiling import in_precision
from jaxde._base.machine import core_count, memory_limit
from jaxde._base.types import PyTree
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import Optimizer, starting
from jaxde.optimizer.compiled import Transition, without_functions
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.tracing import with_revision

# Measured peaks are below four times the state and its candidates: see docs/performance.md.
_WORKING_COPIES = 4
_MIN_DEVICE_MEMORY = 2**32  # assumed of a device that does not tell


def memory_of(devices: Sequence[Device]) -> int:
    """The bytes that batches on these devices may fill."""
    if devices[0].platform == "cpu":
        return memory_limit() // 2
    limits = ((device.memory_stats() or {}).get("bytes_limit") or _MIN_DEVICE_MEMORY for device in devices)
    return sum(limits) * 3 // 4


def bytes_per_run(opt: Optimizer) -> int:
    """An estimate from shapes alone. It cannot know the objective's own temporaries."""
    engine = with_revision(without_functions(opt.engine))
    with in_precision(opt.problem.dtype):
        arrays = jax.tree.leaves(jax.eval_shape(lambda: _state_and_candidates(engine)))
    return _WORKING_COPIES * sum(array.size * array.dtype.itemsize for array in arrays)


@Transition
def _state_and_candidates(engine: Engine) -> PyTree:
    state = starting.blank(engine, starting.first_points(engine, ANY_KEY), ANY_KEY)
    return state, [each.propose(state, ANY_KEY) for each in engine.for_each_solver()]


def runs_that_fit(opt: Optimizer, memory: int) -> int:
    needed = bytes_per_run(opt)
    if needed > memory:
        size = max(each.spec.pop_size for each in opt.engine.for_each_solver())
        raise ValueError(
            f"one run with pop_size={size} in {opt.problem.dim} dimensions needs about "
            f"{needed / 2**30:.3g} GiB, and {memory / 2**30:.3g} GiB may be used; lower pop_size"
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
