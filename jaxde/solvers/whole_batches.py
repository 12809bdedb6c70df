"""Keeping the batches of a shrinking population full."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Algorithm, Request, Solver, Spec, Task
from jaxde.contract.padding import Paddable, padded
from jaxde.operators import Generation, Points


class InWholeBatches(Solver, Paddable):
    """A DE whose last few trials are left out if they would not fill a batch."""

    inner: Solver
    batch_size: int = static()

    def bind(self, task: Task) -> Solver | None:
        return self.replace(inner=self.inner.bind(task))

    def spec(self, dim: int) -> Spec:
        return self.inner.spec(dim)

    def padded(self, dim: int) -> Solver | None:
        inner = padded(self.inner, dim)
        return None if inner is None else self.replace(inner=inner)

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        return self.inner.init(gen)

    def ask(self, gen: Generation, memory: PyTree) -> tuple[Array, PyTree]:
        return self.inner.ask(gen, memory)

    def request(self, gen: Generation, memory: PyTree) -> Request:
        request = self.inner.request(gen, memory)
        count = gen.size if request.count is None else request.count
        return request._replace(count=jnp.where(count > self.batch_size, count - count % self.batch_size, count))

    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        return self.inner.tell(gen, memory, trials, notes)

    def done(self, gen: Generation, memory: PyTree) -> Array | bool:
        return self.inner.done(gen, memory)


def in_whole_batches(de: Algorithm, task: Task, least: int = 1) -> Solver:
    """Return the DE with a population of whole batches, which does not shrink below one, or below `least` members."""
    de = de.replace(pop_size=task.in_whole_batches(de.first_size))
    if (final_size := getattr(de, "final_size", None)) is None:
        return de
    de = de.replace(final_size=min(task.in_whole_batches(max(final_size, least)), de.first_size))
    return de if task.width == 1 else InWholeBatches(inner=de, batch_size=task.width)
