"""Driving a run from Python: compiled code asks, something outside it evaluates, and compiled code is told."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.compiling import bounded_jit, for_caller, in_precision
from jaxde._base.module import replace_unchecked, tree_where
from jaxde._base.types import AnyArray, Count
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import starting
from jaxde.optimizer.compiled import hand_over, transition
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.tracing import batch_sizes
from jaxde.problem.evaluator import Halted
from jaxde.problem.scores import Scores, padded
from jaxde.state import Proposal, Result, State, Status, result_of


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a host objective. `state` includes the points whose evaluation had finished."""

    def __init__(self, state: State):
        super().__init__()
        self.state = state


def with_status(state: State, status: Status) -> State:
    return state.replace(status=jnp.asarray(np.int32(status)))


def init(engine: Engine, key: Array) -> State:
    if not engine.problem.evaluator.evaluates:
        return _blank(engine.outline(), key)
    x = _first_points(engine.outline(), key)

    def begin(scores: Scores) -> State:
        count: Any = np.int32(len(scores.values))
        state = _keep_objects(lambda _, scores: _begin(engine.outline(), x, key, scores, count), None, scores, len(x))
        return hand_over(engine, state)

    return _evaluate(engine, x, starting.first_count(engine), begin, lambda: _blank(engine.outline(), key))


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
        number = _where(proposal.notes, len(branches), number)
        branches.append(functools.partial(_charge, engine.outline()))
    if not engine.problem.evaluator.evaluates:
        number = _where(state.nfev == 0, len(branches), number)
        branches.append(functools.partial(_accept_first, engine.outline()))
    accept = functools.partial(_switch, engine, number, branches)
    return hand_over(engine, _keep_objects(accept, state, scores, len(proposal.points)))


def _moves(engine: Engine) -> list[Engine]:
    return [move for each in engine.outline().for_each_solver() for move in each.moves()]


def _move_number(engine: Engine, state: State) -> Count:
    if engine.plan is None or (schedule := state.schedule) is None:
        return 0
    solvers = np.array([max(step.solver, 0) for step in engine.plan.steps] + [0])
    active = (jnp.asarray(solvers) if checks.is_traced(schedule) else solvers)[schedule.position]
    number: Count = 0
    for j, move in reversed(list(enumerate(_moves(engine)))):
        number = _where((active == move.active) & (schedule.is_starting if move.is_starting else True), j, number)
    return number


def _where(condition: Any, if_true: Count, if_false: Count) -> Count:
    return (
        jnp.where(condition, if_true, if_false) if checks.is_traced(condition) else if_true if condition else if_false
    )


def _switch(engine: Engine, number: Count, branches: list[Any], *arguments: Any) -> Any:
    """Outside `jit`, only the branch that is taken is compiled."""
    with in_precision(engine.problem.dtype):
        return lax.switch(number, branches, *arguments) if checks.is_traced(number) else branches[number](*arguments)


def step(engine: Engine, state: State, key: Array) -> State:
    if engine.problem.evaluator.evaluates and checks.is_traced((state.status, key)):
        raise TypeError("a problem with host=True cannot be run under jit, vmap or scan; call it plainly")
    if engine.problem.evaluator.evaluates and int(state.status) != Status.RUNNING:
        return state
    asked = ask(engine, state, key)[1]
    proposal: Any = asked.proposal

    def accept(scores: Scores) -> State:
        finished = proposal._replace(size=np.int32(len(scores.values)))
        return tell(engine, replace_unchecked(asked, proposal=finished), scores)

    return _evaluate(engine, proposal.points, proposal.size, accept, lambda: state)


def advance(engine: Engine, state: State, key: Array, until: Count) -> State:
    while checks.is_traced(state.status) or (int(state.status) == Status.RUNNING and int(state.nfev) < until):
        state = step(engine, state, key)  # which refuses a traced state
    return state


def run(engine: Engine, key: Array) -> Result:
    return result(advance(engine, init(engine, key), key, engine.budget))


