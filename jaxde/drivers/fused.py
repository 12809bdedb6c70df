"""The fused driver: the objective is part of the search's program, and many generations are one call."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.module import once_per_module, tree_where
from jaxde._base.programs import compiled
from jaxde._base.types import Count
from jaxde.chains import starting
from jaxde.chains.phases import hand_over, own_of, solver_number, whole_window, window_of, with_phase
from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.drivers.moment import Moment, Pace, known
from jaxde.engine import ladder, phase
from jaxde.engine.phase import Search, run_phase
from jaxde.engine.record import Own, Record, Window, is_going
from jaxde.operators.points import write_over
from jaxde.problem.scores import Scores


def moments(
    search: Search, record: Record, own: Own, window: Window, key: Array, pace: Pace
) -> Iterator[Moment[tuple[Record, Own]]]:
    """Run a phase in as few calls as the pace allows."""
    nfev = int(record.nfev)
    is_due = True
    while is_due:
        reached, report = _run_until(_for_any_budget(search), record, own, window, key, np.int32(pace(nfev)))
        record, own = reached
        nfev, is_due = np.asarray(report).tolist()
        yield Moment(known(reached), nfev, bool(is_due))


@once_per_module
def _for_any_budget(search: Search) -> Search:
    return search.replace(engine=ladder.for_any_budget(search.engine))


@compiled
def _run_until(
    search: Search, record: Record, own: Own, window: Window, key: Array, until: Array
) -> tuple[tuple[Record, Own], Array]:
    record, own = run_phase(search, record, own, window, key, until)
    return (record, own), jnp.stack([record.nfev, jnp.int32(is_going(record, own))])


def first_scores(setup: Setup, x: Array, key: Array) -> Scores:
    return setup.searches()[0].objective.scores(x, key, 0, None, with_outputs=True)


def start(setup: Setup, key: Array, first: tuple[Array, Scores] | None = None) -> State:
    """Return the state after the first points. `first` gives those points and their scores, if they are known."""
    x = starting.first_points(setup, key)
    counted = lax.optimization_barrier(x[: setup.first_count])
    counted, scores = first or (counted, first_scores(setup, counted, key))
    return starting.begin(setup, write_over(x, counted), key, scores, len(counted))


def step(setup: Setup, state: State, key: Array) -> State:
    """Make one generation, unless the run is over."""
    state = state.replace(proposal=None)
    if setup.plan is not None:
        return advance(setup, state, key, jnp.minimum(state.nfev, setup.budget - 1) + 1)
    [search] = setup.searches()
    after = phase.advance(
        search.engine, search.objective, state.record, own_of(state, 0), whole_window(setup, state), key
    )
    return tree_where(state.done, state, with_phase(setup, state, 0, *after))


def advance(setup: Setup, state: State, key: Array, until: Count) -> State:
    """Make generations until the run ends, or `until` evaluations are spent."""
    state = state.replace(proposal=None)
    if (plan := setup.plan) is None or state.schedule is None:
        return _run_solver(setup, state, 0, key, until)
    positions = np.array(plan.phases, np.int32)

    def has_more(carry: tuple[State, Array]) -> Array:
        state, _ = carry
        assert state.schedule is not None
        return state.schedule.is_over | (~state.done & (state.nfev < until) & (state.schedule.position < plan.end))

    # The phases take turns even if a run skips one, so that the runs of a batch go through each phase together.
    def take_turn(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, turn = carry
        state = hand_over(setup.outline(), state)
        assert state.schedule is not None
        is_its_turn = state.schedule.position == jnp.asarray(positions)[turn]
        due = solver_number(setup, state)
        for number in range(len(setup.solvers)):
            after = _run_solver(setup, state, number, key, jnp.where(is_its_turn & (due == number), until, 0))
            state = after.replace(members=tree_where(after.nit > state.nit, after.members, state.members))
        return state, (turn + 1) % len(positions)

    first_turn = jnp.sum(positions[:-1] < state.schedule.position, dtype=jnp.int32)
    return lax.while_loop(has_more, take_turn, (state, first_turn))[0]


def _run_solver(setup: Setup, state: State, number: int, key: Array, until: Count) -> State:
    search = setup.searches()[number]
    record, own = run_phase(search, state.record, own_of(state, number), window_of(setup, state), key, until)
    return with_phase(setup, state, number, record, own)
