"""Immutable dataclasses that are pytrees: structure is static, numbers are leaves."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
Value = TypeVar("Value")
Converter = Callable[[Any], Any]

_FEW_LEAVES = 4


def is_ours(code: object) -> bool:
    """Whether a function or a class is part of jaxde."""
    return str(getattr(code, "__module__", "")).partition(".")[0] == "jaxde"


def field(*, default: Any = dataclasses.MISSING, converter: Converter | None = None, static: bool = False) -> Any:
    """Declare a `Module` field. A `converter` checks what the user passed, and gives what is stored."""
    return dataclasses.field(default=default, metadata={"static": static, "converter": converter})


def static(*, default: Any = dataclasses.MISSING, converter: Converter | None = None) -> Any:
    """Declare a `Module` field as structure: it is never traced, and a new value compiles anew."""
    return field(default=default, converter=converter, static=True)


@dataclass_transform(field_specifiers=(field, static), frozen_default=True, eq_default=False, kw_only_default=True)
class Module:
    """Base of parts, algorithms and states. A subclass is a frozen, keyword-only dataclass and a pytree.

    Converters and the checks in `__post_init__` see what the user passed; JAX rebuilds instances without them.
    """

    _fixed: ClassVar[tuple[str, ...]]
    _traced: ClassVar[tuple[str, ...]]
    _unchecked: ClassVar[frozenset[str]]  # the fields, if the class has no checks that a copy must pass

    def __init_subclass__(cls) -> None:
        has_init = "__init__" in vars(cls)
        dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=True, init=not has_init)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        converters = {entry.name: entry.metadata["converter"] for entry in fields if entry.metadata.get("converter")}
        if converters and not has_init:
            cls.__init__ = _converting(cls.__init__, converters)  # type: ignore[method-assign]
        # On the class, so that a copy of it that was pickled by value has them too.
        cls._fixed = tuple(entry.name for entry in fields if entry.metadata.get("static"))
        cls._traced = tuple(entry.name for entry in fields if entry.name not in cls._fixed)

        names = cls._fixed + cls._traced
        has_checks = has_init or converters or cls.__post_init__ is not Module.__post_init__
        cls._unchecked = frozenset(() if has_checks or not is_ours(cls) else names)

        def flatten(module: Module) -> tuple[list, tuple]:
            return [getattr(module, name) for name in cls._traced], tuple(
                [getattr(module, name) for name in cls._fixed]
            )

        def flatten_with_keys(module: Module) -> tuple[list, tuple]:
            children, structure = flatten(module)
            return list(zip(map(jax.tree_util.GetAttrKey, cls._traced), children, strict=True)), structure

        def unflatten(structure: tuple, children: Iterable) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(names, (*structure, *children), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        """Check the fields."""

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        if changes and changes.keys() <= self._unchecked:
            return replace_unchecked(self, **changes)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _converting(init: Callable[..., None], converters: dict[str, Converter]) -> Callable[..., None]:
    @functools.wraps(init)
    def converted(module: Module, /, **given: Any) -> None:
        init(module, **given | {name: convert(given[name]) for name, convert in converters.items() if name in given})

    return converted


def initialise(module: Tree, /, **fields: Any) -> Tree:
    """Fill in a module that is being made, as a hand-written `__init__` must. Nothing else writes to one."""
    vars(module).update(fields)
    return module


def replace_unchecked(module: Tree, /, **changes: Any) -> Tree:
    """An unchecked copy with some fields changed."""
    twin = object.__new__(type(module))
    vars(twin).update(vars(module), **changes)
    return twin


def once_per_module(compute: Callable[[Tree], Value]) -> Callable[[Tree], Value]:
    """Keep a function's value for as long as its module lives. The value must not hold the module itself."""
    values: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

    @functools.wraps(compute)
    def read(module: Tree) -> Value:
        if module not in values:
            values[module] = compute(module)
        return values[module]

    return read


def tree_where(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees of the same structure, picked by a traced scalar."""
    if isinstance(condition, jax.core.Tracer) and len(jax.tree.leaves(if_true)) > _FEW_LEAVES:
        condition = jax.lax.optimization_barrier(condition)  # or XLA would compile and compute it anew for each leaf
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def _name_and_source(code: Any) -> str:
    """A user's function or class as checkpoints, and study folders of format 1, record it."""
    name = getattr(code, "__qualname__", type(code).__qualname__)
    try:
        return f"{name} (source {hashlib.sha256(inspect.getsource(code).encode()).hexdigest()[:8]})"
    except (OSError, TypeError):
        return name


def settings(value: Any, path: str = "", users_code: Callable[[Any], str] = _name_and_source) -> dict[str, Any]:
    """Every field of a module and of its parts, by dotted name, as values that JSON can hold."""
    if isinstance(value, Module):
        found = settings(type(value), f"{path}.type".lstrip("."), users_code)
        for entry in dataclasses.fields(value):  # type: ignore[arg-type]
            found |= settings(getattr(value, entry.name), f"{path}.{entry.name}".lstrip("."), users_code)
        return found
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return settings(np.asarray(value).tolist(), path)
    if isinstance(value, tuple | list):
        items = [settings(item, "", users_code) for item in value]
        return {path: [item.get("", item) for item in items]}
    if value is None or isinstance(value, str | int | float):
        return {path: value}
    return {path: getattr(value, "__qualname__", type(value).__qualname__) if is_ours(value) else users_code(value)}


def first_difference(saved: dict[str, Any], current: dict[str, Any]) -> str | None:
    """Describe a setting on which two `settings` disagree.

    A field that a later release adds defaults to None, so that is what a missing one stands for.
    """
    was, now = ({name.removesuffix(".type"): value for name, value in side.items()} for side in (saved, current))
    for name in [*(name for name in was if name in now), *sorted(was.keys() ^ now.keys())]:
        values = was.get(name), now.get(name)
        if values[0] == values[1] or all(value in (None, "None") for value in values):
            continue
        old, new = (_settings_of_parts(name, value) for value in values)
        if not (old and new):
            return f"{name} was {values[0]!r} and is now {values[1]!r}"
        if difference := first_difference(old, new):
            return difference
    return None


def _settings_of_parts(name: str, value: object) -> dict[str, Any]:
    """Spread out a list of modules, such as a chain's phases. A checkpoint holds such a list as text."""
    with contextlib.suppress(ValueError, SyntaxError):
        value = ast.literal_eval(value) if isinstance(value, str) else value
    if not (isinstance(value, list) and all(isinstance(part, dict) for part in value)):
        return {}
    return {f"{name}[{at}].{field}": each for at, part in enumerate(value) for field, each in part.items()}
