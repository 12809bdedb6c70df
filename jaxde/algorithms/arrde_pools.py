"""What ARRDE remembers of its finished populations, and how it starts new ones from that."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import operators as ops
from jaxde._base.module import tree_where
from jaxde.operators import Box, Generation, History, Points, Rng
from jaxde.operators.archive import write_rows
from jaxde.operators.points import argsort, take

# The original's stores are unbounded, except that of retired archives.
_RETIRED, _SAVED_HISTORIES, _INTERVALS = 1000, 100, 64


class Ring(NamedTuple):
    """The latest points that were added."""

    points: Points
    added: Array

    def add(self, newcomers: Points) -> Ring:
        """Add the present rows of `newcomers`, which come first."""
        rows, added = len(self.points), self.added + newcomers.size
        slots = (self.added + jnp.arange(len(newcomers), dtype=jnp.int32)) % rows
        return Ring(write_rows(self.points, slots, newcomers, newcomers.mask).first(added), added)

    def add_one(self, point: Points, wanted: Array) -> Ring:
        """Add a single point if it is `wanted`, touching no other row."""
        rows, added = len(self.points), self.added + wanted.astype(jnp.int32)
        slot = jnp.where(wanted, self.added % rows, rows)
        return Ring(jax.tree.map(lambda field, new: field.at[slot].set(new, mode="drop"), self.points, point), added)


def sample_outside(rng: Rng, rows: int, box: Box, starts: Array, ends: Array) -> Array:
    """Points whose coordinates are uniform on their range less the intervals, or on all of it if none is left.

    `starts` and `ends` hold an interval per row and coordinate, inside the range.
    """
    starts, ends = lax.sort((starts, ends), dimension=0, num_keys=1)
    gap_starts = jnp.concatenate([box.start_lower[None], lax.cummax(ends)])
    gaps = jnp.maximum(jnp.concatenate([starts, box.start_upper[None]]) - gap_starts, 0)
    free = jnp.cumsum(gaps, axis=0)
    level = rng.uniform((rows, starts.shape[1])) * free[-1:]
    gap = jnp.sum(level[None] >= free[:-1, None], axis=0, dtype=jnp.int32)
    outside = level + jnp.take_along_axis(gap_starts - (free - gaps), gap, axis=0)
    return jnp.where(free[-1:] > 0, outside, ops.uniform(rng, rows, box))


class Pools(NamedTuple):
    finished: Points  # a uniform sample of the members of finished populations
    finished_count: Array
    champion: Points  # the best of them all
    retired: Ring  # archives of finished populations
    saved_F: Array
    saved_CR: Array
    saved_count: Array
    visited_starts: Array  # per coordinate, the intervals in which populations ended
    visited_ends: Array
    visits: Array

    @classmethod
    def empty(cls, gen: Generation, size: int, slots: int) -> Pools:
        zero, saved = jnp.int32(0), jnp.zeros((_SAVED_HISTORIES, slots), gen.x.dtype)
        finished = ops.empty_archive(gen.population, size)
        nowhere = jnp.tile(gen.box.start_lower, (_INTERVALS, 1))
        retired = Ring(ops.empty_archive(gen.population, _RETIRED), zero)
        return cls(finished, zero, finished[0], retired, saved, saved, zero, nowhere, nowhere, zero)

    def save_history(self, rng: Rng, history: History) -> Pools:
        slot = jnp.where(self.saved_count < _SAVED_HISTORIES, self.saved_count, rng.integers((), self.saved_count + 1))
        return self._replace(
            saved_F=self.saved_F.at[slot].set(history.F, mode="drop"),
            saved_CR=self.saved_CR.at[slot].set(history.CR, mode="drop"),
            saved_count=self.saved_count + 1,
        )

    def draw_history(self, rng: Rng) -> History:
        slots = self.saved_F.shape[1]
        count = jnp.minimum(self.saved_count, _SAVED_HISTORIES) * slots
        F, CR = (take(saved.reshape(-1), rng.integers(slots, count)) for saved in (self.saved_F, self.saved_CR))
        return History(F, CR, jnp.int32(0))

    def save_population(self, rng: Rng, population: Points) -> Pools:
        """Add a sorted population to the finished ones."""
        room, seen = len(self.finished), self.finished_count
        return self._replace(
            finished=ops.add_to_archive(rng, self.finished, population, population.mask, room, seen),
            finished_count=seen + population.size,
            champion=tree_where(population[0].beats(self.champion), population[0], self.champion),
        )

    def retire(self, box: Box, population: Points, archive: Points) -> Pools:
        """Keep the archive, and mark where the population was."""
        members, row = population.mask[:, None], self.visits % _INTERVALS
        mean, deviation = jnp.mean(population.x, 0, where=members), jnp.std(population.x, 0, where=members)
        start, end = (jnp.clip(edge, box.start_lower, box.start_upper) for edge in (mean - deviation, mean + deviation))
        return self._replace(
            retired=self.retired.add(archive),
            visited_starts=self.visited_starts.at[row].set(start),
            visited_ends=self.visited_ends.at[row].set(end),
            visits=self.visits + 1,
        )

    def refined(self, gen: Generation, trail: Points, with_champion: Array) -> Points:
        """`gen.rows` points: finished members in a random order, then the trail and the retired archives,
        each best first, and then repeats."""
        finished, retired = self.finished, self.retired.points
        shuffled = argsort(jnp.where(finished.mask, gen.rng.bits(len(finished)) >> 1, jnp.uint32(2**31)))
        points = tree_where(
            trail.size > 0, *(source[gen.rng.integers(gen.rows, source.size)] for source in (trail, finished))
        )
        place = gen.index
        for source, order in ((finished, shuffled), (trail, trail.order()), (retired, retired.order())):
            points = points.where((place >= 0) & (place < source.size), source[take(order, place)])
            place -= source.size
        return points.where((gen.index == 0) & with_champion, self.champion[None])
