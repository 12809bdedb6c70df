"""Stores of fixed shape: `Points` whose filled rows come first."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.types import Count
from jaxde.operators.points import Points, by_pairs_on_a_gpu, running_count
from jaxde.operators.random import Rng


def empty_archive(like: Points, rows: int) -> Points:
    """Return an archive with room for `rows` points of the same kind as `like`."""
    return jax.tree.map(lambda field: jnp.zeros((rows, *field.shape[1:]), field.dtype), like).first(0)


def write_rows(store: Points, slots: Array, newcomers: Points, wanted: Array) -> Points:
    """Put each wanted newcomer in its slot. On a collision the later one wins, as it would in a loop."""
    numbers = jnp.arange(len(newcomers), dtype=jnp.int32)
    slots = jnp.where(wanted, slots, len(store))
    places = jnp.arange(len(store), dtype=jnp.int32)
    source = by_pairs_on_a_gpu(
        max(len(store), len(newcomers)),
        lambda: jnp.where(slots[None] == places[:, None], numbers[None], -1).max(axis=1),
        lambda: jnp.full_like(places, -1).at[slots].max(numbers, mode="drop"),
    )
    return store.where(source >= 0, newcomers[source])


def add_to_archive(
    rng: Rng,
    archive: Points,
    newcomers: Points,
    wanted: Array,
    capacity: Count,
    seen: Count | None = None,
    overwrite: bool = False,
) -> Points:
    """Append the `wanted` newcomers, keeping at most `capacity` points.

    When they do not all fit, a uniformly random subset of old and new stays (JADE). With `overwrite`, each
    extra newcomer instead takes a random slot (the C++ programs of L-SHADE and jSO). Given the number of
    points `seen` before, the subset is uniform over all of those too. A smaller capacity cuts off the end.
    """
    before = archive.size if seen is None else seen
    place = before + running_count(wanted) - 1
    drawn = rng.integers(len(wanted), capacity if overwrite else place + 1)
    slots = lax.optimization_barrier(jnp.where(place < capacity, place, drawn))
    return write_rows(archive, slots, newcomers, wanted).first(jnp.minimum(place[-1] + 1, capacity))
