"""Scouts draw points anywhere, and keep those that share a valley with none of their better neighbours."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.operators import Generation, Points, uniform
from jaxde.operators.points import running_count, take, where_rows
from jaxde.solvers.minima.valleys import distances

_POOL = 1024
_QUEUE = 32
_SELECTED = 0.35  # the best share of the points, which are tested whatever is still wanted
_MOST_TESTS = 5  # on the way to one neighbour
_MOST_NEIGHBOURS = 4
# A test can miss a hill, and a minimum that is found again is confirmed. So this share of the points is not tested.
_UNTESTED = 0.005


class Scouts(NamedTuple):
    """A row for each scout. One with no `neighbour` is drawing a new point."""

    point: Points
    neighbour: Array
    distance: Array  # to that neighbour
    room: Array  # the distance to the nearest better point
    refusals: Array  # the neighbours that a hill hides
    tests: Array  # passed on the way to this neighbour
    is_testing: Array


class Scouting(NamedTuple):
    """The scouts, the latest points that they selected, and the best of those that await a local search."""

    scouts: Scouts
    pool: Points
    written: Array  # how many points have entered the pool
    threshold: Points  # a point that is no worse is selected
    queue: Points
    queue_room: Array


def begin(gen: Generation, sample: Points, count: int) -> Scouting:
    """Queue the best point of a first sample, and let the scouts test the next best."""
    ranked = sample.bare(keep_mask=True).sorted()
    rows = jnp.arange(count, dtype=jnp.int32)
    selected = max(1, round(_SELECTED * len(ranked)))
    zeros = jnp.zeros(count, gen.x.dtype)
    none = jnp.zeros(count, jnp.int32)
    point = ranked[rows + 1].bare()
    scouts = Scouts(point, point.x, zeros, zeros, none, none, is_testing=rows < 0)
    kept = min(selected, count + 1)
    pool = ranked[jnp.arange(_POOL, dtype=jnp.int32)].first(kept)
    return Scouting(
        scouts=_with_next_neighbour(gen, scouts, rows + 1 < kept, pool)[0],
        pool=pool,
        written=jnp.int32(kept),
        threshold=ranked[selected].bare(),
        queue=ranked[jnp.zeros(_QUEUE, jnp.int32)].first(1),
        queue_room=jnp.ones(_QUEUE, gen.x.dtype),
    )


def _tests_needed(gen: Generation, scouting: Scouting) -> Array:
    """One test for each usual gap between the points of the pool."""
    gap = jnp.clip(scouting.written, 1, _POOL).astype(gen.x.dtype) ** (-1 / gen.dim)
    return jnp.minimum(1 + scouting.scouts.distance / gap, _MOST_TESTS).astype(jnp.int32)


def ask(gen: Generation, scouting: Scouting) -> Array:
    """Return for each scout a new point, or the next one on the way to its neighbour."""
    scouts = scouting.scouts
    fractions = (scouts.tests + 1).astype(gen.x.dtype) / (_tests_needed(gen, scouting) + 1).astype(gen.x.dtype)
    between = scouts.point.x + fractions[:, None] * (scouts.neighbour - scouts.point.x)
    return where_rows(scouts.is_testing, between, uniform(gen.rng, len(between), gen.box))


def tell(gen: Generation, scouting: Scouting, trials: Points, known: Points, level: Array) -> Scouting:
    """Learn from the scouts' trials. `known` has further neighbours, and no minimum above the `level` is wanted."""
    scouts = scouting.scouts
    is_counted = trials.mask
    trials = trials.bare()
    is_good = ~scouting.threshold[None].beats(trials) | (trials.is_feasible & (trials.fitness < level))
    is_new = is_counted & ~scouts.is_testing & is_good & jnp.isfinite(trials.fitness)
    is_hill = is_counted & scouts.is_testing & scouts.point.beats(trials)
    tests = scouts.tests + (is_counted & scouts.is_testing).astype(jnp.int32)
    has_joined = ~is_hill & (tests >= _tests_needed(gen, scouting))
    scouts = scouts._replace(
        point=scouts.point.where(is_new, trials),
        distance=jnp.where(is_new, 0, scouts.distance),
        refusals=jnp.where(is_new, 0, scouts.refusals + is_hill.astype(jnp.int32)),
        tests=tests,
        is_testing=scouts.is_testing & ~has_joined,
    )
    scouts, is_founder = _with_next_neighbour(gen, scouts, is_new | is_hill, scouting.pool.join(known))
    is_founder = is_founder | (is_new & gen.rng.bernoulli(len(is_new), _UNTESTED))

    waiting = scouting.queue.join(scouts.point.replace(present=is_founder))
    best = waiting.order()[:_QUEUE]
    scouting = scouting._replace(
        scouts=scouts._replace(is_testing=scouts.is_testing & ~is_founder),
        queue=waiting[best],
        queue_room=take(jnp.concatenate([scouting.queue_room, scouts.room]), best),
    )
    return remember(scouting, trials.replace(present=is_new))


def _with_next_neighbour(gen: Generation, scouts: Scouts, is_due: Array, others: Points) -> tuple[Scouts, Array]:
    """Turn some scouts to the nearest better point that they have not tested. Say which have run out of those."""
    lengths = distances(gen.box, scouts.point.x[:, None], others.x[None])
    is_better = others[None].beats(jax.tree.map(lambda field: field[:, None], scouts.point))
    lengths = jnp.where(is_better & others.mask[None] & (lengths > scouts.distance[:, None]), lengths, jnp.inf)
    nearest = jnp.argmin(lengths, axis=1)
    distance = jnp.take_along_axis(lengths, nearest[:, None], axis=1)[:, 0]
    is_founder = jnp.isinf(distance) | (scouts.refusals >= min(gen.dim + 1, _MOST_NEIGHBOURS))
    turned = scouts._replace(
        neighbour=take(others.x, nearest),
        distance=distance,
        room=jnp.where(scouts.refusals == 0, jnp.minimum(distance, 1), scouts.room),
        tests=jnp.zeros_like(scouts.tests),
        is_testing=~is_founder,
    )
    return where_rows(is_due, turned, scouts), is_due & is_founder


def remember(scouting: Scouting, points: Points) -> Scouting:
    """Put the points that are present in the pool, over its oldest."""
    counts = running_count(points.mask)
    rows = jnp.where(points.mask, (scouting.written + counts - 1) % _POOL, _POOL)
    pool = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), scouting.pool, points)
    return scouting._replace(pool=pool, written=scouting.written + counts[-1])


def hand_out(scouting: Scouting, is_idle: Array) -> tuple[Scouting, Points, Array]:
    """Take the best starts off the queue. Return them, present for the searches that get one, and their room."""
    rows = running_count(is_idle) - 1
    starts = scouting.queue[jnp.maximum(rows, 0)]
    starts = starts.replace(present=starts.mask & is_idle & (rows < _QUEUE))
    queue = scouting.queue.replace(present=scouting.queue.mask & (jnp.arange(_QUEUE, dtype=jnp.int32) > rows[-1]))
    return scouting._replace(queue=queue), starts, take(scouting.queue_room, jnp.maximum(rows, 0))
