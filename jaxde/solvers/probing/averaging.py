"""Means of fresh values at given points, for a noisy objective."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde._base.types import PyTree
from jaxde.contract import Solver
from jaxde.operators import Generation, Points


class Averaging(Solver):
    """Evaluates its members again and again. Their fitness is the mean of their values, and the memory counts those.

    A NaN is no value, so a failed evaluation changes no mean.
    """

    def init(self, gen: Generation) -> tuple[Points, Array]:
        return gen.population, jnp.zeros_like(gen.population.fitness)

    def ask(self, gen: Generation, memory: Array) -> tuple[Array, PyTree]:
        return gen.x, ()

    def tell(self, gen: Generation, memory: Array, trials: Points, notes: PyTree) -> tuple[Points, Array]:
        counts = trials.mask & ~jnp.isnan(trials.fitness)
        means = (memory * gen.population.fitness + trials.fitness) / (memory + 1)
        members = gen.population.where(counts & (memory == 0), trials)
        members = members.replace(fitness=jnp.where(counts & (memory > 0), means, members.fitness))
        return members, jnp.where(counts, memory + 1, memory)
