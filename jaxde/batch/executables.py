"""Compiling ahead of a call, once for all threads."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Device

from jaxde._base import checks
from jaxde._base.compiling import ONE_CORE_OPTIONS, Options
from jaxde._base.machine import core_count
from jaxde._base.types import PyTree

CUDA_GRAPHS: Options = (("xla_gpu_enable_command_buffer", "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"),)


def compile_options(devices: Sequence[Device], cuda_graphs: bool) -> Options:
    """No tuning options unless asked: they choose paths through XLA that few programs take, and one of them
    (xla_cpu_prefer_vector_width=512 on JAX 0.10) gives wrong values of arctan."""
    checks.flags(cuda_graphs=cuda_graphs)
    if cuda_graphs and devices[0].platform not in ("gpu", "cuda"):
        raise ValueError(f"CUDA graphs need an NVIDIA GPU, and JAX is using a {devices[0].platform}; leave them out")
    return CUDA_GRAPHS if cuda_graphs else ()


class _Program:
    """Compiled on first use, by whichever thread comes first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Any = None


# Bounded, because every executable holds memory maps, of which a process has only so many.
@functools.lru_cache(maxsize=32 + 3 * core_count())
def _program(*signature: Any) -> _Program:
    return _Program()


_lookup = threading.Lock()


def executable(function: Callable, devices: tuple[Device, ...], *arguments: PyTree, options: Options = ()) -> Any:
    """`function(devices, ...)`, compiled once for all arguments that differ only in numbers."""
    leaves, structure = jax.tree.flatten(arguments)
    with _lookup:
        program = _program(function, devices, options, structure, *map(jax.typeof, leaves), jax.enable_x64.value)
    with program.lock, jax.default_device(devices[0]):
        if program.executable is None:
            lowered = jax.jit(functools.partial(function, devices)).lower(*arguments)
            program.executable = _compile(lowered, options)
    return program.executable


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """An XLA that does not know the options for one core goes on without them."""
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError:
        if options != ONE_CORE_OPTIONS:
            raise
        return lowered.compile()
