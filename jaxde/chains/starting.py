"""The start of a run: its first points, and the state that holds their values."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.compiling import array_library
from jaxde._base.programs import compiled, compiled_if_traced
from jaxde._base.types import AnyArray, Count
from jaxde.chains.phases import own_of, whole_window, window_of, with_phase
from jaxde.chains.setup import Setup
from jaxde.chains.state import Schedule, State
from jaxde.engine import history, ladder
from jaxde.engine.engine import Engine
from jaxde.engine.phase import slot_shapes
from jaxde.engine.record import Own, Record, Slot, Traces, Window, newcomer, unevaluated
from jaxde.operators import Box, Points, Rng, uniform
from jaxde.operators.points import write_over
from jaxde.operators.random import ANY_KEY, key_words
from jaxde.problem.scores import Scores, padded


def _first_engine(setup: Setup) -> Engine:
    """Return the first solver's engine. The sample of a DE is not padded, since the state holds it."""
    engine = setup.searches()[0].engine
    return ladder.padded(engine) if engine.spec.sample is None else ladder.for_any_budget(engine)


def first_points(setup: Setup, key: Array) -> Array:
    """Return the first solver's sample, or else uniform points, with `x0` in the leading rows."""
    rows = np.zeros((setup.first_count, 0), setup.dtype)
    return _first_points(_first_engine(setup), rows, setup.x0, setup.problem.box, key, setup.sampling_mask)


@compiled
def _first_points(engine: Engine, rows: Array, x0: Array | None, bounds: Box, key: Array, mask: Array | None) -> Array:
    box = engine.box
    rng = Rng(key if mask is None else key_words(key) ^ mask, 0, "sample", engine.dtype)
    x = uniform(rng, len(rows), box) if engine.spec.sample is None else engine.spec.sample(rng, box)
    x = jnp.clip(x, box.lower[None], box.upper[None])
    return x if x0 is None else x.at[: len(x0)].set(jnp.clip(x0, bounds.lower[None], bounds.upper[None]))


@compiled_if_traced
def blank(setup: Setup, x: AnyArray, key: Array) -> State:
    """Return the state in which the first points `x` are not yet evaluated."""
    return blank_with_counts(setup, x, key, constraint_count=1, output_count=0)


def blank_with_counts(setup: Setup, x: AnyArray, key: Array, constraint_count: int, output_count: int) -> State:
    xp = array_library()
    problem = setup.problem
    members = unevaluated(x, problem.constrained)
    zero = xp.zeros((), np.int32)
    state = State(
        members=members,
        best=members[0],
        memory=None,
        nfev=zero,
        nit=zero,
        history=xp.full(len(setup.history_at), np.nan, x.dtype),
        stalled=zero,
        status=zero,
        numbers=setup.numbers(),
        checksum=setup.checksum,
        origin=setup.origin(),
        layout=problem.layout,
        constraint_count=constraint_count,
        output_count=output_count or (problem.objectives if problem.has_front else 0),
        has_front=problem.has_front,
        sign=problem.sign,
    )
    return with_empty_solvers(setup, state, key)


def with_empty_solvers(setup: Setup, state: State, key: Array) -> State:
    """Keep a run's record, and give it this setup's solvers, none of which has begun."""
    xp = array_library()
    engines = [search.engine for search in setup.searches()]
    if state.njev is None and any(engine.spec.jacobian_rows for engine in engines):
        state = state.replace(njev=xp.zeros((), np.int32))
    shapes = [slot_shapes(ladder.for_any_budget(engine), state.record) for engine in engines]
    slots = jax.tree.map(lambda shape: xp.zeros(shape.shape, shape.dtype), shapes)
    given = (
        state.members.replace(present=xp.ones(len(state.members), bool))
        if state.members.present is None
        else state.members
    )
    if setup.plan is None:
        state = state.replace(members=write_over(slots[0].population, given), memory=slots[0].memory)
    else:
        sizes = [engine.spec.pop_size for number, engine in enumerate(engines) if setup.is_shown(number)]
        rows = max(setup.first_count, *sizes)
        given = jax.tree.map(lambda field: xp.asarray(field)[:rows], given)
        members = unevaluated(xp.tile(given.x[:1], (rows, 1)), setup.problem.constrained)
        members = write_over(members.replace(present=xp.zeros(rows, bool)), given)
        state = state.replace(
            members=members, memory=tuple(slots), schedule=_first_schedule(setup, state, slots[0], key)
        )
    if not setup.trace:
        return state
    traces = state.traces or {}
    nothing = xp.full(len(state.history), np.nan, setup.dtype)
    return state.replace(traces={name: traces.get(name, nothing) for name in _trace_names(setup, state)})


