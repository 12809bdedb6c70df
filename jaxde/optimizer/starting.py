"""The start of a run, and of each phase of a chain."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.module import tree_where
from jaxde._base.types import Count
from jaxde.operators import Points, Rng, uniform
from jaxde.operators.points import write_over
from jaxde.operators.random import ANY_KEY, key_words
from jaxde.optimizer import records
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.schedule import next_phase
from jaxde.optimizer.settings import Slot
from jaxde.problem.scores import Scores, padded
from jaxde.state import Schedule, State, Status


def first_count(engine: Engine) -> int:
    """Return how many of the run's first points are evaluated."""
    spec = engine.for_each_solver()[0].spec
    return max(min(spec.first_count or spec.pop_size, engine.budget), 0 if engine.x0 is None else len(engine.x0))


def first_points(engine: Engine, key: Array) -> Array:
    """Return the first solver's sample, or else uniform points, with `x0` in the leading rows."""
    box = engine.box
    key = key if engine.sampling_mask is None else key_words(key) ^ engine.sampling_mask
    rng = Rng(key, 0, "sample", engine.problem.dtype)
    x = uniform(rng, first_count(engine), box) if engine.spec.sample is None else engine.spec.sample(rng, box)
    x = jnp.clip(x, box.lower[None], box.upper[None])
    if engine.x0 is None:
        return x
    return x.at[: len(engine.x0)].set(
        jnp.clip(engine.x0, engine.problem.box.lower[None], engine.problem.box.upper[None])
    )


def _unevaluated(engine: Engine, x: Array) -> Points:
    fitness = jnp.full(len(x), jnp.nan, x.dtype)
    return Points(
        x=x, fitness=fitness, violation=jnp.full_like(fitness, jnp.inf) if engine.problem.constrained else None
    )


def blank(engine: Engine, x: Array, key: Array, constraint_count: int = 1, output_count: int = 0) -> State:
    """Return the state in which the first points `x` are not yet evaluated."""
    members = _unevaluated(engine, x)
    zero = jnp.int32(0)
    state = State(
        members=members,
        best=members[0],
        memory=None,
        nfev=zero,
        nit=zero,
        history=jnp.full(len(engine.history_at), jnp.nan, x.dtype),
        stalled=zero,
        status=zero,
        numbers=engine.numbers(),
        checksum=engine.checksum,
        origin=engine.origin(),
        layout=engine.problem.layout,
        constraint_count=constraint_count,
        output_count=output_count or engine.problem.objectives * engine.problem.has_front,
        has_front=engine.problem.has_front,
        sign=engine.problem.sign,
    )
    return with_empty_solvers(engine, state, key)


def with_empty_solvers(engine: Engine, state: State, key: Array) -> State:
    """Keep a run's record, and give it this engine's solvers, none of which has begun."""
    each_solver = engine.for_each_solver()
    slots = [jax.tree.map(jnp.zeros_like, slot_shapes(each, state, each.spec.pop_size)) for each in each_solver]
    if any(each.spec.jacobian_rows for each in each_solver) and state.njev is None:
        state = state.replace(njev=jnp.int32(0))
    if engine.plan is None:
        members = state.members if slots[0].population.present is None else state.members.first(len(state.members))
        state = state.replace(members=write_over(slots[0].population, members), memory=slots[0].memory)
    else:
        rows = max(first_count(engine), *(each.spec.pop_size for each in each_solver if each.is_shown))
        members = _unevaluated(engine, jnp.tile(state.members.x[:1], (rows, 1))).first(0)
        members = write_over(members, state.members.bare(keep_mask=True)[:rows])
        state = state.replace(members=members, memory=tuple(slots), schedule=_first_schedule(engine, state, key))
    if not engine.trace:
        return state
    names = [name for each in each_solver for move in each.moves() for name in _trace_names(move, state)]
    nothing = jnp.full_like(state.history, jnp.nan)
    return state.replace(traces={name: (state.traces or {}).get(name, nothing) for name in names})


def slot_shapes(engine: Engine, state: State, rows: int) -> Slot:
    """Return the shapes of what the solver keeps, if it starts from a sample with this many rows."""

    def init() -> Slot:
        x = jnp.zeros((1 if engine.spec.sample is None else rows, engine.problem.dim), engine.problem.dtype)
        population = engine.completed(_unevaluated(engine, x), state)
        return Slot(*engine.solver.init(engine.generation(state, ANY_KEY, "init", population)))

    return jax.eval_shape(init)


