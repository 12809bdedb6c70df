"""Showing the options that a function takes as `**options: Unpack[...]` to `help()`, as a type checker sees them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable)


class _Ellipsis(type):
    def __repr__(cls) -> str:
        return "..."


class InDocstring(metaclass=_Ellipsis):
    """Stands for a default that differs from one factory to the next, and that its docstring gives."""


def shows_options(*sources: Callable) -> Callable[[Function], Function]:
    """List each option in the function's signature. Its default is that of the first source that has it."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        declared = inspect.unwrap(function).__globals__[rest.annotation.removeprefix("Unpack[").removesuffix("]")]
        defaults: dict[str, Any] = {}
        for source in reversed(sources):
            defaults |= {name: each.default for name, each in inspect.signature(source).parameters.items()}
        options = [
            inspect.Parameter(
                name, rest.KEYWORD_ONLY, default=defaults.get(name, InDocstring), annotation=kind.__forward_arg__
            )
            for name, kind in declared.__annotations__.items()
        ]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *options])
        return function

    return decorate
