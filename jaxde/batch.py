"""Many runs at once, in the way that suits the hardware."""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxde import _checks
from jaxde.optimizer import Optimizer
from jaxde.state import Result

# Measured peaks are below four times the state and its candidates: see docs/performance.md.
_WORKING_COPIES = 4
# Wide vectors where the processor has them, and one thread per program, since the runs are the parallelism.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_of(devices: Sequence[Any]) -> int:
    """The bytes that batches on these devices may fill."""
    if devices[0].platform != "cpu":
        return sum(device.memory_stats()["bytes_limit"] for device in devices) * 3 // 4
    import psutil

    return psutil.virtual_memory().total // 2


def bytes_per_run(opt: Optimizer) -> int:
    """An estimate from shapes alone. It cannot know the objective's own temporaries."""
    engine = opt.engine.replace(problem=opt.problem._without_functions())

    def asked(key: Array) -> Any:
        state = engine.blank(key)
        return state, engine.propose(state, key)

    arrays = jax.tree.leaves(jax.eval_shape(asked, np.zeros(2, np.uint32)))
    return _WORKING_COPIES * sum(array.size * array.dtype.itemsize for array in arrays)


def runs_that_fit(opt: Optimizer, memory: int) -> int:
    needed = bytes_per_run(opt)
    if needed > memory:
        raise ValueError(
            f"one run with pop_size={opt.algorithm.pop_size} in {opt.problem.dim} dimensions needs about "
            f"{needed / 2**30:.3g} GiB, and {memory / 2**30:.3g} GiB may be used; lower pop_size"
        )
    return memory // needed


def is_lone_cpu(devices: Sequence[Any]) -> bool:
    return len(devices) == 1 and devices[0].platform == "cpu"


def division(runs: int, fitting: int, devices: Sequence[Any]) -> tuple[int, int]:
    """The runs in one program, and the programs to run at a time.

    A CPU does best with a single run per core: it stays in the cache, skips the branches that it does not
    take, and stops when it is done. Other devices get equal batches that are as large as memory allows.
    """
    if is_lone_cpu(devices):
        return 1, min(core_count(), fitting)
    per_device = math.ceil(runs / len(devices))
    batches = math.ceil(per_device / max(1, fitting // len(devices)))
    return math.ceil(per_device / batches) * len(devices), 1


class _Program:
    """Compiled on first use, by whichever thread comes first."""

    def __init__(self, size: int, devices: tuple[Any, ...]):
        self._size, self._devices, self._lock = size, devices, threading.Lock()
        self._executable: Callable | None = None

    def compile(self, opt: Optimizer, keys: Any) -> Callable:
        def run(opt: Optimizer, keys: Array) -> Result:
            if self._size == 1:
                return jax.tree.map(lambda field: field[None], opt.run(keys[0]))
            mesh, runs = Mesh(np.array(self._devices), ("runs",)), PartitionSpec("runs")
            batched = jax.vmap(Optimizer.run, in_axes=(None, 0))
            return jax.shard_map(batched, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False)(
                opt, keys
            )

        with self._lock, jax.default_device(self._devices[0]):
            if self._executable is None:
                options = _CPU_OPTIONS if self._devices[0].platform == "cpu" else None
                self._executable = jax.jit(run).lower(opt, keys).compile(options)
        return self._executable


# Bounded, because every executable holds memory maps, of which a process has only so many.
@functools.lru_cache(maxsize=8 + 2 * core_count())
def _program(signature: Any, size: int, devices: tuple[Any, ...]) -> _Program:
    return _Program(size, devices)


_lookup = threading.Lock()


def compiled(opt: Optimizer, size: int, devices: Sequence[Any]) -> Callable[[np.ndarray], Result]:
    """A function from the words of up to `size` keys to their results, on the host.

    Optimizers that differ only in numbers share one compilation.
    """
    if opt.problem.host:
        return lambda keys: jax.tree.map(lambda *fields: np.stack(fields), *map(opt.run, keys))
    leaves, structure = jax.tree.flatten(opt)
    with _lookup:
        program = _program((structure, *map(jax.typeof, leaves), jax.config.jax_enable_x64), size, tuple(devices))
    executable = program.compile(opt, np.zeros((size, 2), np.uint32))

    def run(keys: np.ndarray) -> Result:
        results = executable(opt, np.resize(keys, (size, 2)))
        return jax.tree.map(lambda field: np.asarray(field)[: len(keys)], results)

    return run


def run_many(opt: Optimizer, keys: Array, *, devices: Sequence[Any] | None = None, memory: int | None = None) -> Result:
    """The runs of `jax.vmap(opt.run)(keys)`, as NumPy arrays, using every core or every device.

    Runs are sharded over `devices` (by default all local ones), however many there are, and split into
    several batches if they would need more than `memory` bytes. Call it outside `jit`.
    """
    if _checks.is_traced((opt, keys)):
        raise TypeError("run_many cannot be traced; inside jit use jax.vmap(opt.run)(keys)")
    typed = isinstance(keys, jax.Array) and jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(keys) if typed else keys)
    if words.dtype != np.uint32 or words.shape[1:] != (2,) or not len(words):
        raise ValueError(f"keys has data of shape {words.shape}; pass default keys, from jax.random.split(key, runs)")
    devices = jax.local_devices() if devices is None else devices
    fitting = runs_that_fit(opt, memory_of(devices) if memory is None else _checks.whole_number("memory", memory))
    size, threads = division(len(words), fitting, devices)
    run, x64 = compiled(opt, size, devices), jax.config.jax_enable_x64

    def run_from(start: int) -> Result:
        with jax.enable_x64(x64):  # the caller's setting may be local to their thread
            return run(words[start : start + size])

    with ThreadPoolExecutor(1 if opt.problem.host else threads) as pool:
        return jax.tree.map(lambda *fields: np.concatenate(fields), *pool.map(run_from, range(0, len(words), size)))
