"""`jax.jit` with a bounded memory, and 64-bit precision without the global switch."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxde._base.checks import is_traced

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")

KEPT_PROGRAMS = 32


def bounded_jit(function: Function) -> Function:
    """`jax.jit`, keeping programs for only the last `KEPT_PROGRAMS` structures of the first argument.

    JAX would keep thousands, at megabytes each. It lets go of a function's programs when the function goes.
    A call with `only_lower=True` does the part of compiling that is Python's.
    """

    @functools.lru_cache(KEPT_PROGRAMS)
    def jitted(structure: PyTreeDef, *shapes: tuple[int, ...]) -> Callable:
        @functools.wraps(function)
        def flat(leaves: list, *arguments: Any) -> Any:
            return function(structure.unflatten(leaves), *arguments)

        return jax.jit(flat)

    @functools.wraps(function)
    def call(first: Any, *arguments: Any, only_lower: bool = False) -> Any:
        leaves, structure = jax.tree.flatten(first)
        program: Any = jitted(structure, *(getattr(leaf, "shape", ()) for leaf in leaves))
        return (program.lower if only_lower else program)(leaves, *arguments)

    return call  # type: ignore[return-value]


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
