"""Making a state of a checkpoint, for an optimizer to go on with bit for bit."""

from __future__ import annotations

import ast
import functools
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.compiling import for_caller, in_precision
from jaxde._base.module import replace_unchecked
from jaxde.chains import starting
from jaxde.chains.resuming import take_over
from jaxde.chains.setup import Setup, origin_difference
from jaxde.chains.state import State
from jaxde.drivers.told import proposal_for_user
from jaxde.engine.record import Proposal
from jaxde.operators.points import Points
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.finishing import confirming_budget
from jaxde.optimizer.optimizer import Optimizer
from jaxde.storage import migrations
from jaxde.storage.checkpoints import Contents, arrays_of, origin_of, read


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
    saved = _in_precision_of(read(path), opt.problem.dtype)
    aux = saved.aux
    with in_precision(opt.problem.dtype):
        try:
            opt = _as_minimize_had_it(opt, saved.origin)
            setup = opt.setup.outline()
            if saved.version < 5:
                saved = saved._replace(origin=migrations.with_parameters(saved.origin, setup))
            if saved.version < 4 and migrations.is_earlier_default(opt.algorithm, saved.origin):
                _require_same(migrations.default_difference(opt.algorithm, setup, saved.origin))
                _check_numbers(saved, setup.numbers()[: 2 * setup.problem.dim])
                state = state_from_record(setup, saved.arrays, saved.constraint_count)
            else:
                state = _state_of(setup, saved)
        except _Mismatch as mismatch:
            raise ValueError(
                f"{path} was saved by a different optimizer ({mismatch}); build it with the same settings"
            ) from None
    if (aux is not None) and "aux" not in opt.problem.evaluator.functions.joint:
        raise ValueError(f"{path} was saved with an aux; make the problem with has_aux=True")
    return for_caller(state, opt.problem.dtype).replace(aux=aux)


def load_to_resume(path: str | PathLike, opt: Optimizer) -> State:
    """As `load`, but the checkpoint may have another budget and history, which `Optimizer.resume` then judges."""
    return load(path, _as_in(opt, origin_of(path)))


class _Mismatch(Exception):
    """What differs between a checkpoint and an optimizer."""


def _require_same(difference: str | None) -> None:
    if difference:
        raise _Mismatch(difference)


def _in_precision_of(saved: Contents, dtype: np.dtype) -> Contents:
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
    # Release 0.3.0 left out the counts that lay in the last part of the budget, until the run was finished.
    counts = [opt.setup.history_at, tuple(count for count in opt.setup.history_at if count <= budget)]
    return _as_in(opt, origin) if origin["history_at"] in map(str, counts) else opt


def _as_in(opt: Optimizer, origin: dict[str, str]) -> Optimizer:
    """Return the optimizer with a checkpoint's budget and history."""
    setup = opt.setup
    other = Optimizer(opt.algorithm, opt.problem, int(origin["budget"]), batch_size=setup.batch_size).setup
    history_at = ast.literal_eval(origin["history_at"])
    return replace_unchecked(opt, setup=other.replace(x0=setup.x0, trace=setup.trace, history_at=history_at))


def _check_numbers(saved: Contents, numbers: jax.Array) -> None:
    """Compare the leading bounds and parameters. In a batch they may differ by run, and are not compared."""
    was = saved.arrays["numbers"]
    if was.ndim == 1:
        now = np.asarray(numbers).astype(was.dtype)
        for j in np.flatnonzero(was[: len(now)] != now)[:1]:
            raise _Mismatch(f"a bound or a parameter such as F was {was[j]!s} and is now {now[j]!s}")


