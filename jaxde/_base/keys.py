"""Text that stands for all that a compiled program depends on, and is the same in every process.

A stale program would be a wrong answer. So only values that are known to be whole are described, and a program that
depends on any other is not stored.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import time
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from jaxde._base.module import is_ours

_IMPORTED_AT = time.time()


class Undescribable(Exception):
    """A value holds a user's code or object, or something else that no text can stand for."""


def describe(value: Any) -> str:
    """Return text that differs for any two values that could give different programs."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or (isinstance(value, enum.Enum) and is_ours(kind)):
        return repr(value)
    if isinstance(value, np.dtype | np.number | np.bool_):
        return f"{kind.__name__}:{value!r}"
    if isinstance(value, PyTreeDef):
        return f"tree{describe(value.node_data())}{describe(value.children())}"  # type: ignore[attr-defined]
    if kind in (tuple, list) or (isinstance(value, tuple) and is_ours(kind)):
        return f"{describe(kind)}({','.join(map(describe, value))})"
    if isinstance(value, type | FunctionType):
        return _name_of(value)
    if dataclasses.is_dataclass(value) and is_ours(kind):
        return describe(kind) + describe([getattr(value, field.name) for field in dataclasses.fields(value)])
    raise Undescribable


def _name_of(code: Any) -> str:
    """A class or a function is known by its name, if jaxde's source defines it at the top of a module."""
    if code in (tuple, list, dict, type(None)):
        return code.__name__
    module, name = code.__module__, code.__qualname__
    if not is_ours(code) or getattr(sys.modules.get(module), name, None) is not code:
        raise Undescribable
    if module.startswith("jaxde.benchmarks"):  # these read data, which is no part of the source
        raise Undescribable
    return f"{module}.{name}"


def key_of(*parts: str) -> str:
    return hashlib.sha256(repr((_toolchain(), os.environ.get("XLA_FLAGS"), parts)).encode()).hexdigest()


@functools.cache
def _toolchain() -> str:
    client = jax.devices("cpu")[0].client
    versions = sys.version, np.__version__, jax.__version__, jaxlib.__version__
    return repr(
        (_source_digest(), versions, _processor(), client.platform_version, client.device_count(), jax.process_index())
    )


def _source_digest() -> str:
    """An editable installation changes its source under one version, perhaps even while this process runs."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    try:
        digest = hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()
        is_as_imported = bool(paths) and all(path.stat().st_mtime <= _IMPORTED_AT for path in paths)
    except OSError:
        raise Undescribable from None
    if not is_as_imported:
        raise Undescribable
    return digest


def _processor() -> str:
    """The machines of a cluster share their home folders, and a program uses every instruction that its own has."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:
        first = ""
    lines = [line for line in first.splitlines() if line.startswith(("model", "flags", "Features", "CPU ", "isa"))]
    return repr(lines or platform.uname())
