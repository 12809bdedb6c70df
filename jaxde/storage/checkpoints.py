"""Writing a state to a file, and reading its arrays. A checkpoint is a NumPy archive with no pickle in it."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._base import checks
from jaxde._base.files import atomically
from jaxde._base.types import PyTree
from jaxde.chains.state import State
from jaxde.storage import migrations

FORMAT_VERSION = 5
_HEADER = "jaxde-checkpoint"


def arrays_of(state: State) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state.replace(aux=None))
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves}


def save(path: str | PathLike, state: State) -> None:
    """Write a state, or a batch of states, atomically. It may be between `ask` and `tell`."""
    if not isinstance(state, State):
        raise TypeError(f"state is a {type(state).__name__}; call save(path, state) with a State")
    if checks.is_traced(state):
        raise TypeError("a traced state cannot be saved; call save outside jit, vmap and scan")
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {Path(path).parent} does not exist")
    arrays = arrays_of(state)
    header = {"format_version": FORMAT_VERSION, "structure": state.origin, "aux": _encoded(state.aux, arrays)}
    header |= {"limit_count": state.constraint_count, "output_count": state.output_count}
    arrays[_HEADER] = np.array(json.dumps(header))
    with atomically(Path(path)) as file:
        np.savez(file, **arrays)


def _encoded(aux: PyTree, arrays: dict[str, Any]) -> Any:
    """An aux as JSON. Its arrays join the others, and JSON has their names."""
    if isinstance(aux, np.ndarray | np.generic | jax.Array) and aux.dtype != object:
        name = f"aux.{len(arrays)}"
        arrays[name] = aux
        return {"array": name}
    if aux is None or isinstance(aux, str | int | float):
        return aux
    if type(aux) is dict:
        return {"dict": _encoded([list(item) for item in aux.items()], arrays)}
    if type(aux) in (list, tuple):
        return {type(aux).__name__: [_encoded(item, arrays) for item in aux]}
    raise TypeError(
        f"the state's aux holds a {type(aux).__name__}, which cannot be saved without pickle; "
        "return arrays, numbers and text, in dicts, lists and tuples"
    )


def _decoded(entry: Any, stored: dict[str, np.ndarray]) -> PyTree:
    if not isinstance(entry, dict):
        return entry
    [(kind, content)] = entry.items()
    if kind == "array":
        return stored.pop(content)
    if kind == "dict":
        return dict(_decoded(content, stored))
    return {"list": list, "tuple": tuple}[kind](_decoded(item, stored) for item in content)


class Contents(NamedTuple):
    version: int
    origin: dict[str, str]
    arrays: dict[str, np.ndarray]
    aux: PyTree
    constraint_count: int
    output_count: int


def read(path: str | PathLike) -> Contents:
    data = Path(path).read_bytes()
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            stored = dict(archive)
        stored.pop("allow_pickle", None)  # NumPy 2.0 and 2.1 took that argument of savez for an array
        header = json.loads(str(stored.pop(_HEADER)))
        version = int(header["format_version"])
        if version <= FORMAT_VERSION:
            return Contents(
                version=version,
                origin=migrations.upgrade_origin(dict(header["structure"])),
                aux=_decoded(header.get("aux"), stored),
                arrays=stored,
                constraint_count=int(header.get("limit_count", 1)),
                output_count=int(header.get("output_count", 0)),
            )
    except (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxde checkpoint ({type(error).__name__})") from None
    raise ValueError(f"{path} has format version {version}, and this jaxde reads up to {FORMAT_VERSION}; upgrade it")


def origin_of(path: str | PathLike) -> dict[str, str]:
    """Return the settings that made a checkpoint."""
    return read(path).origin
