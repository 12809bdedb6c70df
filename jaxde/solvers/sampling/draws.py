"""The states of the chains, kept at even steps in a table of fixed size."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxde.operators import Points
from jaxde.operators.points import take

_MOST_DRAWS = 32_000
_LEAST_ROWS = 100


class Draws(NamedTuple):
    """Each row of the table has the points of all chains, with their values in the last column."""

    table: Array
    taken: Array  # the generations since the warm-up
    stride: Array  # the generations for each row

    @classmethod
    def empty(cls, chains: Points) -> Draws:
        count, dim = chains.x.shape
        table = jnp.zeros((rows_for(count), count, dim + 1), chains.x.dtype)
        return cls(table, jnp.int32(0), jnp.ones((), chains.x.dtype))

    @property
    def filled(self) -> Array:
        return jnp.minimum(jnp.ceil(self.taken.astype(self.stride.dtype) / self.stride), len(self.table))

    def with_room_for(self, generations: Array) -> Draws:
        """Thin the rows, so that so many further generations fit."""
        rows = len(self.table)
        stride = jnp.maximum(self.stride, (self.taken + generations).astype(self.stride.dtype) / rows)
        kept = jnp.arange(1, rows + 1, dtype=stride.dtype) * stride / self.stride - 1
        kept = jnp.clip(jnp.round(kept), 0, jnp.maximum(self.filled - 1, 0)).astype(jnp.int32)
        return self._replace(table=take(self.table, kept), stride=stride)

    def add(self, chains: Points, counts: Array) -> Draws:
        """Write the present states. Unless they count, the next ones take their row."""
        row = (self.taken.astype(self.stride.dtype) / self.stride).astype(jnp.int32)
        states = jnp.concatenate([chains.x, chains.fitness[:, None]], axis=1)
        table = lax.dynamic_update_index_in_dim(self.table, states, row, 0)
        return self._replace(table=table, taken=self.taken + counts.astype(jnp.int32))

    def evenly(self, count: int) -> Array:
        """Return so many of the filled rows, with the chains in front."""
        rows = (jnp.arange(count, dtype=self.stride.dtype) + 0.5) * self.filled / count
        return take(self.table, rows.astype(jnp.int32)).swapaxes(0, 1)


def rows_for(chains: int) -> int:
    return max(_LEAST_ROWS, _MOST_DRAWS // chains)
