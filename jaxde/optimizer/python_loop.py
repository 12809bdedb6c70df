"""Driving a run whose objective is ordinary Python: compiled code proposes, and the host evaluates."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.compiling import BoundedJit, for_caller, in_precision
from jaxde._base.module import replace_unchecked
from jaxde._base.types import AnyArray, Count
from jaxde.operators.random import key_words
from jaxde.optimizer import loop, starting
from jaxde.optimizer.ask_and_tell import keep_objects
from jaxde.optimizer.compiled import Progress, Transition, hand_over
from jaxde.optimizer.engine import Engine
from jaxde.problem.evaluator import Halted
from jaxde.problem.scores import Scores, padded
from jaxde.problem.workers import OutOfTime, WorkerDied
from jaxde.state import Proposal, Result, State, Status, result_of


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a host objective. `state` includes the points whose evaluation had finished."""

    def __init__(self, state: State):
        super().__init__()
        self.state = state


def with_status(state: State, status: Status) -> State:
    return state.replace(status=jax.device_put(np.int32(status)))


def init(engine: Engine, key: Array) -> State:
    if not engine.problem.evaluator.evaluates:
        return _blank(engine.outline(), key)
    x = first_points(engine.outline(), key)
    x = x if checks.is_traced(x) else np.asarray(x)
    scores, x, halt = _evaluate(engine, x, starting.first_count(engine))
    if scores is None:
        return _end_by(halt, _blank(engine.outline(), key))  # type: ignore[arg-type]
    state = hand_over(engine, begin(engine, x, key, scores))
    return state if halt is None else _end_by(halt, state)


def begin(engine: Engine, x: AnyArray, key: Array, scores: Scores) -> State:
    """Return the state after those of the first points that have scores."""
    count = np.int32(len(scores.values))
    return keep_objects(lambda _, scores: _begin(engine.outline(), x, key, scores, count), None, scores, len(x))


def step(engine: Engine, state: State, key: Array) -> State:
    return advance(engine, state, key, None)


def advance(engine: Engine, state: State, key: Array, until: Count | None) -> State:
    """Make generations until so many evaluations are spent, or with None a single one."""
    if not engine.problem.evaluator.evaluates:
        raise TypeError("this problem has no objective (fun=None); use ask and tell")
    if checks.is_traced((state.status, key, until)):
        raise TypeError("a problem with host=True cannot be run under jit, vmap or scan; call it plainly")
    for progress in chunks(engine, state, key) if until is None or int(state.nfev) < until else ():
        state = progress.state
        if until is None or progress.nfev >= until:
            break
    return state


def chunks(engine: Engine, state: State, key: Array, until: object = None) -> Iterator[Progress]:
    """Yield the state after every generation. One call of compiled code ends a generation and proposes the next."""
    state = replace_unchecked(state, proposal=None)
    key = key_words(key)  # a typed key takes longer to pass
    while int(state.status) == Status.RUNNING:
        moves = engine.outline().for_solver_of(state).moves()
        move = moves[0 if state.schedule is not None and state.schedule.is_starting else -1]
        reads_outputs = move.spec.reads_outputs
        own, proposal, report = _turn(move, *_idle_turn(move, state, key))
        nfev, count, _ = np.asarray(report).tolist()
        while count:
            scores, points, halt = _evaluate(engine, np.asarray(proposal.points), count)
            if scores is not None:
                if halt is not None:
                    proposal = proposal._replace(points=points, size=np.int32(len(scores.values)))
                read = scores._replace(aux=None, outputs=scores.outputs if reads_outputs else None)
                own, proposal, report = _turn(move, own, proposal, padded(read, len(points)), key)
                nfev, count, winner = np.asarray(report).tolist()
                aux = state.aux if scores.aux is None or winner < 0 else scores.aux[winner]
                state = move.with_own_part(state, replace_unchecked(own, aux=aux))
                state = state if count else hand_over(engine, state)
            if halt is not None:
                state = _end_by(halt, state)
                yield Progress(state, nfev, is_running=False)
                return
            yield Progress(state, nfev, is_running=bool(count) or int(state.status) == Status.RUNNING)


