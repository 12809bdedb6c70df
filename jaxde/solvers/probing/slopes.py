"""The two phases that give a fit its Jacobian: the point itself with any exact gradients, and then differences."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec
from jaxde.operators import Box, Generation, Points
from jaxde.solvers.probing.jacobian import Differences, Probes


class AtPoint(Solver):
    """Evaluates its one member. Its memory is the exact Jacobian of so many `outputs` there, or empty without any."""

    outputs: int = static()

    def spec(self, dim: int) -> Spec:
        return Spec(reads_outputs=self.outputs > 0, jacobian_rows=1)

    def init(self, gen: Generation) -> tuple[Points, Array]:
        return gen.population, jnp.zeros((self.outputs, gen.dim), gen.x.dtype)

    def ask(self, gen: Generation, memory: Array) -> tuple[Array, PyTree]:
        return gen.x, ()

    def request(self, gen: Generation, memory: Array) -> Request:
        return Request(jacobians=1)

    def tell(self, gen: Generation, memory: Array, trials: Points, notes: PyTree) -> tuple[Points, Array]:
        return gen.population, memory if gen.jacobians is None else gen.jacobians[0, 1:]


class Probing(Solver):
    """Evaluates a round of `Differences` around its one member in each generation. The fields are theirs."""

    values: Array
    noise: Array
    size: int = static()
    coordinates: tuple[int, ...] = static()

    def differences(self, x: Array, box: Box) -> Differences:
        return Differences(x, self.values, self.size, self.noise, box, np.array(self.coordinates))

    def spec(self, dim: int) -> Spec:
        return Spec(reads_outputs=True)

    def init(self, gen: Generation) -> tuple[Points, Probes]:
        return gen.population, self.differences(gen.x[0], gen.box).no_probes()

    def ask(self, gen: Generation, memory: Probes) -> tuple[Array, PyTree]:
        return self.differences(gen.x[0], gen.box).points(memory, gen.nit), ()

    def tell(self, gen: Generation, memory: Probes, trials: Points, notes: PyTree) -> tuple[Points, Probes]:
        assert trials.outputs is not None
        return gen.population, self.differences(gen.x[0], gen.box).with_round(memory, gen.nit, trials.x, trials.outputs)