def _trace_names(engine: Engine, state: State) -> list[str]:
    def found() -> records.Traces:
        proposal = engine.propose(state, ANY_KEY)
        trials = engine.completed(_unevaluated(engine, proposal.points), state).first(proposal.size)
        shape = engine.spec.jacobian_rows, engine.jacobian_height(state), engine.problem.dim
        jacobians = jnp.zeros(shape, trials.x.dtype) if engine.jacobian is not None and shape[0] else None
        return engine.learn(state, state, proposal, trials, jacobians)[1]

    return list(jax.eval_shape(found))


def _first_schedule(engine: Engine, state: State, key: Array) -> Schedule:
    positions = jnp.zeros(len(engine.plan.steps), jnp.int32)  # type: ignore[union-attr]
    return Schedule(
        position=jnp.int32(0),
        starts=positions.at[0].set(state.nfev),
        ends=positions.at[0].set(engine.budget),
        start_nit=state.nit,
        improved_at=state.nfev,
        own_best=_unevaluated(engine, state.members.x[:1, :0])[0],
        stalled=jnp.int32(0),
        is_starting=state.nfev > 0,
        is_over=jnp.asarray(True),
        has_stagnated=jnp.asarray(False),
        key=key_words(key)[:2],
    )


def begin(engine: Engine, x: Array, key: Array, scores: Scores, count: Count) -> State:
    """Return the state after the first `count` of the first points `x`. A chain has yet to `hand_over`."""
    scores = padded(scores, len(x))
    widths = (0 if part is None else part.shape[1] for part in (scores.constraint_values, scores.outputs))
    state = blank(engine, x, key, constraint_count=max(1, next(widths)), output_count=next(widths))
    members = engine.points(x, scores, state)
    state = engine.charge(state, members.first(count), scores.aux, count)
    if engine.plan is not None:
        state = state.replace(members=write_over(state.members, members.bare().first(count)))
    if engine.spec.sample is not None:
        gen = engine.generation(state.replace(schedule=None), key, "init", members)
        state = engine.with_slot(state, engine.solver.init(gen))
    if engine.trace:
        state = state.replace(
            traces=records.update_traces(state, engine.history_at, 0, records.describe(state.members))
        )
    return state.replace(status=engine.status(state))


def hand_over(engine: Engine, state: State) -> State:
    """If the phase is over, go on to the next one. If there is none, end the run."""
    schedule: Any = state.schedule
    state = lax.cond(schedule.is_over & (state.nfev > 0), lambda: _enter_next_phase(engine, state), lambda: state)
    schedule = state.schedule
    has_ended = (schedule.position == len(schedule.starts)) & ~state.done
    last_status = jnp.where(schedule.has_stagnated, Status.STAGNATION.value, Status.CONVERGED.value)
    return state.replace(status=jnp.where(has_ended, last_status, state.status).astype(jnp.int32))


def _enter_next_phase(engine: Engine, state: State) -> State:
    plan: Any = engine.plan
    schedule: Any = state.schedule
    gen = engine.generation(state, None, "when", state.members)
    is_wanted = jnp.array([step.phase.when is None or step.phase.when(gen) for step in plan.steps], bool)
    has_stalled = engine.patience is not None and schedule.stalled >= engine.patience
    schedule = next_phase(plan, schedule, state.nfev, is_wanted, needs_gain=engine.patience is not None)
    schedule = schedule._replace(
        start_nit=state.nit,
        stalled=jnp.int32(0),
        own_best=_unevaluated(engine, schedule.own_best.x[None])[0],
        has_stagnated=schedule.has_stagnated | (has_stalled & (schedule.position == plan.end)),
    )
    state = state.replace(schedule=schedule)
    # A solver that needs no sample starts at once. One that does starts with its first generation.
    for each in engine.for_each_solver():
        if each.spec.sample is None:
            gen = each.generation(state, schedule.key, "init", _starting_point(each, state))
            is_next = jnp.array([step.solver == each.active for step in plan.steps] + [False])[schedule.position]
            state = each.with_slot(state, tree_where(is_next, Slot(*each.solver.init(gen)), each.slot(state)))
    return state


def _starting_point(engine: Engine, state: State) -> Points:
    """Return the incumbent, or for a fresh start a random point in the middle of the box."""
    schedule: Any = state.schedule
    rng = Rng(schedule.key, state.nit, "start", engine.problem.dtype)
    random = _unevaluated(engine, engine.box.at(rng.uniform((1, engine.problem.dim), 0.3, 0.7)))
    is_fresh = engine.plan.at(schedule.position, lambda step: step.phase.fresh)  # type: ignore[union-attr]
    return engine.completed(tree_where(is_fresh, random, state.best[None]), state)
