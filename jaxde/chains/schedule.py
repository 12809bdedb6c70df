"""Which phase of a chain runs next, and with how many evaluations."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array, lax

from jaxde._base.compiling import array_library, is_outside_jit
from jaxde.chains.plan import Plan
from jaxde.chains.state import Schedule
from jaxde.contract.phases import STRETCH
from jaxde.engine.record import MOST_EVALUATIONS


def _window(plan: Plan, position: Array, length: Array, spent: Array) -> Array:
    """Return a phase's evaluations in a round of this length, of which its predecessors have `spent` so many.

    It gets its own claim and what they have left of theirs. If they took more, those that take the rest pay for it.
    """
    xp = array_library()
    chains = plan.column(lambda step: step.chain if step.is_phase else -1)
    shares = plan.column(lambda step: step.share or 0, jax.dtypes.canonicalize_dtype(float))
    caps = plan.column(lambda step: step.evaluations or MOST_EVALUATIONS)
    takes_rest = plan.column(lambda step: not (step.share or step.evaluations), bool)

    in_chain = chains == chains[position]
    is_so_far = in_chain & (np.arange(plan.end, dtype=np.int32) <= position)
    # In float32, the largest budget rounds up to a number that int32 cannot hold.
    shared = xp.clip(xp.round(shares * length.astype(shares.dtype)), 1, 2.0**31 - 128).astype(np.int32)
    claims = xp.where(takes_rest, 0, xp.where(shares > 0, xp.minimum(shared, caps), caps))
    rest = xp.maximum(0, length - claims.sum(where=in_chain, dtype=np.int32))
    takers = xp.maximum(1, (takes_rest & in_chain).sum(dtype=np.int32))
    rest_so_far = rest - rest // takers * (takers - (takes_rest & is_so_far).sum(dtype=np.int32))
    owed = claims.sum(where=is_so_far, dtype=np.int32) + xp.where((takes_rest & is_so_far).any(), rest_so_far, 0)
    window = xp.minimum(xp.maximum(owed - spent, claims[position]), caps[position])
    return window if plan.batch_size == 1 else xp.maximum(window - window % plan.batch_size, plan.batch_size)


def _round_length(plan: Plan, position: Array, start: Array, end: Array) -> Array:
    """Return the length of a round that begins at `start`: all that came before it, and a first round more."""
    left = end - start
    first = plan.column(lambda step: step.first_round)[position]
    return array_library().where((first > 0) & (left // STRETCH - first > start), first + start, left)


@np.errstate(over="ignore")
def next_phase(plan: Plan, schedule: Schedule, nfev: Array, is_wanted: Array, needs_gain: bool) -> Schedule:
    """Move on to the next phase that is wanted and has evaluations, or else to the plan's end.

    With `needs_gain`, a chain repeats only if its last round improved the incumbent.
    """
    xp = array_library()
    chains = plan.column(lambda step: step.chain)
    following = plan.column(lambda step: step.following)
    is_phase = plan.column(lambda step: step.is_phase, bool)
    has_solver = plan.column(lambda step: step.solver >= 0, bool)
    positions = np.arange(plan.end, dtype=np.int32)

    def take_step(search: tuple[Schedule, Array, Array]) -> tuple[Schedule, Array, Array]:
        schedule, start, _ = search
        position = schedule.position
        starts = schedule.starts
        ends = schedule.ends
        chain = chains[position]
        length = _round_length(plan, position, starts[chain], ends[chain])
        window = _window(plan, position, length, start - starts[chain])
        end = start + xp.minimum(window, ends[chain] - start)
        enters = is_phase[position] & is_wanted[position] & (end > nfev)
        has_gained = (schedule.improved_at > starts[chain]) | (not needs_gain)
        repeats = ~is_phase[position] & (starts[chain] < nfev) & (nfev < ends[chain]) & has_gained
        is_found = enters & has_solver[position]
        gives_up = ~is_phase[position] & ~has_gained & (following[position] == plan.end)
        schedule = schedule._replace(
            position=xp.select([is_found, enters, repeats], [position, position + 1, chain + 1], following[position]),
            starts=xp.where(positions == xp.where(repeats, chain, position), start, starts),
            ends=xp.where(positions == position, end, ends),
            has_stagnated=schedule.has_stagnated | gives_up,
        )
        return schedule, xp.where(enters, start, nfev), is_found

    def is_looking(search: tuple[Schedule, Array, Array]) -> Array:
        return ~search[2] & (search[0].position < plan.end)

    # A run's first points count towards its first phase.
    start = xp.where((schedule.position == 0) & ~schedule.is_starting, 0, nfev)
    search = schedule._replace(position=xp.minimum(schedule.position + 1, plan.end)), start, xp.asarray(False)
    if is_outside_jit():
        while is_looking(search):
            search = take_step(search)
    else:
        search = lax.while_loop(is_looking, take_step, search)
    schedule, start, _ = search
    return schedule._replace(is_starting=start == nfev, is_over=xp.asarray(False))
