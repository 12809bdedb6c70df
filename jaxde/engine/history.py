"""What a run records at chosen evaluation counts: the best value so far, and traces of what the search looked like."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import count
from jaxde._base.types import Count
from jaxde.engine.record import Record, Traces
from jaxde.operators.points import Points, take


def update_history(record: Record, counts: tuple[int, ...], points: Points) -> Array:
    """Return the history once these points follow the record's evaluations. It is exact within a generation."""
    history = record.history
    spent = record.nfev
    if not counts:
        return history
    values = jnp.where(points.mask & points.is_feasible, points.fitness, jnp.nan)
    marks = np.array(counts, np.int32)
    # Only this many counts can fall inside one batch; one more stands for all that lie beyond it.
    window = 1 + int((np.searchsorted(marks, marks.astype(np.int64) + len(values)) - np.arange(len(marks))).max())
    passed = count(spent >= marks)
    lengths = take(jnp.asarray(marks), passed + jnp.arange(window, dtype=jnp.int32)) - spent
    usable = (jnp.arange(len(values), dtype=jnp.int32)[None] < lengths[:, None]) & ~jnp.isnan(values)[None]
    least, found = lax.reduce(
        (jnp.where(usable, values, jnp.inf), usable),
        (np.array(np.inf, values.dtype), np.array(False)),
        lambda a, b: (lax.min(a[0], b[0]), a[1] | b[1]),
        (1,),
    )
    place = jnp.arange(len(marks), dtype=jnp.int32) - passed
    return jnp.where((place >= 0) & take(found, place), jnp.fmin(history, take(least, place)), history)


def describe(members: Points) -> Traces:
    """Return the number of members, and their mean distance from their centre."""
    centre = jnp.mean(members.x, axis=0, keepdims=True, where=members.mask[:, None])
    return {
        "pop_size": jnp.asarray(members.size, members.x.dtype),
        "diversity": jnp.mean(jnp.linalg.norm(members.x - centre, axis=1), where=members.mask),
    }


def success_rate(members: Points, trials: Points) -> Array:
    """Return the share of trials that beat the member in their row. A DE that pairs them otherwise exposes its own."""
    if len(trials) != len(members):
        return jnp.asarray(jnp.nan, members.x.dtype)
    return jnp.mean(trials.beats(members).astype(members.x.dtype), where=trials.mask)


def update_traces(record: Record, counts: tuple[int, ...], before: Count, found: Traces) -> Traces | None:
    """Enter what was `found` in the generation that took the evaluations from `before` to the record's."""
    if record.traces is None:
        return None
    marks = np.array(counts, np.int32)
    is_passed = (before < marks) & (marks <= record.nfev)
    return {name: jnp.where(is_passed, found.get(name, jnp.nan), values) for name, values in record.traces.items()}
