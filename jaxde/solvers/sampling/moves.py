"""The moves of DE-MCzs (ter Braak and Vrugt 2008), and a jump that can reach another mode.

No move is repaired, since that would change the distribution. One that leaves the box is rejected.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.arithmetic import total
from jaxde.operators import Box, Rng
from jaxde.operators.points import take
from jaxde.solvers.sampling.modes import Mixture, degrees_of_freedom

_FULL_STEPS = 0.1
_JITTER = 1e-3  # deviations


class Move(NamedTuple):
    """Proposals, with the logarithm of the factor J by which their ratio of densities is multiplied."""

    x: Array
    log_factor: Array


def parallel(rng: Rng, x: Array, a: Array, b: Array, free: Array, scale: Array) -> Move:
    """y = x + γ·(a − b), with γ near 2.38/√(2·D) times the `scale`, and now and then 1."""
    gamma = scale * 2.38 / jnp.sqrt(2 * free) * rng.uniform(len(x), 0.8, 1.2)
    gamma = jnp.where(rng.bernoulli(len(x), _FULL_STEPS), 1, gamma)
    return Move(x + gamma[:, None] * (a - b), jnp.zeros_like(gamma))


def snooker(rng: Rng, x: Array, z: Array, a: Array, b: Array, free: Array, whitening: Array) -> Move:
    """Move along the line through z by γ times the projection of a − b. J = (|y − z|/|x − z|)^(D − 1)."""
    line, difference = (times(whitening, step) for step in (x - z, a - b))
    stretch = rng.uniform(len(x), 1.2, 2.2) * total(line * difference, axis=1) / total(line**2, axis=1)
    return Move(x + stretch[:, None] * (x - z), (free - 1) * jnp.log(jnp.abs(1 + stretch)))


def jump(rng: Rng, box: Box, mixture: Mixture, goals: Array) -> Array:
    """Draw from one t distribution for each chain, wherever that chain is."""
    freedom = degrees_of_freedom(mixture.mean.shape[1])
    spread = jnp.sqrt(freedom / total(rng.normal((len(goals), freedom)) ** 2, axis=1))
    return take(mixture.mean, goals) + spread[:, None] * normal_steps(rng, box, mixture, goals)


def jitter(rng: Rng, box: Box, mixture: Mixture, home: Array) -> Array:
    """Differences of a fixed archive alone would keep a chain on a lattice."""
    return _JITTER * normal_steps(rng, box, mixture, home)


def normal_steps(rng: Rng, box: Box, mixture: Mixture, rows: Array) -> Array:
    steps = times(take(mixture.factor, rows), rng.normal((len(rows), len(box.lower))))
    return jnp.where(box.widths[None] > 0, steps, 0)


def times(matrices: Array, vectors: Array) -> Array:
    return total(matrices * vectors[:, None], axis=2)


def log_mixture(densities: Array, weights: Array) -> Array:
    """Return the density with which jumps propose each point, given each chain's weights for the distributions."""
    return jax.nn.logsumexp(densities + jnp.log(weights), axis=1)
