"""A global search along each coordinate, for a function that is a sum of one term for each."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Solver, Spec, Task
from jaxde.operators import Generation, Points
from jaxde.operators.points import take
from jaxde.solvers.coordinates import slices

_TESTS = 2
_MAX_COUPLING = 0.01  # the share of a joint move's effect that the single moves may leave unexplained


class Memory(NamedTuple):
    """Tables with a row for each sweep and a column for each coordinate. The first row is the base point."""

    places: Array  # NaN until it is filled
    changes: Array  # of the value, from that of the base point
    base_value: Array
    filled: Array  # the entries so far, row by row
    is_coupled: Array


class CoordinateSearch(Solver):
    """See `coordinate_search`. `bind` sets `moves`, the points of a generation that move a single coordinate."""

    sweeps: int = static(default=128, converter=lambda given: checks.whole_number("sweeps", given, 2, 10_000))
    moves: int = static(default=1)

    def bind(self, task: Task) -> CoordinateSearch | None:
        if task.is_noisy or task.is_constrained:
            return None
        moves = task.in_whole_batches(min(task.dim, 63) + 1) - 1
        # A very wide batch still gets a few generations, in which it can learn where to look.
        return self.replace(moves=moves, sweeps=max(self.sweeps, min(6 * math.ceil(moves / task.dim), 1000)))

    def spec(self, dim: int) -> Spec:
        return Spec(min_evaluations=2 * min(dim, 63) + 2)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        base = jnp.where(gen.continuous, gen.x[0], jnp.round(gen.x[0]))
        rows = 1 + self.sweeps + math.ceil(self.moves / gen.dim)
        places = jnp.full((rows, gen.dim), jnp.nan, base.dtype).at[0].set(base)
        value = jnp.zeros((), base.dtype)
        return gen.population, Memory(places, jnp.zeros_like(places), value, jnp.int32(gen.dim), jnp.asarray(False))

    def _generation(self, gen: Generation, memory: Memory) -> Array:
        return (memory.filled - gen.dim) // self.moves

    def _coordinates(self, gen: Generation, memory: Memory) -> Array:
        return (memory.filled + jnp.arange(self.moves, dtype=jnp.int32)) % gen.dim

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        """The first point moves all coordinates: to their latest places as a test, and later to their best ones."""
        is_usable = ~jnp.isnan(memory.places) & jnp.isfinite(memory.changes)
        sweep = jnp.arange(len(memory.places), dtype=memory.places.dtype)[:, None]
        merit = jnp.where(self._generation(gen, memory) <= _TESTS, -sweep, memory.changes)
        chosen = jnp.argmin(jnp.where(is_usable, merit, jnp.inf), axis=0, keepdims=True)
        joint, changes = (jnp.take_along_axis(table, chosen, axis=0) for table in (memory.places, memory.changes))

        coordinates = self._coordinates(gen, memory)
        is_moved = coordinates[:, None] == jnp.arange(gen.dim, dtype=jnp.int32)[None]
        singles = jnp.where(is_moved, self._next_places(gen, memory, coordinates)[:, None], memory.places[:1])
        return jnp.concatenate([joint, singles]), changes

    def _next_places(self, gen: Generation, memory: Memory, coordinates: Array) -> Array:
        moves = len(coordinates)
        crowding = math.log(math.ceil(moves / gen.dim))  # several points on one coordinate must spread out
        info = jnp.finfo(memory.places.dtype)

        def next_place(j: Array, may_refine: Array, draws: Array, noise: Array) -> Array:
            base = take(memory.places[0], j)
            low = jnp.minimum(take(gen.box.start_lower, j), base)
            high = jnp.maximum(take(gen.box.start_upper, j), base)
            places, values = slices.in_order(take(memory.places.T, j), take(memory.changes.T, j), low, high)
            is_integer = ~take(jnp.asarray(gen.continuous), j)
            spread = jnp.ptp(values) + float(info.tiny) ** 0.5
            easiness = slices.easiness(places, values, hope=spread * 10 ** (-7 * draws[0]))
            easiness = jnp.where(is_integer & (jnp.diff(places) <= 1), 0, easiness * noise ** (-0.1 - 0.2 * crowding))
            interval = jnp.argmax(easiness)
            fraction = 0.5 + min(0.2 + 0.3 * crowding, 1) * (draws[1] - 0.5)
            split = places[interval] + fraction * (places[interval + 1] - places[interval])
            vertex, gain = slices.best_vertex(places, values)
            is_new = ~is_integer | (jnp.round(vertex) != places).all()
            is_promising = gain > 4 * float(info.eps) * jnp.abs(memory.base_value)
            place = jnp.where(may_refine & is_new & is_promising, vertex, split)
            return jnp.where(is_integer, jnp.round(place), place)

        may_refine = (jnp.arange(moves, dtype=jnp.int32) < gen.dim) & gen.rng.bernoulli(moves, 0.75)
        draws = gen.rng.uniform((moves, 2))
        return jax.vmap(next_place)(coordinates, may_refine, draws, gen.rng.uniform((moves, len(memory.places) + 1)))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        generation = self._generation(gen, memory)
        base_value = jnp.where(generation == 0, trials.fitness[0], memory.base_value)
        unexplained = jnp.abs(trials.fitness[0] - base_value - notes.sum())
        rounding = gen.dim * float(jnp.finfo(base_value.dtype).eps) * jnp.abs(base_value)
        is_sum = unexplained <= _MAX_COUPLING * jnp.abs(notes).sum() + rounding

        def entered(table: Array, entries: Array) -> Array:
            entries = jnp.where(trials.mask[1:], entries, jnp.nan)
            return lax.dynamic_update_slice(table.ravel(), entries, (memory.filled,)).reshape(table.shape)

        places = jnp.take_along_axis(trials.x[1:], self._coordinates(gen, memory)[:, None], axis=1)[:, 0]
        return gen.population, Memory(
            places=entered(memory.places, places),
            changes=entered(memory.changes, trials.fitness[1:] - base_value),
            base_value=base_value,
            filled=memory.filled + self.moves,
            is_coupled=~is_sum & (generation <= _TESTS),
        )

    def done(self, gen: Generation, memory: Memory) -> Array:
        return memory.is_coupled | (memory.filled >= (1 + self.sweeps) * gen.dim)


def coordinate_search(*, sweeps: int = 128) -> CoordinateSearch:
    """A global search along each coordinate through the incumbent, by Brent-STEP (Baudiš and Pošík 2015).

    It solves a *separable* function, f(x) = Σ f_j(x_j), however many local minima that has. A sweep tries one new place
    for each coordinate, and one point of each generation combines the best places. In the second and third generations
    that point tests whether single moves add up. If they do not, the search ends there, and otherwise after so many
    `sweeps`. It does not apply under noise or constraints.

    Examples:
        >>> def rastrigin(x):
        ...     return (x**2 + 10 - 10 * jax.numpy.cos(2 * jax.numpy.pi * x)).sum()
        >>> search = jaxde.coordinate_search()
        >>> result = jaxde.minimize(rastrigin, [-4.0] * 20, 6, algorithm=search, key=jax.random.key(0))
        >>> print(result.fun < 0.01, result.nfev)
        True 2689
    """
    return CoordinateSearch(sweeps=sweeps)
