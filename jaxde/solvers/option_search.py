"""A search through the options of each `Choice`, to which all of them are equally near."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Solver, Task
from jaxde.operators import Generation, Points
from jaxde.operators.points import take


class Memory(NamedTuple):
    centre: Points
    tried: Array  # the moves so far
    in_vain: Array  # those since the centre last improved


class OptionSearch(Solver):
    """Changes one category of the incumbent at a time, until no such change helps. `bind` sets the fields."""

    options: tuple[int, ...] = static(default=())
    rows: int = static(default=1)

    def bind(self, task: Task) -> OptionSearch | None:
        if task.is_noisy or max(task.options, default=0) < 2:
            return None
        return OptionSearch(options=task.options, rows=task.in_whole_batches(int(np.count_nonzero(task.options))))

    @property
    def _moves(self) -> np.ndarray:
        """A row for each move, with how many options further on it goes, and its coordinate."""
        return np.array(
            sorted((shift, j) for j, count in enumerate(self.options) for shift in range(1, count)), np.int32
        )

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        return gen.population, Memory(gen.incumbent, jnp.int32(0), jnp.int32(0))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        numbers = (memory.tried + jnp.arange(self.rows, dtype=jnp.int32)) % len(self._moves)
        shifts, coordinates = take(jnp.asarray(self._moves), numbers).T
        x = memory.centre.x[None]
        changed = (jnp.round(x) + shifts[:, None].astype(x.dtype)) % np.maximum([self.options], 1).astype(x.dtype)
        return jnp.where(coordinates[:, None] == jnp.arange(gen.dim, dtype=jnp.int32)[None], changed, x), ()

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        in_vain = jnp.where(gen.incumbent.beats(memory.centre), 0, memory.in_vain + self.rows)
        return gen.population, Memory(gen.incumbent, memory.tried + self.rows, in_vain)

    def done(self, gen: Generation, memory: Memory) -> Array:
        return memory.in_vain >= len(self._moves)
