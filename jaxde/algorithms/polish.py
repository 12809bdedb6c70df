"""Refining and confirming a search's best point, as algorithms: so they share the budget and box of every other."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Algorithm, PopSize
from jaxde.operators import Generation, Points, QuasiNewton
from jaxde.operators.quasi_newton import DONE, Descent
from jaxde.operators.repair import Repair
from jaxde.state import State

MOST_DIMENSIONS = math.inf
Memory = Descent


def evaluations_per_iteration(dim: int) -> int:
    """At most: central differences, and a line search."""
    return 2 * dim + 10


def has_converged(state: State) -> Array:
    return state.memory.phase == DONE


class _Finishing(Algorithm):
    pop_size: PopSize = static(default=1)
    repair: str | Repair = static(default="clip")

    @property
    def least_size(self) -> int:
        return 1


class Polish(_Finishing):
    """`operators.QuasiNewton` from the one member. `movable` may say, as bytes, which coordinates can change."""

    movable: bytes = static(default=b"")

    @property
    def reads_limits(self) -> bool:
        return True

    @property
    def reads_gradients(self) -> bool:
        return True

    def wants_gradient(self, memory: Descent) -> Array:
        return QuasiNewton().wants_gradient(memory)

    def init(self, gen: Generation) -> tuple[Points, Descent]:
        units = jnp.where(np.frombuffer(self.movable, bool), gen.box.widths, 0) if self.movable else gen.box.widths
        descent = QuasiNewton().start(gen, gen.x[0], units, gen.population.limit_count)
        return gen.population.replace(limits=None), QuasiNewton().evaluated(descent, gen.population)

    def count(self, gen: Generation, memory: Descent) -> Array:
        return QuasiNewton().count(gen, memory)

    def ask(self, gen: Generation, memory: Descent) -> tuple[Array, PyTree]:
        return QuasiNewton().ask(gen, memory), ()

    def tell(self, gen: Generation, memory: Descent, trials: Points, notes: PyTree) -> tuple[Points, Descent]:
        return gen.population, QuasiNewton().tell(gen, memory, trials)


class Averaging(_Finishing):
    """Evaluates its members again and again. Their fitness is the mean of their values, and the memory counts those."""

    def init(self, gen: Generation) -> tuple[Points, Array]:
        return gen.population, jnp.ones(gen.rows, gen.x.dtype)

    def ask(self, gen: Generation, memory: Array) -> tuple[Array, PyTree]:
        return gen.x, ()

    def tell(self, gen: Generation, memory: Array, trials: Points, notes: PyTree) -> tuple[Points, Array]:
        means = (memory * gen.population.fitness + trials.fitness) / (memory + 1)
        population = gen.population.replace(fitness=jnp.where(trials.mask, means, gen.population.fitness))
        return population, jnp.where(trials.mask, memory + 1, memory)
