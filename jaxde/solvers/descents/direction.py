"""Choosing the line along which a descent searches next."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde._base.module import tree_where
from jaxde.operators.generation import Generation
from jaxde.solvers.descents.curvature import Pairs, multipliers
from jaxde.solvers.descents.descent import LINE_SEARCH, QuasiNewtonState, try_next_method
from jaxde.solvers.matrices import matmul

# Up to here the bounds are constraints of the step like any other; beyond, a constrained step is clipped.
_MAX_DIMENSIONS_WITH_BOUNDS = 60


def choose_direction(gen: Generation, state: QuasiNewtonState) -> QuasiNewtonState:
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
        slope = matmul(weights, state.previous_jacobian)
        # Constraints that contradicted the bounds had multipliers that say nothing of the curvature.
        is_sound = jnp.abs(slope).max() <= 100 * jnp.abs(state.previous_jacobian[0]).max()
        change = jnp.where(is_sound, _damp(change, state.step, -state.step_length * slope), change)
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
    longest = jnp.abs(direction).max()
    state = state._replace(
        phase=jnp.int32(LINE_SEARCH),
        cursor=jnp.int32(0),
        best_on_line=state.iterate,
        f_scale=f_scale,
        previous_jacobian=jacobian,
        step=jnp.zeros_like(x),
        pairs=pairs,
        direction=direction,
        step_length=jnp.minimum(1, 1 / longest),
    )
    return tree_where(jnp.isfinite(longest) & (longest > 0), state, try_next_method(state))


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