def _trace_names(setup: Setup, state: State) -> list[str]:
    record = state.record.replace(aux=None, traces={})
    window = window_of(setup, state)

    def entries(engine: Engine, record: Record, own: Own, window: Window) -> Traces:
        engine = engine.in_precision()
        proposal = engine.propose(record, own, window, ANY_KEY)
        trials = engine.completed(unevaluated(proposal.points, setup.problem.constrained), record).first(proposal.size)
        shape = engine.jacobian_rows, engine.jacobian_height(record), engine.dim
        jacobians = jnp.zeros(shape, engine.dtype) if engine.jacobian_rows else None
        return engine.learn(record, record, own, window, proposal, trials, jacobians)[1]

    names: list[str] = []
    for number, search in enumerate(setup.searches()):
        for engine in search.kinds:
            names += jax.eval_shape(functools.partial(entries, engine), record, own_of(state, number), window)
    return names


def _first_schedule(setup: Setup, state: State, slot: Slot, key: Array) -> Schedule:
    assert setup.plan is not None
    xp = array_library()
    own = newcomer(slot, state.record)
    is_first = np.arange(setup.plan.end) == 0
    return Schedule(
        position=xp.zeros((), np.int32),
        starts=xp.where(is_first, state.nfev, 0),
        ends=xp.where(is_first, np.int32(setup.budget), 0),
        start_nit=state.nit,
        improved_at=state.nfev,
        own_best=own.best,
        stalled=own.stalled,
        is_starting=xp.asarray(state.nfev) > 0,
        is_over=xp.asarray(True),
        has_stagnated=xp.asarray(False),
        key=xp.asarray(key_words(key))[:2],
    )


@compiled_if_traced
def begin(setup: Setup, x: AnyArray, key: Array, scores: Scores, count: Count) -> State:
    """Return the state after the first `count` of the first points `x`. A chain has yet to `hand_over`."""
    xp = array_library()
    scores = padded(scores, len(x))
    constraint_count, output_count = (0 if part is None else part.shape[1] for part in scores[-2:])
    state = blank_with_counts(setup, x, key, max(1, constraint_count), output_count)
    window = whole_window(setup, state)._replace(surroundings=None)
    record, sample, slot = _begin(
        _first_engine(setup), state.record, window, x, key, scores, xp.asarray(count, np.int32)
    )
    state = state.with_record(record)
    if setup.plan is None and slot is not None:
        return reviewed(setup, state.replace(members=slot.population, memory=slot.memory))
    memory = state.memory if slot is None else (slot, *state.memory[1:])
    return reviewed(setup, state.replace(members=write_over(state.members, sample), memory=memory))


@compiled
def _begin(
    engine: Engine, record: Record, window: Window, x: Array, key: Array, scores: Scores, count: Array
) -> tuple[Record, Points, Slot | None]:
    points = engine.points(x, scores, record)
    sample = points.first(count)
    record = engine.charge(record, sample, scores.aux, count)
    slot = None if engine.spec.sample is None else engine.begin(record, points, window, key)
    described = history.describe(sample if slot is None else slot.population)
    record = record.replace(traces=history.update_traces(record, engine.history_at, 0, described))
    return record, sample.bare(keep_mask=True), slot


def reviewed(setup: Setup, state: State) -> State:
    """Return the state with the status that this setup's budget and rules give it."""
    own = own_of(state, 0) if setup.plan is None else None
    status, outcome = _review(_first_engine(setup), state.record.replace(aux=None), own, whole_window(setup, state))
    state = state.replace(status=status)
    return (
        state
        if own is None or outcome is None
        else with_phase(setup, state, 0, state.record, own._replace(outcome=outcome))
    )


@compiled
def _review(engine: Engine, record: Record, own: Own | None, window: Window) -> tuple[Array, Array | None]:
    return engine.status(record, own, window), None if own is None else engine.outcome(record, own, window)
