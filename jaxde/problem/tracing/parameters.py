"""Comparing the Python objects in two traces, such as callbacks, which libraries make anew at every call."""

from __future__ import annotations

import dataclasses
import functools
from types import FunctionType
from typing import Any

from jaxde._base.identity import bytecode_digest, digest, ingredients, instructions, is_packaged, state_of

_MAX_DEPTH = 12


class Parameter:
    """A parameter of an operation. If two are equal, a program compiled with one serves for the other.

    Objects that cannot be shown to be alike are unequal, which costs a compilation and nothing else.
    """

    def __init__(self, value: object, is_callback: bool = False):
        self.value = value
        # A callback reads its data when it runs. Any other function, such as a batching rule, does when it is compiled.
        is_compiled_in = callable(value) and not is_callback and not isinstance(value, type)
        self.reads = digest(ingredients(value, "", bytecode_digest)) if is_compiled_in else ""

    def __hash__(self) -> int:
        return hash((type(self.value), self.reads))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Parameter) or self.reads != other.reads:
            return False
        try:
            return _are_alike(self.value, other.value, depth=0, is_librarys=True)
        except Exception:  # such as an array's ambiguous truth
            return False


def _are_alike(a: Any, b: Any, depth: int, is_librarys: bool) -> bool:
    """Whether two objects, as they are now, do the same.

    A list or an object of the user's may be written to, so it is alike only to itself. A library's own record, such as
    Equinox's of an output's structure, is filled in once, and its contents are compared.
    """
    if a is b:
        return True
    if type(a) is not type(b) or depth > _MAX_DEPTH:
        return False
    is_librarys &= isinstance(a, tuple | list | dict) or is_packaged(type(a))
    is_container = isinstance(a, list | dict) or dataclasses.is_dataclass(type(a))
    ours = _parts(a, is_record=is_librarys and (depth == 0 or is_container))
    if ours is None:
        return (is_librarys or a.__hash__ is not None) and bool(a == b)
    theirs = _parts(b, is_record=is_librarys) or ()
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(_are_alike(*pair, depth + 1, is_librarys) for pair in pairs)


def _parts(value: Any, is_record: bool) -> tuple | None:
    """What an object consists of, or None if only its own equality can tell."""
    if isinstance(value, tuple) or (is_record and isinstance(value, list | dict)):
        return tuple(value.items() if isinstance(value, dict) else value)
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, FunctionType):
        assigned = {step.argval for step in instructions(value.__code__) if step.opname == "STORE_DEREF"}
        if assigned.intersection(value.__code__.co_freevars):
            return None
        closure = (cell.cell_contents for cell in value.__closure__ or ())
        return value.__code__, value.__globals__, value.__defaults__, *(value.__kwdefaults__ or {}).items(), *closure
    is_frozen = getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False)
    if is_frozen or (is_record and (dataclasses.is_dataclass(type(value)) or type(value).__eq__ is object.__eq__)):
        return tuple(state_of(value).items()) or None
    return None
