"""The objective's side of the stepped driver. A traced one has a small program, and a host's is called as it is."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxde._base.module import Module, static
from jaxde._base.programs import compiled
from jaxde._base.surroundings import is_on_cpu, users_turn
from jaxde._base.types import AnyArray, PyTree
from jaxde.engine.phase import Search
from jaxde.operators.points import write_over
from jaxde.problem.evaluator import Halted
from jaxde.problem.objective import Objective
from jaxde.problem.scores import Scores, padded

Value = TypeVar("Value")

_ROWS_OF_A_PIECE = 16


class Report(NamedTuple):
    """What a solver's program tells Python after each generation. It comes as one array."""

    size: int  # how many of the next points count
    generation: int = 0  # their number, from which any noise is drawn
    jacobian_count: int = 0
    nfev: int = 0
    is_going: int = 1
    winner: int = -1  # the row of a new incumbent among the last points, or else -1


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
    is_placed: bool = static()  # whether `devices` or its data tie it to devices of its own

    def in_precision(self) -> Self:
        return self


class _ScoresCall(_Call):
    with_outputs: bool = static()


@compiled
def _scores(call: _ScoresCall, points: Array, key: Array, report: Array) -> Scores:
    count, generation, *_ = report
    scores = call.objective.scores(points[: call.rows], key, generation, count, call.with_outputs)
    return padded(scores._replace(aux=None), len(points))._replace(aux=scores.aux)


@compiled
def _jacobians(call: _Call, points: Array, zeros: Array) -> Array:
    return write_over(zeros, call.objective.jacobians(points[: call.rows], height=zeros.shape[1]))


def _is_placed(objective: Objective) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(objective) if isinstance(leaf, jax.Array)]
    return bool(objective.evaluator.devices) or any(len(array.devices()) > 1 for array in arrays)


def _in_turn(program: compiled[Value], call: _Call, *arguments: AnyArray) -> Value:
    """Call the objective's program between two of the solver's, which stays on one device wherever that one runs."""
    if not call.is_placed:
        return program(call, *arguments)
    return jax.device_get(program(call, *jax.device_get(arguments)))


def evaluation(search: Search, rows: int, with_outputs: bool) -> Callable[[AnyArray, Array, AnyArray], Batch]:
    """Return a function of points, a key and the array of a `Report`.

    A traced objective is computed on the first `rows` of the points, and so is compiled once.
    """
    evaluator = search.objective.evaluator
    # On an accelerator, padding costs less than further calls do.
    is_in_pieces = search.in_pieces and is_on_cpu()
    call = _ScoresCall(
        objective=search.objective.replace(jacobian=None),
        dtype=search.dtype,
        is_brief=search.is_brief,
        is_placed=_is_placed(search.objective),
        rows=_ROWS_OF_A_PIECE if is_in_pieces and 2 * rows > _ROWS_OF_A_PIECE else rows,
        with_outputs=with_outputs or is_in_pieces,
    )

    def in_program(points: AnyArray, key: Array, report: AnyArray) -> Batch:
        with users_turn():
            # JAX must find no NaN but the user's, so the driver then adds the spare rows.
            given = np.asarray(points)[: call.rows] if jax.debug_nans.value else points
            return Batch(points, _in_turn(_scores, call, given, key, report))

    def in_pieces(points: AnyArray, key: Array, report: AnyArray) -> Batch:
        points = np.asarray(points)
        count = np.asarray(report)[0]
        filled = np.pad(points[:count], ((0, -count % call.rows), (0, 0)), mode="edge")
        whole = np.array(Report(call.rows), np.int32)
        pieces = [in_program(piece, key, whole).scores for piece in filled.reshape(-1, call.rows, points.shape[1])]
        return Batch(points, jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces))

    def on_host(points: AnyArray, key: Array, report: AnyArray) -> Batch:
        points = np.asarray(points)
        try:
            scores = evaluator.scores(points[: np.asarray(report)[0]])
        except Halted as halted:
            order = [*halted.rows, *np.delete(np.arange(len(points)), halted.rows)]
            return Batch(points[order], halted.scores, halted.__cause__)
        return Batch(points, scores)

    if not evaluator.traceable:
        return on_host
    return in_pieces if is_in_pieces else in_program


def differentiation(search: Search) -> Callable[[AnyArray, Array], Array]:
    """Return a function that writes the Jacobians at the first points over an array of zeros."""
    call = _Call(
        objective=search.objective,
        dtype=search.dtype,
        is_brief=search.is_brief,
        rows=search.engine.jacobian_rows,
        is_placed=_is_placed(search.objective),
    )
    return functools.partial(_in_turn, _jacobians, call)


class Aux(NamedTuple):
    """The incumbent's aux, or a batch's aux with the incumbent's row in it."""

    whole: PyTree
    row: int | None = None

    def read(self) -> PyTree:
        if self.row is None:
            return self.whole
        if isinstance(self.whole, np.ndarray):  # of a host's objects
            return self.whole[self.row]
        return jax.tree.map(lambda rows: jax.device_put(np.asarray(rows)[self.row]), self.whole)
