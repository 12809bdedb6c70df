"""Between the user's solutions, which may be pytrees with integers in them, and flat rows of floats."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, keystr
from jax.typing import DTypeLike

from jaxde._base import checks
from jaxde._base.checks import is_traced
from jaxde._base.labels import columns_of, is_named, is_pandas, joined, path_text
from jaxde._base.opaque import Opaque
from jaxde._base.scales import ChoiceScale, LogScale, Scale, Stretch
from jaxde._base.types import AnyArray, PyTree


def namespace(*values: Any) -> Any:
    """NumPy for concrete values, so that they can be checked and compile nothing; jax.numpy for traced ones."""
    return jnp if is_traced(values) else np


def is_array(value: object) -> bool:
    """Whether this is a number, an array, or a nested list or tuple of single numbers."""

    def is_entry(item: object) -> bool:
        return getattr(item, "ndim", 0 if isinstance(item, numbers.Number) else None) == 0 or is_sequence(item)

    def is_sequence(item: Any) -> bool:
        return type(item) in (list, tuple) and all(map(is_entry, item))

    # A wrapper such as Flax's Param converts to an array too, but is part of the structure.
    return (
        isinstance(value, numbers.Number)
        or is_sequence(value)
        or (hasattr(value, "__array__") and jax.tree_util.all_leaves([value]))
    )


def unmasked(value: Any, filling: float = np.nan) -> Any:
    """Fill the gaps of a masked array, also inside lists. NumPy's conversions would show what lies under the mask."""
    if type(value) in (list, tuple):
        return type(value)(unmasked(item, filling) for item in value)
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.where(value.mask, filling, value.data) if np.ma.is_masked(value) else value.data


def as_array(name: str, value: Any) -> Any:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; give a number for each")
    try:
        array = namespace(value).asarray(value)
    except ValueError:
        raise ValueError(f"{name}={value!r} is ragged; give a rectangular array, or a pytree of arrays") from None
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = array.astype(float)  # such as integers past 64 bits
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "biu"):
        raise TypeError(f"{name}={value!r} must hold real numbers")
    return array


def _carried(entries: list[tuple[tuple, Any]], is_model: bool) -> tuple[Opaque | None, ...]:
    """The attributes of a model other than its arrays of floats. Something that cannot be a bound shows a model."""

    def is_kind(leaf: object, kind: Any) -> bool:
        return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, kind)

    attributes = {j: leaf for j, (path, leaf) in enumerate(entries) if any(type(key) is GetAttrKey for key in path)}
    is_model |= any(
        not is_array(leaf) or isinstance(leaf, bool) or is_kind(leaf, jax.dtypes.prng_key)
        for leaf in attributes.values()
    )
    return tuple(
        Opaque(leaf) if is_model and j in attributes and not is_kind(leaf, jnp.floating) else None
        for j, (_, leaf) in enumerate(entries)
    )


