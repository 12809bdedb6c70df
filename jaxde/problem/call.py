"""A user's function with its extra arguments, as a pytree whose leaves are the numbers in them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import numpy as np

from jaxde._base.opaque import Opaque


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, float | jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    )


@jax.tree_util.register_pytree_node_class
class Call:
    """`call(*leading)` is `function(*leading, *args)`. Arrays and floats in either are leaves.

    They are looked up whenever JAX asks for them, so a dict in `args` is seen as it is then.
    """

    def __init__(self, function: Callable, args: tuple = ()):
        self.function = function
        self.args = args
        # JAX rebuilds a pytree with placeholders for leaves, and those must flatten as the leaves did.
        self._flat: tuple[list, Any] | None = None

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, *self.args)

    def tree_flatten(self) -> tuple[list, Any]:
        if self._flat is not None:
            return self._flat
        leaves, structure = jax.tree.flatten((self.function, self.args))
        others = tuple(None if _is_numeric(leaf) else Opaque(leaf) for leaf in leaves)
        return [leaf for leaf in leaves if _is_numeric(leaf)], (structure, others)

    @classmethod
    def tree_unflatten(cls, fixed: Any, numbers: Iterable) -> Self:
        (structure, others) = fixed
        numbers = list(numbers)
        remaining = iter(numbers)
        call = cls(*structure.unflatten([next(remaining) if other is None else other.value for other in others]))
        call._flat = numbers, fixed
        return call


@jax.tree_util.register_pytree_node_class
class HostCall(Call):
    """A call of ordinary Python, whose arguments JAX must leave as they are."""

    def tree_flatten(self) -> tuple[list, Any]:
        return [], (Opaque(self.function), Opaque(self.args))

    @classmethod
    def tree_unflatten(cls, fixed: Any, numbers: Iterable) -> Self:
        return cls(*(part.value for part in fixed))


@jax.tree_util.register_pytree_node_class
class SettledCall(Call):
    """A call of one of jaxde's own functions. It reads nothing that can change, so one trace of it stays true."""


def accepts(function: Callable, count: int) -> bool:
    """Whether `function` can be called with this many positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
