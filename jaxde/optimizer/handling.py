"""Any algorithm under its `constraint_handling`: it sees relaxed violations, and knows nothing else of it."""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.module import evolve
from jaxde._base.types import Count, PyTree
from jaxde.contract import Algorithm
from jaxde.operators.constraints import EpsilonLevel, scaled_violation
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points


class Memory(NamedTuple):
    inner: PyTree
    population: Points  # with each constraint's value
    units: Array
    first_level: Array


def handled(algorithm: Algorithm) -> Algorithm:
    """The algorithm as a constrained problem needs it."""
    if algorithm.constraint_handling is None or algorithm.reads_limits:
        return algorithm
    return Handled(inner=algorithm, **algorithm.shared_fields).replace(constraint_handling=None)


class Handled(Algorithm):
    inner: Algorithm

    @property
    def _part(self) -> EpsilonLevel:
        assert self.inner.constraint_handling is not None
        return self.inner.constraint_handling

    @property
    def reads_limits(self) -> bool:
        return True

    @property
    def reads_gradients(self) -> bool:
        return self.inner.reads_gradients

    def wants_gradient(self, memory: Memory) -> Array | bool:
        return self.inner.wants_gradient(memory.inner)

    @property
    def least_size(self) -> int:
        return self.inner.least_size

    def sized(self, dim: int, budget: int) -> Self:
        return self

    def planned_size(self, progress: Any, dim: int) -> Any:
        return self.inner.planned_size(progress, dim)

    def _relaxed(self, tree: PyTree, gen: Generation, memory: Memory) -> PyTree:
        """Every `Points` in the tree with its violation above the present level."""
        level = self._part.level(memory.first_level, gen.progress)

        def relax(node: object) -> object:
            if not isinstance(node, Points):
                return node
            return evolve(node, violation=jnp.maximum(scaled_violation(node, memory.units) - level, 0))

        return jax.tree.map(relax, tree, is_leaf=lambda node: isinstance(node, Points))

    def _seen(self, gen: Generation, memory: Memory) -> tuple[Generation, PyTree]:
        # The level has fallen since the members were sorted, so their order is found anew.
        population, inner = self._relaxed((memory.population, memory.inner), gen, memory)
        return gen.replace(population=population, is_sorted=False), inner

    @staticmethod
    def _shown(population: Points) -> Points:
        """The members as the user sees them, with their true violations."""
        assert population.limits is not None
        units = jnp.ones(population.limits.shape[-1], population.limits.dtype)
        return population.replace(violation=scaled_violation(population, units), limits=None)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        units = self._part.units(gen.population)
        memory = Memory((), gen.population, units, self._part.first_level(gen.population, units))
        population, inner = self.inner.init(self._seen(gen, memory)[0])
        return self._shown(population), memory._replace(inner=inner, population=population)

    def adopted(self, gen: Generation, inner: PyTree) -> Memory:
        """The memory with which a run without handling goes on, given the memory that it had."""

        def with_limits(node: object) -> object:
            return evolve(node, limits=node.violation[..., None]) if isinstance(node, Points) else node  # type: ignore[index]

        inner = jax.tree.map(with_limits, inner, is_leaf=lambda node: isinstance(node, Points))
        return Memory(inner, gen.population, jnp.ones(1, gen.x.dtype), jnp.zeros((), gen.x.dtype))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        gen, inner = self._seen(gen, memory)
        trials, notes = self.inner.ask(gen, inner)
        return self._part.corrected(gen, trials), notes

    def count(self, gen: Generation, memory: Memory) -> Count:
        return self.inner.count(gen, memory.inner)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        seen, inner = self._seen(gen, memory)
        population, inner = self.inner.tell(seen, inner, self._relaxed(trials, gen, memory), notes)
        return self._shown(population), memory._replace(inner=inner, population=population)
