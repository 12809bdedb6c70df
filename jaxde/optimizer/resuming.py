"""Going on from a state, perhaps with a larger budget."""

from __future__ import annotations

import ast
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.arithmetic import round_to_int
from jaxde._base.module import replace_unchecked, tree_where
from jaxde._base.types import PyTree
from jaxde.operators.points import Points
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.compiled import Transition, hand_over
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.remeasuring import remeasure
from jaxde.optimizer.settings import origin_difference
from jaxde.optimizer.starting import with_empty_solvers
from jaxde.state import Proposal, State, Status


def resume(engine: Engine, state: State, is_trusted: bool = False) -> State:
    """See `Optimizer.resume`. A state `is_trusted` if the same call has made it."""
    saved = dict(state.origin)
    now = dict(engine.origin())
    may_differ = {"history_at", "budget"} if int(saved["budget"]) <= engine.budget else {"history_at"}
    if difference := origin_difference(saved, now | {name: saved[name] for name in may_differ}):
        raise ValueError(f"state comes from a different run ({difference}); pass the same arguments as then")
    if not checks.is_traced((state.numbers, engine.problem.bounds)):
        _check_box(engine, state)
        missed = [count for count in engine.history_at if count < np.max(state.nfev) and count not in _counts(state)]
        if missed:
            raise ValueError(f"history_at holds {missed[0]}, which the state passed without recording; leave it out")
    is_stale, spent = (False, 0) if is_trusted else remeasure(engine, state)
    bare = replace_unchecked(state, layout=engine.problem.layout, aux=None)
    resumed = _resume(engine.outline(), bare, is_stale, np.int32(spent))
    return hand_over(engine, replace_unchecked(resumed, aux=state.aux))


def take_over(engine: Engine, state: State, key: Array) -> State:
    """Go on from the counts, the history and the incumbent of another algorithm's run, with a new round of a chain."""
    bare = replace_unchecked(state, aux=None, memory=None, schedule=None, proposal=None, origin=())
    return hand_over(engine, replace_unchecked(_take_over(engine.outline(), bare, key), aux=state.aux))


@Transition
def _take_over(engine: Engine, state: State, key: Array) -> State:
    state = with_empty_solvers(engine, state, key)
    return state.replace(numbers=engine.numbers(), origin=engine.origin())


def _counts(state: State) -> tuple[int, ...]:
    return ast.literal_eval(dict(state.origin)["history_at"])


def _check_box(engine: Engine, state: State) -> None:
    problem = engine.problem
    (lower, upper) = problem.bounds
    (low, high) = np.asarray(state.numbers)[: 2 * problem.dim].reshape(2, -1)
    outside = np.flatnonzero((low < lower) | (high > upper))
    if len(outside):
        j = outside[0]
        raise ValueError(
            f"state comes from a run in which {problem.layout.name_of(j)} lay between {low[j]!s} and {high[j]!s}, "
            f"and now it must lie between {lower[j]!s} and {upper[j]!s}; pass the same bounds, or start again with x0="
        )


@Transition
def _resume(engine: Engine, state: State, is_stale: Array, spent: Array) -> State:
    def carry_over(values: Array, so_far: ArrayLike = jnp.nan) -> Array:
        recorded = dict(zip(_counts(state), values, strict=True))
        entries = [recorded.get(count, jnp.where(count >= state.nfev, so_far, jnp.nan)) for count in engine.history_at]
        return jnp.array(entries, engine.problem.dtype)

    history = carry_over(state.history, jnp.where(state.best_violation == 0, state.best_fitness, jnp.nan))
    has_more_budget = int(dict(state.origin)["budget"]) < engine.budget
    if has_more_budget and engine.plan is None and state.members.present is not None:
        state = _regrow(engine, state)
    state = state.replace(
        nfev=state.nfev + spent,
        history=history,
        traces=jax.tree.map(carry_over, state.traces),
        numbers=engine.numbers(),
        checksum=engine.checksum,
        origin=engine.origin(),
        proposal=None,
    )
    if (schedule := state.schedule) is not None:
        # A chain spends a larger budget on a new round, and starts one if its solvers have other sizes now.
        anew = with_empty_solvers(engine, state, schedule.key)
        # A chain that had ended is marked as being at the end of a phase, so that `hand_over` ends it again.
        has_ended = schedule.position == len(schedule.starts)
        ended = schedule._replace(is_over=schedule.is_over | has_ended | (engine.room(state) <= 0))
        are_alike = _shapes(anew.memory) == _shapes(state.memory)
        state = anew if has_more_budget or not are_alike else state.replace(schedule=ended)
    return state.replace(status=jnp.where(is_stale, Status.STALE.value, engine.status(state)))


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def _regrow(engine: Engine, state: State) -> State:
    """The rows that pad a shrunken population are its former members, so they can come back as they are."""
    everyone = engine.completed(state.members.replace(present=None), state)
    gen = engine.generation(state, ANY_KEY, "init", everyone)
    planned_size = engine.spec.planned_size or (lambda _: 0)
    size = jnp.minimum(round_to_int(planned_size(gen.progress)), gen.rows)

    def cut(node: object) -> object:
        is_population = isinstance(node, Points) and node.present is not None and node.present.shape == (gen.rows,)
        return node.first(jnp.minimum(size, node.size)) if is_population else node  # type: ignore[attr-defined]

    members, memory = jax.tree.map(cut, engine.solver.init(gen), is_leaf=lambda node: isinstance(node, Points))
    return tree_where(size > state.members.size, state.replace(members=members, memory=memory), state)


def state_from_record(engine: Engine, stored: dict[str, Any], constraint_count: int) -> State:
    """Keep a checkpoint's counts, history, best point, population and pending proposal, and begin a new round."""

    def points(name: str) -> Points:
        fields = ("x", "fitness", "violation", "present")
        return Points(**{field: stored.get(f"{name}.{field}") for field in fields})  # type: ignore[arg-type]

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
        layout=engine.problem.layout,
        constraint_count=constraint_count,
        sign=engine.problem.sign,
        **record,
    )
    batched = functools.reduce(
        lambda function, _: jax.vmap(function), state.nfev.shape, lambda each: take_over(engine, each, ANY_KEY)
    )
    state = batched(jax.tree.map(jnp.asarray, state))
    if "proposal.size" not in stored:
        return state
    x, size, key = (jnp.asarray(stored[f"proposal.{name}"]) for name in ("points", "size", "key"))
    return state.replace(proposal=Proposal(x, size, notes=jnp.ones(size.shape, bool), key=key))
