"""A run whose objective is part of the compiled program: the loop over phases, and each solver's own loop."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.module import tree_where
from jaxde._base.types import Count
from jaxde.operators.points import write_over
from jaxde.optimizer import starting
from jaxde.optimizer.engine import Engine, evaluate
from jaxde.optimizer.stages import Stage, stages_of
from jaxde.problem.scores import Scores
from jaxde.state import Result, State, result_of


def start(engine: Engine, key: Array, first: tuple[Array, Scores] | None = None) -> State:
    """Return the state after the first points. `first` gives those points and their scores, if they are known."""
    x = starting.first_points(engine, key)
    counted = lax.optimization_barrier(x[: starting.first_count(engine)])
    counted, scores = first or (counted, evaluate(engine.problem, counted, key, 0))
    return starting.begin(engine, write_over(x, counted), key, scores, len(counted))


def run(engine: Engine, key: Array, first: tuple[Array, Scores] | None = None) -> Result:
    """Make a whole run, as one program."""
    engine = engine.in_precision()
    return result_of(run_phases(engine, start(engine, key, first), key, engine.budget))


def run_phases(engine: Engine, state: State, key: Array, until: Count) -> State:
    """Make generations until the run ends, or `until` evaluations are spent."""
    if engine.plan is None:
        return run_solver(engine, state, key, until)
    plan = engine.plan

    def is_going(carry: tuple[State, Array]) -> Array:
        schedule: Any = carry[0].schedule
        return schedule.is_over | (~carry[0].done & (carry[0].nfev < until) & (schedule.position < plan.end))

    # The phases take turns even if a run skips one, so that the runs of a batch go through each phase together.
    def take_turn(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, turn = carry
        state = starting.hand_over(engine, state)
        is_its_turn = state.schedule.position == jnp.array(plan.phases, jnp.int32)[turn]  # type: ignore[union-attr]
        for each in engine.for_each_solver():
            state = run_solver(each, state, key, jnp.where(is_its_turn, until, 0))
        return state, (turn + 1) % len(plan.phases)

    first_turn = jnp.sum(np.array(plan.phases[:-1], np.int32) < state.schedule.position, dtype=jnp.int32)  # type: ignore[union-attr]
    return lax.while_loop(is_going, take_turn, (state, first_turn))[0]


def run_solver(engine: Engine, state: State, key: Array, until: Count) -> State:
    """Make the active solver's generations, for as long as it is due."""
    if engine.plan is None:
        return _run_stages(engine, state, key, until)
    own = engine.own_part(state)
    for move in engine.moves()[:-1]:
        own = _repeat(move, own, key, until)
    own = _run_stages(engine, own, key, until)
    own = own.replace(members=tree_where(own.nit > state.nit, engine.show(own).members, state.members))
    return engine.with_own_part(state, own)


def _run_stages(engine: Engine, state: State, key: Array, until: Count) -> State:
    """A population that shrinks goes on in smaller arrays, so that little of the work is padding."""
    for stage in stages_of(engine):
        if engine.plan is None:
            limit = jnp.where(stage.start <= state.nfev, jnp.minimum(until, stage.end), 0)
        else:  # a phase's window is known only when it runs, so its stages go by the population's size
            limit = jnp.where(engine.slot(state).population.size <= stage.rows, until, 0)
        after = _repeat(engine, cut(engine, state, stage), key, limit, stage.next_rows)
        state = engine.with_slot(after, jax.tree.map(write_over, engine.slot(state), engine.slot(after)))
    return state


def _repeat(engine: Engine, state: State, key: Array, until: Count, next_rows: int = 0) -> State:
    def is_going(state: State) -> Array:
        is_going = is_due(engine, state) & (state.nfev < until)
        return is_going & (engine.slot(state).population.size > next_rows) if engine.plan and next_rows else is_going

    return lax.while_loop(is_going, lambda state: engine.advance(state, key), state)


def is_due(engine: Engine, state: State) -> Array:
    """Say whether the run's next generation is of this engine's kind."""
    if engine.plan is None or (schedule := state.schedule) is None:
        return ~state.done
    is_active = (
        ~state.done & ~schedule.is_over & (engine.plan.at(schedule.position, lambda step: step.solver) == engine.active)
    )
    return is_active if engine.spec.sample is None else is_active & (schedule.is_starting == engine.is_starting)


def cut(engine: Engine, state: State, stage: Stage) -> State:
    """Cut the solver's arrays to the shapes that a population of `stage.rows` would have."""
    if stage.rows == engine.spec.pop_size:
        return state
    shapes = starting.slot_shapes(engine, state, stage.rows)
    slot = jax.tree.map(lambda array, small: array[tuple(map(slice, small.shape))], engine.slot(state), shapes)
    return engine.with_slot(state, slot)
