"""What a user's function computes with: its code, and every constant, function and datum that it can reach."""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import inspect
import numbers
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxde._base.module import Module, is_ours

# Known by name alone, so that a new version of one changes nothing.
_LIBRARIES = {*sys.stdlib_module_names, "jax", "jaxlib", "jaxde", "ml_dtypes", "numpy", "scipy"} - {"code", "test"}
_STDLIB = sysconfig.get_path("stdlib")
_INSTALLED = ("site-packages", "dist-packages")
# Their state moves on as they are used, or says nothing of what is computed.
_TOOLS = ("numpy.random", "random", "logging", "multiprocessing", "concurrent", "threading", "queue", "tqdm", "_")
_MAX_ENTRIES = 32
_MAX_DEPTH = 40


def digest(*parts: object) -> str:
    data = (part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return hashlib.sha256(b"\0".join(data)).hexdigest()[:16]


def array_digest(array: Any) -> str:
    if isinstance(array, jax.core.Tracer):
        return f"traced {id(array)}"
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    values = np.asarray(array)
    if values.size <= 4:
        return f"{values.tolist()!r} ({values.dtype})"
    content = values.tolist() if values.dtype == object else values.tobytes()
    return f"{values.dtype}{list(values.shape)} {digest(content)}"


def is_installed(file: str) -> bool:
    """Whether a file belongs to Python or to an installed package, and not to the user's work in progress."""
    return file.startswith((_STDLIB, "<frozen")) or any(folder in file for folder in _INSTALLED)


def _is_library(module: object) -> bool:
    """`module` is a name. A file of the user's may be called like one of Python's own."""
    root = str(module).partition(".")[0]
    file = getattr(sys.modules.get(root), "__file__", None)
    return root in _LIBRARIES and (root == "jaxde" or file is None or is_installed(file))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def instructions(code: CodeType) -> list[dis.Instruction]:
    """The bytecode of a function and of the functions that it defines."""
    return [step for part in _nested(code) for step in dis.get_instructions(part)]


def bytecode_digest(code: CodeType) -> str:
    """It follows the code that is loaded, whatever has happened to its file, but differs between Pythons."""

    def operand(value: object) -> object:
        return sorted(map(repr, value)) if isinstance(value, frozenset) else None if inspect.iscode(value) else value

    return digest(*((step.opname, operand(step.argval)) for step in instructions(code) if step.opname != "NOP"))


def source_digest(code: CodeType) -> str:
    """The same in every Python, whatever the comments, docstrings, annotations and layout."""
    try:
        tree = _parsed("".join(inspect.findsource(code)[0]))
    except (OSError, SyntaxError):
        return bytecode_digest(code)
    nodes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and getattr(node, "name", "<lambda>") == code.co_name
        and min(part.lineno for part in (node, *getattr(node, "decorator_list", ()))) == code.co_firstlineno
    ]
    if len(nodes) > 1:  # several lambdas on one line
        starts = {(line, column) for line, _, column, _ in code.co_positions()}
        nodes = [n for n in nodes if isinstance(n, ast.Lambda) and _start_of(n.body) & starts] or nodes
    return digest(*(_plain([node.args, node.body]) for node in nodes)) if nodes else bytecode_digest(code)


def _start_of(node: ast.expr) -> set[tuple[int, int]]:
    return {(node.lineno, node.col_offset)}


_parsed = functools.lru_cache(16)(ast.parse)


def _plain(node: object) -> object:
    if isinstance(node, list):
        is_docstring = [isinstance(item, ast.Expr) and isinstance(item.value, ast.Constant) for item in node]
        return [_plain(item) for item, skipped in zip(node, is_docstring, strict=True) if not skipped]
    if not isinstance(node, ast.AST):
        return node
    ignored = ("annotation", "returns", "type_comment", "kind", "ctx")
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in ignored and value not in (None, [])]
    return type(node).__name__, [(name, _plain(value)) for name, value in fields]


def ingredients(root: object, name: str, code_digest: Callable[[CodeType], str] = source_digest) -> dict[str, str]:
    """A short text for each thing that `root` depends on, by the way to it, such as "mutation > helper > SCALE".

    It cannot see what code fetches while it runs, such as a file or an attribute whose name is computed.
    """
    walk = _Walk(code_digest)
    walk.visit(root, name, 0)
    return walk.found


def has_users_code(part: object) -> bool:
    """Whether a part, or any part of it, is a class, a function or an object from outside jaxde."""
    if isinstance(part, Module):
        return not is_ours(type(part)) or any(map(has_users_code, vars(part).values()))
    if isinstance(part, tuple | list):
        return any(map(has_users_code, part))
    return not (
        part is None or isinstance(part, str | bytes | numbers.Number | np.ndarray | jax.Array) or is_ours(part)
    )


