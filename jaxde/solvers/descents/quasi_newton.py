"""A local search that estimates the curvature from successive gradients."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec, Task
from jaxde.operators import Generation, Points
from jaxde.operators.generation import GRADIENT_COST
from jaxde.solvers.descents.bfgs import QuasiNewton
from jaxde.solvers.descents.descent import DONE, QuasiNewtonState


class QuasiNewtonSolver(Solver):
    """See `quasi_newton`."""

    width: int | None = static(default=None)

    @property
    def _descent(self) -> QuasiNewton:
        return QuasiNewton(width=self.width)

    def bind(self, task: Task) -> QuasiNewtonSolver | None:
        return None if task.integers.all() else self.replace(width=task.width if task.width > 1 else None)

    def spec(self, dim: int) -> Spec:
        # A step takes the starting point, a gradient, and a point on the line.
        return Spec(min_evaluations=2 + min(dim, GRADIENT_COST), reads_constraints=True, jacobian_rows=1)

    def init(self, gen: Generation) -> tuple[Points, QuasiNewtonState]:
        state = self._descent.start(gen, gen.x[0], gen.box.widths, gen.population.constraint_count)
        return gen.population, state

    def ask(self, gen: Generation, memory: QuasiNewtonState) -> tuple[Array, PyTree]:
        return self._descent.ask(gen, memory), ()

    def request(self, gen: Generation, memory: QuasiNewtonState) -> Request:
        return Request(self._descent.points(gen, memory), jacobians=jnp.int32(self._descent.wants_gradient(memory)))

    def tell(
        self, gen: Generation, memory: QuasiNewtonState, trials: Points, notes: PyTree
    ) -> tuple[Points, QuasiNewtonState]:
        return gen.population, self._descent.tell(gen, memory, trials)

    def done(self, gen: Generation, memory: QuasiNewtonState) -> Array:
        return memory.phase == DONE


def quasi_newton() -> QuasiNewtonSolver:
    """A local descent from the incumbent, by limited-memory BFGS (Liu and Nocedal 1989), inside the box.

        x ← x − α·H·∇f(x)

    H estimates the inverse Hessian, and α comes from a line search. With constraints it is sequential quadratic
    programming, which slides along them. It uses exact gradients if the run offers them, and otherwise finite
    differences. Integer coordinates stay as they are, so it does not apply to a problem that has no others.

    Examples:
        >>> def valley(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> local = jaxde.quasi_newton()
        >>> result = jaxde.minimize(valley, [-2, -2], 2, x0=[-1.2, 1], algorithm=local, key=jax.random.key(0))
        >>> print(result.x.round(2), result.status == jaxde.Status.CONVERGED)
        [1. 1.] True
    """
    return QuasiNewtonSolver()
