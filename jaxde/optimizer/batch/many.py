"""`run_many`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Device

from jaxde._base import checks
from jaxde._base.compiling import Options, in_precision
from jaxde._base.surroundings import for_another_thread
from jaxde._base.types import AnyArray
from jaxde.optimizer import Optimizer
from jaxde.optimizer.batch.capacity import (
    bytes_of,
    division,
    is_lone_cpu,
    is_out_of_memory,
    memory_of,
    runs_that_fit,
    sharing_cores,
)
from jaxde.optimizer.batch.executables import compile_options
from jaxde.optimizer.batch.programs import batch_program, compiled, in_turn, unplaced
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
    if opt.problem.evaluator.devices:
        raise ValueError("run_many spreads whole runs; give devices= to it, and not to the Optimizer")
    devices = jax.local_devices() if devices is None else devices
    memory = memory_of(devices) if memory is None else checks.whole_number("memory", memory)
    options = compile_options(devices, cuda_graphs)
    with in_precision(opt.problem.dtype) if opt.is_traceable else contextlib.nullcontext(), jax.set_mesh(None):
        opt = opt.traced() if opt.is_traceable else opt
        fitting = runs_that_fit(opt, memory, None if is_lone_cpu(devices) else devices[0])
        if opt.is_traceable and not is_lone_cpu(devices):
            parts = list(_in_batches(opt, words, fitting, memory, devices, options))
        else:
            parts = _by_core(opt, words, fitting, devices, options)
    result = jax.tree.map(lambda *fields: np.concatenate(fields), *parts)
    return result.replace(x=opt.problem.layout.solution(result.x))


def _in_batches(
    opt: Optimizer, words: np.ndarray, fitting: int, memory: int, devices: Sequence[Device], options: Options
) -> Iterator[Result]:
    """Make the runs in batches, which get smaller if the compiler or the device says that they do not fit."""
    while len(words):
        size, _ = division(len(words), fitting, devices)
        is_least = size <= len(devices)
        try:
            program = batch_program(unplaced(opt), size, devices, options)
            if (needed := bytes_of(program) * len(devices)) > memory and not is_least:
                fitting = min(size * memory // needed, size - len(devices))
                continue
            run = compiled(opt, size, devices, options)
            while len(words):
                yield run(words[:size])
                words = words[size:]
        except Exception as error:
            if is_least or not is_out_of_memory(error):
                raise
            fitting = size // 2


def _by_core(
    opt: Optimizer, words: np.ndarray, fitting: int, devices: Sequence[Device], options: Options
) -> list[Result]:
    """Make the runs one after another on each core. A host objective gets a single one."""
    size, threads = division(len(words), fitting, devices)
    if opt.is_traceable:
        most = max(1, min(_COORDINATES_PER_CALL // (opt.budget * opt.problem.dim), _RUNS_PER_CALL))
        run = in_turn(opt, most, devices[0], on_one_core=1 < threads <= len(words))
        size = min(most, math.ceil(len(words) / (_CALLS_PER_CORE * threads)))
    else:
        run = compiled(opt, size, devices, options)
        threads = 1
    parts = np.array_split(words, min(len(words), threads * math.ceil(len(words) / (size * threads))))
    with sharing_cores(threads), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(for_another_thread(run), parts))
