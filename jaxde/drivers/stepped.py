"""The stepped driver: a loop in Python, in which the solver's program and the objective take turns.

The solver's program depends only on shapes and settings, so it serves every objective. A traced objective has a small
program of its own, and another for its Jacobians. A host objective is called as it is.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base.compiling import compiled, in_precision
from jaxde._base.module import Module, once_per_module, static
from jaxde._base.types import AnyArray, PyTree
from jaxde.drivers.moment import Moment, Pace
from jaxde.engine import ladder
from jaxde.engine.engine import Engine
from jaxde.engine.phase import Search, cut_like
from jaxde.engine.record import Own, Proposal, Record, Window, is_going
from jaxde.operators.points import write_over
from jaxde.operators.random import key_words
from jaxde.problem.evaluator import Halted
from jaxde.problem.objective import Objective
from jaxde.problem.scores import Scores, padded


class Batch(NamedTuple):
    """Evaluated points. After a halt the finished ones lead, and `scores` has only those, or is None."""

    points: AnyArray
    scores: Scores | None
    halt: BaseException | None = None


class _Call(Module):
    """A traced objective, for the first `rows` of some points. The others are a padded solver's spare rows."""

    objective: Objective
    dtype: np.dtype = static()
    is_brief: bool = static()
    rows: int = static()

    def in_precision(self) -> Self:
        return self


class _ScoresCall(_Call):
    with_outputs: bool = static()


@compiled
def _scores(call: _ScoresCall, points: Array, key: Array, nit: Array, count: Array) -> Scores:
    scores = call.objective.scores(points[: call.rows], key, nit + 1, count, call.with_outputs)
    return padded(scores._replace(aux=None), len(points))._replace(aux=scores.aux)


@compiled
def _jacobians(call: _Call, points: Array, zeros: Array) -> Array:
    return write_over(zeros, call.objective.jacobians(points[: call.rows], height=zeros.shape[1]))


def evaluation(search: Search, rows: int, with_outputs: bool) -> Callable[[AnyArray, Array, ArrayLike, int], Batch]:
    """Return a function of points, a key, the generations so far and the number of leading points that count.

    A traced objective is computed on the first `rows` of them, and so is compiled once.
    """
    evaluator = search.objective.evaluator
    objective = search.objective.replace(jacobian=None)
    call = _ScoresCall(
        objective=objective, dtype=search.dtype, is_brief=search.is_brief, rows=rows, with_outputs=with_outputs
    )

    def in_program(points: AnyArray, key: Array, nit: ArrayLike, count: int) -> Batch:
        return Batch(points, _scores(call, points, key, nit, np.int32(count)))

    def on_host(points: AnyArray, key: Array, nit: ArrayLike, count: int) -> Batch:
        points = np.asarray(points)
        try:
            scores = evaluator.scores(points[:count])
        except Halted as halted:
            order = [*halted.rows, *np.delete(np.arange(len(points)), halted.rows)]
            return Batch(points[order], halted.scores, halted.__cause__)
        return Batch(points, scores)

    return in_program if evaluator.traceable else on_host


class _Told(NamedTuple):
    """What a turn accepts. The first turn of a phase has nothing to accept yet."""

    is_given: Array | np.bool_
    proposal: Proposal
    scores: Scores
    jacobians: Array | None


@compiled
def _turn(
    engine: Engine, record: Record, own: Own, window: Window, key: Array, told: _Told
) -> tuple[Record, Own, Proposal, Array]:
    """Finish a generation and propose the next, in one call. An aux may be any object, so the driver keeps it."""
    record = record.replace(aux=jnp.int32(-1))
    scores = told.scores._replace(aux=jnp.arange(len(told.scores.values), dtype=jnp.int32))
    accept = functools.partial(engine.accept, record, own, window, told.proposal, scores, told.jacobians)
    record, own = lax.cond(told.is_given, accept, lambda: (record, own))
    winner = record.aux
    record = record.replace(aux=None)
    proposal = _propose(engine, record, own, window, key)
    jacobian_count = engine.jacobian_count(record, own, window, proposal)
    report = record.nfev, is_going(record, own), winner, proposal.size, jacobian_count
    return record, own, proposal, jnp.stack([jnp.int32(entry) for entry in report])


@compiled
def _propose(engine: Engine, record: Record, own: Own, window: Window, key: Array) -> Proposal:
    proposal = engine.propose(record, own, window, key)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), proposal)


