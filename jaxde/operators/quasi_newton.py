"""The arithmetic of a quasi-Newton search, in generations, so that it shares the budget and routes of any solver."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import matmul
from jaxde._base.module import Module, tree_where
from jaxde.operators.curvature import Pairs, multipliers
from jaxde.operators.generation import GRADIENT_COST, Generation
from jaxde.operators.points import Points, take

START, GRADIENT, LINE_SEARCH, DONE = range(4)
EXACT, FORWARD, CENTRAL, FINE = range(4)
_MAX_LINE_STEPS = 10
# Up to here the bounds are constraints of the step like any other; beyond, a constrained step is clipped.
_MAX_DIMENSIONS_WITH_BOUNDS = 60


class Iterate(NamedTuple):
    """A point, with its objective's value followed by those of its constraints."""

    x: Array
    values: Array


class QuasiNewtonState(NamedTuple):
    """The state of a `QuasiNewton` search. Steps are in units of `x_scale`, and the objective in those of `f_scale`."""

    phase: Array  # what the next generation evaluates
    method: Array  # of finding the gradient
    cursor: Array  # the difference points, or the steps along the line, made so far
    iterations: Array
    iterate: Iterate
    best_on_line: Iterate
    x_scale: Array
    f_scale: Array
    jacobian: Array  # a row for each of the iterate's values, in the problem's own units
    previous_jacobian: Array  # at the start of the line, scaled
    step: Array
    pairs: Pairs
    direction: Array
    step_length: Array  # of the next point on the line
    multipliers: Array
    penalties: Array
    rate_of_improvement: Array  # a running mean of what an iteration gains


