"""A generation in two halves, between which the user evaluates the candidates."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.compiling import in_precision
from jaxde._base.module import once_per_module, replace_unchecked, tree_where
from jaxde._base.types import AnyArray, Count
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import starting
from jaxde.optimizer.compiled import Transition, hand_over
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.tracing import batch_sizes
from jaxde.problem.scores import Scores, padded
from jaxde.state import Proposal, State


def ask(engine: Engine, state: State, key: Array) -> tuple[list[Array], State]:
    """Return the candidates' leaves, and the state with its proposal."""
    is_told = not engine.problem.evaluator.evaluates
    branches = [functools.partial(_propose_or_begin if is_told else _propose, move) for move in _moves(engine)]
    bare = replace_unchecked(state, aux=None, proposal=None)
    leaves, proposal = _switch(engine, _move_number(engine, state), branches, bare, key)
    return leaves, replace_unchecked(state, proposal=proposal)


def tell(engine: Engine, state: State, scores: Scores) -> State:
    proposal: Any = state.proposal
    branches = [functools.partial(_accept, move) for move in _moves(engine)]
    number = _move_number(engine, state)
    if engine.plan is not None:
        number = _where(_read(proposal.notes), len(branches), number)
        branches.append(functools.partial(_charge, engine.outline()))
    if not engine.problem.evaluator.evaluates:
        number = _where(_read(state.nfev) == 0, len(branches), number)
        branches.append(functools.partial(_accept_first, engine.outline()))
    accept = functools.partial(_switch, engine, number, branches)
    return hand_over(engine, keep_objects(accept, state, scores, len(proposal.points)))


@once_per_module
def _moves(engine: Engine) -> list[Engine]:
    return [move for each in engine.outline().for_each_solver() for move in each.moves()]


def _move_number(engine: Engine, state: State) -> Count:
    if engine.plan is None or (schedule := state.schedule) is None:
        return 0
    solvers = np.array([max(step.solver, 0) for step in engine.plan.steps] + [0])
    active = (jnp.asarray(solvers) if checks.is_traced(schedule.position) else solvers)[_read(schedule.position)]
    number: Count = 0
    for j, move in reversed(list(enumerate(_moves(engine)))):
        is_in_step = _read(schedule.is_starting) if move.is_starting else True
        number = _where((active == move.active) & is_in_step, j, number)
    return number


def _read(value: Array) -> AnyArray:
    """Outside `jit`, NumPy decides many times sooner than JAX."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def _where(condition: Any, if_true: Count, if_false: Count) -> Count:
    return (
        jnp.where(condition, if_true, if_false) if checks.is_traced(condition) else if_true if condition else if_false
    )


def _switch(engine: Engine, number: Count, branches: list[Any], *arguments: Any) -> Any:
    """Outside `jit`, only the branch that is taken is compiled."""
    with in_precision(engine.problem.dtype):
        return lax.switch(number, branches, *arguments) if checks.is_traced(number) else branches[number](*arguments)


def keep_objects(update: Callable[[Any, Scores], State], state: State | None, scores: Scores, rows: int) -> State:
    """Call `update` with a score for each row. An aux of Python objects stays outside, and its row's number goes in."""
    if getattr(scores.aux, "dtype", None) != np.dtype(object):
        return update(state, padded(scores, rows))
    numbered = padded(scores._replace(aux=None), rows)._replace(aux=np.arange(rows, dtype=np.int32))
    after = update(state and replace_unchecked(state, aux=np.int32(-1)), numbered)
    return replace_unchecked(after, aux=scores.aux[int(after.aux)] if int(after.aux) >= 0 else state and state.aux)


def proposal_for_user(engine: Engine, state: State, key: Array) -> Proposal:
    """A chain's proposal has one shape in every phase. Its notes say only whether it came from an older release."""
    proposal = engine.propose(state, key)
    if engine.plan is not None:
        padding = (0, max(batch_sizes(engine)) - len(proposal.points)), (0, 0)
        points = jnp.pad(proposal.points, padding, mode="edge")
        proposal = Proposal(points, proposal.size, notes=jnp.asarray(False), key=proposal.key)
    return proposal._replace(size=jnp.where(state.done, 0, proposal.size))


@Transition
def _propose(engine: Engine, state: State, key: Array) -> tuple[list[Array], Proposal]:
    proposal = proposal_for_user(engine, state, key)
    return state.layout.split(proposal.points), proposal


@Transition
def _propose_or_begin(engine: Engine, state: State, key: Array) -> tuple[list[Array], Proposal]:
    """Where nothing could evaluate the first points, they are the first to be asked for."""
    proposal = proposal_for_user(engine, state, key)
    count = starting.first_count(engine)
    first = proposal._replace(points=proposal.points.at[:count].set(state.members.x[:count]), size=jnp.int32(count))
    proposal = tree_where(state.nfev == 0, first, proposal)
    return state.layout.split(proposal.points), proposal


@Transition
def _accept(engine: Engine, state: State, scores: Scores) -> State:
    given: Any = state.proposal
    before = state.replace(proposal=None)
    if engine.plan is None:
        return tree_where(state.done, before, engine.accept(before, given, lax.stop_gradient(scores)))
    proposal = engine.propose(before, given.key)  # again, for the sake of its notes
    rows = len(proposal.points)
    points, scores = jax.tree.map(lambda part: jnp.resize(part, (rows, *part.shape[1:])), (given.points, scores))
    after = engine.accept(before, proposal._replace(points=points, size=given.size), lax.stop_gradient(scores))
    return tree_where(state.done, before, engine.show(after))


@Transition
def _accept_first(engine: Engine, state: State, scores: Scores) -> State:
    proposal: Any = state.proposal
    x = state.members.x[: len(jax.eval_shape(starting.first_points, engine, ANY_KEY))]
    scores = jax.tree.map(lambda values: lax.stop_gradient(values[: starting.first_count(engine)]), scores)
    return starting.begin(engine, x, proposal.key, scores, proposal.size)


@Transition
def _charge(engine: Engine, state: State, scores: Scores) -> State:
    """Count points that no solver of this chain proposed."""
    proposal: Any = state.proposal
    points = engine.points(proposal.points, scores, state).first(proposal.size)
    state = engine.charge(state.replace(proposal=None), points, scores.aux, proposal.size)
    state = starting.with_empty_solvers(engine, state.replace(nit=state.nit + 1), proposal.key)
    return state.replace(status=engine.status(state))
