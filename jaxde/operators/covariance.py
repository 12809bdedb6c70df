"""Sampling from a normal distribution that learns the shape of a valley."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.arithmetic import matmul
from jaxde._base.module import Module, choose, static
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points


class Cloud(NamedTuple):
    """The points mean + size·root·z for standard normal z, with lengths in widths of the start range."""

    mean: Array
    size: Array
    root: Array  # the lower Cholesky factor of the covariance
    path: Array
    size_path: Array
    level: Array  # a running mean of the generations' median values
    pace: Array  # a running mean of how much that falls in a generation
    age: Array
    is_spent: Array


class CovarianceAdaptation(Module):
    """CMA-ES with negative weights and `samples` points a generation, as in Hansen's tutorial of 2016.

    A Cholesky factor stands in for the eigenvectors (Krause, Arbonès and Igel 2016). A sample outside the box is
    clipped, and learnt from where it was evaluated.
    """

    samples: int = static(converter=lambda given: checks.whole_number("samples", given, 4))

    def start(self, gen: Generation, mean: Array, size: Array | float) -> Cloud:
        zeros, nought = jnp.zeros_like(mean), jnp.zeros((), mean.dtype)
        root = jnp.eye(gen.dim, dtype=mean.dtype)
        return Cloud(mean, nought + size, root, zeros, zeros, nought, nought, jnp.int32(0), jnp.asarray(False))

    def ask(self, gen: Generation, cloud: Cloud) -> Array:
        steps = cloud.size * matmul(gen.rng.normal((self.samples, gen.dim)), cloud.root.T)
        return cloud.mean[None] + steps * gen.box.widths[None]

    def tell(self, gen: Generation, cloud: Cloud, trials: Points) -> Cloud:
        ranked, widths, dim = trials.sorted(), gen.box.widths, gen.dim
        rates = _Rates.of(self.samples, dim)
        weights, positive = (jnp.asarray(each, widths.dtype) for each in (rates.weights, np.maximum(rates.weights, 0)))
        steps = jnp.where(widths[None] > 0, (ranked.x - cloud.mean[None]) / (cloud.size * widths[None]), 0)
        whitened = lax.linalg.triangular_solve(cloud.root, steps, lower=True, transpose_a=True)
        lengths = jnp.linalg.norm(whitened, axis=1)
        # Clipping can move a sample in a direction that the distribution all but excludes.
        shrink = jnp.minimum(1, (math.sqrt(dim) + 3) / lengths)
        step, white_step = matmul(positive * shrink, steps), matmul(positive * shrink, whitened)

        size_path = (1 - rates.size) * cloud.size_path + math.sqrt(
            rates.size * (2 - rates.size) * rates.mass
        ) * white_step
        moving = jnp.maximum((widths > 0).sum(dtype=widths.dtype), 1)
        stride = jnp.linalg.norm(size_path) / (jnp.sqrt(moving) * (1 - 0.25 / moving))
        is_steady = stride < 1.4 + 2 / (dim + 1)
        path = (1 - rates.path) * cloud.path
        path += jnp.where(is_steady, math.sqrt(rates.path * (2 - rates.path) * rates.mass) * step, 0)
        weights = weights * jnp.where(weights > 0, shrink**2, dim / jnp.maximum(lengths**2, 1e-6))
        covariance = (1 - rates.one - rates.many * float(rates.weights.sum())) * matmul(cloud.root, cloud.root.T)
        covariance += rates.one * jnp.outer(path, path) + rates.many * matmul(steps.T * weights[None], steps)
        root = lax.linalg.cholesky(covariance, symmetrize_input=False)

        median = ranked.fitness[self.samples // 2]
        level = jnp.where(cloud.age == 0, median, 0.9 * cloud.level + 0.1 * median)
        learnt = cloud._replace(
            mean=cloud.mean + cloud.size * widths * step,
            size=jnp.minimum(cloud.size * jnp.exp(jnp.minimum(1, rates.size / rates.damping * (stride - 1))), 1e6),
            root=root,
            path=path,
            size_path=size_path,
            level=jnp.where(jnp.isfinite(level), level, cloud.level),
            pace=jnp.where(jnp.isfinite(level) & (cloud.age > 0), 0.95 * cloud.pace + 0.05 * (cloud.level - level), 0),
            age=cloud.age + 1,
        )
        is_sound = jnp.isfinite(root).all() & jnp.isfinite(learnt.mean).all()
        is_flat = ~ranked[0].beats(ranked[3 * self.samples // 4])
        is_tiny = (cloud.size * jnp.abs(cloud.root)).max() < 100 * float(jnp.finfo(widths.dtype).eps)
        return choose(is_sound, learnt, cloud)._replace(is_spent=~is_sound | is_flat | is_tiny)


class _Rates(NamedTuple):
    """The tutorial's w, μ_eff, c_σ, d_σ, c_c, c_1 and c_μ."""

    weights: np.ndarray
    mass: float
    size: float
    damping: float
    path: float
    one: float
    many: float

    @classmethod
    def of(cls, samples: int, dim: int) -> _Rates:
        raw = math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
        good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
        mass, bad_mass = (float(part.sum() ** 2 / (part**2).sum()) for part in (good, bad))
        one = 2 / ((dim + 1.3) ** 2 + mass)
        many = min(0.9 - one, 2 * (mass - 1.75 + 1 / mass) / ((dim + 2) ** 2 + mass))
        against = min(1 + one / many, 1 + 2 * bad_mass / (mass + 2), (1 - one - many) / (dim * many))
        size = (mass + 2) / (dim + mass + 5)
        damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (dim + 1)) - 1) + size
        path = (4 + mass / dim) / (dim + 4 + 2 * mass / dim)
        return cls(good / good.sum() - against * bad / bad.sum(), mass, size, damping, path, one, many)
