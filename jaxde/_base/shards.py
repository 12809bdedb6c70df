"""A search for each shard, inside the user's `jax.shard_map`.

JAX marks there which arrays vary from shard to shard, and requires a loop to keep those marks as they are. A search
starts from constants and mixes them with the shard's values, in loops that users' own solvers have too.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxde._base.types import PyTree

Value = TypeVar("Value")


def call_per_shard(function: Callable[..., Value], *arguments: Any) -> Value:
    """Call a function that JAX traces. If the marks stop that, trace it without them, and mark all that it returns."""
    try:
        return function(*arguments)
    except (TypeError, ValueError):
        if not (axes := varying_axes(arguments)):
            raise
    with without_marks():
        found = function(*jax.tree.map(_unmarked, arguments))
    return jax.tree.map(lambda leaf: _marked(leaf, tuple(axes - varying_axes(leaf))), found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _marked(leaf: Any, axes: tuple) -> Any:
    return lax.pcast(leaf, axes, to="varying")


@_marked.defjvp
def _no_derivative(axes: tuple, primals: tuple, tangents: tuple) -> NoReturn:
    """JAX would add up the derivatives of all shards."""
    raise TypeError("to differentiate a search inside shard_map, give shard_map check_vma=False")


def trace_per_shard(function: Callable, *arguments: Any) -> tuple[Any, PyTree, bool]:
    """Return a jaxpr, its results' shapes, and whether those vary. If so it has no marks, and nor must its derivative.

    With them, the gradient at a point that all shards share would be the sum of their gradients.
    """

    def trace(arguments: tuple) -> tuple[Any, PyTree]:
        # A new function each time, or JAX would answer from its cache.
        return jax.make_jaxpr(lambda *leaves: function(*leaves), return_shape=True)(*arguments)

    try:
        closed, shapes = trace(arguments)
        if not (jax.sharding.get_abstract_mesh().manual_axes and any(map(_marks, closed.out_avals))):
            return closed, shapes, False
    except (TypeError, ValueError):
        if not varying_axes(arguments):
            raise
    with without_marks():
        return *trace(jax.tree.map(_unmarked, arguments)), True


def without_marks() -> contextlib.AbstractContextManager:
    try:
        from jax._src.config import _check_vma
    except ImportError:  # it is private, and may go
        raise TypeError("with this version of JAX, a search inside shard_map needs check_vma=False") from None
    return _check_vma(False)


def varying_axes(tree: PyTree) -> frozenset:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(_marks(jax.typeof(tracer)) for tracer in tracers))


def _marks(kind: Any) -> frozenset:
    return frozenset(getattr(getattr(kind, "manual_axis_type", None), "varying", ()))


def _unmarked(leaf: Any) -> Any:
    return lax.select(jnp.ones(leaf.shape, bool), leaf, leaf) if varying_axes(leaf) else leaf
