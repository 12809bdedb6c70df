"""`run_many`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Device

from jaxde._base import checks
from jaxde._base.types import AnyArray
from jaxde.optimizer import Optimizer
from jaxde.optimizer.batch.capacity import division, is_lone_cpu, memory_of, runs_that_fit, sharing_cores
from jaxde.optimizer.batch.executables import compile_options
from jaxde.optimizer.batch.programs import compiled, in_turn
from jaxde.results.result import Result

_COORDINATES_PER_CALL = 30_000_000  # about a tenth of a second, so that Ctrl-C is heard
_RUNS_PER_CALL = 64
_CALLS_PER_CORE = 4  # so that the cores end together, even if the runs differ in length


def run_many(
    opt: Optimizer,
    keys: AnyArray,
    *,
    devices: Sequence[Device] | None = None,
    memory: int | None = None,
    cuda_graphs: bool = False,
) -> Result:
    """The runs of `jax.vmap(opt.run)(keys)`, as NumPy arrays, using every core or every device.

    Runs are sharded over `devices` (by default all local ones), however many there are, and split into
    several batches if they would need more than `memory` bytes. Call it outside `jit`. With `cuda_graphs`,
    a whole run becomes one CUDA graph; that needs CUDA 12.3, and has been compiled but never run.

    Examples:
        >>> opt = jaxde.Optimizer(jaxde.jde(pop_size=20), jaxde.Problem(lambda x: x @ x, [-5, -5], 5), budget=1000)
        >>> jaxde.run_many(opt, jax.random.split(jax.random.key(0), 25)).x.shape
        (25, 2)
    """
    if checks.is_traced((opt, keys)):
        raise TypeError("run_many cannot be traced; inside jit use jax.vmap(opt.run)(keys)")
    typed = isinstance(keys, jax.Array) and jax.dtypes.issubdtype(keys.dtype, jax.dtypes.prng_key)
    words = np.asarray(jax.random.key_data(keys) if typed else keys)
    if words.dtype != np.uint32 or words.shape[1:] != (2,) or not len(words):
        raise ValueError(f"keys has data of shape {words.shape}; pass default keys, from jax.random.split(key, runs)")
    devices = jax.local_devices() if devices is None else devices
    fitting = runs_that_fit(opt, memory_of(devices) if memory is None else checks.whole_number("memory", memory))
    size, threads = division(len(words), fitting, devices)
    x64 = jax.enable_x64.value or (opt.is_traceable and opt.problem.dtype == np.float64)
    options = compile_options(devices, cuda_graphs)

    def run_part(part: np.ndarray) -> Result:
        with jax.enable_x64(x64):  # the caller's setting may be local to their thread
            return run(part)

    with jax.enable_x64(x64), jax.set_mesh(None):
        if opt.is_traceable and is_lone_cpu(devices):
            most = max(1, min(_COORDINATES_PER_CALL // (opt.budget * opt.problem.dim), _RUNS_PER_CALL))
            run = in_turn(opt, most, devices[0], on_one_core=1 < threads <= len(words))
            size = min(most, math.ceil(len(words) / (_CALLS_PER_CORE * threads)))
        else:
            run = compiled(opt, size, devices, options)
    threads = threads if opt.is_traceable else 1
    parts = np.array_split(words, min(len(words), threads * math.ceil(len(words) / (size * threads))))
    with sharing_cores(threads), ThreadPoolExecutor(threads) as pool:
        result = jax.tree.map(lambda *fields: np.concatenate(fields), *pool.map(run_part, parts))
    return result.replace(x=opt.problem.layout.solution(result.x))
