"""Earlier names of fields and of modules. Each is declared where it applies, and changes nothing else."""

from __future__ import annotations

import functools
import importlib
import operator
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

EARLIER_FIELDS: dict[str, str] = {}
"""Today's name for each earlier one, by which an old checkpoint's arrays are found."""


def earlier_names(**names: str) -> Callable[[Class], Class]:
    """Let a dataclass or a named tuple be read and replaced by earlier names of its fields, each as `old="new"`."""

    def with_names(kind: Class) -> Class:
        EARLIER_FIELDS.update(names)
        for old, new in names.items():
            setattr(kind, old, property(operator.attrgetter(new)))
        name = "_replace" if issubclass(kind, tuple) else "__init__"
        method = getattr(kind, name)

        @functools.wraps(method)
        def translated(*arguments: Any, **keywords: Any) -> Any:
            # An old name wins, since `replace` passes the present value under the new one.
            for old in names.keys() & keywords.keys():
                keywords[names[old]] = keywords.pop(old)
            return method(*arguments, **keywords)

        setattr(kind, name, translated)
        return kind

    return with_names


class _Alias(ModuleType):
    """A module that has moved. Its names are those of its `homes`, which are imported when one is first needed."""

    def __init__(self, name: str, homes: list[str]):
        super().__init__(name)
        self.__spec__ = ModuleSpec(name, None)
        self._homes = homes

    def __dir__(self) -> list[str]:
        return sorted({name for home in self._homes for name in dir(importlib.import_module(home))})

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [each for each in dir(self) if not each.startswith("_")]
        for home in () if name.startswith("_") else map(importlib.import_module, self._homes):
            if hasattr(home, name):
                return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def alias_modules(moved: Mapping[str, str]) -> None:
    """Make earlier paths within jaxde importable. Each maps to the modules that now hold its names, between spaces."""
    for path, homes in moved.items():
        alias = _Alias(f"jaxde.{path}", [f"jaxde.{home}" for home in homes.split()])
        sys.modules[alias.__name__] = alias
        package, _, name = alias.__name__.rpartition(".")
        vars(sys.modules[package]).setdefault(name, alias)  # `jaxde.minimize` stays the function