def _nothing_told(engine: Engine, record: Record, own: Own, window: Window, key: Array) -> _Told:
    shapes = _propose.shapes(engine, record, own, window, key)
    proposal = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    values = np.zeros(len(proposal.points), engine.dtype)
    scores = Scores(values)
    if engine.spec.reads_outputs:
        scores = scores._replace(outputs=np.tile(values[:, None], record.output_count))
    if record.best.violation is not None:
        scores = scores._replace(violations=values, constraint_values=np.tile(values[:, None], record.constraint_count))
    shape = engine.jacobian_rows, engine.jacobian_height(record), engine.dim
    with in_precision(engine.dtype):
        return _Told(np.False_, proposal, scores, jax.device_put(np.zeros(shape, engine.dtype)) if shape[0] else None)


@once_per_module
def _kinds(search: Search) -> list[Engine]:
    return search.replace(engine=ladder.padded(search.engine)).kinds


def moments(
    search: Search, record: Record, own: Own, window: Window, key: Array, pace: Pace | None = None
) -> Iterator[Moment[tuple[Record, Own]]]:
    """Run a phase, with a moment after every generation."""
    unpadded = own.slot
    aux = _Aux(record.aux)
    record = record.replace(aux=None)
    own = own._replace(slot=ladder.padded_slot(search.engine, record, own))
    with in_precision(search.dtype):
        window, key = jax.device_put((window, key_words(key)))  # a typed key takes longer to pass
    slopes = _Call(
        objective=search.objective, dtype=search.dtype, is_brief=search.is_brief, rows=search.engine.jacobian_rows
    )

    def whole(record: Record, own: Own, aux: _Aux) -> tuple[Record, Own]:
        with in_precision(search.dtype):
            return record.replace(aux=aux.read()), own._replace(slot=cut_like(own.slot, unpadded))

    for engine in _kinds(search) if own.is_starting else _kinds(search)[-1:]:
        nothing = _nothing_told(engine, record, own, window, key)
        with_outputs = engine.spec.reads_outputs
        evaluate = evaluation(search, ladder.unpadded_rows(search.engine, len(nothing.scores.values)), with_outputs)
        record, own, proposal, report = _turn(engine, record, own, window, key, nothing)
        nfev, is_due, _, count, jacobian_count = np.asarray(report).tolist()
        while is_due:
            points, scores, halt = (
                evaluate(proposal.points, key, record.nit, count) if count else Batch(proposal.points, nothing.scores)
            )
            if scores is not None:
                if halt is not None:
                    proposal = _cut_short(engine, proposal, points, len(scores.values))
                read = padded(scores._replace(aux=None, outputs=scores.outputs if with_outputs else None), len(points))
                if read.outputs is None:  # a halt may leave none
                    read = read._replace(outputs=nothing.scores.outputs)
                jacobians = _jacobians(slopes, points, nothing.jacobians) if jacobian_count else nothing.jacobians
                record, own, proposal, report = _turn(
                    engine, record, own, window, key, _Told(np.True_, proposal, read, jacobians)
                )
                nfev, is_due, winner, count, jacobian_count = np.asarray(report).tolist()
                aux = aux if winner < 0 or scores.aux is None else _Aux(scores.aux, winner)
            yield Moment(functools.partial(whole, record, own, aux), nfev, bool(is_due), halt)
            if halt is not None:
                return
            if engine.is_starting:  # a sample takes one generation
                break


def _cut_short(engine: Engine, proposal: Proposal, points: AnyArray, count: int) -> Proposal:
    """Return the proposal with only the points that were evaluated before a halt."""
    with in_precision(engine.dtype):
        return proposal._replace(points=jnp.asarray(points), size=jax.device_put(np.int32(count)))


class _Aux(NamedTuple):
    """The incumbent's aux, or a batch's aux with the incumbent's row in it."""

    whole: PyTree
    row: int | None = None

    def read(self) -> PyTree:
        if self.row is None:
            return self.whole
        if isinstance(self.whole, np.ndarray):  # of a host's objects
            return self.whole[self.row]
        return jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[self.row]), self.whole)


def compile_phase(search: Search, record: Record, own: Own, window: Window, key: Array) -> None:
    """Compile the solver's programs for a phase like this one."""
    record = record.replace(aux=None)
    own = own._replace(slot=ladder.padded_slot(search.engine, record, own._replace(is_starting=jnp.asarray(True))))
    for engine in _kinds(search):
        _turn(engine, record, own, window, key_words(key), _nothing_told(engine, record, own, window, key_words(key)))