class QuasiNewton(Module):
    """Limited-memory BFGS inside the box; with constraints, sequential quadratic programming, which slides along them.

    Gradients are exact if the generation offers them. Whenever a line search fails the next method takes over:
    forward differences, central ones, and finer central ones, which get nearer to a kink. So a gradient that is
    zero, NaN or wrong costs one line search. Integer coordinates stay as they are. `jaxde.quasi_newton` is this as a
    solver.
    """

    def rows(self, gen: Generation) -> int:
        """Return the most points of one generation. A line search uses one, and the others are then padding."""
        return 4 if gen.has_gradients else max(4, min(gen.dim, 16), min(gen.dim // 4, 64))

    def start(self, gen: Generation, x: Array, units: Array, limit_count: int) -> QuasiNewtonState:
        """Begin at `x`, which is not yet evaluated. `units` is a long step; `limit_count` counts the constraints."""
        iterate = Iterate(x, jnp.zeros(1 + limit_count, x.dtype))
        jacobian = jnp.zeros((1 + limit_count, gen.dim), x.dtype)
        pairs = jnp.zeros((min(3 * gen.dim + 4, max(8, 100_000 // gen.dim), 128), gen.dim), x.dtype)
        return QuasiNewtonState(
            phase=jnp.int32(START),
            method=jnp.int32(EXACT if gen.has_gradients else FORWARD),
            cursor=jnp.int32(0),
            iterations=jnp.int32(0),
            iterate=iterate,
            best_on_line=iterate,
            x_scale=jnp.where(gen.continuous, units, 0),
            f_scale=jnp.zeros((), x.dtype),
            jacobian=jacobian,
            previous_jacobian=jacobian,
            step=jnp.zeros_like(x),
            pairs=Pairs(pairs, pairs),
            direction=jnp.zeros_like(x),
            step_length=jnp.zeros((), x.dtype),
            multipliers=jnp.zeros(limit_count, x.dtype),
            penalties=jnp.zeros(limit_count, x.dtype),
            rate_of_improvement=jnp.zeros((), x.dtype),
        )

    def evaluated(self, state: QuasiNewtonState, points: Points) -> QuasiNewtonState:
        """Give a search that has just started the values of its point, which is in the first row."""
        iterate = Iterate(points.x[0], _values_of(points)[0])
        is_finite = jnp.isfinite(iterate.values).all() & (state.phase == START)
        return state._replace(iterate=iterate, phase=jnp.where(is_finite, GRADIENT, DONE).astype(jnp.int32))

    def wants_gradient(self, state: QuasiNewtonState) -> Array:
        """Say whether `tell` needs the first trial's exact Jacobian."""
        return (state.phase == GRADIENT) & (state.method == EXACT)

    def count(self, gen: Generation, state: QuasiNewtonState) -> Array:
        """Return the evaluations that the next generation costs."""
        differences = jnp.minimum(_difference_count(gen, state) - state.cursor, self.rows(gen))
        return jnp.where(state.phase != GRADIENT, 1, jnp.where(state.method == EXACT, GRADIENT_COST, differences))

    def ask(self, gen: Generation, state: QuasiNewtonState) -> Array:
        """Return the iterate itself, the next points of its finite differences, or the next point on the line."""
        x = state.iterate.x
        eps = float(jnp.finfo(x.dtype).eps)
        sizes = jnp.maximum(jnp.abs(x), 0.01 * state.x_scale)
        steps = jnp.where(state.method == FINE, eps ** (2 / 3) * sizes, eps**0.5 * sizes)
        steps = jnp.minimum(steps, gen.box.widths / 4)
        steps = jnp.where(x + steps > gen.box.upper, -steps, steps)

        coordinates, is_backward = _differenced_coordinates(gen, state, self.rows(gen))
        steps = jnp.where(is_backward, -1, 1).astype(x.dtype) * take(steps, coordinates)
        is_moved = (coordinates[:, None] == jnp.arange(gen.dim, dtype=jnp.int32)[None]) & (state.method != EXACT)
        differences = jnp.where(is_moved, steps[:, None], 0)
        along_line = jnp.where(state.phase == LINE_SEARCH, state.step_length * state.direction * state.x_scale, 0)
        points = x[None] + jnp.where(state.phase == GRADIENT, differences, along_line[None])
        return jnp.clip(points, gen.box.lower[None], gen.box.upper[None])

    def tell(self, gen: Generation, state: QuasiNewtonState, trials: Points) -> QuasiNewtonState:
        """Learn from the points that `ask` gave."""
        phases = [
            lambda: self.evaluated(state, trials),
            lambda: _collect_gradient(gen, state, trials),
            lambda: _search_line(state, Iterate(trials.x[0], _values_of(trials)[0])),
        ]
        return lax.switch(state.phase % DONE, phases)


def _values_of(points: Points) -> Array:
    constraints = [] if points.constraint_values is None else [points.constraint_values]
    return jnp.concatenate([points.fitness[:, None], *constraints], axis=1)


def _difference_count(gen: Generation, state: QuasiNewtonState) -> Array:
    return jnp.where(state.method >= CENTRAL, 2, 1).astype(jnp.int32) * int(np.sum(gen.continuous))


def _differenced_coordinates(gen: Generation, state: QuasiNewtonState, rows: int) -> tuple[Array, Array]:
    """Return the coordinate that each row moves, and whether it is the backward point of a central difference."""
    continuous = np.flatnonzero(gen.continuous).astype(np.int32)
    numbers = state.cursor + jnp.arange(rows, dtype=jnp.int32)
    return take(jnp.asarray(continuous), numbers % len(continuous)), numbers >= len(continuous)


def _collect_gradient(gen: Generation, state: QuasiNewtonState, trials: Points) -> QuasiNewtonState:
    """Enter the difference quotients in the Jacobian, and choose a direction once it is whole."""
    coordinates, is_backward = _differenced_coordinates(gen, state, len(trials))
    steps = (trials.x - state.iterate.x[None]).sum(axis=1)
    quotients = ((_values_of(trials) - state.iterate.values[None]) / steps[:, None]).T
    is_finite = jnp.isfinite(quotients)

    forward_columns = jnp.where(trials.mask & ~is_backward, coordinates, gen.dim)
    jacobian = state.jacobian.at[:, forward_columns].set(jnp.where(is_finite, quotients, 0), mode="drop")
    forward = jacobian[:, coordinates]
    central = jnp.where(is_finite, (forward + quotients) / 2, forward)
    backward_columns = jnp.where(trials.mask & is_backward, coordinates, gen.dim)
    jacobian = jacobian.at[:, backward_columns].set(central, mode="drop")
    if gen.jacobians is not None and len(gen.jacobians[0]) >= len(jacobian):
        jacobian = jnp.where(state.method == EXACT, gen.jacobians[0, : len(jacobian)], jacobian)

    state = state._replace(jacobian=jacobian, cursor=state.cursor + trials.mask.sum(dtype=jnp.int32))
    is_whole = (state.method == EXACT) | (state.cursor >= _difference_count(gen, state))
    return lax.cond(is_whole, lambda: _choose_direction(gen, state), lambda: state)


def _choose_direction(gen: Generation, state: QuasiNewtonState) -> QuasiNewtonState:
    """Update the curvature with the change of the Lagrangian's gradient, and choose the line to search."""
    x = state.iterate.x
    is_constrained = len(state.multipliers) > 0
    jacobian = jnp.where(state.x_scale[None] > 0, state.jacobian * state.x_scale[None], 0)
    steepest = jnp.abs(jacobian[0]).max()
    f_scale = jnp.where(state.f_scale > 0, state.f_scale, jnp.where(jnp.isfinite(steepest), steepest, 0))
    jacobian = jacobian.at[0].divide(jnp.where(f_scale > 0, f_scale, 1))

    weights = jnp.concatenate([jnp.ones(1, x.dtype), state.multipliers])
    change = matmul(weights, jacobian - state.previous_jacobian)
    if is_constrained:
        change = _damp(change, state.step, -state.step_length * matmul(weights, state.previous_jacobian))
    pairs = state.pairs.add(state.step, change)

    gradient = jacobian[0]
    first_scale = 0.1 / jnp.maximum(jnp.abs(gradient).max(), 1e-30)
    if is_constrained:
        direction, found = _solve_subproblem(gen, state, jacobian, pairs, jnp.minimum(first_scale, 1e3))
        penalties = jnp.maximum(2 * found, (state.penalties + 2 * found) / 2)
        state = state._replace(multipliers=found, penalties=penalties)
    else:
        is_free = ~_leaves_box(gen, x, -gradient)
        direction = -pairs.inverse_times(gradient[:, None], is_free, first_scale)[:, 0]
    direction = jnp.where(_leaves_box(gen, x, direction), 0, direction)
    state = state._replace(
        phase=jnp.int32(LINE_SEARCH),
        cursor=jnp.int32(0),
        best_on_line=state.iterate,
        f_scale=f_scale,
        previous_jacobian=jacobian,
        step=jnp.zeros_like(x),
        pairs=pairs,
        direction=direction,
        step_length=jnp.minimum(1, 1 / jnp.abs(direction).max()),
    )
    return tree_where(jnp.isfinite(direction).all() & direction.any(), state, _try_next_method(state))


def _leaves_box(gen: Generation, x: Array, direction: Array) -> Array:
    """Say for each coordinate whether it is on a bound that is active for this direction."""
    return ((x <= gen.box.lower) & (direction < 0)) | ((x >= gen.box.upper) & (direction > 0))


def _damp(change: Array, step: Array, predicted: Array) -> Array:
    """Where the Lagrangian curves too little, mix in the change that the estimate predicted (Powell 1978)."""
    actual_curvature = matmul(step, change)
    predicted_curvature = matmul(step, predicted)
    damped = 0.8 * predicted_curvature / (predicted_curvature - actual_curvature)
    theta = jnp.where(actual_curvature < 0.2 * predicted_curvature, damped, 1)
    return theta * change + (1 - theta) * predicted


def _solve_subproblem(
    gen: Generation, state: QuasiNewtonState, jacobian: Array, pairs: Pairs, first_scale: Array
) -> tuple[Array, Array]:
    """Return the step that minimises the quadratic model under the linearised constraints, and their multipliers."""
    x = state.iterate.x
    normals = jacobian[1:]
    # Aiming a little inside makes the last points feasible whatever the rounding.
    excess = state.iterate.values[1:] + float(jnp.finfo(x.dtype).eps) ** 0.6 * jnp.linalg.norm(normals, axis=1)
    if gen.dim <= _MAX_DIMENSIONS_WITH_BOUNDS:
        x_scale = jnp.where(state.x_scale > 0, state.x_scale, 1)
        gaps = jnp.concatenate([(gen.box.lower - x) / x_scale, (x - gen.box.upper) / x_scale])
        identity = jnp.eye(gen.dim, dtype=x.dtype)
        normals = jnp.concatenate([normals, -identity, identity])
        excess = jnp.concatenate([excess, jnp.maximum(gaps, -1e6)])
    products = pairs.inverse_times(jnp.concatenate([jacobian[:1], normals]).T, state.x_scale > 0, first_scale)
    found = multipliers(matmul(normals, products[:, 1:]), excess - matmul(normals, products[:, 0]))
    return -products[:, 0] - matmul(products[:, 1:], found), found[: len(state.multipliers)]


def _merit_change(state: QuasiNewtonState, point: Iterate) -> Array:
    """Return how much worse a point is than the line's start, by the L1 merit function f + Σ penalty·max(0, g)."""
    start = state.iterate.values
    in_objective = (point.values[0] - start[0]) / jnp.where(state.f_scale > 0, state.f_scale, 1)
    in_violations = jnp.maximum(point.values[1:], 0) - jnp.maximum(start[1:], 0)
    change = in_objective + (state.penalties * in_violations).sum()
    return jnp.where(jnp.isfinite(change), change, jnp.inf)


def _search_line(state: QuasiNewtonState, trial: Iterate) -> QuasiNewtonState:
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
    # A step longer than the model's would leave the constraints.
    is_enough = (len(state.multipliers) > 0) | ~is_better | ((factor > 0.7) & (factor < 1.4))
    is_over = (state.cursor + 1 >= _MAX_LINE_STEPS) | (has_gained & is_enough) | (trial.x == state.iterate.x).all()

    gain = jnp.abs(state.iterate.values[0] - best.values[0])
    moved = state._replace(
        phase=jnp.int32(GRADIENT),
        cursor=jnp.int32(0),
        iterations=state.iterations + 1,
        iterate=best,
        step=jnp.where(state.x_scale > 0, (best.x - state.iterate.x) / state.x_scale, 0),
        rate_of_improvement=0.7 * state.rate_of_improvement + 0.3 * gain,
    )
    going_on = state._replace(best_on_line=best, cursor=state.cursor + 1, step_length=state.step_length * factor)
    return tree_where(is_over, tree_where(has_gained, moved, _try_next_method(state)), going_on)


def _try_next_method(state: QuasiNewtonState) -> QuasiNewtonState:
    """The next method of finding gradients takes over. What exact ones taught is dropped, as they may be wrong."""
    return state._replace(
        phase=jnp.where(state.method == FINE, DONE, GRADIENT).astype(jnp.int32),
        method=state.method + 1,
        cursor=jnp.int32(0),
        pairs=Pairs(*(jnp.where(state.method == EXACT, 0, part) for part in state.pairs)),
    )