@Transition
def _turn(
    engine: Engine, state: State, proposal: Proposal, scores: Scores, key: Array
) -> tuple[State, Proposal, Array]:
    """Accept a proposal, unless it is empty, and make the next one.

    The report has the evaluations spent, the size of the next proposal or 0 if another move is due, and the row of a
    new incumbent or else -1. The host keeps the aux, which may be any object.
    """

    def accept() -> State:
        rows = jnp.arange(len(scores.values), dtype=jnp.int32)
        after = engine.accept(state.replace(aux=jnp.int32(-1)), proposal, scores._replace(aux=rows))
        return after if engine.plan is None else engine.show(after)

    state = lax.cond(proposal.size > 0, accept, lambda: state.replace(aux=jnp.int32(-1)))
    winner = state.aux
    state = state.replace(aux=None)
    proposal = _propose(engine, state, key)
    return state, proposal, jnp.stack([state.nfev, jnp.where(loop.is_due(engine, state), proposal.size, 0), winner])


@Transition
def _propose(engine: Engine, state: State, key: Array) -> Proposal:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), engine.propose(state, key))


def _idle_turn(move: Engine, state: State, key: Array) -> tuple[State, Proposal, Scores, Array]:
    """Return the arguments of a turn with nothing to accept."""
    own = replace_unchecked(move.own_part(state), aux=None)
    shapes = jax.eval_shape(lambda: _propose(move, own, key))
    proposal = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    values = np.zeros(len(proposal.points), move.problem.dtype)
    scores = Scores(
        values, outputs=np.zeros((len(values), own.output_count), values.dtype) if move.spec.reads_outputs else None
    )
    if move.problem.constrained:
        scores = scores._replace(violations=values, constraint_values=np.tile(values[:, None], own.constraint_count))
    return own, proposal, scores, key


def compile_start(engine: Engine, key: Array) -> None:
    """Compile what follows the first evaluations of a problem that has only values."""
    x = np.asarray(first_points(engine.outline(), key))
    hand_over(engine, begin(engine, x, key, Scores(np.zeros(starting.first_count(engine), x.dtype))))


def compile_turn(move: Engine, state: State | None, key: Array) -> None:
    """Compile a turn for states like this one, or like a new one."""
    if state is None:
        first = move.for_each_solver()[0]
        with in_precision(move.problem.dtype):
            shapes = jax.eval_shape(lambda: _blank(first, key))
            state = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    _turn(move, *_idle_turn(move, state, key_words(key)))


def run(engine: Engine, key: Array) -> Result:
    return result(advance(engine, init(engine, key), key, engine.budget))


def result(state: State) -> Result:
    members = state.members if state.has_front else None
    record = replace_unchecked(state, aux=None, memory=None, members=members, schedule=None, proposal=None, origin=())
    with in_precision(state.best.x.dtype):
        return _result.bind(record, quickly=True)().replace(aux=state.aux)


def _evaluate(engine: Engine, rows: AnyArray, count: int) -> tuple[Scores | None, AnyArray, BaseException | None]:
    """Return the scores of the leading rows, and the rows. After a halt the finished ones lead; return its cause."""
    try:
        return engine.problem.evaluator.scores(rows[:count]), rows, None
    except Halted as halted:
        order = [*halted.rows, *np.delete(np.arange(len(rows)), halted.rows)]
        return halted.scores, rows[order], halted.__cause__


def _end_by(halt: BaseException, state: State) -> State:
    if isinstance(halt, KeyboardInterrupt):
        raise Interrupted(for_caller(state, state.best.x.dtype)) from None
    if isinstance(halt, WorkerDied):
        if int(state.nfev):
            found = for_caller(result(with_status(state, Status.INTERRUPTED)), state.best.x.dtype)
            halt.result = found.replace(x=state.layout.solution(found.x))
        raise halt
    if isinstance(halt, OutOfTime):
        return with_status(state, Status.TIME_LIMIT) if int(state.status) == Status.RUNNING else state
    if not int(state.nfev):
        raise RuntimeError("the objective raised StopIteration before it gave any value") from halt
    return with_status(state, Status.STOPPED)


first_points = Transition(starting.first_points)
_begin = Transition(starting.begin)
_result = BoundedJit(result_of)


@Transition
def _blank(engine: Engine, key: Array) -> State:
    return starting.blank(engine, starting.first_points(engine, key), key)
