"""Whether a state may go on under these settings."""

from __future__ import annotations

import numpy as np

from jaxde._base import checks
from jaxde.chains.resuming import go_on, recorded_counts
from jaxde.chains.setup import Setup, origin_difference
from jaxde.chains.state import State
from jaxde.optimizer.remeasuring import remeasure


def resume(setup: Setup, state: State, is_trusted: bool = False) -> State:
    """See `Optimizer.resume`. A state `is_trusted` if the same call has made it."""
    saved = dict(state.origin)
    now = dict(setup.origin())
    may_differ = {"history_at", "budget"} if int(saved["budget"]) <= setup.budget else {"history_at"}
    if difference := origin_difference(saved, now | {name: saved[name] for name in may_differ}):
        raise ValueError(f"state comes from a different run ({difference}); pass the same arguments as then")
    if not checks.is_traced((state.numbers, setup.problem.bounds)):
        _check_box(setup, state)
    if not checks.is_traced(state.nfev):
        for count in setup.history_at:
            if count < np.max(np.asarray(state.nfev)) and count not in recorded_counts(state):
                raise ValueError(f"history_at holds {count}, which the state passed without recording; leave it out")
    is_stale, spent = (False, 0) if is_trusted else remeasure(setup, state)
    return go_on(setup.outline(), state.replace(layout=setup.problem.layout), is_stale, np.int32(spent))


def _check_box(setup: Setup, state: State) -> None:
    problem = setup.problem
    (lower, upper) = problem.bounds
    (low, high) = np.asarray(state.numbers)[: 2 * problem.dim].reshape(2, -1)
    outside = np.flatnonzero((low < lower) | (high > upper))
    if len(outside):
        j = outside[0]
        raise ValueError(
            f"state comes from a run in which {problem.layout.name_of(j)} lay between {low[j]!s} and {high[j]!s}, "
            f"and now it must lie between {lower[j]!s} and {upper[j]!s}; pass the same bounds, or start again with x0="
        )
