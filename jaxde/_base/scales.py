"""How the coordinates of the search become the values of a real, logarithmic, whole or categorical parameter."""

from __future__ import annotations

import ast
import collections
import dataclasses
import re
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.checks import is_traced
from jaxde._base.identity import bytecode_digest, digest, ingredients
from jaxde._base.opaque import Opaque

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Outside(ValueError):
    """A value is none that its parameter can take."""


class Stretch(NamedTuple):
    """Neighbouring coordinates of one scale. They apply while the coordinate `parent`, if any, is at `place`."""

    scale: Scale
    start: int
    size: int
    parent: int = -1
    place: int = 0

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclasses.dataclass(frozen=True)
class Scale:
    """How a leaf's coordinates become the user's values. This one leaves them as they are."""

    is_whole: ClassVar[bool] = False
    is_joint: ClassVar[bool] = False
    """Whether the values come from several coordinates together, so that none of those has an error bar."""

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        """`as_objects` asks for what ordinary Python expects, where an array without axes will not always do."""
        return coordinates[()] if as_objects else coordinates

    def coordinates(self, name: str, values: Any) -> Any:
        return values

    def describe(self) -> Any:
        return "real"

    def stretches(self, start: int, size: int) -> list[Stretch]:
        return [Stretch(self, start, size)]

    def canonical(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the same coordinates for all that give the same values. Whole numbers are rounded already."""
        return coordinates

    def entries(self, name: str, coordinates: np.ndarray) -> dict[str, Any]:
        """Return one point's values by name, as JSON can hold them."""
        return {name: np.asarray(self.values(coordinates, as_objects=True)).tolist()}

    def parse(self, name: str, entries: Mapping[str, Any]) -> Any:
        """Return the values that these `entries` stand for. A missing one raises a `KeyError`."""
        return entries[name]

    def lookalikes(self) -> list[str]:
        """Return a digest of each option whose label is not its own. Only the order of listing tells those apart."""
        return []


@dataclasses.dataclass(frozen=True)
class LogScale(Scale):
    """`fixed` has the value of each entry whose bounds are equal and 0 for the others, since exp(log(x)) is not x."""

    fixed: tuple[float, ...] = ()
    shape: tuple[int, ...] = ()

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        xp = np if isinstance(coordinates, np.ndarray | np.generic) else jnp
        if not self.fixed:
            return xp.exp(coordinates)
        fixed = np.broadcast_to(np.array(self.fixed, coordinates.dtype).reshape(self.shape), coordinates.shape)
        return xp.where(fixed > 0, fixed, xp.exp(coordinates))

    def coordinates(self, name: str, values: Any) -> Any:
        with np.errstate(all="ignore"):
            return jnp.log(jnp.asarray(values)) if is_traced(values) else np.log(np.asarray(values, float))

    def describe(self) -> Any:
        return "log"


class IntegerScale(Scale):
    is_whole: ClassVar[bool] = True

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        return int(coordinates) if as_objects and not coordinates.ndim else coordinates.astype(int)

    def describe(self) -> Any:
        return "integer"


@dataclasses.dataclass(frozen=True)
class ChoiceScale(Scale):
    """The coordinate is a place in `order`, which holds the numbers of the options."""

    is_whole: ClassVar[bool] = True

    options: tuple[Opaque, ...]
    order: tuple[int, ...]

    @property
    def _in_order(self) -> list[Any]:
        return [self.options[number].value for number in self.order]

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        places = coordinates.astype(int)
        if as_objects and not places.ndim:
            return self.options[self.order[places]].value
        if as_objects:
            objects = np.fromiter(self._in_order, object, len(self.order))
            are_alike = {type(each) for each in objects} in ({int}, {float}, {bool})
            return np.array(objects.tolist())[places] if are_alike else objects[places]
        xp = np if isinstance(places, np.ndarray) else jnp
        return jax.tree.map(lambda table: xp.asarray(table)[places], self.table())

    def table(self) -> Any:
        """Return the options stacked along a first axis, for a function that is traced."""
        try:
            table = jax.tree.map(lambda *leaves: np.stack(leaves), *self._in_order)
            if (leaves := jax.tree.leaves(table)) and all(leaf.dtype.kind in "biufc" for leaf in leaves):
                return table
        except (ValueError, TypeError):
            pass
        raise TypeError(
            f"a traced function cannot take a Choice of {str(self.describe())[:200]}; pass host=True, or give numbers "
            "or arrays of one shape, such as range(n) for jax.lax.switch"
        )

    def coordinates(self, name: str, values: Any) -> Any:
        if is_traced(values):
            matches = jnp.asarray(values)[..., None] == jnp.asarray(self.table())
            return jnp.where(matches.any(axis=-1), matches.argmax(axis=-1), jnp.nan)
        for is_same in (lambda a, b: a is b, lambda a, b: type(a) is type(b) and are_equal(a, b), are_equal):
            for place, option in enumerate(self._in_order):
                if is_same(option, values):
                    return place
        if isinstance(values, list) or np.ndim(values):
            return [self.coordinates(name, each) for each in values]
        raise Outside(f"{name} is {values!r}, which is not among its choices {self.describe()}")

    def describe(self) -> Any:
        return [label_of(option.value) for option in self.options]

    def entries(self, name: str, coordinates: np.ndarray) -> dict[str, Any]:
        return {name: label_of(self.values(coordinates, as_objects=True))}

    def parse(self, name: str, entries: Mapping[str, Any]) -> Any:
        given = entries[name]
        options = self._in_order
        for is_same in (lambda option: option is given, lambda option: _is_typed_label(given, option)):
            if any(map(is_same, options)):
                return next(filter(is_same, options))
        named = [option for option in options if stands_for(given, option)]
        if len(named) != 1:
            raise Outside(f"{name} is {given!r}, which is not among its choices {self.describe()}")
        return named[0]

    def lookalikes(self) -> list[str]:
        return digests_of_lookalikes(self._in_order, [label_of(option) for option in self._in_order])


def digests_of_lookalikes(options: list[Any], labels: list[Any]) -> list[str]:
    counts = collections.Counter(map(repr, labels))
    options = [option for option, label in zip(options, labels, strict=True) if counts[repr(label)] > 1]
    return [digest(ingredients(option, "", bytecode_digest)) for option in options]


def _is_typed_label(entry: Any, option: Any) -> bool:
    """1, 1.0 and True are equal, but may be three options."""
    return type(entry) is type(option) and type(entry) in (bool, int, float, str) and entry == option


def stands_for(entry: Any, option: Any) -> bool:
    """Say whether the entry of a journal or a table is this option or its label. A table has NaN for None."""
    if option is None:
        return entry is None or (isinstance(entry, float) and entry != entry)
    return entry is option or are_equal(option, entry) or (isinstance(entry, str) and entry == label_of(option))


def with_sorted_options(text: str) -> str:
    """Sort the options in a stored text, which is a list of what scales `describe`, or a dict that begins with one."""
    try:
        described = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):
        return text  # it has been damaged, and will be reported as a difference
    for node in described.elts if isinstance(described, ast.List) else getattr(described, "values", [])[:1]:
        if isinstance(node, ast.List):
            node.elts.sort(key=ast.unparse)
    return ast.unparse(described)


def are_equal(option: Any, value: Any) -> bool:
    """A traced run gives a number back in its own precision."""
    try:
        if isinstance(option, float) and getattr(value, "dtype", None) == np.float32:
            option = np.float32(option)
        return bool(np.array_equal(option, value))
    except (TypeError, ValueError):
        return False


def label_of(option: Any) -> Any:
    """Return an option as JSON can hold it: itself if it is plain, or else a text that is the same in every process."""
    option = option.item() if isinstance(option, np.generic) else option
    if option is None or type(option) in (bool, int, float, str):
        return option
    if isinstance(option, set | frozenset):
        return "{" + ", ".join(sorted(map(repr, option))) + "}"
    return getattr(option, "__qualname__", None) or _ADDRESS.sub("", repr(option))
