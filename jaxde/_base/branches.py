"""A `Choice` whose options hold parameters of their own.

Its first coordinate is the place of the chosen option. The coordinates of all options follow, and those of the others
have no effect.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.checks import is_traced
from jaxde._base.labels import joined
from jaxde._base.opaque import Opaque
from jaxde._base.scales import (
    ChoiceScale,
    Outside,
    Scale,
    Stretch,
    are_equal,
    digests_of_lookalikes,
    label_of,
    stands_for,
)


class Part(NamedTuple):
    """A parameter inside an option. Its bounds are flat coordinates."""

    scale: Scale
    shape: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    def describe(self) -> Any:
        kind = self.scale.describe()
        if isinstance(kind, list):
            return sorted(kind, key=repr)
        # The last bits of a logarithm may differ between machines.
        return kind, *([float(f"{end:.10g}") for end in ends] for ends in (self.low, self.high))

    def coordinates(self, name: str, value: Any) -> np.ndarray:
        row = np.asarray(self.scale.coordinates(name, value), float)
        is_broken = self.scale.is_whole and (row % 1).any()
        if row.shape != self.shape or is_broken or not ((self.low <= row.ravel()) & (row.ravel() <= self.high)).all():
            raise Outside(name)
        return row.ravel()


@dataclasses.dataclass(frozen=True)
class Branch:
    """One option. Each leaf is a `Part` or a value, and has a name."""

    structure: Any
    leaves: tuple[Part | Opaque, ...]
    names: tuple[str, ...]

    @property
    def parts(self) -> list[Part]:
        return [leaf for leaf in self.leaves if isinstance(leaf, Part)]

    @property
    def size(self) -> int:
        return sum(len(part.low) for part in self.parts)

    def _with_coordinates(self, rows: Any) -> Iterator[tuple[str, Any, Any]]:
        start = 0
        for name, leaf in zip(self.names, self.leaves, strict=True):
            if isinstance(leaf, Part):
                yield name, leaf, rows[..., start : start + len(leaf.low)].reshape(rows.shape[:-1] + leaf.shape)
                start += len(leaf.low)
            else:
                yield name, leaf, None

    def describe(self) -> dict[str, Any]:
        return {
            name: leaf.describe() if isinstance(leaf, Part) else label_of(leaf.value)
            for name, leaf in zip(self.names, self.leaves, strict=True)
        }

    def values(self, rows: Any, as_objects: bool) -> Any:
        return self.structure.unflatten(
            leaf.value if own is None else leaf.scale.values(own, as_objects)
            for _, leaf, own in self._with_coordinates(rows)
        )

    def arrays(self, rows: Any) -> Any:
        """Return the values for a traced function, with the leading axes of the rows on the fixed ones too."""

        def repeated(value: Any) -> Any:
            return np.broadcast_to(value, rows.shape[:-1] + np.shape(value)) if rows.ndim > 1 else value

        return self.structure.unflatten(
            jax.tree.map(repeated, leaf.value) if own is None else leaf.scale.values(own, as_objects=False)
            for _, leaf, own in self._with_coordinates(rows)
        )

    def coordinates(self, name: str, value: Any) -> np.ndarray:
        """Raise a `ValueError` or a `TypeError` unless the value is one of this option's."""
        rows = [np.empty(0)]
        for leaf, given in zip(self.leaves, self.structure.flatten_up_to(value), strict=True):
            if isinstance(leaf, Part):
                rows.append(leaf.coordinates(name, given))
            elif not (given is leaf.value or are_equal(leaf.value, given)):
                raise Outside(name)
        return np.concatenate(rows)

    def canonical(self, rows: np.ndarray) -> np.ndarray:
        parts = [leaf.scale.canonical(own) for _, leaf, own in self._with_coordinates(rows) if own is not None]
        return np.concatenate([rows[..., :0], *(part.reshape(*rows.shape[:-1], -1) for part in parts)], axis=-1)

    def entries(self, name: str, row: np.ndarray) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for inner, leaf, own in self._with_coordinates(row):
            full = joined(name, inner)
            found |= {full: label_of(leaf.value)} if own is None else leaf.scale.entries(full, own)
        return found

    def parse(self, name: str, entries: Mapping[str, Any]) -> Any:
        values = []
        for inner, leaf in zip(self.names, self.leaves, strict=True):
            full = joined(name, inner)
            if not (isinstance(leaf, Part) or stands_for(entries[full], leaf.value)):
                raise Outside(full)
            values.append(leaf.scale.parse(full, entries) if isinstance(leaf, Part) else leaf.value)
        return self.structure.unflatten(values)


