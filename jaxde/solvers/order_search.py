"""Simulated annealing for the orders of a space, by reversals, swaps and shifts."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.joint_scales import PermutationScale
from jaxde._base.module import static, tree_where
from jaxde._base.types import PyTree
from jaxde.contract import Solver, Task
from jaxde.operators import Generation, Points, Rng

# The temperature falls between these fractions of the typical loss of a move.
_HOTTEST = 0.15
_COLDEST = 0.003
_EVALUATIONS_TO_ANNEAL = 30  # for each pair of things; a smaller budget starts colder
_LEAST_GENERATIONS = 2000
_MOST_FREE_WIDTH = 64
_FORGETTING = 0.02  # of the typical loss, for each move
_LONGEST_SHIFT = 3  # things that move together


class Memory(NamedTuple):
    centre: Points
    loss: Array  # the mean by which a worse trial is worse
    moves: Array  # from which that is known


class OrderSearch(Solver):
    """Each trial changes one order of the centre, or one other coordinate. `bind` sets the fields."""

    orders: tuple[tuple[int, int], ...] = static(default=())
    rows: int = static(default=1)

    def bind(self, task: Task) -> OrderSearch | None:
        if not task.orders:
            return None
        free_width = min(max(1, task.budget // _LEAST_GENERATIONS), _MOST_FREE_WIDTH)
        return OrderSearch(orders=task.orders, rows=task.batch_size or 1 << free_width.bit_length() - 1)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        return gen.population, Memory(gen.incumbent.bare(), jnp.zeros((), gen.x.dtype), jnp.int32(0))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        x = memory.centre.x
        changed = gen.rng.integers((self.rows, 1), gen.dim)
        is_key = np.zeros(gen.dim, bool)
        trials = jnp.tile(x, (self.rows, 1))
        for start, size in self.orders:
            is_key[start : start + size] = True
            keys = x[start : start + size]
            places = jnp.round(keys).argsort(stable=True).argsort().astype(jnp.int32)
            moved = PermutationScale.keys_at(_moved(gen.rng, self.rows, places)).astype(x.dtype)
            is_changed = (start <= changed) & (changed < start + size)
            trials = trials.at[:, start : start + size].set(jnp.where(is_changed, moved, keys[None]))
        if not is_key.all():
            is_changed = (changed == jnp.arange(gen.dim, dtype=jnp.int32)[None]) & ~is_key[None]
            trials = jnp.where(is_changed, x[None] + _steps(gen, self.rows), trials)
        return trials, ()

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        centre = memory.centre
        losses = trials.fitness - centre.fitness
        is_comparable = trials.mask & jnp.isfinite(losses) & trials.is_feasible & centre.is_feasible
        is_worse = is_comparable & (losses > 0)
        count = is_worse.sum(dtype=jnp.int32)
        rate = jnp.minimum(1, jnp.maximum(_FORGETTING * count, count / jnp.maximum(1, memory.moves + count)))
        mean = jnp.sum(losses, where=is_worse) / jnp.maximum(1, count)
        loss = (memory.loss + rate * (mean - memory.loss)).astype(memory.loss.dtype)

        # Metropolis's rule: a trial passes if its loss is below an exponential draw. The widest margin wins.
        pairs = sum(size**2 for _, size in self.orders) / 2
        hottest = jnp.clip(_HOTTEST * gen.budget / (_EVALUATIONS_TO_ANNEAL * pairs), _COLDEST, _HOTTEST)
        temperature = loss * (hottest * (_COLDEST / hottest) ** gen.progress).astype(loss.dtype)
        tolerated = jnp.where(is_comparable, -temperature * jnp.log(gen.rng.uniform(self.rows)), 0)
        # A move that changes nothing would always pass, and keep the others from it.
        is_new = jnp.any(trials.x != centre.x[None], axis=1)
        eased = trials.bare(keep_mask=True).replace(fitness=trials.fitness - tolerated, present=trials.mask & is_new)
        row = eased.argbest()
        passes = eased.mask[row] & ~centre.beats(eased[row].bare())
        return gen.population, Memory(tree_where(passes, trials[row].bare(), centre), loss, memory.moves + count)


def _moved(rng: Rng, rows: int, places: Array) -> Array:
    """Return rows of the things' places, after a random move within a stretch of the order."""
    size = len(places)
    one = rng.integers((rows, 1), size)
    other = (one + 1 + rng.integers((rows, 1), max(1, size - 1))) % size
    first = jnp.minimum(one, other)
    last = jnp.maximum(one, other)
    length = last - first + 1
    places = places[None]

    reversal = first + last - places
    swap = jnp.where((places == first) | (places == last), reversal, places)
    # Turning the stretch takes a few things from one of its ends to the other.
    turn = 1 + rng.integers((rows, 1), jnp.minimum(_LONGEST_SHIFT, length - 1))
    shift = first + (places - first + jnp.where(one < other, turn, -turn)) % length
    kind = rng.uniform((rows, 1))
    moved = jnp.where(kind < 0.4, reversal, jnp.where(kind < 0.8, shift, swap))
    return jnp.where((first <= places) & (places <= last), moved, places)


def _steps(gen: Generation, rows: int) -> Array:
    """Return steps of every size from a thousandth of the range to half of it. An integer moves by at least 1."""
    steps = gen.rng.normal((rows, 1)) * 10 ** gen.rng.uniform((rows, 1), -3, -0.3) * gen.box.widths[None]
    return jnp.where(gen.continuous[None], steps, steps + jnp.sign(steps))