def _template(setup: Setup, saved: Contents, key: jax.Array) -> State:
    """Return a state with the structure that the saved one should have."""
    setup = setup.in_precision()
    stored = saved.arrays
    x = starting.first_points(setup, key)
    state = starting.blank_with_counts(setup, x, key, saved.constraint_count, saved.output_count)
    state = state.replace(checksum=jnp.uint32(0) if "checksum" in stored else None)
    if "njev" in stored:  # polishing may have counted some
        state = state.replace(njev=state.nit)
    proposal = proposal_for_user(setup, state, key) if "proposal.size" in stored else None
    if proposal is not None and "proposal.is_nan" not in stored:
        proposal = proposal._replace(is_nan=None)
    if setup.plan is None:
        return state.replace(proposal=proposal)

    # In a chain these follow `x0` and `gradient`, which the optimizer need not repeat.
    def with_rows(array: jax.Array, name: str) -> jax.Array:
        return jnp.resize(array, (stored[name].shape[-2], *array.shape[1:]))

    members = jax.tree.map(lambda field: with_rows(field, "members.x"), state.members)
    proposal = proposal and proposal._replace(points=with_rows(proposal.points, "proposal.points"))
    return state.replace(members=members, proposal=proposal)


def _state_of(setup: Setup, saved: Contents) -> State:
    _require_same(origin_difference(saved.origin, dict(setup.origin())))
    key_shape = saved.arrays["proposal.key"].shape[-1:] if "proposal.key" in saved.arrays else (2,)
    like = jax.eval_shape(functools.partial(_template, setup, saved), np.zeros(key_shape, np.uint32))
    expected = arrays_of(like)
    stored = migrations.with_ends(migrations.rename_arrays(saved.arrays, expected), expected)
    if unshared := sorted(set(expected) ^ set(stored)):
        raise _Mismatch(f"only one of them has {unshared[0]}")
    batch = stored["nfev"].shape
    stored["numbers"] = stored["numbers"].astype(setup.problem.dtype)
    resized = {name.partition("[")[0] for name, array in expected.items() if stored[name].shape != batch + array.shape}
    if setup.plan is not None and resized == {"memory"}:  # the settings are the same, so `batch_size` is another
        _check_numbers(saved, setup.numbers())
        return state_from_record(setup, stored, saved.constraint_count)
    for name, array in expected.items():
        if (stored[name].shape, stored[name].dtype) != (batch + array.shape, array.dtype):
            raise _Mismatch(
                f"{name} is {stored[name].dtype}{stored[name].shape} and should be {array.dtype}{batch + array.shape}"
            )
    _check_numbers(saved, setup.numbers())
    if not batch:
        stored["numbers"] = np.asarray(setup.numbers())
    return jax.tree.unflatten(jax.tree.structure(like), [jnp.asarray(stored[name]) for name in expected])


def state_from_record(setup: Setup, stored: dict[str, Any], constraint_count: int) -> State:
    """Keep a checkpoint's counts, history, best point, population and pending proposal, and begin a new round."""

    def points(name: str) -> Points:
        violation, present = stored.get(f"{name}.violation"), stored.get(f"{name}.present")
        return Points(x=stored[f"{name}.x"], fitness=stored[f"{name}.fitness"], violation=violation, present=present)

    record: dict[str, Any] = {
        name: stored.get(name) for name in ("nfev", "nit", "njev", "history", "stalled", "status")
    }
    state = State(
        members=points("members"),
        best=points("best"),
        memory=None,
        traces={name[8:-2]: array for name, array in stored.items() if name.startswith("traces[")} or None,
        numbers=stored["numbers"],
        checksum=stored.get("checksum"),
        origin=(),
        layout=setup.problem.layout,
        constraint_count=constraint_count,
        sign=setup.problem.sign,
        **record,
    )
    batched = functools.reduce(
        lambda function, _: jax.vmap(function), state.nfev.shape, lambda each: take_over(setup, each, ANY_KEY)
    )
    state = jax.tree.map(jnp.asarray, batched(jax.tree.map(jnp.asarray, state)))
    if "proposal.size" not in stored:
        return state
    x, size, key = (jnp.asarray(stored[f"proposal.{name}"]) for name in ("points", "size", "key"))
    return state.replace(proposal=Proposal(x, size, notes=jnp.ones(size.shape, bool), key=key))
