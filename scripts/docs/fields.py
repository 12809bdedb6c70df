"""A step in building the site: it prepares the lists of fields and arguments."""

from __future__ import annotations

import dataclasses
import re
from typing import Any

import griffe

from jaxde.operators import Module

_SHARED_ENTRY = re.compile(r"^ {4}\w+(?:, \w+)+:", re.MULTILINE)


def call_of(part: type[Module]) -> str:
    fields = [field for field in dataclasses.fields(part) if field.init]  # type: ignore[arg-type]
    arguments = [
        f"{field.name}={'...' if field.default is dataclasses.MISSING else repr(field.default)}" for field in fields
    ]
    return f"{part.__name__}({', '.join(arguments)})"


def with_names_joined(docstring: str) -> str:
    """In an entry such as "low, high: ...", griffe would take all that follows a plain space for a type."""
    return _SHARED_ENTRY.sub(lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), docstring)


class Fields(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = with_names_joined(obj.docstring.value)

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        """Show how to call each part, whose fields become arguments only at run time."""
        if cls.docstring and cls.path.startswith(("jaxde.operators.", "jaxde.algorithms.recipe.Archive")):
            part = griffe.dynamic_import(cls.path)
            if issubclass(part, Module) and part is not Module and dataclasses.fields(part):  # type: ignore[arg-type]
                cls.docstring.value = f"```python\n{call_of(part)}\n```\n\n{cls.docstring.value}"
