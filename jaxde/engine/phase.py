"""A whole phase inside one compiled program, with the objective."""

from __future__ import annotations

from typing import Self

import jax
import numpy as np
from jax import Array, lax

from jaxde._base.compiling import array_library
from jaxde._base.module import Module, static
from jaxde._base.programs import compiled
from jaxde._base.types import Count
from jaxde.engine.engine import Engine
from jaxde.engine.record import Own, Proposal, Record, Slot, Window, is_going, unevaluated
from jaxde.engine.stages import Stage
from jaxde.operators.points import write_over
from jaxde.operators.random import ANY_KEY
from jaxde.problem.objective import Objective
from jaxde.problem.scores import Scores


class Search(Module):
    """An engine, and the objective that it minimises.

    Attributes:
        stages: the sizes of the arrays in which a population goes on as it shrinks.
        draws_sample: whether a phase begins with a generation that evaluates the solver's first sample.
        is_brief: as for the engine, once the cost of the objective is counted too.
        in_pieces: whether the stepped driver gives a traced objective its counted points a few at a time.
    """

    engine: Engine
    objective: Objective
    stages: tuple[Stage, ...] = static(default=(Stage(),))
    draws_sample: bool = static(default=False)
    is_brief: bool = static(default=False)
    in_pieces: bool = static(default=False)

    @property
    def dtype(self) -> np.dtype:
        return self.engine.dtype

    @property
    def kinds(self) -> list[Engine]:
        """An engine for each kind of generation, in their order."""
        return [self.engine.replace(is_starting=True), self.engine] if self.draws_sample else [self.engine]

    def in_precision(self) -> Self:
        return self.replace(engine=self.engine.in_precision(), objective=lax.stop_gradient(self.objective))


def advance(
    engine: Engine, objective: Objective, record: Record, own: Own, window: Window, key: Array
) -> tuple[Record, Own]:
    """Make one generation, whether or not the phase is over."""
    proposal = engine.propose(record, own, window, key)
    scores = objective.scores(proposal.points, key, record.nit + 1, proposal.size, engine.spec.reads_outputs)
    return finish(engine, objective, record, own, window, proposal, scores)


def finish(
    engine: Engine, objective: Objective, record: Record, own: Own, window: Window, proposal: Proposal, scores: Scores
) -> tuple[Record, Own]:
    """Compute the Jacobians that the solver requests, and let it accept the generation."""
    jacobians = None
    if engine.jacobian_rows:
        count = engine.jacobian_count(record, own, window, proposal)
        jacobians = objective.jacobians(proposal.points[: engine.jacobian_rows], engine.jacobian_height(record), count)
    return engine.accept(record, own, window, proposal, scores, jacobians)


def run_phase(search: Search, record: Record, own: Own, window: Window, key: Array, until: Count) -> tuple[Record, Own]:
    """Make generations until the phase or the run is over, or `until` evaluations are spent."""

    def repeat(engine: Engine, record: Record, own: Own, until: Count, next_rows: int = 0) -> tuple[Record, Own]:
        def is_due(carry: tuple[Record, Own]) -> Array:
            record, own = carry
            is_due = is_going(record, own) & (record.nfev < until)
            is_due = is_due & own.slot.population.mask[next_rows] if next_rows else is_due
            return is_due & (own.is_starting == engine.is_starting) if search.draws_sample else is_due

        return lax.while_loop(
            is_due, lambda carry: advance(engine, search.objective, *carry, window, key), (record, own)
        )

    for engine in search.kinds[:-1]:
        record, own = repeat(engine, record, own, until)
    for stage in search.stages:
        whole = own.slot
        smaller = own._replace(slot=cut(search.engine, record, whole, stage))
        limit = stage.limit(record.nfev, whole.population.size, until)
        record, own = repeat(search.engine, record, smaller, limit, stage.next_rows)
        own = own._replace(slot=jax.tree.map(write_over, whole, own.slot))
    return record, own


def cut(engine: Engine, record: Record, slot: Slot, stage: Stage) -> Slot:
    """Cut a slot to the shapes that it has in a stage."""
    return slot if stage.rows is None else cut_like(slot, slot_shapes(engine, record, stage.rows))


def cut_like(slot: Slot, smaller: Slot) -> Slot:
    def leading(array: Array, small: Array) -> Array:
        return array if array.shape == small.shape else array_library().asarray(array)[tuple(map(slice, small.shape))]

    return jax.tree.map(leading, slot, smaller)


@compiled
def empty_slot(engine: Engine, record: Record, x: Array) -> Slot:
    """Return what the solver keeps if it starts from the points `x`, with no values."""
    population = engine.completed(unevaluated(x, record.best.violation is not None), record)
    if engine.true_size is not None and engine.spec.sample is not None:
        population = population.first(engine.true_size)
    return engine.begin(record, population, Window.between(0, 1), ANY_KEY)


def slot_shapes(engine: Engine, record: Record, rows: int | None = None) -> Slot:
    """Return the shapes of what the solver keeps, if its sample has these rows and not its own."""
    spec = engine.spec
    x = jax.ShapeDtypeStruct((1 if spec.sample is None else rows or spec.pop_size, engine.dim), engine.dtype)
    return empty_slot.shapes(engine, record.replace(aux=None), x)
