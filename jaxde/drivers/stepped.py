"""The stepped driver: a loop in Python, in which the solver's program and the objective take turns.

The solver's program depends only on shapes and settings, so it serves every objective and can be stored. One call of
it, which is a *turn*, finishes a generation and proposes the next.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.compiling import in_precision
from jaxde._base.module import once_per_module, static
from jaxde._base.packing import Packing
from jaxde._base.programs import compiled
from jaxde._base.types import AnyArray
from jaxde.drivers.evaluating import Aux, Batch, Report, differentiation, evaluation
from jaxde.drivers.moment import Moment, Pace
from jaxde.drivers.packed import Carried, Form, Packed, for_every_generation
from jaxde.engine import ladder
from jaxde.engine.engine import Engine
from jaxde.engine.phase import Search
from jaxde.engine.record import Own, Record, Window, is_going
from jaxde.operators.random import key_words
from jaxde.problem.scores import Scores, padded


class _Form(Form):
    """`fixed` is how the engine, the window and the key are packed."""

    fixed: Packing = static()


@for_every_generation
def _turn(
    form: _Form, fixed: list, carried: list, scores: Scores, jacobians: Array | None
) -> tuple[list, Array, Array]:
    """Return what is carried on, the next points and a `Report`. An aux may be any object, so the driver keeps it."""
    given, window, key = form.fixed.unpack(fixed)
    engine = given.in_precision()
    record, own, proposal, is_proposed = form.carried.unpack(carried)
    record = record.replace(aux=jnp.int32(-1))
    scores = scores._replace(aux=jnp.arange(len(scores.values), dtype=jnp.int32))
    accept = functools.partial(engine.accept, record, own, window, proposal, scores, jacobians)
    record, own = lax.cond(is_proposed, accept, lambda: (record, own))
    winner = record.aux
    record = record.replace(aux=None)
    proposal = _propose(given, record, own, window, key)
    jacobian_count = engine.jacobian_count(record, own, window, proposal)
    report = proposal.size, record.nit + 1, jacobian_count, record.nfev, is_going(record, own), winner
    after = Carried(record, own, proposal, jnp.asarray(True))
    # The barrier keeps XLA from computing the arrays anew inside their packing, and takes time to compile.
    carried = form.carried.pack(after if form.is_brief else lax.optimization_barrier(after))
    return carried, proposal.points, jnp.stack([jnp.int32(entry) for entry in report])


_propose = compiled(Engine.propose)


class _Turns:
    """One kind of generation, made ready for a phase."""

    def __init__(self, engine: Engine, record: Record, own: Own, window: Window, key: Array):
        self.dtype = engine.dtype
        shapes = _propose.shapes(engine, record, own, window, key)
        proposal = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
        values = np.zeros(len(proposal.points), engine.dtype)
        self.no_scores = Scores(values)
        if engine.spec.reads_outputs:
            self.no_scores = self.no_scores._replace(outputs=np.tile(values[:, None], record.output_count))
        if record.best.violation is not None:
            columns = np.tile(values[:, None], record.constraint_count)
            self.no_scores = self.no_scores._replace(violations=values, constraint_values=columns)
        shape = engine.jacobian_rows, engine.jacobian_height(record), engine.dim
        carried = Carried(record, own, proposal, np.False_)
        with in_precision(self.dtype):
            self.no_jacobians = jax.device_put(np.zeros(shape, engine.dtype)) if engine.jacobian_rows else None
            fixed = Packing.of((engine, window, key))
            self.packing = Packing.of(carried)
            self.form = _Form(fixed=fixed, carried=self.packing, dtype=engine.dtype, is_brief=engine.is_brief)
            self.fixed = jax.device_put(fixed.pack((engine, window, key)))
        self.first = self.packing.pack(carried)

    def __call__(self, carried: list, scores: Scores, jacobians: Array | None) -> tuple[list, Array, Array]:
        return _turn(self.form, self.fixed, carried, scores, jacobians)

    def cut_short(self, carried: list, points: AnyArray, count: int) -> list:
        """Keep only the points that were evaluated before a halt."""
        whole = self.packing.unpack(carried)
        return self.packing.pack(whole._replace(proposal=whole.proposal._replace(points=points, size=np.int32(count))))


@once_per_module
def _kinds(search: Search) -> list[Engine]:
    return search.replace(engine=ladder.padded(search.engine)).kinds


def moments(
    search: Search, record: Record, own: Own, window: Window, key: Array, pace: Pace | None = None
) -> Iterator[Moment[tuple[Record, Own]]]:
    """Run a phase, with a moment after every generation."""
    unpadded = own.slot
    aux = Aux(record.aux)
    record = record.replace(aux=None)
    own = own._replace(slot=ladder.padded_slot(search.engine, record, own))
    key = key_words(key)  # a typed key takes longer to pass
    differentiate = differentiation(search)

    for engine in _kinds(search) if own.is_starting else _kinds(search)[-1:]:
        turns = _Turns(engine, record, own, window, key)
        rows = len(turns.no_scores.values)
        with_outputs = turns.no_scores.outputs is not None
        evaluate = evaluation(search, ladder.unpadded_rows(search.engine, rows), with_outputs)
        carried, points, array = turns(turns.first, turns.no_scores, turns.no_jacobians)
        report = Report(*np.asarray(array).tolist())
        while report.is_going:
            batch = evaluate(points, key, array) if report.size else Batch(points, turns.no_scores)
            if (scores := batch.scores) is not None:
                if batch.halt is not None:
                    carried = turns.cut_short(carried, batch.points, len(scores.values))
                told = padded(scores._replace(aux=None, outputs=scores.outputs if with_outputs else None), rows)
                if with_outputs and told.outputs is None:  # a halt may leave none
                    told = told._replace(outputs=turns.no_scores.outputs)
                jacobians = turns.no_jacobians
                if jacobians is not None and report.jacobian_count:
                    jacobians = differentiate(points, jacobians)
                carried, points, array = turns(carried, told, jacobians)
                report = Report(*np.asarray(array).tolist())
                aux = aux if report.winner < 0 or scores.aux is None else Aux(scores.aux, report.winner)
            yield Moment(Packed(turns.form, carried, unpadded, aux), report.nfev, bool(report.is_going), batch.halt)
            if batch.halt is not None:
                return
            if engine.is_starting:  # a sample takes one generation
                record, own, *_ = turns.packing.unpack(carried)
                break
        if not report.is_going:
            return


def compile_kind(search: Search, kind: int, record: Record, own: Own, window: Window, key: Array) -> None:
    """Compile or load the solver's program for one of its kinds of generation."""
    record = record.replace(aux=None)
    own = own._replace(slot=ladder.padded_slot(search.engine, record, own._replace(is_starting=np.True_)))
    turns = _Turns(_kinds(search)[kind], record, own, window, key_words(key))
    _turn.prepare(turns.form, turns.fixed, turns.first, turns.no_scores, turns.no_jacobians)
