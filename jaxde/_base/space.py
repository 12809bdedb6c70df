"""Parameters on a log scale, whole numbers and categories, and how each maps to a coordinate of the search."""

from __future__ import annotations

import ast
import collections
import dataclasses
import json
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.checks import is_traced
from jaxde._base.identity import bytecode_digest, digest, ingredients
from jaxde._base.opaque import Opaque

_MAX_OPTIONS = 100_000
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclasses.dataclass(frozen=True)
class Scale:
    """How a leaf's coordinates become the user's values. This one leaves them as they are."""

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        """`as_objects` asks for what ordinary Python expects, where an array without axes will not always do."""
        return coordinates[()] if as_objects else coordinates

    def coordinates(self, name: str, values: Any) -> Any:
        return values

    def describe(self) -> Any:
        return "real"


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
    def values(self, coordinates: Any, as_objects: bool) -> Any:
        return int(coordinates) if as_objects and not coordinates.ndim else coordinates.astype(int)

    def describe(self) -> Any:
        return "integer"


@dataclasses.dataclass(frozen=True)
class ChoiceScale(Scale):
    """The coordinate is a place in `order`, which holds the numbers of the options."""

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
        for is_same in (lambda a, b: a is b, lambda a, b: type(a) is type(b) and _are_equal(a, b), _are_equal):
            for place, option in enumerate(self._in_order):
                if is_same(option, values):
                    return place
        if isinstance(values, list) or np.ndim(values):
            return [self.coordinates(name, each) for each in values]
        raise ValueError(f"{name} is {values!r}, which is not among its choices {self.describe()}")

    def describe(self) -> Any:
        return [label_of(option.value) for option in self.options]

    def lookalikes(self) -> list[str]:
        """Return a digest of each option whose label is not its own. Only the order of listing tells those apart."""
        labels = [repr(label_of(option)) for option in self._in_order]
        counts = collections.Counter(labels)
        options = [option for option, label in zip(self._in_order, labels, strict=True) if counts[label] > 1]
        return [digest(ingredients(option, "", bytecode_digest)) for option in options]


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


def _are_equal(option: Any, value: Any) -> bool:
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


class Parameter:
    """A leaf of a space. `low` and `high` are the user's, and `scale` relates them to the search's coordinates."""

    low: Any
    high: Any
    scale: Scale

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.low!r}, {self.high!r})"

    def _set_ends(self, low: Any, high: Any) -> tuple[np.ndarray, ...]:
        """Return the ends as arrays, unless they are traced and so cannot be checked."""
        self.low, self.high = low, high
        if is_traced((low, high)):
            return ()
        ends = _as_numbers(low), _as_numbers(high)
        if any(end.dtype.kind not in "iuf" for end in ends):
            raise TypeError(f"{self!r} needs numbers for its bounds")
        if not (np.isfinite(ends[0]) & np.isfinite(ends[1]) & (ends[0] <= ends[1])).all():
            raise ValueError(f"{self!r} needs finite bounds, the lower one first")
        return ends

    def ends(self) -> tuple[Any, Any]:
        """Return the bounds as coordinates."""
        return self.scale.coordinates("low", self.low), self.scale.coordinates("high", self.high)


def _as_numbers(end: Any) -> np.ndarray:
    """Integers past 64 bits become floats, and masked entries NaN."""
    array = np.ma.filled(end * 1.0, np.nan) if np.ma.is_masked(end) else np.asarray(end)
    is_large = array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat)
    return array.astype(float) if is_large else array


class Log(Parameter):
    """A positive parameter between `low` and `high` whose logarithm is searched, so that every decade counts alike.

    Examples:
        >>> space = {"rate": jaxde.Log(1e-7, 1), "depth": jaxde.Integer(1, 12), "kind": jaxde.Choice(["relu", "tanh"])}
        >>> def error(p):
        ...     return np.log(p["rate"] / 1e-5) ** 2 + abs(p["depth"] - 4) + (p["kind"] != "tanh")
        >>> best = jaxde.minimize(error, space, host=True, key=jax.random.key(0), budget=500).x
        >>> print(f"{best['rate']:.1e} {best['depth']} {best['kind']}")
        1.0e-05 4 tanh
    """

    def __init__(self, low: Any, high: Any):
        ends = self._set_ends(low, high)
        if ends and not (ends[0] > 0).all():
            raise ValueError(f"{self!r} is on a log scale, so its bounds must be positive")
        fixed = np.where(ends[0] == ends[1], ends[0], 0.0) if ends else np.zeros(())
        if fixed.all():
            self.scale = Scale()
        else:
            self.scale = LogScale(tuple(fixed.ravel().tolist()), fixed.shape) if fixed.any() else LogScale()


class Integer(Parameter):
    """A whole number from `low` to `high`, both included. A host function gets a Python int, a traced one an array."""

    scale = IntegerScale()

    def __init__(self, low: Any, high: Any):
        if any((end % 1).any() for end in self._set_ends(low, high)):
            raise ValueError(f"{self!r} needs whole numbers for its bounds")


class Choice(Parameter):
    """One of these options. The order in which they are listed makes no difference to the run.

    A host function gets the very object. For a traced one they must be numbers, or arrays or pytrees of one shape.
    """

    def __init__(self, options: Iterable[Any]):
        if isinstance(options, str | bytes | Mapping) or not isinstance(options, Iterable):
            raise TypeError(f"Choice({options!r}) needs a list of options, as in Choice(['relu', 'tanh'])")
        self.options = tuple(option for option, _ in zip(options, range(_MAX_OPTIONS + 1), strict=False))
        if not 0 < len(self.options) <= _MAX_OPTIONS:
            raise ValueError(f"a Choice needs from 1 to {_MAX_OPTIONS:,} options; for a range, use Integer")
        order = sorted(range(len(self.options)), key=lambda number: _rank_of(self.options[number]))
        self.low, self.high = 0, len(order) - 1
        self.scale = ChoiceScale(tuple(map(Opaque, self.options)), tuple(order))

    def __repr__(self) -> str:
        return f"Choice({list(self.options)!r})"

    def ends(self) -> tuple[Any, Any]:
        return self.low, self.high


def _rank_of(option: Any) -> tuple:
    """Numbers go by size, since neighbours are often alike. All else goes by its label."""
    is_number = isinstance(option, numbers.Real) and option == option
    return not is_number, float(option) if is_number else 0, json.dumps(label_of(option))
