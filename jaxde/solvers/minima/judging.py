"""Deciding whether the end of a local search is a new minimum, and keeping those that are.

The end is tested against the nearest known minimum. A straight test would split a curved valley, so between two equal
points the judge also *walks*: it descends from the middle of their chord, and if that leads to an equal point between
them, it tests the longer of the two gaps. The hills then vanish along a valley, and stay between separate minima.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.module import tree_where
from jaxde.operators import Generation, Points
from jaxde.operators.points import take, where_rows
from jaxde.solvers.minima.searches import Local, Search
from jaxde.solvers.minima.valleys import MIDDLE, are_close, distances, hill

IDLE, TESTING, WALKING = range(3)
_MOST_RIVALS = 8  # with which one end is compared
_MOST_WALKS = 12  # towards one rival
_NEGLIGIBLE = 1e-2  # of the first hill
_BETWEEN = 0.9  # of the chord; a point that is further from either end does not lie between them


class Known(NamedTuple):
    """A row for each minimum, in no order."""

    points: Points
    hits: Array
    noise: Array  # see `Search`
    shapes: Array  # see `Evolution.shape`; they are empty unless a sampler needs them


class Judge(NamedTuple):
    mode: Array
    end: Known  # a single row
    may_be_flat: Array
    home: Array  # the row of the minimum that the end has joined, or -1
    rival: Array  # the row with which it is being compared
    is_compared: Array
    a: Points  # the ends of the chord
    b: Points
    first_hill: Array
    walks: Array
    walker: Search


def idle(known: Known, walker: Search) -> Judge:
    first = jax.tree.map(lambda field: field[0], known._replace(points=known.points.bare()))
    zero = jnp.int32(0)
    return Judge(
        mode=jnp.int32(IDLE),
        end=first,
        may_be_flat=jnp.asarray(False),
        home=zero,
        rival=zero,
        is_compared=jnp.zeros(len(known.hits), bool),
        a=first.points,
        b=first.points,
        first_hill=jnp.zeros(2, known.noise.dtype),
        walks=zero,
        walker=walker,
    )


def take_case(gen: Generation, judge: Judge, known: Known, end: Known, may_be_flat: Array) -> tuple[Judge, Known]:
    """Begin with the end of a search."""
    judge = judge._replace(
        end=end, may_be_flat=may_be_flat, home=jnp.int32(-1), is_compared=jnp.zeros_like(judge.is_compared)
    )
    return _turn_to_next(gen, judge, known, known.points.mask)


def tell(
    gen: Generation, local: Local, judge: Judge, known: Known, between: Points, walker: Search
) -> tuple[Judge, Known]:
    """Learn from the points on the chord, or from the walker's latest generation."""
    eps = float(jnp.finfo(gen.x.dtype).eps)
    noise = judge.end.noise + take(known.noise, judge.rival)
    heights = hill(judge.a, judge.b, between)
    first_hill = jnp.where(judge.walks == 0, heights, judge.first_hill)
    allowed = jnp.stack([noise, jnp.zeros_like(noise)]) + jnp.where(judge.walks > 0, _NEGLIGIBLE * first_hill, 0)
    is_one_point = are_close(gen.box, judge.a.x, judge.b.x, eps ** (0.4 if judge.a.violation is None else 0.3))
    is_same = (judge.mode == TESTING) & (is_one_point | (heights <= allowed).all())

    slack = noise + _NEGLIGIBLE / 10 * first_hill[0]
    are_equal = jnp.abs(judge.a.fitness - judge.b.fitness) <= slack
    may_walk = judge.may_be_flat & are_equal & jnp.isfinite(first_hill).all() & (judge.walks < _MOST_WALKS)
    sets_out = (judge.mode == TESTING) & ~is_same & may_walk
    length = distances(gen.box, judge.a.x, judge.b.x)
    beginner = local.start(gen, between[MIDDLE].bare(), length / (20 * gen.dim**0.5), between.constraint_count)

    to_a, to_b = (distances(gen.box, walker.best.x, end.x) for end in (judge.a, judge.b))
    is_between = jnp.maximum(to_a, to_b) <= _BETWEEN * length
    is_level = walker.best.is_feasible & (walker.best.fitness <= judge.end.points.fitness + slack / 2)
    has_arrived = (judge.mode == WALKING) & is_between & is_level
    is_stuck = walker.has_converged | (walker.generations > 100 + 20 * gen.dim)
    walks_on = (judge.mode == WALKING) & is_between & ~is_level & ~is_stuck
    judge = judge._replace(
        a=judge.a.where(has_arrived & (to_a < to_b), walker.best),
        b=judge.b.where(has_arrived & (to_a >= to_b), walker.best),
        first_hill=jnp.where(judge.mode == TESTING, first_hill, judge.first_hill),
        walks=judge.walks + sets_out.astype(jnp.int32),
        walker=tree_where(sets_out, beginner, walker),
    )

    judge, known = tree_where(is_same, _joined(judge, known), (judge, known))
    # An end that has joined one minimum may link it with the next, and one in a flat valley may join any equal one.
    is_alike = jnp.abs(known.points.fitness - judge.end.points.fitness) <= judge.end.noise + known.noise
    rivals = known.points.mask & (is_same | (judge.may_be_flat & is_alike))
    has_verdict = (judge.mode != IDLE) & ~(sets_out | has_arrived | walks_on)
    mode = jnp.where(sets_out, WALKING, jnp.where(has_arrived, TESTING, judge.mode))
    return tree_where(has_verdict, _turn_to_next(gen, judge, known, rivals), (judge._replace(mode=mode), known))


