"""Where descents have ended. A fit keeps this, so that it can name its other minima."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.compiling import array_library, is_outside_jit
from jaxde._base.types import PyTree
from jaxde.contract.inheriting import Heir
from jaxde.operators import Generation, Points

_ROWS = 8
_ROWS_PER_PROGRAM = 2048


class Ends(NamedTuple):
    """The best ends of the descents that have followed one another in one lane. A row with no hits is empty."""

    x: Array
    fitness: Array
    hits: Array

    @classmethod
    def empty(cls, x: Array) -> Ends:
        return cls(jnp.zeros((_ROWS, len(x)), x.dtype), jnp.zeros(_ROWS, x.dtype), jnp.zeros(_ROWS, jnp.int32))

    def add(self, gen: Generation, x: Array, fitness: Array, is_minimum: Array, is_near: Array) -> Ends:
        """Count an end for the first row that it `is_near`, or else write it over the worst."""
        has_its_integers = ((jnp.round(self.x) == jnp.round(x)[None]) | gen.continuous[None]).all(axis=1)
        is_same = is_near & has_its_integers & (self.hits > 0)
        values = jnp.where(self.hits > 0, self.fitness, jnp.inf)
        row = jnp.argmax(jnp.where(is_same, jnp.inf, jnp.where(is_same.any(), -jnp.inf, values)))
        is_chosen = is_minimum & (jnp.arange(_ROWS, dtype=row.dtype) == row)
        is_written = is_chosen & (fitness < values)
        return Ends(
            x=jnp.where(is_written[:, None], x[None], self.x),
            fitness=jnp.where(is_written, fitness, self.fitness),
            hits=jnp.where(is_chosen & is_same, self.hits + 1, jnp.where(is_written, 1, self.hits)),
        )


class KeepsEnds(Heir):
    """A solver whose memory has a field `ends`, which outlasts its phases. It is None unless the task asks for it."""

    def inherit(self, memory: Any, own: Any, others: tuple[tuple[Points, PyTree], ...]) -> PyTree:
        return memory._replace(ends=own.ends)


def ends_in(memory: PyTree, x: Array) -> Ends:
    """Return the rows of all lanes of all solvers in a run's memory, and last some empty rows at `x`."""
    xp = array_library()
    tables = [node for node in jax.tree.leaves(memory, lambda node: isinstance(node, Ends)) if isinstance(node, Ends)]
    # The lanes follow the budget, and a plain call should not compile again for another number of them.
    spare = 1 + -(1 + sum(table.hits.size for table in tables)) % _ROWS_PER_PROGRAM if is_outside_jit() else 1
    tables.append(Ends(xp.tile(x, (spare, 1)), xp.zeros(spare, x.dtype), xp.zeros(spare, jnp.int32)))
    return Ends(
        x=xp.concatenate([xp.asarray(table.x).reshape(-1, len(x)) for table in tables]),
        fitness=xp.concatenate([xp.asarray(table.fitness).reshape(-1) for table in tables]),
        hits=xp.concatenate([xp.asarray(table.hits).reshape(-1) for table in tables]),
    )
