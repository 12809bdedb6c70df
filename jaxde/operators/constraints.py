"""Handling constraints by more than their total violation."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.arithmetic import matmul
from jaxde._base.module import Module, static
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points

# Newton steps fit and invert matrices with a row per dimension.
_MAX_DIMENSIONS = 200


class EpsilonLevel(Module):
    """The ε level and Newton steps of εDE (Takahama and Sakai 2006), for any algorithm's `constraint_handling`.

    Each constraint is measured in units of its typical size in the first population. A point whose violation is
    below ε counts as feasible. ε starts at the violation of the member at the `quantile` of that population, and
    falls to zero as (1 − t/`until`)^`power`, where t is the spent fraction of the budget.

    The share `newton` of the trials takes a Newton step towards the constraints that it is expected to break.
    Unlike εDE's, the derivatives come from a linear fit to the population, and so cost no evaluations.
    """

    quantile: ArrayLike = 0.2
    until: ArrayLike = 0.5
    power: ArrayLike = 8.0
    newton: float = static(default=0.2)

    def __post_init__(self) -> None:
        checks.probabilities(quantile=self.quantile, until=self.until, newton=self.newton)
        checks.number("power", self.power, 0)

    def units(self, population: Points) -> Array:
        """Return the typical size of each constraint."""
        assert population.constraint_values is not None
        usable = (
            population.mask[:, None] & jnp.isfinite(population.constraint_values) & (population.constraint_values != 0)
        )
        logs = jnp.mean(jnp.log(jnp.abs(population.constraint_values)), axis=0, where=usable)
        return jnp.where(usable.any(axis=0), jnp.exp(logs), 1)

    def first_level(self, population: Points, units: Array) -> Array:
        violations = jnp.where(population.mask, scaled_violation(population, units), jnp.inf)
        level = jnp.sort(violations)[(self.quantile * jnp.asarray(population.size - 1, units.dtype)).astype(jnp.int32)]
        return jnp.where(jnp.isfinite(level), level, 0)

    def level(self, first: Array, progress: Array) -> Array:
        return jnp.where(progress < self.until, first * (1 - progress / self.until) ** self.power, 0)

    def corrected(self, gen: Generation, trials: Array, first_size: int | None = None) -> Array:
        """Return the trials, of which a run of neighbours has taken a Newton step.

        Their number is a share of the population's `first_size`, so that it does not depend on the padding.
        """
        count = min(math.ceil(self.newton * (first_size or gen.rows)), gen.rows)
        if not count or gen.dim > _MAX_DIMENSIONS:
            return trials
        chosen = (gen.rng.integers((), gen.size) + jnp.arange(count, dtype=jnp.int32)) % gen.size
        stepped = newton_steps(gen.population, trials[chosen])
        if gen.true_size is not None:
            counts = jnp.asarray(np.ceil(self.newton * np.arange(gen.rows + 1)), jnp.int32)
            chosen = jnp.where(jnp.arange(count, dtype=jnp.int32) < counts[gen.true_size], chosen, len(trials))
        return trials.at[chosen].set(stepped, mode="drop")


def scaled_violation(points: Points, units: Array) -> Array:
    assert points.constraint_values is not None
    total = jnp.maximum(points.constraint_values / jnp.broadcast_to(units, points.constraint_values.shape), 0).sum(
        axis=-1
    )
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def _is_usable(population: Points) -> Array:
    assert population.constraint_values is not None
    return (population.mask & jnp.isfinite(population.constraint_values).all(axis=1))[:, None]


def fitted_gradients(population: Points) -> tuple[Array, Array]:
    """Return the constraints' gradients that fit the population best, per unit of its spread, and that spread."""
    assert population.constraint_values is not None
    usable = _is_usable(population)

    def centre(rows: Array) -> Array:
        return jnp.where(usable, rows - jnp.mean(rows, 0, keepdims=True, where=usable), 0)

    x = centre(population.x)
    spread = jnp.abs(x).max(axis=0, keepdims=True)
    spread = jnp.where(spread > 0, spread, 1)
    return shortest_solution(x / spread, centre(population.constraint_values)).T, spread


def newton_steps(population: Points, points: Array) -> Array:
    """Return each point after the least move that satisfies the constraints which a linear model says that it breaks.

    The model has the gradients that fit the population best, and passes through the member nearest to the point.
    """
    usable = _is_usable(population)
    jacobian, spread = fitted_gradients(population)
    lengths = jnp.linalg.norm(jacobian, axis=1)

    def step(point: Array) -> Array:
        offsets = (point[None] - population.x) / spread
        nearest = jnp.argmin(jnp.where(usable[:, 0], (offsets**2).sum(axis=1), jnp.inf))
        expected = jnp.asarray(population.constraint_values)[nearest] + matmul(jacobian, offsets[nearest])
        weights = jnp.where((expected > 0) & (lengths > 0), 1 / lengths, 0)
        # A little past the edge, so that rounding does not leave the point outside.
        move = shortest_solution(weights[:, None] * jacobian, (1 + 1e-6) * (weights * expected)[:, None])[:, 0]
        return point - jnp.where(jnp.isfinite(move).all(), move * spread[0], 0)

    return jax.vmap(step)(points)


def shortest_solution(matrix: Array, wanted: Array) -> Array:
    """Return the shortest solution, through the smaller of the two normal matrices and with a slight ridge."""

    def solve(normal: Array, right: Array) -> Array:
        info = jnp.finfo(normal.dtype)
        ridge = 100 * float(info.eps) * jnp.trace(normal) + float(info.tiny)
        return jnp.linalg.solve(normal + ridge * jnp.eye(len(normal), dtype=normal.dtype), right)

    if len(matrix) < matrix.shape[1]:
        return matmul(matrix.T, solve(matmul(matrix, matrix.T), wanted))
    return solve(matmul(matrix.T, matrix), matmul(matrix.T, wanted))
