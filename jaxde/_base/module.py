"""Immutable dataclasses that are pytrees: structure is static, numbers are leaves."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import inspect
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a `Module` field as structure: it is never traced, and a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(field_specifiers=(static,), frozen_default=True, eq_default=False, kw_only_default=True)
class Module:
    """Base of parts, algorithms and states. A subclass is a frozen, keyword-only dataclass and a pytree.

    Checks in `__post_init__` see what the user passed; JAX rebuilds instances without them.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=True, init="__init__" not in vars(cls))
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(module: Module) -> tuple[list, tuple]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(module, name)) for name in traced]
            return children, tuple(getattr(module, name) for name in fixed)

        def unflatten(structure: tuple, children: Any) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(fixed + traced, (*structure, *children), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        """Check the fields."""

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def evolve(module: Tree, **changes: Any) -> Tree:
    """An unchecked copy with some fields changed."""
    twin = copy.copy(module)
    vars(twin).update(changes)
    return twin


def choose(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees of the same structure, picked by a traced scalar."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _identity(code: Any) -> str:
    """The name of a function or class; for a user's own, also a digest of its source, which they may edit."""
    name = getattr(code, "__qualname__", type(code).__qualname__)
    if str(getattr(code, "__module__", "")).partition(".")[0] == "jaxde":
        return name
    try:
        return f"{name} (source {hashlib.sha256(inspect.getsource(code).encode()).hexdigest()[:8]})"
    except (OSError, TypeError):
        return name


def settings(value: Any, path: str = "") -> dict[str, Any]:
    """Every field of a module and of its parts, by dotted name, as values that JSON can hold."""
    if isinstance(value, Module):
        found: dict[str, Any] = {f"{path}.type".lstrip("."): _identity(type(value))}
        for field in dataclasses.fields(value):  # type: ignore[arg-type]
            found |= settings(getattr(value, field.name), f"{path}.{field.name}".lstrip("."))
        return found
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return settings(np.asarray(value).tolist(), path)
    if isinstance(value, tuple | list):
        return {path: [settings(item) if isinstance(item, Module) else settings(item)[""] for item in value]}
    if value is None or isinstance(value, str | int | float):
        return {path: value}
    return {path: _identity(value)}


def first_difference(saved: dict[str, Any], current: dict[str, Any]) -> str | None:
    """Describe a setting on which two `settings` disagree. One that only a later release has is no conflict."""
    for name, value in saved.items():
        if name in current and current[name] != value:
            return f"{name} was {value!r} and is now {current[name]!r}"
    return None
