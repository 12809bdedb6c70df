"""A user's function with its extra arguments, split so that new numbers in them compile nothing."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde._base.module import Module, static


@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """Any object as static data: compared by type and value if it is hashable, and otherwise by identity."""

    value: Any

    def _identity(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, float | jax.Array) or (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    )


class Call(Module):
    """`call(*leading)` is `function(*leading, *args)`. Arrays and floats in either are leaves, if `traced`."""

    numbers: list
    others: tuple[Opaque | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable, args: tuple, traced: bool) -> Call:
        leaves, structure = jax.tree.flatten((function, args), is_leaf=None if traced else lambda _: True)
        others = tuple(None if _is_numeric(leaf) else Opaque(leaf) for leaf in leaves)
        return cls(numbers=[leaf for leaf in leaves if _is_numeric(leaf)], others=others, structure=structure)

    def parts(self) -> tuple[Callable, tuple]:
        numbers = iter(self.numbers)
        return self.structure.unflatten([next(numbers) if other is None else other.value for other in self.others])

    def __call__(self, *leading: Any) -> Any:
        function, args = self.parts()
        return function(*leading, *args)


def accepts(function: Callable, count: int) -> bool:
    """Whether `function` can be called with this many positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
