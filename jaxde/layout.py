"""Between the user's solutions, which may be pytrees with integers in them, and flat rows of floats."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.checks import is_traced


def namespace(*values: Any) -> Any:
    """NumPy for concrete values, so that they can be checked and compile nothing; jax.numpy for traced ones."""
    return jnp if is_traced(values) else np


def is_array(value: Any) -> bool:
    """Whether this is a number, an array, or a nested list or tuple of single numbers."""

    def is_entry(item: Any) -> bool:
        return getattr(item, "ndim", 0 if isinstance(item, numbers.Number) else None) == 0 or is_sequence(item)

    def is_sequence(item: Any) -> bool:
        return type(item) in (list, tuple) and all(map(is_entry, item))

    # A wrapper such as Flax's Param converts to an array too, but is part of the structure.
    return (
        isinstance(value, numbers.Number)
        or is_sequence(value)
        or (hasattr(value, "__array__") and jax.tree_util.all_leaves([value]))
    )


def as_array(name: str, value: Any) -> Any:
    try:
        array = namespace(value).asarray(value)
    except ValueError:
        raise ValueError(f"{name}={value!r} is ragged; give a rectangular array, or a pytree of arrays") from None
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "biu"):
        raise TypeError(f"{name}={value!r} must hold real numbers")
    return array


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one solution, the shapes of its leaves, and which flat coordinates are integers."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    integers: bytes = b""

    @classmethod
    def of(cls, lower: Any, upper: Any) -> Layout:
        """The layout that two bounds broadcast to."""
        template = upper if is_array(lower) else lower
        structure = jax.tree.structure(template, is_leaf=is_array)
        skeleton = cls(structure, ())
        pairs = zip(skeleton.leaves("lower", lower), skeleton.leaves("upper", upper), strict=True)
        shapes = []
        for low, high in pairs:
            try:
                shapes.append(np.broadcast_shapes(low.shape, high.shape))
            except ValueError:
                raise ValueError(
                    f"lower has shape {low.shape} and upper has shape {high.shape}; they must broadcast together"
                ) from None
        layout = cls(structure, ((1,),) if is_array(template) and shapes == [()] else tuple(shapes))
        if layout.dim == 0:
            raise ValueError(f"lower={lower!r} and upper={upper!r} leave nothing to optimise; give a coordinate")
        return layout

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def integer_mask(self) -> np.ndarray:
        return np.frombuffer(self.integers, bool)

    def leaves(self, name: str, tree: Any) -> list[Any]:
        """The arrays of a tree of this structure. A single array stands for every leaf."""
        if is_array(tree) or self.structure.num_nodes == 1:
            return [as_array(name, tree)] * self.structure.num_leaves
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            found = jax.tree.structure(tree, is_leaf=is_array)
            raise ValueError(f"{name} has the structure {found}; it must have {self.structure}") from None
        return [as_array(name, leaf) for leaf in leaves]

    def spread(self, name: str, tree: Any, dtype: Any) -> Any:
        """One flat row from a tree whose leaves broadcast to a solution's."""
        xp, parts = namespace(tree), []
        for leaf, shape in zip(self.leaves(name, tree), self.shapes, strict=True):
            try:
                parts.append(xp.broadcast_to(leaf, shape).reshape(-1))
            except ValueError:
                raise ValueError(f"{name} has shape {leaf.shape}; it must broadcast to {shape}") from None
        with np.errstate(over="ignore"):
            return xp.concatenate(parts).astype(dtype)

    def flatten(self, name: str, solutions: Any, dtype: Any) -> Any:
        """Rows from one solution, or from several stacked along a leading axis."""
        parts = []
        for leaf, shape in zip(self.leaves(name, solutions), self.shapes, strict=True):
            if shape not in (leaf.shape, leaf.shape[1:]) and not (leaf.ndim == 0 and self.dim == 1):
                raise ValueError(f"{name} has shape {leaf.shape}; it must be {shape}, or a stack of that shape")
            parts.append(leaf.reshape(1 if leaf.ndim <= len(shape) else len(leaf), math.prod(shape)))
        if len({len(part) for part in parts}) > 1:
            raise ValueError(f"the leaves of {name} hold different numbers of points; stack them alike")
        return namespace(solutions).concatenate(parts, axis=1).astype(dtype)

    def unflatten(self, rows: Any) -> Any:
        """Solutions from flat rows with any leading axes. Integer coordinates are rounded."""
        if self.integers:
            xp = np if isinstance(rows, np.ndarray) else jnp
            whole = xp.round(rows)
            rows = xp.where(self.integer_mask, xp.where(whole == 0, 0, whole), rows)  # never −0
        if self.structure.num_nodes == 1 and len(self.shapes[0]) == 1:
            return rows
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(rows[..., start : start + math.prod(shape)].reshape(rows.shape[:-1] + shape))
            start += math.prod(shape)
        return self.structure.unflatten(leaves)
