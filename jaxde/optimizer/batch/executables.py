"""Compiling ahead of a call, once for all threads."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Device

from jaxde._base import checks
from jaxde._base.compiling import ONE_CORE_OPTIONS, KeptPrograms, Options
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


KEPT = KeptPrograms(32 + 3 * core_count())


def executable(function: Callable, devices: tuple[Device, ...], *arguments: PyTree, options: Options = ()) -> Any:
    """`function(devices, ...)`, compiled once for all arguments that differ only in numbers."""

    def build() -> jax.stages.Compiled:
        with jax.default_device(devices[0]):
            return _compile(jax.jit(functools.partial(function, devices)).lower(*arguments), options)

    leaves, structure = jax.tree.flatten(arguments)
    return KEPT.get((function, devices, options, structure, *map(jax.typeof, leaves), jax.enable_x64.value), build)


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """An XLA that does not know the options for one core goes on without them."""
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError:
        if options != ONE_CORE_OPTIONS:
            raise
        return lowered.compile()
