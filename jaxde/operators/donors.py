"""Drawing indices that avoid others, with no sort and no rejection loop.

A draw comes from a range shortened by the excluded entries and then steps past them in ascending order,
which gives exactly the distribution of redrawing until it fits.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.types import Count
from jaxde.operators.random import Rng

_NOWHERE = 2**31 - 1


def _insert(ascending: list[Array], index: Array) -> list[Array]:
    merged = []
    for entry in ascending:
        merged.append(jnp.minimum(entry, index))
        index = jnp.maximum(entry, index)
    return [*merged, index]


def _ascending_once_each(indices: Sequence[Array]) -> list[Array]:
    ascending: list[Array] = []
    for index in indices:
        for entry in ascending:
            index = jnp.where(index == entry, _NOWHERE, index)
        ascending = _insert(ascending, index)
    return ascending


def distinct_indices(rng: Rng, rows: int, sizes: Sequence[Count], avoid: Sequence[Array] = ()) -> list[Array]:
    """For each of `sizes`, draw an index per row below that size, unlike the others and those to `avoid`.

    The entries of `avoid` are scalars or have one index per row; they may repeat or lie out of range.
    """
    excluded = _ascending_once_each(avoid)
    drawn = []
    for size in sizes:
        index = rng.integers(rows, size - sum((entry < size).astype(jnp.int32) for entry in excluded))
        for entry in excluded:
            index += (index >= entry).astype(jnp.int32)
        # Without the barrier XLA would recompute the index for every coordinate that it selects.
        drawn.append(lax.optimization_barrier(index))
        excluded = _insert(excluded, drawn[-1])
    return drawn


def free_indices(rng: Rng, rows: int, sizes: Sequence[Count]) -> list[Array]:
    """For each of `sizes`, draw an index per row below that size, independent of all others (Wang et al. 2016)."""
    return [lax.optimization_barrier(rng.integers(rows, size)) for size in sizes]


class LinearRanks(NamedTuple):
    """The weight `size` − j for rank j."""

    size: Array | float

    def mass_below(self, rank: Array) -> Array:
        return rank * (self.size + 0.5 - 0.5 * rank)

    def rank_at(self, mass: Array) -> Array:
        top = self.size + 0.5
        return top - jnp.sqrt(jnp.maximum(top * top - 2 * mass, 0))


class ExponentialRanks(NamedTuple):
    """The weight exp(−`decay`·j) for rank j."""

    decay: Array | float

    def mass_below(self, rank: Array) -> Array:
        return 1 - jnp.exp(-self.decay * rank)

    def rank_at(self, mass: Array) -> Array:
        return -jnp.log(1 - mass) / self.decay


def weighted_ranks(
    rng: Rng, rows: int, weights: LinearRanks | ExponentialRanks, count: Count, avoid: Sequence[Array] = ()
) -> Array:
    """Draw one of the first `count` ranks per row, in proportion to `weights`, unlike the ranks to `avoid`."""

    def mass_below(rank: Count) -> Array:
        return weights.mass_below(jnp.minimum(rank, count).astype(rng.dtype))

    starts_and_ends = [(rank, jnp.minimum(rank, count) + 1) for rank in _ascending_once_each(avoid)]
    gaps = [(mass_below(start), mass_below(end) - mass_below(start)) for start, end in starts_and_ends]
    mass = rng.uniform(rows, 0.0, mass_below(count) - sum(width for _, width in gaps))
    for start, width in gaps:
        mass += jnp.where(mass >= start, width, 0)
    return lax.optimization_barrier(jnp.clip(weights.rank_at(mass).astype(jnp.int32), 0, count - 1))
