"""Crossover in the principal axes of the population."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.arithmetic import matmul
from jaxde._base.module import Module, static
from jaxde.operators.crossover import Crossover
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points


def principal_axes(points: Array, included: Array) -> Array:
    """Return orthonormal eigenvectors, as columns, of the covariance of the `included` rows."""
    kept = included[:, None]
    deviations = jnp.where(kept, points - jnp.mean(points, axis=0, keepdims=True, where=kept), 0)
    # The scale does not change the axes, and a converged population's squares would underflow.
    deviations /= jnp.maximum(jnp.abs(deviations).max(), jnp.finfo(points.dtype).tiny)
    return jnp.linalg.eigh(matmul(deviations.T, deviations), symmetrize_input=False)[1]


def _ranks_by_distance(gen: Generation) -> Array:
    distances = jnp.sum((gen.x - gen[gen.best][None]) ** 2, axis=1)
    return Points(x=gen.x, fitness=distances, present=gen.population.present).ranks()


class Eigenvector(Module):
    """u = x + B·cross(0, Bᵀ(v − x)), with B the principal axes of the best `elite` fraction of the members.

    It replaces the recipe's plain crossover with the given `probability`, drawn for each member (JADE/eig) or
    once for the whole generation (CoBiDE). With `nearest`, the members are those nearest to the best one, and not the
    best ones (LSHADE-cnEpSin).
    """

    probability: ArrayLike = 0.5
    elite: float = static(default=1.0)
    per_member: bool = static(default=True)
    nearest: bool | None = static(default=None)

    def __post_init__(self) -> None:
        checks.probabilities(probability=self.probability, elite=self.elite)
        checks.flags(per_member=self.per_member, nearest=self.nearest or False)

    def __call__(self, gen: Generation, crossover: Crossover, mutants: Array, CR: ArrayLike) -> Array:
        """Return the trials of a generation."""
        included = gen.population.mask
        if self.elite < 1:
            ranks = _ranks_by_distance(gen) if self.nearest else gen.ranks
            included = ranks < jnp.maximum(2, gen.share(self.elite))

        def rotated() -> Array:
            axes = principal_axes(gen.x, included)
            steps = crossover(gen.rng, jnp.zeros_like(mutants), matmul(mutants - gen.x, axes), CR)
            return gen.x + matmul(steps, axes.T)

        def plain() -> Array:
            return crossover(gen.rng, gen.x, mutants, CR)

        if self.per_member:
            return jnp.where(gen.rng.bernoulli((gen.rows, 1), self.probability), rotated(), plain())
        return lax.cond(gen.rng.bernoulli((), self.probability), rotated, plain)
