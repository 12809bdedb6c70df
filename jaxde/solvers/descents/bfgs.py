"""The arithmetic of a quasi-Newton search, in generations, so that it shares the budget and routes of any solver."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.module import Module, static
from jaxde.operators.box import uniform
from jaxde.operators.generation import GRADIENT_COST, Generation
from jaxde.operators.points import Points, take
from jaxde.solvers.descents.curvature import Pairs
from jaxde.solvers.descents.descent import (
    CENTRAL,
    DONE,
    EXACT,
    FINE,
    FORWARD,
    GRADIENT,
    LINE_SEARCH,
    START,
    TURNING,
    Iterate,
    QuasiNewtonState,
)
from jaxde.solvers.descents.direction import choose_direction
from jaxde.solvers.descents.line_search import LADDER, search_line
from jaxde.solvers.differences import FORWARD_POWER, inwards, step_lengths

_MIN_RUNGS = 3


class QuasiNewton(Module):
    """Limited-memory BFGS inside the box; with constraints, sequential quadratic programming, which slides along them.

    Gradients are exact if the generation offers them. Whenever a line search fails the next method takes over:
    forward differences, central ones, and finer central ones, which get nearer to a kink. So a gradient that is
    zero, NaN or wrong costs one line search. Integer coordinates stay as they are. `jaxde.quasi_newton` is this as a
    solver.

    With a `width`, every generation has that many points. It tries several lengths of step at once, and if there is
    room takes the differences at the planned one, so that an iteration is one generation. Spare points are random.
    """

    width: int | None = static(default=None)

    def rows(self, gen: Generation) -> int:
        """Return the most points of one generation. Without a `width`, a line search uses only the first."""
        return self.width or (1 if gen.has_gradients else max(4, min(gen.dim, 16), min(gen.dim // 4, 64)))

    def _differences_ahead(self, gen: Generation) -> int:
        """Return how many differences come with a step, in the last rows: all of a gradient, or none."""
        needed = int(np.sum(gen.continuous))
        return needed if self.width and self.width >= needed + _MIN_RUNGS and not gen.has_gradients else 0

    def _rungs(self, gen: Generation) -> int:
        return min((self.width or 1) - self._differences_ahead(gen), len(LADDER))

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
        return state.method == EXACT

    def count(self, gen: Generation, state: QuasiNewtonState) -> Array:
        """Return the evaluations that the next generation costs."""
        return self.points(gen, state) + jnp.where(self.wants_gradient(state), GRADIENT_COST - 1, 0).astype(jnp.int32)

    def points(self, gen: Generation, state: QuasiNewtonState) -> Array:
        """Return how many of the leading points are to be evaluated."""
        if self.width or self.rows(gen) == 1:
            return jnp.int32(self.rows(gen))
        return jnp.where(state.phase == GRADIENT, jnp.minimum(_differences_left(gen, state), self.rows(gen)), 1)

    def ask(self, gen: Generation, state: QuasiNewtonState, spare: Array | None = None) -> Array:
        """Return the iterate itself, the next points of its finite differences, or the next points on the line.

        `spare` has the points for rows that the descent has no use for.
        """
        rows = self.rows(gen)
        rungs = self._rungs(gen)
        ahead = self._differences_ahead(gen)
        row = np.arange(rows, dtype=np.int32)
        x = state.iterate.x
        multiples = np.concatenate([LADDER[:rungs], np.ones(rows - rungs)]).astype(x.dtype)
        step = jnp.where(state.phase == LINE_SEARCH, state.step_length * state.direction * state.x_scale, 0)
        points = jnp.clip(x[None] + multiples[:, None] * step[None], gen.box.lower[None], gen.box.upper[None])

        coordinates, is_backward = _differenced_coordinates(gen, state, rows)
        is_difference = (state.phase == GRADIENT) & (state.method != EXACT) & (row < _differences_left(gen, state))
        if ahead:
            is_ahead = (state.phase != GRADIENT) & (state.method == FORWARD) & (row >= rows - ahead)
            in_last_rows = np.pad(np.flatnonzero(gen.continuous).astype(np.int32), (rows - ahead, 0))
            coordinates = jnp.where(is_ahead, in_last_rows, coordinates)
            is_backward &= ~is_ahead
            is_difference |= is_ahead
        steps = jnp.where(is_backward, -1, 1).astype(x.dtype) * take(
            _difference_steps(gen, state, points[0]), coordinates
        )
        is_moved = (coordinates[:, None] == np.arange(gen.dim, dtype=np.int32)[None]) & is_difference[:, None]
        points = jnp.clip(points + jnp.where(is_moved, steps[:, None], 0), gen.box.lower[None], gen.box.upper[None])
        if not self.width:
            return points
        is_used = is_difference | (row < jnp.where(state.phase == LINE_SEARCH, rungs, 1))
        spare = uniform(gen.rng, rows, gen.box) if spare is None else spare
        return jnp.where(is_used[:, None], points, spare)

    def tell(self, gen: Generation, state: QuasiNewtonState, trials: Points) -> QuasiNewtonState:
        """Learn from the points that `ask` gave, and choose a new direction if the gradient is whole."""
        return self.turn(gen, self.learn(gen, state, trials))

    def learn(self, gen: Generation, state: QuasiNewtonState, trials: Points) -> QuasiNewtonState:
        """Do the first half of `tell`, which is cheap."""
        values = jnp.where(trials.mask[:, None], _values_of(trials), jnp.nan)
        jacobian = self._first_jacobian(gen, trials.x, values)
        is_known = (state.method == (EXACT if gen.has_gradients else FORWARD)) & (jacobian is not None)
        rungs = self._rungs(gen)

        def with_jacobian(state: QuasiNewtonState, is_whole: Array) -> QuasiNewtonState:
            if jacobian is None:
                return state
            return state._replace(
                phase=jnp.where(is_whole, TURNING, state.phase), jacobian=jnp.where(is_whole, jacobian, state.jacobian)
            )

        phases = [
            lambda: with_jacobian(self.evaluated(state, trials), is_known & jnp.isfinite(values[0]).all()),
            lambda: with_jacobian(_collect_differences(gen, state, trials), state.method == EXACT),
            lambda: search_line(state, Iterate(trials.x[:rungs], values[:rungs]), jacobian, is_known),
            lambda: state,
        ]
        return lax.switch(state.phase, phases)

    def turn(self, gen: Generation, state: QuasiNewtonState) -> QuasiNewtonState:
        """Do the second half of `tell`, which has work only if `state.phase` is `TURNING`."""
        return lax.cond(state.phase == TURNING, lambda: choose_direction(gen, state), lambda: state)

    def _first_jacobian(self, gen: Generation, x: Array, values: Array) -> Array | None:
        """Return the Jacobian at the first point, if a generation can bring it along."""
        if gen.has_gradients:
            is_given = gen.jacobians is not None and len(gen.jacobians[0]) >= values.shape[1]
            return gen.jacobians[0, : values.shape[1]] if is_given else jnp.zeros((values.shape[1], gen.dim), x.dtype)  # type: ignore[index]
        if not (ahead := self._differences_ahead(gen)):
            return None
        quotients = _quotients(Iterate(x[0], values[0]), x[-ahead:], values[-ahead:])
        # An integer coordinate gets a neighbour's column, which its scale of zero then cancels.
        return jnp.where(jnp.isfinite(quotients), quotients, 0)[:, np.maximum(np.cumsum(gen.continuous) - 1, 0)]


def _values_of(points: Points) -> Array:
    constraints = [] if points.constraint_values is None else [points.constraint_values]
    return jnp.concatenate([points.fitness[:, None], *constraints], axis=1)


def _differences_left(gen: Generation, state: QuasiNewtonState) -> Array:
    return jnp.where(state.method >= CENTRAL, 2, 1).astype(jnp.int32) * int(np.sum(gen.continuous)) - state.cursor


def _difference_steps(gen: Generation, state: QuasiNewtonState, x: Array) -> Array:
    """Return a step for each coordinate, which goes backwards from an upper bound."""
    sizes = jnp.maximum(jnp.abs(x), 0.01 * state.x_scale)
    usual, fine = (step_lengths(x, sizes, gen.box.widths, power) for power in (FORWARD_POWER, 2 / 3))
    return inwards(jnp.where(state.method == FINE, fine, usual), x, gen.box)


def _differenced_coordinates(gen: Generation, state: QuasiNewtonState, rows: int) -> tuple[Array, Array]:
    """Return the coordinate that each row moves, and whether it is the backward point of a central difference."""
    continuous = np.flatnonzero(gen.continuous).astype(np.int32)
    numbers = state.cursor + jnp.arange(rows, dtype=jnp.int32)
    return take(jnp.asarray(continuous), numbers % len(continuous)), numbers >= len(continuous)


def _quotients(origin: Iterate, x: Array, values: Array) -> Array:
    """Return a column of difference quotients for each point, which differs from the origin in one coordinate."""
    return ((values - origin.values[None]) / (x - origin.x[None]).sum(axis=1)[:, None]).T


def _collect_differences(gen: Generation, state: QuasiNewtonState, trials: Points) -> QuasiNewtonState:
    """Enter the difference quotients in the Jacobian."""
    left = _differences_left(gen, state)
    is_difference = trials.mask & (jnp.arange(len(trials), dtype=jnp.int32) < left)
    done = is_difference.sum(dtype=jnp.int32)
    quotients = _quotients(state.iterate, trials.x, _values_of(trials))
    forward_rows = jnp.asarray(np.cumsum(gen.continuous, dtype=np.int32)) - 1 - state.cursor

    def by_coordinate(rows: Array) -> tuple[Array, Array]:
        """Return whether the row of each coordinate is in this generation, and its quotients."""
        is_there = gen.continuous & (rows >= 0) & (rows < done)
        return is_there[None], take(quotients.T, rows).T

    has_forward, forward = by_coordinate(forward_rows)
    has_backward, backward = by_coordinate(forward_rows + int(gen.continuous.sum()))
    jacobian = jnp.where(has_forward, jnp.where(jnp.isfinite(forward), forward, 0), state.jacobian)
    jacobian = jnp.where(has_backward & jnp.isfinite(backward), (jacobian + backward) / 2, jacobian)

    phase = jnp.where(done >= left, TURNING, state.phase)
    return state._replace(phase=phase, jacobian=jacobian, cursor=state.cursor + done)
