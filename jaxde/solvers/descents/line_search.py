"""Finding a better point along a descent's line."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import tree_where
from jaxde.operators.points import take
from jaxde.solvers.descents.descent import FORWARD, GRADIENT, TURNING, Iterate, QuasiNewtonState, try_next_method
from jaxde.solvers.matrices import matmul

LADDER = np.array([1, 0.3, 3, 0.1, 0.55, 1.8, 0.03, 10, 0.01, 3e-3, 30, 1e-3, 0.18, 0.75, 1.35, 5.5, 0.055, 100, 1e-4])
"""Multiples of the planned step, the most useful first. A generation tries as many as it has room for."""
_MAX_LINE_STEPS = 10


def search_line(state: QuasiNewtonState, rungs: Iterate, ahead: Array | None, is_known: Array) -> QuasiNewtonState:
    """Learn from points at the first multiples of the `LADDER`.

    If it `is_known`, `ahead` is the Jacobian at the first of them, and may save a generation for the next gradient.
    """
    count = len(rungs.x)
    if count == 1:
        after = _refine(state, Iterate(rungs.x[0], rungs.values[0]), count, is_known)
        return after if ahead is None else _with_jacobian(state, after, rungs.x[0], ahead, is_known)

    changes = jax.vmap(lambda rung: _merit_change(state, rung))(rungs)
    chosen = jnp.where(changes.min() < 0, jnp.argmin(changes), np.argmin(LADDER[:count])).astype(jnp.int32)
    if ahead is not None:
        is_linear = _is_gradient_linear(state, Iterate(rungs.x[0], rungs.values[0]), ahead)
        is_first_enough = (changes[0] < 0.5 * changes.min()) & (changes[0] < 0)
        chosen = jnp.where(is_known & ~is_linear & is_first_enough, 0, chosen)
    multiple = take(jnp.asarray(LADDER[:count], state.step_length.dtype), chosen)
    trial = Iterate(take(rungs.x, chosen), take(rungs.values, chosen))
    after = _refine(state._replace(step_length=multiple * state.step_length), trial, count, is_known)
    if ahead is None:
        return after
    jacobian = jnp.where(chosen == 0, ahead, state.jacobian + multiple * (ahead - state.jacobian))
    return _with_jacobian(state, after, trial.x, jacobian, is_known & ((chosen == 0) | is_linear))


def _with_jacobian(
    before: QuasiNewtonState, after: QuasiNewtonState, x: Array, jacobian: Array, is_known: Array
) -> QuasiNewtonState:
    """Go straight on to the next direction, if the descent has moved to `x` and its Jacobian is known."""
    is_ready = is_known & (after.iterations > before.iterations) & (after.iterate.x == x).all()
    return after._replace(
        phase=jnp.where(is_ready, TURNING, after.phase), jacobian=jnp.where(is_ready, jacobian, after.jacobian)
    )


def _is_gradient_linear(state: QuasiNewtonState, point: Iterate, jacobian: Array) -> Array:
    """Say whether the objective is so near to a parabola on the line that differences can be interpolated."""
    step = point.x - state.iterate.x
    first = matmul(state.jacobian[0], step)
    last = matmul(jacobian[0], step)
    error = 2 * (point.values[0] - state.iterate.values[0]) - (first + last)
    return (jnp.abs(error) < 0.05 * jnp.abs(last - first)) & (state.method == FORWARD) & (len(state.multipliers) == 0)


def _merit_change(state: QuasiNewtonState, point: Iterate) -> Array:
    """Return how much worse a point is than the line's start, by the L1 merit function f + Σ penalty·max(0, g)."""
    start = state.iterate.values
    in_objective = (point.values[0] - start[0]) / jnp.where(state.f_scale > 0, state.f_scale, 1)
    in_violations = jnp.maximum(point.values[1:], 0) - jnp.maximum(start[1:], 0)
    change = in_objective + (state.penalties * in_violations).sum()
    return jnp.where(jnp.isfinite(change), change, jnp.inf)


def _refine(state: QuasiNewtonState, trial: Iterate, rungs: int, has_gradient: Array) -> QuasiNewtonState:
    """Go to the minimum of the parabola through the trial, until that gains little."""
    actual_change = _merit_change(state, trial)
    best_change = _merit_change(state, state.best_on_line)
    penalty = (state.penalties * jnp.maximum(state.iterate.values[1:], 0)).sum()
    predicted_decrease = state.step_length * (penalty - matmul(state.previous_jacobian[0], state.direction))
    curvature = actual_change + predicted_decrease
    factor = jnp.where(curvature > 0, predicted_decrease / (2 * curvature), jnp.inf)
    factor = jnp.clip(factor, 0.1, jnp.where(actual_change < 0, 10, 0.5))

    is_better = actual_change < best_change
    has_gained = jnp.minimum(actual_change, best_change) < 0
    best = tree_where(is_better, trial, state.best_on_line)
    # Where a point comes with its gradient, another on the same line costs as much as one on a new line.
    is_near = jnp.where(has_gradient, factor < 4, (factor > 0.7) & (factor < 1.4))
    # A step longer than the model's would leave the constraints.
    is_enough = (len(state.multipliers) > 0 or rungs > 2) | ~is_better | is_near
    cursor = state.cursor + min(rungs, 4)
    is_over = (cursor >= _MAX_LINE_STEPS) | (has_gained & is_enough) | (trial.x == state.iterate.x).all()

    gain = jnp.abs(state.iterate.values[0] - best.values[0])
    moved = state._replace(
        phase=jnp.int32(GRADIENT),
        cursor=jnp.int32(0),
        iterations=state.iterations + 1,
        iterate=best,
        step=jnp.where(state.x_scale > 0, (best.x - state.iterate.x) / state.x_scale, 0),
        rate_of_improvement=0.7 * state.rate_of_improvement + 0.3 * gain,
    )
    going_on = state._replace(best_on_line=best, cursor=cursor, step_length=state.step_length * factor)
    return tree_where(is_over, tree_where(has_gained, moved, try_next_method(state)), going_on)