def result(state: State) -> Result:
    record = replace_unchecked(state, aux=None, memory=None, members=None, schedule=None, proposal=None, origin=())
    with in_precision(state.best.x.dtype):
        return _result(record).replace(aux=state.aux)


def _evaluate(
    engine: Engine, points: AnyArray, count: Count, finish: Callable[[Scores], State], before: Callable[[], State]
) -> State:
    """Let `finish` have the scores of the first `count` points, or of those that were done before a halt."""
    rows = points if checks.is_traced(points) else np.asarray(points)[: int(count)]
    try:
        scores = engine.problem.evaluator.scores(rows)
    except Halted as halted:
        state = before() if halted.scores is None else finish(halted.scores)
        if isinstance(halted.__cause__, KeyboardInterrupt):
            raise Interrupted(for_caller(state, engine.problem.dtype)) from None
        if not int(state.nfev):
            raise RuntimeError("the objective raised StopIteration before it gave any value") from halted.__cause__
        return with_status(state, Status.STOPPED)
    return finish(scores)


def _keep_objects(update: Callable[[Any, Scores], State], state: State | None, scores: Scores, rows: int) -> State:
    """Call `update` with a score for each row. An aux of Python objects stays outside, and its row's number goes in."""
    if getattr(scores.aux, "dtype", None) != np.dtype(object):
        return update(state, padded(scores, rows))
    numbered = padded(scores._replace(aux=None), rows)._replace(aux=np.arange(rows, dtype=np.int32))
    after = update(state and replace_unchecked(state, aux=np.int32(-1)), numbered)
    return replace_unchecked(after, aux=scores.aux[int(after.aux)] if int(after.aux) >= 0 else state and state.aux)


_first_points = transition(starting.first_points)
_begin = transition(starting.begin)
_result = bounded_jit(result_of)


@transition
def _blank(engine: Engine, key: Array) -> State:
    return starting.blank(engine, starting.first_points(engine, key), key)


def proposal_for_user(engine: Engine, state: State, key: Array) -> Proposal:
    """A chain's proposal has one shape in every phase. Its notes say only whether it came from an older release."""
    proposal = engine.propose(state, key)
    if engine.plan is not None:
        padding = (0, max(batch_sizes(engine)) - len(proposal.points)), (0, 0)
        points = jnp.pad(proposal.points, padding, mode="edge")
        proposal = Proposal(points, proposal.size, notes=jnp.asarray(False), key=proposal.key)
    return proposal._replace(size=jnp.where(state.done, 0, proposal.size))


@transition
def _propose(engine: Engine, state: State, key: Array) -> tuple[list[Array], Proposal]:
    proposal = proposal_for_user(engine, state, key)
    return state.layout.split(proposal.points), proposal


@transition
def _propose_or_begin(engine: Engine, state: State, key: Array) -> tuple[list[Array], Proposal]:
    """Where nothing could evaluate the first points, they are the first to be asked for."""
    proposal = proposal_for_user(engine, state, key)
    count = starting.first_count(engine)
    first = proposal._replace(points=proposal.points.at[:count].set(state.members.x[:count]), size=jnp.int32(count))
    proposal = tree_where(state.nfev == 0, first, proposal)
    return state.layout.split(proposal.points), proposal


@transition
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


@transition
def _accept_first(engine: Engine, state: State, scores: Scores) -> State:
    proposal: Any = state.proposal
    x = state.members.x[: len(jax.eval_shape(starting.first_points, engine, ANY_KEY))]
    scores = jax.tree.map(lambda values: lax.stop_gradient(values[: starting.first_count(engine)]), scores)
    return starting.begin(engine, x, proposal.key, scores, proposal.size)


@transition
def _charge(engine: Engine, state: State, scores: Scores) -> State:
    """Count points that no solver of this chain proposed."""
    proposal: Any = state.proposal
    points = engine.points(proposal.points, scores, state).first(proposal.size)
    state = engine.charge(state.replace(proposal=None), points, scores.aux, proposal.size)
    state = starting.with_empty_solvers(engine, state.replace(nit=state.nit + 1), proposal.key)
    return state.replace(status=engine.status(state))
