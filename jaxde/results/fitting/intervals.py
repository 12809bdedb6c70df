"""The intervals that the profiles of a fit give."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.programs import compiled
from jaxde.results.fitting.findings import Model
from jaxde.solvers.probing.profiles import CLOSED, GOING, PATH, Memory, Profiles

# Student's quantile is exact at these, and nearly straight in 1/dof between them.
_DEGREES = np.concatenate([[np.inf], 2.0 ** np.arange(16, 6, -0.5), np.arange(64, 0, -1)])


class Profile(NamedTuple):
    """The points of the profiles, with a row for each coordinate. They are in no order, and NaN pads them.

    Attributes:
        x: the parameter's values.
        sigmas: the square root of the rise in χ² there, which for a straight line is the distance in standard errors.
        quantile: the `sigmas` at which an interval ends.
    """

    x: Array
    sigmas: Array
    quantile: Array


class Intervals(NamedTuple):
    """`ends` and `is_open` have a row for the lower ends and one for the upper."""

    ends: Array
    is_open: Array
    is_unfinished: Array
    profile: Profile


@functools.cache
def quantiles(level: float) -> np.ndarray:
    """Return the half-widths of intervals in standard errors, as a table for `quantile_at`."""
    from scipy import special

    share = (1 + level) / 2
    return np.concatenate([[special.ndtri(share)], special.stdtrit(_DEGREES[1:], share)])


@compiled
def quantile_at(model: Model, table: Array, dof: Array) -> Array:
    return jnp.interp(1 / dof, jnp.asarray(1 / _DEGREES, dof.dtype), table.astype(dof.dtype))


@compiled
def intervals_of(model: Model, solver: Profiles, memory: Memory | None) -> Intervals:
    """Return the intervals in the user's units. An end that no lane has found is open, and lies on the bound."""
    problem = model.problem
    bounds = jnp.stack(problem.bounds)
    ends = bounds
    is_open = jnp.stack([bounds[0] < bounds[1]] * 2)
    is_unfinished = jnp.asarray(bool(solver.coordinates))
    x = sigmas = jnp.full((2 * PATH, problem.dim), jnp.nan, bounds.dtype)
    if memory is not None:
        columns = np.array(solver.coordinates)
        lanes = jax.tree.map(lambda field: field[:-1].reshape(2, len(columns), *field.shape[1:]), memory.lanes)
        is_recentring = memory.lanes.outcome[-1] == GOING
        is_closed = (lanes.outcome == CLOSED) & ~is_recentring
        is_unfinished = (memory.lanes.outcome == GOING).any() | ~(memory.rise > 0)
        found = lanes.origin + jnp.array([[-1], [1]], bounds.dtype) * lanes.distance
        ends = ends.at[:, columns].set(jnp.where(is_closed, found, bounds[:, columns]))
        is_open = is_open.at[:, columns].set(is_open[:, columns] & ~is_closed)
        path = lanes.path.swapaxes(1, 2).reshape(2 * PATH, len(columns), 2)
        rises = jnp.maximum(path[..., 1] - memory.centre.fitness, 0) / memory.rise
        x = x.at[:, columns].set(path[..., 0])
        sigmas = sigmas.at[:, columns].set(solver.quantile * jnp.sqrt(rises))
    in_users_units = jax.vmap(problem.layout.in_users_units)
    profile = Profile(in_users_units(x).T, sigmas.T, solver.quantile)
    return Intervals(in_users_units(ends), is_open, is_unfinished, profile)
