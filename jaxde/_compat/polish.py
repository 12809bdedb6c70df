"""What `jaxde.algorithms.polish` held: `jaxde.quasi_newton` as an `Algorithm` with one member."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.chains.state import State
from jaxde.contract import Algorithm, PopSize
from jaxde.operators import Generation, Points
from jaxde.optimizer.finishing import evaluations_per_iteration
from jaxde.solvers.descents.bfgs import QuasiNewton
from jaxde.solvers.descents.descent import DONE
from jaxde.solvers.descents.descent import QuasiNewtonState as Memory

__all__ = ["MOST_DIMENSIONS", "Memory", "Polish", "evaluations_per_iteration", "has_converged"]

MOST_DIMENSIONS = math.inf


def has_converged(state: State) -> Array:
    return state.memory.phase == DONE


class Polish(Algorithm):
    """`movable` may say, as bytes, which coordinates can change."""

    pop_size: PopSize = static(default=1)
    repair: str = static(default="clip")
    movable: bytes = static(default=b"")
    least_size = 1
    reads_limits = True
    reads_gradients = True

    def wants_gradient(self, memory: Memory) -> Array:
        return QuasiNewton().wants_gradient(memory)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        x_scale = jnp.where(np.frombuffer(self.movable, bool), gen.box.widths, 0) if self.movable else gen.box.widths
        state = QuasiNewton().start(gen, gen.x[0], x_scale, gen.population.constraint_count)
        return gen.population.bare(), QuasiNewton().evaluated(state, gen.population)

    def count(self, gen: Generation, memory: Memory) -> Array:
        return QuasiNewton().count(gen, memory)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        return QuasiNewton().ask(gen, memory), ()

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        return gen.population, QuasiNewton().tell(gen, memory, trials)
