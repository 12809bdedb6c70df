"""What the engine works on: the record that all phases of a run share, a solver's own state, and its window."""

from __future__ import annotations

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxde._base.compiling import array_library
from jaxde._base.module import Module, static
from jaxde._base.types import AnyArray, Count, PyTree
from jaxde.operators.points import Points

MOST_EVALUATIONS = 2**31 - 1
Traces = dict[str, Array]


class Status(enum.IntEnum):
    """Why a run ended. `BUDGET`, `TARGET`, `STAGNATION`, `STOPPED`, `CONVERGED` and `TIME_LIMIT` are successes."""

    RUNNING = 0
    BUDGET = 1
    TARGET = 2
    STAGNATION = 3
    STOPPED = 4
    INTERRUPTED = 5
    NOT_FINITE = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    NAN_TRIALS = 9
    CONVERGED = 10
    TIME_LIMIT = 11
    UNDERFLOW = 12
    STALE = 13
    UNCONVERGED = 14
    UNMIXED = 15
    TOO_MANY_MODES = 16


class Record(Module):
    """What all phases of a run share. Its values are those that the solvers minimise. `State` describes the fields."""

    best: Points
    nfev: Array
    nit: Array
    history: Array
    stalled: Array
    status: Array
    improved_at: Array  # the evaluations spent when the incumbent was found
    njev: Array | None = None
    aux: PyTree = None
    traces: Traces | None = None
    constraint_count: int = static(default=1)
    output_count: int = static(default=0)

    @property
    def is_blank(self) -> Array:
        """Whether the run has no values yet. One that starts from known points has some before it has spent any."""
        xp = array_library()
        return (xp.asarray(self.nfev) == 0) & xp.isnan(xp.asarray(self.best.fitness))


class Slot(NamedTuple):
    """What a solver keeps between generations."""

    population: Points
    memory: PyTree


class Own(NamedTuple):
    """A solver's slot, and how far its phase has come."""

    slot: Slot
    nit: Array
    best: Points  # the phase's best value, without its point
    stalled: Array  # the generations since that improved
    is_starting: Array | np.bool_  # whether the phase has yet to make a generation
    outcome: Array  # a `Status`, which is `RUNNING` until the phase is over


class Window(NamedTuple):
    """The evaluations that a phase may spend, as values of the record's `nfev`."""

    start: Count
    end: Count
    limit: Count  # how far an `extend` rule may take it
    budget: Count  # of the whole run
    chain_end: Count | None = None  # see `Generation`
    rules: Count | None = None  # the number of its `until` and `extend` among the engine's
    is_fresh: Array | bool = False  # whether its first sample leaves the incumbent out
    labels: Traces | None = None  # constants for the traces
    surroundings: PyTree = None  # whatever the engine's `stop` needs to know of the rest of the run

    @classmethod
    def between(cls, start: Count, end: Count) -> Window:
        """Return a window that ends with the run."""
        xp = array_library()
        start, end = (xp.asarray(count, np.int32) for count in (start, end))
        return cls(start=start, end=end, limit=end, budget=end)


class Proposal(NamedTuple):
    """What `ask` leaves for `tell`."""

    points: Array
    size: Array  # how many of the first points count
    notes: PyTree
    key: Array
    exposed: Traces | None = None
    is_nan: Array | None = None  # whether a user's part has spoilt every trial


def unevaluated(x: AnyArray, is_constrained: bool) -> Points:
    """Return points that have no values yet, and so rank last."""
    xp = array_library()
    fitness = xp.full(x.shape[:-1], np.nan, x.dtype)
    return Points(x=xp.asarray(x), fitness=fitness, violation=xp.full_like(fitness, np.inf) if is_constrained else None)


def newcomer(slot: Slot, record: Record) -> Own:
    """Return the state of a phase that has not begun."""
    xp = array_library()
    zero = xp.zeros((), np.int32)
    no_value = unevaluated(xp.zeros(0, record.best.x.dtype), record.best.violation is not None)
    return Own(slot, nit=zero, best=no_value, stalled=zero, is_starting=xp.asarray(True), outcome=zero)


def is_going(record: Record, own: Own) -> Array:
    """Say whether a phase has another generation to make."""
    return (record.status == Status.RUNNING.value) & (own.outcome == Status.RUNNING.value)


def is_unlimited(budget: int) -> bool:
    """Say whether a budget only stands in for none, as it does under a time limit."""
    return budget > MOST_EVALUATIONS // 2
