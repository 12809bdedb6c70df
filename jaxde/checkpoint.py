"""Saving a state, and loading it to go on bit for bit. A checkpoint is a NumPy archive with no pickle in it."""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks
from jaxde._base.files import atomically
from jaxde._base.module import first_difference
from jaxde.optimizer import Optimizer
from jaxde.state import State

FORMAT_VERSION = 1
_HEADER = "jaxde-checkpoint"


def _arrays(state: State) -> dict[str, Any]:
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def save(path: str | PathLike, state: State) -> None:
    """Write a state, or a batch of states, atomically. It may be between `ask` and `tell`."""
    if not isinstance(state, State):
        raise TypeError(f"state is a {type(state).__name__}; call save(path, state) with a State")
    if checks.is_traced(state):
        raise TypeError("a traced state cannot be saved; call save outside jit, vmap and scan")
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {Path(path).parent} does not exist")
    header = json.dumps({"format_version": FORMAT_VERSION, "structure": state.origin})
    with atomically(Path(path)) as file:
        np.savez(file, allow_pickle=False, **{_HEADER: np.array(header)}, **_arrays(state))


def load(path: str | PathLike, opt: Optimizer) -> State:
    """The state in a checkpoint, which must come from an optimizer with the same settings as `opt`."""
    if not isinstance(opt, Optimizer):
        raise TypeError(f"opt is a {type(opt).__name__}; call load(path, opt) with the Optimizer that is to go on")
    data = Path(path).read_bytes()
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            stored = dict(archive)
        header = json.loads(str(stored.pop(_HEADER)))
        version = int(header["format_version"])
    except (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxde checkpoint ({type(error).__name__})") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxde reads up to {FORMAT_VERSION}; upgrade it"
        )

    def mismatch(detail: str) -> ValueError:
        return ValueError(f"{path} was saved by a different optimizer ({detail}); build it with the same settings")

    engine = opt.engine.replace(problem=opt.problem._without_functions())
    if difference := first_difference(dict(header["structure"]), dict(engine.origin())):
        raise mismatch(difference)

    def template(key: jax.Array) -> State:
        state = engine.blank(key)
        return state.replace(proposal=engine.propose(state, key)) if "proposal.size" in stored else state

    like = jax.eval_shape(
        template, np.zeros(stored["proposal.key"].shape[-1:] if "proposal.key" in stored else 2, np.uint32)
    )
    expected, batch = _arrays(like), stored.get("nfev", np.zeros(())).shape
    for name in sorted(set(expected) ^ set(stored)):
        raise mismatch(f"only one of them has {name}")
    for name, array in expected.items():
        if (stored[name].shape, stored[name].dtype) != (batch + array.shape, array.dtype):
            raise mismatch(
                f"{name} is {stored[name].dtype}{stored[name].shape} and should be {array.dtype}{batch + array.shape}"
            )
    if not batch:
        numbers = np.asarray(engine.numbers())
        for j in np.flatnonzero(stored["numbers"] != numbers)[:1]:
            raise mismatch(f"a bound or a parameter such as F was {stored['numbers'][j]!s} and is now {numbers[j]!s}")
    return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(stored[name]) for name in expected])
