"""Between a run's state and its phases: giving one to the engine, taking it back, and handing over to the next."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array, lax

from jaxde._base.compiling import array_library, is_outside_jit
from jaxde._base.module import tree_where
from jaxde._base.programs import compiled, compiled_if_traced
from jaxde._base.types import Count
from jaxde.chains.plan import Plan, Step
from jaxde.chains.schedule import next_phase
from jaxde.chains.setup import Setup
from jaxde.chains.state import Schedule, State, with_best
from jaxde.chains.stopping import surroundings
from jaxde.contract.inheriting import Heir
from jaxde.engine import ladder
from jaxde.engine.engine import Engine
from jaxde.engine.phase import cut_like
from jaxde.engine.record import Own, Record, Slot, Status, Traces, Window, newcomer
from jaxde.operators.points import write_over


def solver_number(setup: Setup, state: State) -> Count:
    """Return the number of the solver whose turn it is."""
    if setup.plan is None or state.schedule is None:
        return 0
    return setup.plan.at(array_library().asarray(state.schedule.position), lambda step: step.solver)


def whole_window(setup: Setup, state: State) -> Window:
    """Return the window of a solver that has the whole run to itself."""
    return Window.between(0, setup.budget)._replace(surroundings=None if setup.stop is None else surroundings(state))


def window_of(setup: Setup, state: State) -> Window:
    """Return the window of the present phase."""
    window = whole_window(setup, state)
    if (plan := setup.plan) is None or state.schedule is None:
        return window
    xp = array_library()
    position, starts, ends = (xp.asarray(field) for field in state.schedule[:3])
    own_position = xp.minimum(position, plan.end - 1)
    start = starts[own_position]
    end = ends[own_position]
    chain_end = ends[plan.at(position, lambda step: step.chain)]
    return window._replace(
        start=start,
        end=xp.maximum(end, start + 1),
        limit=xp.where(plan.at(position, lambda step: step.extend is not None, bool), chain_end, end),
        chain_end=chain_end - start,
        rules=plan.at(position, lambda step: plan.rules_of(step.solver).index((step.until, step.extend))),
        is_fresh=plan.at(position, lambda step: step.fresh, bool),
        labels=_labels(plan, position, setup.dtype) if setup.trace else None,
    )


def _labels(plan: Plan, position: Array, dtype: np.dtype) -> Traces:
    """Return the number of the present phase, counted from 1, and its labels."""

    def label(name: str) -> Array:
        return plan.at(position, lambda step: dict(step.labels).get(name, np.nan), dtype)

    number = (np.array(plan.phases, np.int32) <= position).sum().astype(dtype)
    return {"phase": number} | {name: label(name) for step in plan.steps for name, _ in step.labels}


def own_of(state: State, number: int) -> Own:
    """Return what the engine keeps for a solver whose turn it is."""
    xp = array_library()
    if (schedule := state.schedule) is None:
        best = state.best.replace(x=xp.zeros(0, state.best.x.dtype))
        running = xp.zeros((), np.int32)
        return Own(Slot(state.members, state.memory), state.nit, best, state.stalled, xp.asarray(False), running)
    nit = xp.subtract(state.nit, schedule.start_nit)
    outcome = xp.asarray(schedule.is_over).astype(np.int32)
    return Own(state.memory[number], nit, schedule.own_best, schedule.stalled, schedule.is_starting, outcome)


def with_phase(setup: Setup, state: State, number: int, record: Record, own: Own) -> State:
    """Return the state after the engine has made some generations of a solver."""
    return with_own(state, number, setup.is_shown(number), record, own)


def with_own(state: State, number: int, is_shown: bool, record: Record, own: Own) -> State:
    """As `with_phase`, given whether the solver's population is the one that the user sees."""
    xp = array_library()
    after = state.with_record(record)
    if (schedule := after.schedule) is None:
        # The run ends with its only phase, and for that phase's reason unless it has a better one.
        status = xp.asarray(record.status)
        has_own_reason = (status > Status.BUDGET.value) | (xp.asarray(own.outcome) == Status.RUNNING.value)
        status = xp.where(has_own_reason, status, own.outcome)
        return after.replace(members=own.slot.population, memory=own.slot.memory, status=status)
    members = state.members
    if is_shown:
        members = members.replace(present=xp.zeros(len(members), bool))
        members = write_over(members, own.slot.population.bare(keep_mask=True))
    schedule = schedule._replace(
        start_nit=xp.subtract(record.nit, own.nit),
        own_best=own.best,
        stalled=own.stalled,
        is_starting=own.is_starting,
        is_over=xp.asarray(own.outcome) != Status.RUNNING.value,
    )
    memory = (*state.memory[:number], own.slot, *state.memory[number + 1 :])
    return after.replace(members=with_best(members, record.best), memory=memory, schedule=schedule)


