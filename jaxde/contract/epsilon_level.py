"""Any solver under an ε level: it sees relaxed violations, and knows nothing else of it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.module import replace_unchecked, static
from jaxde._base.types import PyTree
from jaxde.contract.padding import Paddable, padded
from jaxde.contract.solver import Request, Solver, Spec
from jaxde.operators import EpsilonLevel, Generation, Points
from jaxde.operators.constraints import scaled_violation


class Memory(NamedTuple):
    inner: PyTree
    population: Points  # with each constraint's value
    units: Array  # the typical size of each constraint
    first_level: Array


class UnderEpsilonLevel(Solver, Paddable):
    """A solver that is already bound, under its `constraint_handling`. `pop_size` is its first size."""

    part: EpsilonLevel
    inner: Solver
    pop_size: int = static()

    def spec(self, dim: int) -> Spec:
        spec = self.inner.spec(dim)
        estimates = spec.estimates and (lambda population, memory: spec.estimates(population, memory.inner))  # type: ignore[misc]
        # The level falls after the members are sorted, so their order is found anew.
        return spec._replace(reads_constraints=True, keeps_sorted=False, estimates=estimates)

    def padded(self, dim: int) -> Solver | None:
        inner = padded(self.inner, dim)
        return None if inner is None else self.replace(inner=inner, pop_size=inner.spec(dim).pop_size)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        units = self.part.units(gen.population)
        first_level = self.part.first_level(gen.population, units)
        memory = Memory(inner=(), population=gen.population, units=units, first_level=first_level)
        population, inner = self.inner.init(self._inner_view(gen, memory)[0])
        return _with_true_violations(population), memory._replace(inner=inner, population=population)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        gen, inner = self._inner_view(gen, memory)
        trials, notes = self.inner.ask(gen, inner)
        return self.part.corrected(gen, trials, self.pop_size), notes

    def request(self, gen: Generation, memory: Memory) -> Request:
        return self.inner.request(*self._inner_view(gen, memory))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        population, inner = self.inner.tell(*self._inner_view(gen, memory), self._relax(trials, gen, memory), notes)
        return _with_true_violations(population), memory._replace(inner=inner, population=population)

    def done(self, gen: Generation, memory: Memory) -> Array | bool:
        return self.inner.done(gen, memory.inner)

    def _inner_view(self, gen: Generation, memory: Memory) -> tuple[Generation, PyTree]:
        population, inner = self._relax((memory.population, memory.inner), gen, memory)
        return gen.replace(population=population), inner

    def _relax(self, tree: PyTree, gen: Generation, memory: Memory) -> PyTree:
        """Give every `Points` in the tree its violation above the present level."""
        level = self.part.level(memory.first_level, gen.progress)

        def relax(node: object) -> object:
            if not isinstance(node, Points):
                return node
            return replace_unchecked(node, violation=jnp.maximum(scaled_violation(node, memory.units) - level, 0))

        return jax.tree.map(relax, tree, is_leaf=lambda node: isinstance(node, Points))


def _with_true_violations(population: Points) -> Points:
    units = jnp.ones(population.constraint_count, population.x.dtype)
    return population.replace(violation=scaled_violation(population, units), constraint_values=None)
