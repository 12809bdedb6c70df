"""A step in building the site: it shows how to call each part, whose fields become arguments only at run time."""

from __future__ import annotations

import dataclasses
from typing import Any

import griffe

from jaxde.operators import Module


def call_of(part: type[Module]) -> str:
    fields = [field for field in dataclasses.fields(part) if field.init]  # type: ignore[arg-type]
    arguments = [
        f"{field.name}={'...' if field.default is dataclasses.MISSING else repr(field.default)}" for field in fields
    ]
    return f"{part.__name__}({', '.join(arguments)})"


class Fields(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring and cls.path.startswith(("jaxde.operators.", "jaxde.algorithms.recipe.Archive")):
            part = griffe.dynamic_import(cls.path)
            if issubclass(part, Module) and part is not Module and dataclasses.fields(part):  # type: ignore[arg-type]
                cls.docstring.value = f"```python\n{call_of(part)}\n```\n\n{cls.docstring.value}"