@dataclasses.dataclass
class _Walk:
    code_digest: Callable[[CodeType], str]
    found: dict[str, str] = dataclasses.field(default_factory=dict)
    # The objects on the way to the current one, and the functions and classes that are done.
    seen: dict[int, object] = dataclasses.field(default_factory=dict)

    def visit(self, value: Any, path: str, depth: int) -> None:
        if value is None or isinstance(value, numbers.Number | str | bytes | enum.Enum | range | slice | np.dtype):
            text = repr(value.item() if isinstance(value, np.generic) else value)
            self.found[path] = text if len(text) <= 60 else f"text {digest(text)}"
        elif isinstance(value, PurePath):
            self.found[path] = repr(str(value))
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self.found[path] = array_digest(value)
        elif type(value).__name__ == "Ref" and type(value).__module__.startswith("jax."):
            self.found[path] = array_digest(value[...])
        elif id(value) not in self.seen and depth < _MAX_DEPTH:
            self.seen[id(value)] = value
            self.found[path], parts = self.opened(value)
            inner = self if len(parts) <= _MAX_ENTRIES else _Walk(self.code_digest, seen=self.seen)
            for label, part in parts.items():
                inner.visit(part, f"{path} > {label}", depth + 1)
            if inner is not self:
                self.found[path] += f" {digest(*(text for text in inner.found.values()), *parts)}"
            if isinstance(value, tuple | frozenset):  # whether equal constants are one object is up to Python
                del self.seen[id(value)]

    def opened(self, value: Any) -> tuple[str, dict[Any, object]]:
        """What an object is, and its parts by name."""
        kind = type(value)
        if isinstance(value, Mapping):
            return "mapping", {repr(key): part for key, part in value.items()}
        if isinstance(value, tuple | list | set | frozenset):
            items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
            own_class = {} if _is_library(kind.__module__) else {"class": kind}
            return f"{len(items)} items", dict(enumerate(items)) | own_class
        if isinstance(value, functools.partial):
            return "partial", {"function": value.func, "arguments": value.args, **value.keywords}
        if isinstance(value, MethodType):
            return "method", {"function": value.__func__, "self": value.__self__}
        if isinstance(value, property | functools.cached_property):
            return "property", {"function": value.fget if isinstance(value, property) else value.func}
        if isinstance(value, ModuleType):
            return f"module {value.__name__}", {}
        if isinstance(value, FunctionType) and not _is_library(value.__globals__.get("__name__")):
            return f"code {self.code_digest(value.__code__)}", _references(value)
        if isinstance(value, type):
            return ("class", _members(value)) if _is_users_class(value) else (_library_name(value), {})
        if _is_users_class(kind) or isinstance(value, Module):
            return "object", {"class": kind} | state_of(value)
        if callable(value) and hasattr(value, "__wrapped__"):  # such as jax.jit(f), or jnp.sin
            inner = inspect.unwrap(value)
            is_users = not _is_library(getattr(inner, "__module__", None))
            return ("wrapper", {"function": inner}) if is_users else (_library_name(value), {})
        if hasattr(kind, "__array__"):  # such as a DataFrame
            with contextlib.suppress(TypeError, ValueError):
                return array_digest(value), {"columns": list(map(str, getattr(value, "columns", ())))}
        if inspect.isroutine(value) or isinstance(value, np.ufunc | jax.numpy.ufunc):
            return _library_name(value), {}
        is_tool = kind.__module__.startswith(_TOOLS)
        return _library_name(kind), {} if is_tool else state_of(value)


def _library_name(value: Any) -> str:
    module = getattr(value, "__module__", None) or type(value).__module__
    return f"{module.partition('.')[0]} {getattr(value, '__name__', type(value).__name__)}"


def _is_users_class(kind: type) -> bool:
    return not _is_library(kind.__module__) and not kind.__module__.startswith(_TOOLS[:-1]) and not is_packaged(kind)


def is_packaged(kind: type) -> bool:
    """Whether a class belongs to an installed package."""
    return is_installed(getattr(sys.modules.get(kind.__module__), "__file__", None) or "")


def state_of(value: object) -> dict[str, object]:
    """An object's attributes, in its dict or in slots."""
    slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
    names = [*getattr(value, "__dict__", ()), *slots]
    return {name: getattr(value, name) for name in names if not name.startswith("__") and hasattr(value, name)}


def _members(kind: type) -> dict[str, object]:
    """What a class and its bases define, less what Python and dataclasses have added."""
    members: dict[str, object] = {}
    for base in filter(_is_users_class, kind.__mro__):
        for name, member in vars(base).items():
            is_written = isinstance(member, FunctionType) and member.__code__.co_qualname.startswith(base.__qualname__)
            if is_written or not (name.startswith(("__", "_abc_")) or name in ("_fixed", "_traced")):
                members[name if name not in members else f"{base.__name__}.{name}"] = member
    return members | {"bases": [base for base in kind.__bases__ if not _is_users_class(base)]}


def _references(function: FunctionType) -> dict[str, object]:
    """The values that a function's names stand for: defaults, closure, globals, and attributes of modules."""
    code = function.__code__
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False)
    found = dict(defaults) | (function.__kwdefaults__ or {}) | vars(function)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    if is_installed(code.co_filename):  # a package's globals hold its caches
        return found
    for step in instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            found[step.argval] = function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME" and step.argval and not _is_library(step.argval):
            with contextlib.suppress(ImportError):
                found[step.argval] = importlib.import_module(step.argval)
    names = sorted({name for part in _nested(code) for name in part.co_names})
    modules = [(name, value) for name, value in found.items() if isinstance(value, ModuleType)]
    for prefix, module in modules:
        if not _is_library(module.__name__) and prefix.count(".") < 4:
            attributes = {f"{prefix}.{name}": vars(module)[name] for name in names if name in vars(module)}
            found |= attributes
            modules += [(name, value) for name, value in attributes.items() if isinstance(value, ModuleType)]
    return dict(sorted(found.items()))
