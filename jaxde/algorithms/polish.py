"""Local refinement of one point, as an algorithm: so it shares the budget, box and order of every other."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.arithmetic import matmul
from jaxde._base.module import choose, static
from jaxde.contract import Algorithm, PopSize
from jaxde.operators import Generation, Points

MOST_DIMENSIONS = 2000
_STEP_LENGTHS = 4.0 ** np.arange(2, -8, -1)


class Memory(NamedTuple):
    probing: Array  # whether the next generation estimates the gradient, or else searches along a line
    gradient: Array
    last_step: Array
    inverse_hessian: Array
    failures: Array


def evaluations_per_iteration(dim: int) -> int:
    return 2 * dim + len(_STEP_LENGTHS)


def has_converged(state: Any) -> Array:
    """No progress along the quasi-Newton direction, nor then along the gradient at ever smaller scales."""
    return state.memory.failures >= 3


class Polish(Algorithm):
    """Projected BFGS with central differences. Generations alternate between a gradient and a line search.

    `movable` says, as bytes, which coordinates may change. It works in units of the start range's width.
    """

    pop_size: PopSize = static(default=1)
    repair: Any = static(default="clip")
    movable: bytes = static()

    @property
    def least_size(self) -> int:
        return 1

    def _widths(self, gen: Generation) -> Array:
        return jnp.where(np.frombuffer(self.movable, bool), gen.box.start_upper - gen.box.start_lower, 0)

    def init(self, gen: Generation) -> tuple[Points, Any]:
        zeros = jnp.zeros_like(gen.x[0])
        return gen.population, Memory(
            jnp.asarray(True), zeros, zeros, jnp.zeros((gen.dim, gen.dim), zeros.dtype), jnp.int32(0)
        )

    def count(self, gen: Generation, memory: Memory) -> Array:
        return jnp.where(memory.probing, 2 * gen.dim, len(_STEP_LENGTHS)).astype(jnp.int32)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, Any]:
        x, widths, info = gen.x[0], self._widths(gen), jnp.finfo(gen.x.dtype)
        reach = info.eps ** (1 / 3) * jnp.minimum(widths, jnp.maximum(jnp.abs(x), 1e-3 * widths))
        probes = jnp.concatenate([jnp.diag(reach), -jnp.diag(reach)])

        free = ~(((x <= gen.box.lower) & (memory.gradient > 0)) | ((x >= gen.box.upper) & (memory.gradient < 0)))
        gradient = jnp.where(free, memory.gradient, 0)
        scale = 0.01 * 1e-4 ** jnp.maximum(memory.failures - 1, 0).astype(x.dtype)
        steepest = scale * gradient / jnp.maximum(jnp.abs(gradient).max(), info.tiny)
        direction = jnp.where(memory.inverse_hessian.any(), free * matmul(memory.inverse_hessian, gradient), steepest)
        line = -_STEP_LENGTHS.astype(x.dtype)[:, None] * (direction * widths)

        rows = max(len(probes), len(line))
        steps = choose(memory.probing, *(jnp.pad(part, ((0, rows - len(part)), (0, 0))) for part in (probes, line)))
        return x + jnp.where(jnp.isfinite(steps), steps, 0), ()

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: Any) -> tuple[Points, Any]:
        def in_widths(distance: Array) -> Array:
            return jnp.where(self._widths(gen) > 0, distance / self._widths(gen), 0)

        above, below = trials[: gen.dim], trials[gen.dim : 2 * gen.dim]
        slope = (above.fitness - below.fitness) / in_widths(jnp.diag(above.x) - jnp.diag(below.x))
        gradient = jnp.where(jnp.isfinite(slope), slope, 0)
        updated = _bfgs(memory.inverse_hessian, memory.last_step, gradient - memory.gradient)
        probed = memory._replace(probing=jnp.asarray(False), gradient=gradient, inverse_hessian=updated)

        best = trials[trials.argbest()]
        moved = best.beats(gen.population[0])
        searched = memory._replace(
            probing=moved,
            last_step=in_widths(best.x - gen.x[0]),
            inverse_hessian=jnp.where(moved, memory.inverse_hessian, 0),
            failures=jnp.where(moved, 0, memory.failures + 1),
        )
        population = gen.population.where((moved & ~memory.probing)[None], best[None])
        return population, choose(memory.probing, probed, searched)


def _bfgs(inverse: Array, step: Array, change: Array) -> Array:
    """The updated inverse Hessian; all zeros stands for none yet. Without positive curvature it stays."""
    curvature = matmul(step, change)
    start = jnp.where(inverse.any(), inverse, curvature / matmul(change, change) * jnp.eye(len(step), dtype=step.dtype))
    pulled = matmul(start, change)
    correction = (
        (1 + matmul(change, pulled) / curvature) * jnp.outer(step, step)
        - jnp.outer(pulled, step)
        - jnp.outer(step, pulled)
    )
    updated = start + correction / curvature
    return jnp.where((curvature > 0) & jnp.isfinite(updated).all(), updated, inverse)
