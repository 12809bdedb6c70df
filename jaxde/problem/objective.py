"""What a search calls inside compiled code: the scores of a generation, and the Jacobians at some of its points."""

from __future__ import annotations

from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, Device, lax

from jaxde._base.module import Module
from jaxde._base.types import AnyArray, Count
from jaxde.problem.scores import Scores
from jaxde.problem.spreading import spread
from jaxde.problem.tracing import Program


class Scorer(Protocol):
    """As much of an `Evaluator` as a search needs."""

    @property
    def traceable(self) -> bool: ...

    @property
    def is_replaying(self) -> bool: ...

    @property
    def devices(self) -> tuple[Device, ...]: ...

    def until(self, deadline: float) -> Self: ...

    def scores(
        self, rows: AnyArray, key: Array | None = None, generation: Count = 0, count: Count | None = None
    ) -> Scores: ...


class Objective(Module):
    """An evaluator, with its `Evaluator.jacobian` if the search uses one."""

    evaluator: Scorer
    jacobian: Program | None = None

    def until(self, deadline: float) -> Objective:
        """See `Evaluator.until`."""
        return self.replace(evaluator=self.evaluator.until(deadline))

    def scores(self, points: Array, key: Array, generation: Count, count: Count | None, with_outputs: bool) -> Scores:
        """Return the scores, of which the first `count` are needed. The outputs may be large."""
        scores = self.evaluator.scores(points, key, generation, count)
        # The barrier keeps rounding the same whatever XLA would fuse the objective with.
        return lax.optimization_barrier(lax.stop_gradient(scores if with_outputs else scores._replace(outputs=None)))

    def jacobians(self, points: Array, height: int, count: Count | None = None) -> Array:
        """Return the first `height` gradients at each point, or zeros if `count` says that none is needed."""
        jacobian = self.jacobian
        assert jacobian is not None
        devices = () if self.evaluator is None else self.evaluator.devices  # `tell` leaves the evaluator out
        compute = jax.jit(spread(jax.vmap(lambda row: jacobian(row)[:height]), devices, jacobian))
        if count is None:
            return compute(points)
        zeros = jnp.zeros_like(jax.eval_shape(compute, points))
        return lax.cond(count > 0, compute, lambda _: zeros, points)