@dataclasses.dataclass(frozen=True)
class BranchScale(Scale):
    is_joint: ClassVar[bool] = True

    branches: tuple[Branch, ...]

    @functools.cached_property
    def _columns(self) -> list[slice]:
        ends = itertools.accumulate((branch.size for branch in self.branches), initial=1)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        parts = [part for branch in self.branches for part in branch.parts]
        low = np.concatenate([[0], *(part.low for part in parts)])
        return low, np.concatenate([[len(self.branches) - 1], *(part.high for part in parts)])

    @functools.cached_property
    def _resting(self) -> np.ndarray:
        """The coordinates of options that are not chosen: the middle of their ranges."""
        middle = np.mean(self.ends(), axis=0)
        for stretch in self.stretches(0, len(middle)):
            if stretch.scale.is_whole:
                middle[stretch.columns] = np.floor(middle[stretch.columns])
        return middle

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        if not as_objects:
            return self._arrays(coordinates)
        if coordinates.ndim == 1:
            place = int(coordinates[0])
            return self.branches[place].values(coordinates[self._columns[place]], as_objects)
        rows = coordinates.reshape(-1, coordinates.shape[-1])
        return np.fromiter((self.values(row, as_objects) for row in rows), object).reshape(coordinates.shape[:-1])

    def _arrays(self, coordinates: Any) -> Any:
        xp = np if isinstance(coordinates, np.ndarray) else jnp

        def chosen(*leaves: Any) -> Any:
            table = xp.stack([leaf if hasattr(leaf, "dtype") else xp.asarray(leaf) for leaf in leaves])
            if table.dtype.kind not in "biufc":
                raise TypeError
            is_widened = table.dtype.kind == "f" and table.dtype.itemsize > coordinates.dtype.itemsize
            places = coordinates[..., 0].astype(int)
            places = places.reshape((1, *places.shape) + (1,) * (table.ndim - coordinates.ndim))
            return xp.take_along_axis(table, places, axis=0)[0].astype(coordinates.dtype if is_widened else table.dtype)

        try:
            pairs = zip(self.branches, self._columns, strict=True)
            return jax.tree.map(chosen, *(branch.arrays(coordinates[..., columns]) for branch, columns in pairs))
        except (ValueError, TypeError):
            raise TypeError(
                f"a traced function cannot take a Choice of {str(self.describe())[:200]}; pass host=True, or give all "
                "options the same keys and shapes, with numbers or parameters in them"
            ) from None

    def coordinates(self, name: str, values: Any) -> Any:
        if is_traced(values):
            raise TypeError(f"{name} cannot be traced, since its Choice holds parameters; give it outside jit and vmap")
        for place, branch in enumerate(self.branches):
            with contextlib.suppress(ValueError, TypeError):
                row = self._resting.copy()
                row[0] = place
                row[self._columns[place]] = branch.coordinates(name, values)
                return row
        if (stack := _unstacked(values)) is not None:
            return np.array([self.coordinates(name, each) for each in stack])
        raise Outside(f"{name} is {values!r}, which fits none of its choices {self.describe()}")

    def describe(self) -> Any:
        return [branch.describe() for branch in self.branches]

    def stretches(self, start: int, size: int) -> list[Stretch]:
        places = tuple(range(len(self.branches)))
        found = [Stretch(ChoiceScale(tuple(map(Opaque, places)), places), start, 1)]
        for place, (branch, columns) in enumerate(zip(self.branches, self._columns, strict=True)):
            first = start + columns.start
            for part in branch.parts:
                inner = part.scale.stretches(first, len(part.low))
                found += [each._replace(parent=start, place=place) if each.parent < 0 else each for each in inner]
                first += len(part.low)
        return found

    def canonical(self, coordinates: np.ndarray) -> np.ndarray:
        places = coordinates[..., :1]
        parts = [
            np.where(places == place, branch.canonical(coordinates[..., columns]), self._resting[columns])
            for place, (branch, columns) in enumerate(zip(self.branches, self._columns, strict=True))
        ]
        return np.concatenate([places, *parts], axis=-1).astype(coordinates.dtype)

    def entries(self, name: str, coordinates: np.ndarray) -> dict[str, Any]:
        place = int(coordinates[0])
        return self.branches[place].entries(name, coordinates[self._columns[place]])

    def parse(self, name: str, entries: Mapping[str, Any]) -> Any:
        # An option must account for every entry, or a simpler one would take the values of a richer one.
        inner = {each for each, entry in entries.items() if _is_inside(each, name) and not stands_for(entry, None)}
        for branch in self.branches:
            with contextlib.suppress(KeyError, ValueError, TypeError):
                value = branch.parse(name, entries)
                if inner <= branch.entries(name, branch.coordinates(name, value)).keys():
                    return value
        if name in entries:  # a table may hold the option whole
            return entries[name]
        if not any(_is_inside(each, name) for each in entries):
            raise KeyError(name)
        raise Outside(f"{name} fits none of its choices {self.describe()}")

    def lookalikes(self) -> list[str]:
        values = [[leaf.value for leaf in branch.leaves if isinstance(leaf, Opaque)] for branch in self.branches]
        inner = [text for branch in self.branches for part in branch.parts for text in part.scale.lookalikes()]
        return digests_of_lookalikes(values, self.describe()) + inner


def _is_inside(entry: str, name: str) -> bool:
    return entry.startswith((f"{name}.", f"{name}["))


def _unstacked(values: Any) -> list[Any] | None:
    """Return the single values of a list, or of a tree of arrays with one leading axis."""
    if isinstance(values, list) or (getattr(values, "dtype", None) == np.dtype(object) and values.ndim):
        return list(values)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths == {()}:
        return None
    return [jax.tree.map(lambda leaf, row=row: leaf[row], values) for row in range(lengths.pop()[0])]
