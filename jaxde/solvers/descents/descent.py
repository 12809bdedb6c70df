"""Where a quasi-Newton descent stands."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde._base.aliases import earlier_names
from jaxde.solvers.descents.curvature import Pairs

# TURNING lasts only from the moment that a gradient is whole until the next direction is chosen.
START, GRADIENT, LINE_SEARCH, DONE, TURNING = range(5)
EXACT, FORWARD, CENTRAL, FINE = range(4)


class Iterate(NamedTuple):
    """A point, with its objective's value followed by those of its constraints."""

    x: Array
    values: Array


@earlier_names(
    here="iterate",
    found="best_on_line",
    units="x_scale",
    scale="f_scale",
    slopes="jacobian",
    earlier_slopes="previous_jacobian",
    length="step_length",
    pace="rate_of_improvement",
)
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


def try_next_method(state: QuasiNewtonState) -> QuasiNewtonState:
    """The next method of finding gradients takes over. What exact ones taught is dropped, as they may be wrong."""
    return state._replace(
        phase=jnp.where(state.method == FINE, DONE, GRADIENT).astype(jnp.int32),
        method=state.method + 1,
        cursor=jnp.int32(0),
        pairs=Pairs(*(jnp.where(state.method == EXACT, 0, part) for part in state.pairs)),
    )