class Leaves(NamedTuple):
    """The searched arrays of a solution or a bound, already in the coordinates of the search."""

    arrays: list[Any]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one solution.

    Attributes:
        shapes, paths: of each leaf that is searched, its shape and the way to it, such as "['rate']".
        integers: the mask of the flat coordinates that are whole numbers, or nothing.
        carried: for each leaf, None if it is searched, and else its fixed value, such as an activation function.
        scales: in a space with a `Log`, a `Choice` or their kin, that of each leaf.
        gives_objects: whether a space's values are for ordinary Python, unless they are traced.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    integers: bytes = b""
    paths: tuple[str, ...] = ("",)
    carried: tuple[Opaque | None, ...] = (None,)
    scales: tuple[Scale, ...] = ()
    gives_objects: bool = False

    @classmethod
    def of(cls, lower: PyTree, upper: PyTree, like: PyTree = None) -> Layout:
        """The layout that two bounds broadcast to, together with a solution `like` the wanted ones."""
        template = like if like is not None else upper if is_array(lower) else lower
        entries, structure = jax.tree.flatten_with_path(
            template, is_leaf=lambda x: x is template is None or is_array(x)
        )
        carried = _carried(entries, like is not None)
        paths = tuple(keystr(path) for (path, _), kept in zip(entries, carried, strict=True) if kept is None)
        skeleton = cls(structure, (), b"", paths, carried)
        given = {"lower": lower, "upper": upper} | ({} if like is None else {"the solution": like})
        shapes = []
        for path, *leaves in zip(paths, *(skeleton.leaves(*entry) for entry in given.items()), strict=True):
            try:
                shapes.append(np.broadcast_shapes(*(leaf.shape for leaf in leaves)))
            except ValueError:
                found = (f"{name}{path} has shape {leaf.shape}" for name, leaf in zip(given, leaves, strict=True))
                raise ValueError(f"{' and '.join(found)}; they must broadcast together") from None
        layout = dataclasses.replace(skeleton, shapes=((1,),) if is_array(template) and shapes == [()] else (*shapes,))
        if layout.dim == 0:
            raise ValueError(f"lower={lower!r} and upper={upper!r} leave nothing to optimise; give a coordinate")
        return layout

    def with_integers(self, mask: PyTree) -> Layout:
        """`mask` is shaped like a solution, but a dict may leave out the keys that are not integers."""
        if is_traced(mask):
            raise TypeError("integrality cannot be traced; pass a list or a NumPy array")
        if (columns := self._labelled(mask)) is not None:
            mask = Leaves(self._by_name("integrality", dict.fromkeys(self.names, False) | columns))
            for stranger in columns.keys() - self.names:
                raise checks.unknown("parameter in integrality", stranger, self.names)
        if self.structure.num_nodes > 1 and not isinstance(mask, Leaves) and not is_array(mask):
            given = {keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(mask, is_leaf=is_array)}
            strangers = [start for start in given if not any(_is_within(path, start) for path in self.paths)]
            if strangers and not any(self.carried):
                raise checks.unknown("parameter in integrality", strangers[0], self.paths)
            mask = self.assemble([next((given[at] for at in given if _is_within(p, at)), False) for p in self.paths])
        mask = Leaves(self.as_given("integrality", mask))
        return dataclasses.replace(self, integers=(self.spread("integrality", mask, bool) | self.is_integer).tobytes())

    @property
    def all_scales(self) -> tuple[Scale, ...]:
        return self.scales or (Scale(),) * len(self.paths)

    @functools.cached_property
    def names(self) -> list[str]:
        """The way to each searched leaf as people would write it, such as "layer.rate" or "peaks[0]"."""
        numbered = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.carried))))
        return [path_text(path) for path, number in numbered if self.carried[number] is None]

    def describe(self) -> list[str]:
        """Return the name and shape of each leaf, or nothing for a plain vector."""
        described = [
            f"{name}{list(shape) if shape else ''}" for name, shape in zip(self.names, self.shapes, strict=True)
        ]
        return [] if self.structure.num_nodes == 1 and len(self.shapes[0]) == 1 else described

    def lookalikes(self) -> list[str]:
        """Return a digest of each option of a `Choice` whose label another option has too."""
        return [text for scale in self.scales for text in scale.lookalikes()]

    @functools.cached_property
    def stretches(self) -> list[Stretch]:
        """The coordinates by their scales, those inside the options of a `Choice` included."""
        sizes = list(map(math.prod, self.shapes))
        starts = itertools.accumulate(sizes, initial=0)
        leaves = zip(self.all_scales, starts, sizes, strict=False)
        return [stretch for scale, start, size in leaves for stretch in scale.stretches(start, size)]

    def per_coordinate(self, read: Callable[[Stretch], Any]) -> np.ndarray:
        return np.repeat(list(map(read, self.stretches)), [stretch.size for stretch in self.stretches], axis=0)

    @property
    def option_counts(self) -> tuple[int, ...]:
        """For each coordinate of a space, the number of options of its `Choice`, or 0."""
        counts = self.per_coordinate(lambda each: len(each.scale.options) if type(each.scale) is ChoiceScale else 0)
        return tuple(counts.tolist()) if self.scales else ()

    def has_scale(self, kind: type[Scale]) -> np.ndarray:
        """Say for each coordinate whether it has this kind of scale."""
        return self.per_coordinate(lambda stretch: isinstance(stretch.scale, kind))

    def canonical(self, rows: np.ndarray) -> np.ndarray:
        """Return rows that are equal wherever the solutions are."""
        leaves = [scale.canonical(leaf) for scale, leaf in zip(self.all_scales, self.split(rows), strict=True)]
        return np.concatenate([leaf.reshape(len(rows), -1) for leaf in leaves], axis=1).astype(rows.dtype) + 0.0

    def entries(self, row: np.ndarray) -> dict[str, Any]:
        """Return the parameters that apply at a point, as a journal holds them: under "x", or "x.rate" and so on."""
        found: dict[str, Any] = {}
        for name, scale, leaf in zip(self.names, self.all_scales, self.split(row), strict=True):
            found |= scale.entries(joined("x", name), leaf)
        return found

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def integer_mask(self) -> np.ndarray:
        return np.frombuffer(self.integers, bool)

    @property
    def is_integer(self) -> np.ndarray:
        """The `integer_mask`, with an entry for each coordinate even if there is no integer."""
        return self.integer_mask if self.integers else np.zeros(self.dim, bool)

    def name_of(self, coordinate: int) -> str:
        """A flat coordinate in the user's terms: "coordinate 3", or "parameter ['w'][1, 0]"."""
        for path, shape in zip(self.paths, self.shapes, strict=True):
            if coordinate < math.prod(shape):
                index = ", ".join(map(str, np.unravel_index(coordinate, shape)))
                return f"parameter {path}{f'[{index}]' if index else ''}" if path else f"coordinate {index}"
            coordinate -= math.prod(shape)
        raise IndexError(coordinate)

    def leaves(self, name: str, tree: PyTree) -> list[Any]:
        """The searched arrays of a tree of this structure, as coordinates. A single array stands for every one."""
        leaves = self.as_given(name, tree)
        names = [name if leaf is tree else name + path for path, leaf in zip(self.paths, leaves, strict=True)]
        if self.scales and not isinstance(tree, Leaves):
            leaves = [scale.coordinates(*named) for scale, *named in zip(self.scales, names, leaves, strict=True)]
        return list(map(as_array, names, leaves))

    def as_given(self, name: str, tree: PyTree) -> list[Any]:
        """The searched leaves of a tree of this structure, whatever they hold."""
        if isinstance(tree, Leaves):
            return tree.arrays
        if (columns := self._labelled(tree)) is not None:
            return self._by_name(name, columns)
        is_list_of_leaves = bool(self.scales) and type(tree) in (list, tuple)
        if self.structure.num_nodes == 1 or (is_array(tree) and not is_list_of_leaves):
            return [tree] * len(self.paths)
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError):
            found = [keystr(path) for path, _ in jax.tree.leaves_with_path(tree, is_leaf=is_array)]
            odd = [f"lacks {path}" for path in self.paths if path not in found]
            odd += [f"also has {path}" for path in found if path not in self.paths and not any(self.carried)]
            detail = " and ".join(odd[:4]) or f"is a {type(tree).__name__}, or holds containers of another type"
            raise ValueError(f"{name} must have the structure of the bounds, but it {detail}") from None
        return [leaf for leaf, kept in zip(leaves, self.carried, strict=True) if kept is None]

    def _labelled(self, tree: PyTree) -> dict[str, Any] | None:
        """Return the entries of a pandas object by their labels, if any of those names a parameter."""
        columns = columns_of(tree) if self.structure.num_nodes > 1 else None
        return columns if columns and any(each in columns or f"x.{each}" in columns for each in self.names) else None

    def _by_name(self, name: str, columns: dict[str, Any]) -> list[Any]:
        """A table may have further columns, such as the values that an earlier run found."""
        missing = [each for each in self.names if each not in columns and f"x.{each}" not in columns]
        if missing:
            raise ValueError(
                f"{name} has the labels {list(columns)[:20]}, and lacks {missing[0]!r}; label it by the bounds"
            )
        return [columns[each] if each in columns else columns[f"x.{each}"] for each in self.names]

    def spread(self, name: str, tree: PyTree, dtype: DTypeLike | None) -> Any:
        """One flat row from a tree whose leaves broadcast to a solution's. With no `dtype`, nothing is rounded."""
        xp = namespace(tree)
        parts = []
        for leaf, shape, path in zip(self.leaves(name, tree), self.shapes, self.paths, strict=True):
            try:
                parts.append(xp.broadcast_to(leaf, shape).reshape(-1))
            except ValueError:
                raise ValueError(f"{name}{path} has shape {leaf.shape}; it must broadcast to {shape}") from None
        with np.errstate(over="ignore"):
            return xp.concatenate([part.astype(float if dtype is None else dtype) for part in parts])

    def flatten(self, name: str, solutions: PyTree, dtype: DTypeLike) -> Any:
        """Rows from one solution, or from several stacked along a leading axis."""
        if self._is_list_of_solutions(solutions):
            rows = [self.flatten(f"{name}[{number}]", each, dtype) for number, each in enumerate(solutions)]
            return namespace(solutions).concatenate(rows)
        parts = []
        for leaf, shape, path in zip(self.leaves(name, solutions), self.shapes, self.paths, strict=True):
            if shape not in (leaf.shape, leaf.shape[1:]) and not (leaf.ndim == 0 and self.dim == 1):
                raise ValueError(f"{name}{path} has shape {leaf.shape}; it must be {shape}, or a stack of that shape")
            parts.append(leaf.reshape(1 if leaf.ndim <= len(shape) else len(leaf), math.prod(shape)).astype(dtype))
        if len({len(part) for part in parts}) > 1:
            raise ValueError(f"the leaves of {name} hold different numbers of points; stack them alike")
        if len(parts) > 1 and len(parts[0]) > 1 and all(leaf is solutions for leaf in self.as_given(name, solutions)):
            checks.warn(
                f"{name} has no names, so it is read as {len(parts[0])} points, in each of which all parameters are "
                f"equal; to give a value for each of {', '.join(self.names[:5])}, use the structure of the bounds",
                UserWarning,
            )
        return namespace(solutions).concatenate(parts, axis=1)

    def _is_list_of_solutions(self, given: PyTree) -> bool:
        is_listed = type(given) in (list, tuple) and len(given) > 0
        return (
            is_listed
            and is_named(self.structure)
            and all(isinstance(each, Mapping) or is_pandas(each) for each in given)
        )

    def split(self, rows: AnyArray) -> list[Any]:
        """The searched leaves, from flat rows with any leading axes. Integer coordinates are rounded."""
        if self.integers:
            xp = np if isinstance(rows, np.ndarray) else jnp
            whole = xp.round(rows)
            mask = self.integer_mask.reshape((1,) * (rows.ndim - 1) + (-1,))
            rows = xp.where(mask, xp.where(whole == 0, 0, whole), rows)  # never −0
        if len(self.shapes) == 1 and len(self.shapes[0]) == 1:
            return [rows]
        leaves = []
        start = 0
        for shape in self.shapes:
            leaves.append(rows[..., start : start + math.prod(shape)].reshape(rows.shape[:-1] + shape))
            start += math.prod(shape)
        return leaves

    def assemble(self, leaves: Sequence[Any]) -> PyTree:
        """A solution from its searched leaves. It may hold functions, which cannot leave compiled code."""
        searched = iter(leaves)
        return self.structure.unflatten([next(searched) if kept is None else kept.value for kept in self.carried])

    def solution(self, leaves: Sequence[Any]) -> PyTree:
        """As `assemble`, with the user's own values for the coordinates of a space."""
        if not self.scales:
            return self.assemble(leaves)
        as_objects = self.gives_objects and not is_traced(leaves)
        leaves = [np.asarray(leaf) for leaf in leaves] if as_objects else leaves
        return self.assemble([scale.values(leaf, as_objects) for scale, leaf in zip(self.scales, leaves, strict=True)])

    def in_users_units(self, row: AnyArray) -> Any:
        """A flat row without its logarithms. A `Choice` stays a place among its options."""
        if not self.has_scale(LogScale).any():
            return row
        leaves = dataclasses.replace(self, integers=b"").split(row)
        parts = [
            scale.values(leaf, as_objects=False) if isinstance(scale, LogScale) else leaf
            for scale, leaf in zip(self.scales, leaves, strict=True)
        ]
        return (np if isinstance(row, np.ndarray) else jnp).concatenate([part.reshape(-1) for part in parts])

    def shaped(self, rows: AnyArray) -> PyTree:
        """Numbers for each coordinate, such as errors, in the structure of a solution."""
        return dataclasses.replace(self, integers=b"", scales=()).unflatten(rows)

    def unflatten(self, rows: AnyArray) -> PyTree:
        """Solutions from flat rows with any leading axes."""
        return rows if self._is_plain_vector else self.solution(self.split(rows))

    @functools.cached_property
    def _is_plain_vector(self) -> bool:
        return self.structure.num_nodes == 1 and len(self.shapes[0]) == 1 and not (self.integers or self.scales)


def _is_within(path: str, start: str) -> bool:
    return path == start or path.startswith((f"{start}[", f"{start}."))
