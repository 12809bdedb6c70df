"""Profiles: how far each parameter can move to each side, while the others are fitted again, until the cost has risen.

A *lane* follows one parameter to one side. It fixes the parameter at a distance, descends in the others, and chooses
the next distance by the secant rule. That rule is applied to the square root of the rise, which is nearly straight.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import static, tree_where
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec
from jaxde.operators import Generation, Points
from jaxde.operators.generation import GRADIENT_COST
from jaxde.operators.points import running_count, take, where_rows
from jaxde.solvers.descents.bfgs import QuasiNewton
from jaxde.solvers.descents.curvature import Pairs
from jaxde.solvers.descents.descent import DONE, LINE_SEARCH, QuasiNewtonState
from jaxde.solvers.descents.ends import Ends
from jaxde.solvers.lanes import for_lanes, gathered, leading
from jaxde.solvers.matrices import matmul

GOING, CLOSED, OPEN = range(3)
PATH = 16  # the points of a lane that are kept for plots
_ACCURACY = 4e-3  # of a distance, before the last correction by the secant
_SETTLED = 1e-4  # of the rise: a descent that expects to gain less is over
_BETTER = 1e-2  # of the rise: a point that is this far below the centre becomes the centre
_GROWTH = 3  # the most by which a distance is multiplied
_ENDLESS = 1e6  # widths of the start range, after which a side with no bound is open


class Valley(NamedTuple):
    """The cost around a fit, in the coordinates of the search.

    Attributes:
        deviations: the standard errors, which are infinite where the data say nothing.
        root: its product with its transpose is their correlation matrix.
        unit: twice the rise of the cost at one standard error. It is NaN if the cost is no measure of that.
        dof: the degrees of freedom with which that was estimated, or infinity if it is known.
    """

    deviations: Array
    root: Array
    unit: Array
    dof: Array


class Mark(NamedTuple):
    """A point of a profile. Its `height` is the square root of its rise, and 1 at the end of the interval."""

    x: Array
    distance: Array
    height: Array


class Lane(NamedTuple):
    descent: QuasiNewtonState
    distance: Array  # at which it holds the parameter
    origin: Array  # the parameter's value at the minimum from which the lane set out
    base: Array  # the cost there
    inner: Mark  # the furthest point inside the interval
    latest: Mark
    outer: Array  # the least distance outside it
    is_retesting: Array
    rounds: Array
    outcome: Array
    path: Array  # a row for each point, with the parameter's value and the cost


class Memory(NamedTuple):
    """The last lane fixes nothing. It runs, and the others wait, when a point is better than the centre."""

    lanes: Lane
    centre: Points
    rise: Array


class Profiles(Solver):
    """Finds where the profiles of these `coordinates` are `quantile` standard errors high. `ends` has other minima."""

    valley: Valley
    ends: Ends
    quantile: Array
    coordinates: tuple[int, ...] = static()

    def spec(self, dim: int) -> Spec:
        return Spec(reads_constraints=True, jacobian_rows=2 * len(self.coordinates))

    def axes(self, dim: int) -> np.ndarray:
        """Return the way in which each lane moves its parameter: first all downwards, then all upwards."""
        units = np.eye(dim)[list(self.coordinates)]
        return np.concatenate([-units, units, np.zeros((1, dim))]).astype(self.valley.root.dtype)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        rise = self.quantile**2 * self.valley.unit / 2
        lanes = self._set_out(gen, rise, gen.population.constraint_count, is_shape_known=True)
        return gen.population, Memory(lanes, gen.incumbent, rise)

    def _set_out(self, gen: Generation, rise: Array, constraint_count: int, is_shape_known: bool) -> Lane:
        """Start each lane from the furthest minimum inside the interval, so that the interval holds all of them."""
        centre = gen.incumbent
        deviations = self.valley.deviations
        is_known = jnp.isfinite(deviations)
        least = 100 * float(jnp.finfo(centre.x.dtype).eps) * jnp.maximum(jnp.abs(centre.x), 1e-6 * gen.box.widths)
        scales = jnp.clip(jnp.where(is_known, deviations, gen.box.widths / 50), least, gen.box.widths)
        root = jnp.where(
            is_known[:, None], self.valley.root * jnp.where(scales > 0, deviations / scales, 0)[:, None], 0
        )
        is_inside = (self.ends.hits > 0) & (self.ends.fitness < centre.fitness + (1 - _ACCURACY) * rise)

        def lane(axis: Array) -> Lane:
            is_free = axis == 0
            scale = jnp.sum(jnp.abs(axis) * scales)
            reaches = jnp.where(is_inside, jnp.sum((self.ends.x - centre.x[None]) * axis[None], axis=1), 0)
            row = jnp.argmax(reaches)
            is_rival = reaches[row] > scale
            x = jnp.where(is_rival, self.ends.x[row], centre.x)
            base = jnp.where(is_rival, self.ends.fitness[row], centre.fitness)
            zero = jnp.zeros_like(base)
            mark = Mark(x, zero, zero)

            descent = QuasiNewton().start(gen, x, jnp.where(is_free, scales, 0), constraint_count)
            descent = descent._replace(f_scale=rise / self.quantile**2)
            heading = axis
            if is_shape_known:
                slopes, pairs = _given_one(root, axis, descent.pairs)
                heading = jnp.where(is_free & ~is_rival, slopes * scales / scale, axis)
                descent = descent._replace(pairs=tree_where(is_rival, descent.pairs, pairs))
            origin = jnp.sum(jnp.abs(axis) * x)
            path = jnp.full((PATH, 2), jnp.nan, x.dtype).at[0].set(jnp.stack([origin, base]))
            going = jnp.int32(GOING)
            new = Lane(descent, zero, origin, base, mark, mark, zero + jnp.inf, zero > 0, jnp.int32(0), going, path)
            new = _moved(gen, new, axis, self.quantile * scale, heading)
            is_held = new.distance <= jnp.sum(jnp.abs(axis) * least) / 4
            return new._replace(outcome=jnp.where(is_held, OPEN, GOING).astype(jnp.int32))

        return jax.vmap(lane)(jnp.asarray(self.axes(gen.dim)))

    def _needed(self, gen: Generation, memory: Memory) -> Array:
        is_going = memory.lanes.outcome == GOING
        is_last = np.arange(len(is_going)) == len(is_going) - 1
        counts = for_lanes(gen, QuasiNewton().points, memory.lanes.descent)
        counts = jnp.where(is_going & (is_last == is_going[-1]), counts, 0)
        return jnp.arange(QuasiNewton().rows(gen), dtype=jnp.int32)[None] < counts[:, None]

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        points = leading(for_lanes(gen, QuasiNewton().ask, memory.lanes.descent), self._needed(gen, memory))
        return points[: -QuasiNewton().rows(gen)], ()

    def request(self, gen: Generation, memory: Memory) -> Request:
        count = self._needed(gen, memory).sum(dtype=jnp.int32)
        return Request(count=count, jacobians=count if gen.has_gradients else 0)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        needed = self._needed(gen, memory)
        is_active = needed[:, 0]
        parts, is_whole = gathered(trials, needed)
        cost = trials.size * (GRADIENT_COST if gen.has_gradients else 1)
        rows = jnp.maximum(running_count(is_active) - 1, 0)
        jacobians = None if gen.jacobians is None else take(gen.jacobians, rows)[:, None]
        centre, rise = memory.centre, memory.rise
        learn = functools.partial(_learn, level=centre.fitness + rise, rise=rise)
        lanes = for_lanes(gen, learn, memory.lanes, self.axes(gen.dim), parts, jacobians)
        lanes = where_rows(is_active, lanes, memory.lanes)

        best = gen.incumbent
        has_arrived = is_active[-1] & (lanes.outcome[-1] != GOING)
        is_beaten = ~is_active[-1] & (best.fitness < centre.fitness - _BETTER * rise)
        # Noise that was estimated from the residuals shrinks with them.
        shrinkage = jnp.where(jnp.isfinite(self.valley.dof) & has_arrived, best.fitness / centre.fitness, 1)
        rise = rise * jnp.maximum(shrinkage, float(jnp.finfo(rise.dtype).eps))
        anew = self._set_out(gen, rise, trials.constraint_count, is_shape_known=False)
        anew = anew._replace(outcome=anew.outcome.at[-1].set(jnp.where(is_beaten, GOING, OPEN)))
        after = Memory(tree_where(is_beaten | has_arrived, anew, lanes), centre.where(has_arrived, best), rise)
        return gen.population, tree_where(is_whole & (cost <= gen.evaluations_left), after, memory)

    def done(self, gen: Generation, memory: Memory) -> Array:
        return (memory.lanes.outcome != GOING).all()


def _given_one(root: Array, axis: Array, pairs: Pairs) -> tuple[Array, Pairs]:
    """Return how the other parameters follow one, and pairs that teach a descent their covariance once it is fixed."""
    own = matmul(axis, root)
    slopes = jnp.nan_to_num(matmul(root, own) / jnp.sum(own**2), posinf=0, neginf=0)
    rest = jnp.where(axis[:, None] == 0, root - jnp.outer(slopes, own), 0)
    variances, directions = jnp.linalg.eigh(matmul(rest, rest.T))
    is_usable = variances > 10 * float(jnp.finfo(root.dtype).eps) * variances[-1]
    steps = jnp.where(is_usable[:, None], directions.T, 0)
    changes = jnp.where(is_usable[:, None], 2 * steps / variances[:, None], 0)
    return slopes, Pairs(pairs.steps.at[-len(axis) :].set(steps), pairs.changes.at[-len(axis) :].set(changes))


def _room(gen: Generation, lane: Lane, axis: Array) -> Array:
    """Return the distance at which a lane is open."""
    to_bounds = jnp.where(axis > 0, gen.box.upper - lane.origin, lane.origin - gen.box.lower)
    return jnp.sum(jnp.minimum(to_bounds, _ENDLESS * gen.box.widths), where=axis != 0)


def _moved(gen: Generation, lane: Lane, axis: Array, distance: Array, heading: Array) -> Lane:
    """Begin a descent at another distance, with the curvature that the last one learnt."""
    distance = jnp.minimum(distance, _room(gen, lane, axis))
    x = lane.inner.x + jnp.where(gen.continuous, jnp.nan_to_num((distance - lane.inner.distance) * heading), 0)
    x = jnp.clip(jnp.where(axis == 0, x, lane.origin + distance * axis), gen.box.lower, gen.box.upper)
    last = lane.descent
    descent = QuasiNewton().start(gen, x, last.x_scale, len(last.multipliers))
    return lane._replace(descent=descent._replace(pairs=last.pairs, f_scale=last.f_scale), distance=distance)


def _has_settled(gen: Generation, before: QuasiNewtonState, descent: QuasiNewtonState, rise: Array) -> Array:
    """Say whether a descent is over. Its estimate of the curvature may be stale, so its last gain must be small too."""
    value = descent.iterate.values[0]
    tolerance = _SETTLED * rise + 4 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value)
    expected = jnp.abs(jnp.sum(descent.previous_jacobian[0] * descent.direction)) * descent.f_scale / 2
    gained = jnp.abs(before.iterate.values[0] - value)
    is_small = jnp.where(descent.iterations > 0, (expected < tolerance) & (gained < 100 * tolerance), False)
    is_feasible = (descent.iterate.values[1:] <= 0).all()
    has_turned = (descent.phase == LINE_SEARCH) & (descent.cursor == 0)
    is_over = has_turned & is_feasible & (is_small | (expected < tolerance / 100))
    return is_over | (descent.phase == DONE) | (~is_feasible & (descent.iterations > 20 + 2 * gen.dim))


def _learn(
    gen: Generation, lane: Lane, axis: Array, trials: Points, jacobians: Array | None, level: Array, rise: Array
) -> Lane:
    descent = QuasiNewton().tell(gen.replace(jacobians=jacobians), lane.descent, trials)
    has_settled = _has_settled(gen, lane.descent, descent, rise)
    lane = lane._replace(descent=descent)
    return tree_where(has_settled, _next_round(gen, lane, axis, level), lane)


def _next_round(gen: Generation, lane: Lane, axis: Array, level: Array) -> Lane:
    """Take the end of a descent as a point of the profile, and choose the next distance."""
    x, values = lane.descent.iterate
    cost = jnp.where(jnp.isfinite(values).all() & (values[1:] <= 0).all(), values[0], jnp.inf)
    new = Mark(x, lane.distance, jnp.sqrt(jnp.maximum(cost - lane.base, 0) / (level - lane.base)))
    is_inside = new.height < 1
    inner = tree_where(is_inside, new, lane.inner)
    outer = jnp.where(is_inside, jnp.where(lane.is_retesting, jnp.inf, lane.outer), new.distance)

    slope = (new.height - lane.latest.height) / (new.distance - lane.latest.distance)
    secant = new.distance + jnp.where(slope > 0, (1 - new.height) / slope, jnp.inf)
    is_hit = (jnp.abs(new.height - 1) < _ACCURACY) & (jnp.abs(secant - new.distance) < _ACCURACY * new.distance)
    is_bracketed = (secant > inner.distance) & (secant < outer) & ((lane.rounds < 6) | (lane.rounds % 2 == 0))
    distance = jnp.where(is_bracketed, secant, (inner.distance + outer) / 2)
    distance = jnp.where(jnp.isinf(outer), jnp.fmin(secant, _GROWTH * new.distance), distance)
    # The cost may jump there, or a descent from afar may have found a worse minimum than one from close by will.
    resolution = jnp.maximum(_ACCURACY / 4 * outer, 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(lane.origin))
    is_cornered = jnp.isfinite(outer) & ((outer - inner.distance <= resolution) | (lane.rounds > 60))
    distance = jnp.where(is_hit, secant, jnp.where(is_cornered, outer, distance))

    is_open = (is_inside & (new.distance >= _room(gen, lane, axis))) | ~axis.any()
    is_closed = is_hit | (lane.is_retesting & ~is_inside)
    # Both points are on the profile, unless the new one has no value.
    heading = jnp.where(jnp.isfinite(cost), (x - lane.inner.x) / (new.distance - lane.inner.distance), 0)
    row = 1 + lane.rounds % (PATH - 1)
    point = jnp.stack([jnp.sum(jnp.abs(axis) * x), cost])
    lane = lane._replace(
        inner=inner,
        latest=tree_where(jnp.isfinite(cost), new, lane.latest),
        outer=outer,
        is_retesting=is_cornered,
        rounds=lane.rounds + 1,
        outcome=jnp.where(is_open, OPEN, jnp.where(is_closed, CLOSED, GOING)).astype(jnp.int32),
        path=jnp.where((jnp.arange(PATH, dtype=jnp.int32) == row)[:, None], point[None], lane.path),
    )
    return _moved(gen, lane, axis, distance, jnp.where(is_cornered, 0, heading))