def _turn_to_next(gen: Generation, judge: Judge, known: Known, rivals: Array) -> tuple[Judge, Known]:
    """Turn to the nearest of these rivals. If none is left, the end is new, unless it has joined one."""
    rivals = rivals & ~judge.is_compared & (judge.is_compared.sum() < _MOST_RIVALS)
    lengths = distances(gen.box, known.points.x, judge.end.points.x[None])
    rival = jnp.argmin(jnp.where(rivals, lengths, jnp.inf)).astype(jnp.int32)
    rows = jnp.arange(len(rivals), dtype=jnp.int32)
    judge = judge._replace(
        mode=jnp.where(rivals.any(), TESTING, IDLE).astype(jnp.int32),
        rival=rival,
        is_compared=judge.is_compared | (rows == rival),
        a=judge.end.points,
        b=known.points[rival].bare(),
        walks=jnp.int32(0),
    )
    values = jnp.where(known.points.mask, known.points.fitness, jnp.inf)
    is_new = ~rivals.any() & (judge.home < 0) & (judge.end.points.fitness < values.max())
    return judge, _written(known, is_new & (rows == jnp.argmax(values)), judge.end)


def _joined(judge: Judge, known: Known) -> tuple[Judge, Known]:
    """Make one minimum of the rival and the end, or of the rival and the minimum that the end has joined."""
    bare = known._replace(points=known.points.bare())
    rival, home = (jax.tree.map(lambda field, row=row: take(field, row), bare) for row in (judge.rival, judge.home))
    own = tree_where(judge.home < 0, judge.end, home)
    merged = tree_where(own.points.beats(rival.points), own, rival)._replace(hits=own.hits + rival.hits)
    rows = jnp.arange(len(known.hits), dtype=jnp.int32)
    known = known._replace(points=known.points.replace(present=known.points.mask & (rows != judge.home)))
    return judge._replace(home=judge.rival), _written(known, rows == judge.rival, merged)


def _written(known: Known, is_written: Array, row: Known) -> Known:
    row = row._replace(points=row.points.replace(present=jnp.asarray(True)))
    return where_rows(is_written, jax.tree.map(lambda field: field[None], row), known)
