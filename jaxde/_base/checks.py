"""Checks of arguments. A traced value cannot be inspected, so it passes."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

Entry = TypeVar("Entry")


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int. A float such as 3e5 is accepted if it is whole."""
    if is_traced(value):
        raise TypeError(f"{name} fixes array sizes, so it cannot be traced; pass a Python int")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a whole number; pass an int")
    if not math.isfinite(value) or value != math.floor(value):
        raise ValueError(f"{name}={value!r} is not a whole number; pass an int")
    if not least <= float(value) <= most:
        remedy = f"at least {least}" if value < least else f"at most {most:,}"
        raise ValueError(f"{name}={value!r} is out of range; it must be {remedy}")
    return int(value)  # type: ignore[call-overload]


def optional_count(name: str) -> Callable[[Any], int | None]:
    """A converter for a field that is a positive whole number, or None."""
    return lambda given: None if given is None else whole_number(name, given)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> None:
    """Require one finite real number in [least, most]."""
    real = is_traced(value) or np.asarray(value).dtype.kind in "iuf"
    if not real or isinstance(value, tuple | list) or np.ndim(value):
        raise TypeError(f"{name}={value!r} is not a single number; to try several, use jax.vmap")
    if not is_traced(value) and not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(f"{name}={value!r} is out of range; it must be finite and lie in [{least}, {most}]")


def probabilities(**values: Any) -> None:
    for name, value in values.items():
        number(name, value, 0, 1)


def flags(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name}={value!r} must be True or False")


def function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name}={value!r} is not callable; pass a function")


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest ones."""
    spellings = {entry.lower(): entry for entry in known}
    near = [spellings[match] for match in difflib.get_close_matches(str(name).lower(), spellings, cutoff=0.5)]
    hint = f"did you mean {' or '.join(near)}?" if near else f"choose from {', '.join(spellings.values())}"
    return ValueError(f"unknown {kind} {name!r}; {hint}")


def look_up(kind: str, name: object, table: Mapping[str, Entry]) -> Entry:
    """The entry of `table` for `name`, in any letter case."""
    for spelling, entry in table.items():
        if isinstance(name, str) and spelling.lower() == name.strip().lower():
            return entry
    raise unknown(kind, name, table)


def function_or_name(kind: str, value: Any, table: Mapping[str, Entry]) -> Entry:
    return value if callable(value) else look_up(kind, value, table)


def differs(value: Any, default: float) -> bool:
    """Whether a number was set to something other than its default. A traced one counts as set."""
    return is_traced(value) or not math.isclose(value, default, rel_tol=1e-6)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however many of jaxde's functions lie between."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxde."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