@compiled_if_traced
def hand_over(setup: Setup, state: State) -> State:
    """If a chain's phase is over, go on to the next one. If there is none, end the run."""
    if (plan := setup.plan) is None or (schedule := state.schedule) is None:
        return state
    xp = array_library()
    is_due = xp.asarray(schedule.is_over) & ~state.record.is_blank
    if not is_outside_jit():
        state = lax.cond(is_due, lambda: _enter_next_phase(setup, plan, state, schedule), lambda: state)
    elif is_due:
        state = _enter_next_phase(setup, plan, state, jax.device_get(schedule))
    else:
        return state
    assert state.schedule is not None
    status = xp.asarray(state.status)
    has_ended = (state.schedule.position == plan.end) & (status == Status.RUNNING.value)
    last_status = xp.where(state.schedule.has_stagnated, Status.STAGNATION.value, Status.CONVERGED.value)
    return state.replace(status=xp.where(has_ended, last_status, status).astype(np.int32))


def _enter_next_phase(setup: Setup, plan: Plan, state: State, schedule: Schedule) -> State:
    xp = array_library()
    engines = [search.engine for search in setup.searches()]
    record = jax.tree.map(xp.asarray, state.record.replace(aux=None))
    members = state.members if xp is not np else jax.device_put(state.members)
    gen = engines[0].generation(record, members, record.nit - schedule.start_nit, window_of(setup, state), None, "when")

    def is_wanted(step: Step) -> Array:
        return xp.asarray(step.when is None or step.when(gen), bool)

    has_stalled = setup.patience is not None and schedule.stalled >= setup.patience
    wanted = xp.stack([is_wanted(step) for step in plan.steps])
    schedule = next_phase(plan, schedule, record.nfev, wanted, needs_gain=setup.patience is not None)
    fresh = newcomer(state.memory[0], record)
    has_stagnated = schedule.has_stagnated | (has_stalled & (schedule.position == plan.end))
    schedule = schedule._replace(
        start_nit=record.nit, stalled=fresh.stalled, own_best=fresh.best, has_stagnated=has_stagnated
    )
    state = state.replace(schedule=schedule)

    # A solver that needs no sample starts at once. One that does starts with its first generation.
    window = window_of(setup, state)._replace(surroundings=None)
    slots = list(state.memory)
    for number, engine in enumerate(engines):
        is_next = (schedule.position < plan.end) & (solver_number(setup, state) == number)
        if engine.spec.sample is None and (xp is not np or is_next):
            slot = cut_like(begin_at_best(ladder.padded(engine), record, window, schedule.key), slots[number])
            if isinstance(engine.solver, Heir):
                slot = slot._replace(memory=engine.solver.inherit(slot.memory, slots[number].memory, state.memory))
            slots[number] = slot if xp is np else tree_where(is_next, slot, slots[number])
    return state.replace(memory=tuple(slots))


begin_at_best = compiled(Engine.begin_at_best)


def with_status(state: State, status: Status) -> State:
    return state.replace(status=jax.device_put(np.int32(status)))
