"""The leaves of a space: the kinds of parameter that a user can declare."""

from __future__ import annotations

import json
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxde._base import checks
from jaxde._base.branches import Branch, BranchScale, Part
from jaxde._base.checks import is_traced
from jaxde._base.joint_scales import PermutationScale, SimplexScale
from jaxde._base.labels import path_text
from jaxde._base.opaque import Opaque
from jaxde._base.scales import ChoiceScale, IntegerScale, LogScale, Scale, label_of

_MAX_OPTIONS = 100_000
_MAX_ENTRIES = 100_000  # of a simplex or a permutation, whose keys float32 must tell apart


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


class Real(Parameter):
    """A number between `low` and `high`. It is needed inside the options of a `Choice`, where a pair is a value."""

    scale = Scale()

    def __init__(self, low: Any, high: Any):
        self._set_ends(low, high)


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


class _Joint(Parameter):
    """A vector whose entries depend on each other."""

    def __init__(self, size: int):
        self.size = checks.whole_number(f"the size of a {type(self).__name__}", size, 1, _MAX_ENTRIES)
        self.low, self.high = 0, 1

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"


class Simplex(_Joint):
    """`size` weights that are not negative and sum to one. A weight can be exactly zero.

    Examples:
        >>> costs = np.array([3.0, 1.0, 2.0])
        >>> result = jaxde.minimize(lambda w: costs @ w, jaxde.Simplex(3), key=jax.random.key(0), budget=500)
        >>> print(result.x == 0)
        [ True False  True]
    """

    def __init__(self, size: int):
        super().__init__(size)
        self.scale = SimplexScale(self.size)

    def ends(self) -> tuple[Any, Any]:
        return np.zeros(self.size), np.ones(self.size)


class Permutation(_Joint):
    """An order of `size` things: an array that holds each of 0, 1, ..., size − 1 once.

    Examples:
        >>> hours = np.array([5, 1, 3, 2])
        >>> def waiting(order):
        ...     return hours[order].cumsum().sum()
        >>> print(jaxde.minimize(waiting, jaxde.Permutation(4), host=True, key=jax.random.key(0), budget=200).x)
        [1 3 2 0]
    """

    def __init__(self, size: int):
        super().__init__(size)
        self.scale = PermutationScale(self.size)

    def ends(self) -> tuple[Any, Any]:
        return np.zeros(self.size, int), np.full(self.size, PermutationScale.SPACING * self.size - 1)


class Choice(Parameter):
    """One of these options. The order in which they are listed makes no difference to the run.

    A host function gets the very object. For a traced one they must be numbers, or arrays or pytrees of one shape.

    An option may be a parameter, or hold some in dicts, lists and tuples, to any depth. Those apply only when that
    option is chosen. All else in it is a value, and so is a pair; for a range, use `Real`.

    Examples:
        >>> space = jaxde.Choice([{"kind": "linear"}, {"kind": "poly", "degree": jaxde.Integer(2, 5)}])
        >>> def error(p):
        ...     return 1 if p["kind"] == "linear" else abs(p["degree"] - 3)
        >>> jaxde.minimize(error, space, host=True, key=jax.random.key(0), budget=100).x
        {'degree': 3, 'kind': 'poly'}
    """

    def __init__(self, options: Iterable[Any]):
        if isinstance(options, str | bytes | Mapping) or not isinstance(options, Iterable):
            raise TypeError(f"Choice({options!r}) needs a list of options, as in Choice(['relu', 'tanh'])")
        self.options = tuple(option for option, _ in zip(options, range(_MAX_OPTIONS + 1), strict=False))
        if not 0 < len(self.options) <= _MAX_OPTIONS:
            raise ValueError(f"a Choice needs from 1 to {_MAX_OPTIONS:,} options; for a range, use Integer")
        self.low, self.high = 0, len(self.options) - 1
        if any(map(_has_parameters, self.options)):
            branches = sorted(map(_branch_of, self.options), key=lambda branch: repr(branch.describe()))
            self.scale = BranchScale(tuple(branches))
        else:
            order = sorted(range(len(self.options)), key=lambda number: _rank_of(self.options[number]))
            self.scale = ChoiceScale(tuple(map(Opaque, self.options)), tuple(order))

    def __repr__(self) -> str:
        return f"Choice({list(self.options)!r})"

    def ends(self) -> tuple[Any, Any]:
        return self.scale.ends() if isinstance(self.scale, BranchScale) else (self.low, self.high)


def _has_parameters(option: Any) -> bool:
    try:
        return any(isinstance(leaf, Parameter) for leaf in jax.tree.leaves(option))
    except (TypeError, ValueError):  # a dict whose keys cannot be sorted
        return False


def _branch_of(option: Any) -> Branch:
    def is_value(node: object) -> bool:
        is_named = type(node) is dict and bool(node) and all(type(name) is str for name in node)
        return not (is_named or _has_parameters(node))

    entries, structure = jax.tree.flatten_with_path(option, is_leaf=is_value)
    leaves = tuple(_part_of(leaf) if isinstance(leaf, Parameter) else Opaque(leaf) for _, leaf in entries)
    return Branch(structure, leaves, tuple(path_text(path) for path, _ in entries))


def _part_of(parameter: Parameter) -> Part:
    if is_traced((parameter.low, parameter.high)):
        raise TypeError("the bounds of a parameter inside a Choice cannot be traced; give numbers")
    low, high = np.broadcast_arrays(*(np.asarray(end, float) for end in parameter.ends()))
    return Part(parameter.scale, low.shape, tuple(low.ravel().tolist()), tuple(high.ravel().tolist()))


def _rank_of(option: Any) -> tuple:
    """Numbers go by size, since neighbours are often alike. All else goes by its label."""
    is_number = isinstance(option, numbers.Real) and option == option
    return not is_number, float(option) if is_number else 0, json.dumps(label_of(option))
