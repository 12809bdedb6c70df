"""Saving a state, and loading it to go on bit for bit. A checkpoint is a NumPy archive with no pickle in it."""

from __future__ import annotations

import ast
import functools
import io
import json
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks
from jaxde._base.compiling import for_caller, in_precision
from jaxde._base.files import atomically
from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde._compat import checkpoints as earlier
from jaxde.finishing import confirming_budget
from jaxde.optimizer import Optimizer, starting
from jaxde.optimizer.ask_and_tell import proposal_for_user
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.resuming import state_from_record
from jaxde.optimizer.settings import origin_difference
from jaxde.state import State

FORMAT_VERSION = 5
_HEADER = "jaxde-checkpoint"


def _arrays(state: State) -> dict[str, Any]:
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
    arrays = _arrays(state)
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


class _Contents(NamedTuple):
    version: int
    origin: dict[str, str]
    arrays: dict[str, np.ndarray]
    aux: PyTree
    constraint_count: int
    output_count: int


def _read(path: str | PathLike) -> _Contents:
    data = Path(path).read_bytes()
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            stored = dict(archive)
        stored.pop("allow_pickle", None)  # NumPy 2.0 and 2.1 took that argument of savez for an array
        header = json.loads(str(stored.pop(_HEADER)))
        version = int(header["format_version"])
        if version <= FORMAT_VERSION:
            return _Contents(
                version=version,
                origin=earlier.upgrade_origin(dict(header["structure"])),
                aux=_decoded(header.get("aux"), stored),
                arrays=stored,
                constraint_count=int(header.get("limit_count", 1)),
                output_count=int(header.get("output_count", 0)),
            )
    except (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or is not a jaxde checkpoint ({type(error).__name__})") from None
    raise ValueError(f"{path} has format version {version}, and this jaxde reads up to {FORMAT_VERSION}; upgrade it")


def load(path: str | PathLike, opt: Optimizer) -> State:
    """The state in a checkpoint, which must come from an optimizer with the same settings as `opt`.

    A state in float32 may go on in float64, and not the other way round.

    Examples:
        >>> opt = jaxde.Optimizer(jaxde.jde(pop_size=20), jaxde.Problem(lambda x: x @ x, [-5, -5], 5), budget=1000)
        >>> key = jax.random.key(0)
        >>> jaxde.save("run.npz", opt.init(key))
        >>> print(opt.advance(jaxde.load("run.npz", opt), key).nfev)
        1000
    """
    if not isinstance(opt, Optimizer):
        raise TypeError(f"opt is a {type(opt).__name__}; call load(path, opt) with the Optimizer that is to go on")
    saved = _in_precision_of(_read(path), opt.problem.dtype)
    aux = saved.aux
    with in_precision(opt.problem.dtype):
        try:
            opt = _as_minimize_had_it(opt, saved.origin)
            engine = opt.engine.outline()
            if saved.version < 5:
                saved = saved._replace(origin=earlier.with_parameters(saved.origin, engine))
            if saved.version < 4 and earlier.is_earlier_default(opt.algorithm, saved.origin):
                _require_same(earlier.default_difference(opt.algorithm, engine, saved.origin))
                _check_numbers(saved, engine.numbers()[: 2 * engine.problem.dim])
                state = state_from_record(engine, saved.arrays, saved.constraint_count)
            else:
                state = _state_of(engine, saved)
        except _Mismatch as mismatch:
            raise ValueError(
                f"{path} was saved by a different optimizer ({mismatch}); build it with the same settings"
            ) from None
    if (aux is not None) and "aux" not in opt.problem.evaluator.functions.joint:
        raise ValueError(f"{path} was saved with an aux; make the problem with has_aux=True")
    return for_caller(state, opt.problem.dtype).replace(aux=aux)


def origin_of(path: str | PathLike) -> dict[str, str]:
    """Return the settings that made a checkpoint."""
    return _read(path).origin


def load_to_resume(path: str | PathLike, opt: Optimizer) -> State:
    """As `load`, but the checkpoint may have another budget and history, which `Optimizer.resume` then judges."""
    origin = origin_of(path)
    budget = int(origin["budget"])
    history_at = ast.literal_eval(origin["history_at"])
    then = _with_budget(opt, budget, [])  # the history may reach past the budget, into the polishing
    return load(path, replace_unchecked(then, engine=then.engine.replace(history_at=history_at)))


class _Mismatch(Exception):
    """What differs between a checkpoint and an optimizer."""


def _require_same(difference: str | None) -> None:
    if difference:
        raise _Mismatch(difference)


def _in_precision_of(saved: _Contents, dtype: np.dtype) -> _Contents:
    """A float32 state goes on in the problem's precision. Its `numbers` are still compared as they were saved."""
    if saved.origin["dtype"] != "float32":
        return saved
    arrays = {name: array.astype(dtype) if array.dtype == np.float32 else array for name, array in saved.arrays.items()}
    return saved._replace(
        origin=saved.origin | {"dtype": str(dtype)}, arrays=arrays | {"numbers": saved.arrays["numbers"]}
    )


def _as_minimize_had_it(opt: Optimizer, origin: dict[str, str]) -> Optimizer:
    """Under noise, `minimize` keeps the last of its budget from the optimizer."""
    budget = int(origin["budget"])
    if budget == opt.budget or budget != opt.budget - confirming_budget(opt.problem, opt.budget, opt.budget - budget):
        return opt
    return _with_budget(opt, budget, [count for count in opt.engine.history_at if count <= budget])


def _with_budget(opt: Optimizer, budget: int, history_at: list[int]) -> Optimizer:
    engine = opt.engine
    other = Optimizer(opt.algorithm, opt.problem, budget, history_at=history_at, batch_size=engine.batch_size).engine
    return replace_unchecked(opt, engine=other.replace(x0=engine.x0, trace=engine.trace))


def _check_numbers(saved: _Contents, numbers: jax.Array) -> None:
    """Compare the leading bounds and parameters. In a batch they may differ by run, and are not compared."""
    was = saved.arrays["numbers"]
    if was.ndim == 1:
        now = np.asarray(numbers).astype(was.dtype)
        for j in np.flatnonzero(was[: len(now)] != now)[:1]:
            raise _Mismatch(f"a bound or a parameter such as F was {was[j]!s} and is now {now[j]!s}")


def _template(engine: Engine, saved: _Contents, key: jax.Array) -> State:
    """Return a state with the structure that the saved one should have."""
    engine = engine.in_precision()
    stored = saved.arrays
    x = starting.first_points(engine, key)
    state = starting.blank(engine, x, key, saved.constraint_count, saved.output_count)
    state = state.replace(checksum=jnp.uint32(0) if "checksum" in stored else None)
    if "njev" in stored:  # polishing may have counted some
        state = state.replace(njev=state.nit)
    proposal = proposal_for_user(engine, state, key) if "proposal.size" in stored else None
    if proposal is not None and "proposal.is_nan" not in stored:
        proposal = proposal._replace(is_nan=None)
    if engine.plan is None:
        return state.replace(proposal=proposal)

    # In a chain these follow `x0` and `gradient`, which the optimizer need not repeat.
    def with_rows(array: jax.Array, name: str) -> jax.Array:
        return jnp.resize(array, (stored[name].shape[-2], *array.shape[1:]))

    members = jax.tree.map(lambda field: with_rows(field, "members.x"), state.members)
    proposal = proposal and proposal._replace(points=with_rows(proposal.points, "proposal.points"))
    return state.replace(members=members, proposal=proposal)


def _state_of(engine: Engine, saved: _Contents) -> State:
    _require_same(origin_difference(saved.origin, dict(engine.origin())))
    key_shape = saved.arrays["proposal.key"].shape[-1:] if "proposal.key" in saved.arrays else (2,)
    like = jax.eval_shape(functools.partial(_template, engine, saved), np.zeros(key_shape, np.uint32))
    expected = _arrays(like)
    stored = earlier.rename_arrays(saved.arrays, expected)
    if unshared := sorted(set(expected) ^ set(stored)):
        raise _Mismatch(f"only one of them has {unshared[0]}")
    batch = stored["nfev"].shape
    stored["numbers"] = stored["numbers"].astype(engine.problem.dtype)
    resized = {name.partition("[")[0] for name, array in expected.items() if stored[name].shape != batch + array.shape}
    if engine.plan is not None and resized == {"memory"}:  # the settings are the same, so `batch_size` is another
        _check_numbers(saved, engine.numbers())
        return state_from_record(engine, stored, saved.constraint_count)
    for name, array in expected.items():
        if (stored[name].shape, stored[name].dtype) != (batch + array.shape, array.dtype):
            raise _Mismatch(
                f"{name} is {stored[name].dtype}{stored[name].shape} and should be {array.dtype}{batch + array.shape}"
            )
    _check_numbers(saved, engine.numbers())
    if not batch:
        stored["numbers"] = np.asarray(engine.numbers())
    return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(stored[name]) for name in expected])
