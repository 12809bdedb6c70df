"""`jax.jit` with a bounded memory and a quick mode, and 64-bit precision without the global switch."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import xla_metadata
from jax.extend.core import get_opaque_trace_state

from jaxde._base.checks import is_traced
from jaxde._base.surroundings import is_on_cpu

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")
Value = TypeVar("Value")

Options = tuple[tuple[str, Any], ...]

KEPT_PROGRAMS = 32
QUICK_OPTIONS: Options = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
"""Ways to compile sooner a run that is too short to repay XLA's optimiser. The first that XLA knows is taken.

Either can change the last bit of a result.
"""
ONE_CORE_OPTIONS: Options = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
"""These keep a program on one core. Where every core has a run of its own, sharing out the work only costs time."""
ONE_KERNEL_OPTIONS: Options = (("xla_backend_optimization_level", 1),)
"""For `one_kernel`, in which a higher level only takes longer to compile."""

with jax.ensure_compile_time_eval():
    _NO_TRACE = get_opaque_trace_state()


def is_outside_jit() -> bool:
    """Whether JAX would compute now, and is not tracing for `jit`, `vmap`, `grad` or a loop."""
    return get_opaque_trace_state() == _NO_TRACE


def array_library() -> Any:
    """Return jax.numpy while JAX traces, and otherwise NumPy, in which a run's bookkeeping compiles nothing."""
    return np if is_outside_jit() else jnp


class KeptPrograms:
    """The programs that were last used, by their signatures. Each is built once, by whichever thread comes first.

    JAX would keep thousands, at megabytes and many memory maps each. It lets go of a program when its function goes.
    """

    def __init__(self, size: int):
        self.places: Any = functools.lru_cache(size)(lambda signature: (threading.Lock(), []))
        self._lookup = threading.Lock()

    def get(self, signature: Hashable, build: Callable[[], Value]) -> Value:
        with self._lookup:
            lock, place = self.places(signature)
        with lock:
            if not place:
                place.append(build())
        return place[0]


class BoundedJit:
    """`jax.jit`, keeping programs for only the last `KEPT_PROGRAMS` structures of the first argument."""

    def __init__(self, function: Callable):
        functools.update_wrapper(self, function)
        self._function = function
        self._kept = KeptPrograms(KEPT_PROGRAMS)

    def _jit(self, structure: Any, options: Options) -> Callable:
        @functools.wraps(self._function)
        def flat(leaves: list, *arguments: Any) -> Any:
            return self._function(structure.unflatten(leaves), *arguments)

        return jax.jit(flat, compiler_options=dict(options) or None)

    def __call__(self, first: Any, *arguments: Any) -> Any:
        return self.bind(first)(*arguments)

    def bind(self, first: Any, options: Options = ()) -> Any:
        """Fix the first argument, which saves looking through it at every call."""
        leaves, structure = jax.tree.flatten(first)
        # Only an outermost program can have options of its own.
        options = options if is_outside_jit() else ()
        signature = structure, options, *(getattr(leaf, "shape", ()) for leaf in leaves)
        program = self._kept.get(signature, functools.partial(self._jit, structure, options))
        return functools.partial(program, leaves)


def bounded_jit(function: Function) -> Function:
    return BoundedJit(function)  # type: ignore[return-value]


def quick_options() -> Options:
    """Return the first of `QUICK_OPTIONS` that XLA knows. On an accelerator, where they are untested, there is none."""
    return next(((option,) for option in QUICK_OPTIONS if _are_known(option)), ()) if is_on_cpu() else ()


def has_one_kernel() -> bool:
    """Say whether `one_kernel` is on offer. Before JAX 0.12, XLA raises an error for code that it cannot join."""
    is_new = jax.__version_info__ >= (0, 12) and hasattr(xla_metadata, "xla_metadata_call")
    return is_new and is_on_cpu() and _are_known(*ONE_KERNEL_OPTIONS)


def one_kernel(function: Function) -> Function:
    """Ask XLA to make one piece of machine code of a function, as it does by itself of a small loop.

    It otherwise starts each of a generation's 200 small kernels on its own, which takes four times as long as they do.
    A function that sorts or calls a library is compiled as usual.
    """
    join = xla_metadata.xla_metadata_call  # type: ignore[attr-defined,unused-ignore]
    return join(function, xla_cpu_small_call="true", inlineable="false")  # type: ignore[no-any-return,unused-ignore]


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """Say whether this version of XLA has these compile options."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except Exception:
        return False
    return True


def is_beyond_jax(dtype: np.dtype) -> bool:
    """Whether JAX, as the caller has set it, would round numbers of this type."""
    return dtype == np.float64 and not jax.enable_x64.value


def in_precision(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """A block in which JAX can compute in this type. Other threads are not affected."""
    return jax.enable_x64(True) if is_beyond_jax(dtype) else contextlib.nullcontext()


def for_caller(tree: Tree, dtype: np.dtype) -> Tree:
    """Results for the caller: as NumPy arrays if their JAX would round them at the first operation."""
    if not is_beyond_jax(dtype) or is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _holds_numbers(leaf) else leaf, tree)


def _holds_numbers(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
