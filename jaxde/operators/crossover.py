"""Mixing mutants with their targets. Each crossover is `crossover(rng, targets, mutants, CR) -> trials`.

CR is one number, or one per row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde.operators.random import Rng

Crossover = Callable[[Rng, Array, Array, ArrayLike], Array]


def sees_generation(crossover: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a crossover that is called as `crossover(gen, targets, mutants, CR)`, with the whole `Generation`."""
    vars(crossover)["sees_generation"] = True
    return crossover


def crossover_in(gen: Any, crossover: Callable[..., Array]) -> Crossover:
    """Return a crossover that takes an `Rng`, whichever kind this is."""
    if not getattr(crossover, "sees_generation", False):
        return crossover
    return lambda rng, *arguments: crossover(gen, *arguments)


def _distance_from_random_coordinate(rng: Rng, rows: int, dim: int) -> Array:
    start = lax.optimization_barrier(rng.integers((rows, 1), dim))
    return lax.broadcasted_iota(jnp.int32, (rows, dim), 1) - start


def binomial_mask(rng: Rng, shape: tuple[int, ...], CR: ArrayLike, always_force: bool = True) -> Array:
    """Draw a mask that is true with probability CR, and at one random coordinate per row.

    With `always_force=False` that coordinate is added only to a row that would be empty.
    """
    chosen = rng.bernoulli(shape, jnp.reshape(CR, (-1, 1)))
    forced = _distance_from_random_coordinate(rng, *shape) == 0
    return chosen | (forced if always_force else forced & ~chosen.any(axis=1, keepdims=True))


def binomial(rng: Rng, targets: Array, mutants: Array, CR: ArrayLike) -> Array:
    """Take u_j = v_j if U(0, 1) < CR or j = j_rand, and else x_j (Storn and Price 1997)."""
    return jnp.where(binomial_mask(rng, targets.shape, CR), mutants, targets)


def exponential(rng: Rng, targets: Array, mutants: Array, CR: ArrayLike) -> Array:
    """A cyclic run of coordinates comes from the mutant; P(length ≥ k) = CR^(k − 1)."""
    rows, dim = targets.shape
    rate = jnp.reshape(jnp.asarray(CR, rng.dtype), (-1, 1))
    further = jnp.where(rate < 1, jnp.log(rng.uniform((rows, 1))) / jnp.log(rate), dim)
    further = lax.optimization_barrier(jnp.minimum(further, dim).astype(jnp.int32))
    distance = _distance_from_random_coordinate(rng, rows, dim)
    return jnp.where(jnp.where(distance < 0, distance + dim, distance) <= further, mutants, targets)


def no_crossover(rng: Rng, targets: Array, mutants: Array, CR: ArrayLike) -> Array:
    """The trial is the mutant."""
    return mutants


CROSSOVERS: dict[str, Crossover] = {"bin": binomial, "exp": exponential, "none": no_crossover}
