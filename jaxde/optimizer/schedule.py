"""Which phase of a chain runs next, and with how many evaluations.

A chain, with any chains inside it, is flattened into a `Plan`: a list of steps that a `Schedule` moves through.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde.contract import Chain, Phase, Solver
from jaxde.contract.phases import STRETCH
from jaxde.operators.points import take
from jaxde.state import Schedule


class Step(NamedTuple):
    """A phase, or the end of a round of a chain that repeats. Positions are those in the plan."""

    chain: int  # the position of the chain that holds this step
    options: tuple[tuple[str, Any], ...] = ()  # the fields of a `Phase` other than its solver
    solver: int = -1  # the number of a phase's solver, unless that is a chain
    following: int = 0  # the position after this step and all that it holds
    window: int = 0  # the evaluations planned for it in the first round
    first_round: int = 0  # of the chain that holds this step, if its rounds grow

    @property
    def phase(self) -> Phase:
        return Phase(solver=None, **dict(self.options))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Plan:
    """Position 0 stands for the whole run, and the position after the last step for its end."""

    steps: tuple[Step, ...]
    batch_size: int = 1
    avoids_bounds: bool = False

    @property
    def end(self) -> int:
        return len(self.steps)

    @property
    def phases(self) -> list[int]:
        """The positions at which a solver runs."""
        return [position for position, step in enumerate(self.steps) if step.solver >= 0]

    def at(self, position: Array, entry: Callable[[Step], Any]) -> Array:
        """Return an entry of the step at a position. Outside every phase it is that of the first."""
        first = self.steps[self.phases[0]]
        entries = np.array([entry(step if step.solver >= 0 else first) for step in (*self.steps, first)])
        return take(jnp.asarray(entries, jnp.int32 if entries.dtype.kind == "i" else None), position)


def flatten(chain: Chain, budget: int) -> tuple[tuple[Solver, ...], Plan]:
    """Return the distinct solvers of a bound chain, and its plan."""
    solvers: list[Solver] = []
    steps = [Step(chain=0)]

    def add(chain: Chain, own_position: int, length: int) -> None:
        length = STRETCH * chain.first_round if chain.first_round else length
        for phase, window in zip(chain.phases, chain.windows(length), strict=True):
            position = len(steps)
            options = tuple((name, value) for name, value in vars(phase).items() if name != "solver")
            steps.append(Step(chain=own_position, options=options, window=window, first_round=chain.first_round or 0))
            if not isinstance(phase.solver, Chain):
                solvers.extend([phase.solver] * all(_differ(phase.solver, other) for other in solvers))
                number = next(j for j, other in enumerate(solvers) if not _differ(phase.solver, other))
                steps[position] = steps[position]._replace(solver=number)
            elif phase.fresh or phase.until or phase.extend:
                raise ValueError(
                    "fresh, until and extend are for a solver, and not for a chain; give them to its phases"
                )
            else:
                add(phase.solver, position, window)
            steps[position] = steps[position]._replace(following=len(steps))
        if chain.repeat:
            steps.append(Step(chain=own_position, following=len(steps) + 1))

    add(chain, 0, budget)
    return tuple(solvers), Plan(tuple(steps), chain.batch_size or 1, bool(chain.avoids_bounds))


def _differ(a: Solver, b: Solver) -> bool:
    leaves = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=False)
    are_equal = (x is y or (type(x) is type(y) is float and x == y) for x, y in leaves)
    return jax.tree.structure(a) != jax.tree.structure(b) or not all(are_equal)  # type: ignore[operator]


def _window(plan: Plan, position: Array, length: Array, spent: Array) -> Array:
    """Return a phase's evaluations in a round of this length, of which its predecessors have `spent` so many.

    It gets its own claim and what they have left of theirs. If they took more, those that take the rest pay for it.
    """
    phases = [step.phase for step in plan.steps]
    chains = np.array([step.chain if step.options else -1 for step in plan.steps], np.int32)
    shares = jnp.array([phase.share or 0 for phase in phases], float)
    caps = jnp.array([phase.evaluations or 2**31 - 1 for phase in phases], jnp.int32)
    takes_rest = jnp.array([not (phase.share or phase.evaluations) for phase in phases])

    in_chain = chains == jnp.asarray(chains)[position]
    is_so_far = in_chain & (np.arange(plan.end, dtype=np.int32) <= position)
    shared = jnp.maximum(1, jnp.round(shares * length.astype(float)).astype(jnp.int32))
    claims = jnp.where(takes_rest, 0, jnp.where(shares > 0, jnp.minimum(shared, caps), caps))
    rest = jnp.maximum(0, length - claims.sum(where=in_chain, dtype=jnp.int32))
    takers = jnp.maximum(1, (takes_rest & in_chain).sum(dtype=jnp.int32))
    rest_so_far = rest - rest // takers * (takers - (takes_rest & is_so_far).sum(dtype=jnp.int32))
    owed = claims.sum(where=is_so_far, dtype=jnp.int32) + jnp.where((takes_rest & is_so_far).any(), rest_so_far, 0)
    window = jnp.minimum(jnp.maximum(owed - spent, claims[position]), caps[position])
    return window if plan.batch_size == 1 else jnp.maximum(window - window % plan.batch_size, plan.batch_size)


def _round_length(plan: Plan, position: Array, start: Array, end: Array) -> Array:
    """Return the length of a round that begins at `start`: all that came before it, and a first round more."""
    left = end - start
    if not any(step.first_round for step in plan.steps):
        return left
    first = jnp.array([step.first_round for step in plan.steps], jnp.int32)[position]
    return jnp.where((first > 0) & (left // STRETCH - first > start), first + start, left)


def next_phase(plan: Plan, schedule: Schedule, nfev: Array, is_wanted: Array, needs_gain: bool) -> Schedule:
    """Move on to the next phase that is wanted and has evaluations, or else to the plan's end.

    With `needs_gain`, a chain repeats only if its last round improved the incumbent.
    """
    chains, solvers, following = (
        jnp.array([getattr(step, name) for step in plan.steps], jnp.int32) for name in ("chain", "solver", "following")
    )
    is_phase = jnp.array([bool(step.options) for step in plan.steps])

    def take_step(search: tuple[Schedule, Array, Array]) -> tuple[Schedule, Array, Array]:
        schedule, start, _ = search
        position = schedule.position
        starts = schedule.starts
        ends = schedule.ends
        chain = chains[position]
        length = _round_length(plan, position, starts[chain], ends[chain])
        window = _window(plan, position, length, start - starts[chain])
        end = start + jnp.minimum(window, ends[chain] - start)
        enters = is_phase[position] & is_wanted[position] & (end > nfev)
        has_gained = (schedule.improved_at > starts[chain]) | (not needs_gain)
        repeats = ~is_phase[position] & (starts[chain] < nfev) & (nfev < ends[chain]) & has_gained
        is_found = enters & (solvers[position] >= 0)
        schedule = schedule._replace(
            position=jnp.select([is_found, enters, repeats], [position, position + 1, chain + 1], following[position]),
            starts=starts.at[jnp.where(repeats, chain, position)].set(start),
            ends=ends.at[position].set(end),
            has_stagnated=schedule.has_stagnated
            | (~is_phase[position] & ~has_gained & (following[position] == plan.end)),
        )
        return schedule, jnp.where(enters, start, nfev), is_found

    # A run's first points count towards its first phase.
    start = jnp.where((schedule.position == 0) & ~schedule.is_starting, 0, nfev)
    schedule = schedule._replace(position=jnp.minimum(schedule.position + 1, plan.end))
    search = schedule, start, jnp.asarray(False)
    schedule, start, _ = lax.while_loop(lambda search: ~search[2] & (search[0].position < plan.end), take_step, search)
    return schedule._replace(is_starting=start == nfev, is_over=jnp.asarray(False))
