"""The arithmetic of CMA-ES: a normal distribution that learns the shape of a valley."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.aliases import earlier_names
from jaxde._base.module import Module, static, tree_where
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points
from jaxde.solvers import matrices
from jaxde.solvers.matrices import matmul


@earlier_names(
    size="sigma",
    root="cholesky",
    path="p_c",
    size_path="p_sigma",
    level="median",
    pace="rate_of_improvement",
    age="generations",
    is_spent="is_degenerate",
)
class CMAState(NamedTuple):
    """The distribution mean + sigma·cholesky·z for standard normal z, with lengths in widths of the start range."""

    mean: Array
    sigma: Array
    cholesky: Array  # the lower Cholesky factor of the covariance, or its diagonal if that is all of it
    p_c: Array  # the evolution path of the covariance
    p_sigma: Array  # and that of the step size
    median: Array  # a running mean of the generations' median values
    rate_of_improvement: Array  # a running mean of how much that falls in a generation
    generations: Array
    is_degenerate: Array  # whether the last samples did not differ, or the update failed


class CovarianceAdaptation(Module):
    """CMA-ES with negative weights and `samples` points a generation, as in Hansen's tutorial of 2016.

        m ← m + σ·Σ w_i·y_i,    C ← (1 − c_1 − c_μ·Σ w_i)·C + c_1·p_c·p_cᵀ + c_μ·Σ w_i·y_i·y_iᵀ

    The y_i are the samples' steps from the mean in units of σ, best first. A Cholesky factor stands in for the
    eigenvectors (Krause, Arbonès and Igel 2016). `jaxde.cma_es` is this as a solver.

    It knows no bounds. In a box, evaluate `fold(samples, gen.box)`, and give `tell` the samples as they were drawn:
    `trials.replace(x=samples)`. Learning from clipped samples can collapse the distribution onto a face.

    With `diagonal`, C has only variances, which learn about D/3 times as fast (Ros and Hansen 2008).
    """

    samples: int = static(converter=lambda given: checks.whole_number("samples", given, 4))
    diagonal: bool | None = static(default=None)

    def start(self, gen: Generation, mean: Array, size: Array | float) -> CMAState:
        """Return a round distribution whose step size σ is `size`."""
        zero = jnp.zeros((), mean.dtype)
        return CMAState(
            mean=mean,
            sigma=zero + size,
            cholesky=jnp.ones_like(mean) if self.diagonal else jnp.eye(gen.dim, dtype=mean.dtype),
            p_c=jnp.zeros_like(mean),
            p_sigma=jnp.zeros_like(mean),
            median=zero,
            rate_of_improvement=zero,
            generations=jnp.int32(0),
            is_degenerate=jnp.asarray(False),
        )

    def ask(self, gen: Generation, state: CMAState) -> Array:
        """Draw the samples."""
        z = gen.rng.normal((self.samples, gen.dim))
        steps = state.sigma * (z * state.cholesky[None] if self.diagonal else matmul(z, state.cholesky.T))
        return state.mean[None] + steps * gen.box.widths[None]

    def steps_to(self, gen: Generation, state: CMAState, x: Array) -> tuple[Array, Array]:
        """Return the steps y from the mean to some points in units of σ, and the normal draws z that give them."""
        widths = gen.box.widths
        y = jnp.where(widths[None] > 0, (x - state.mean[None]) / (state.sigma * widths[None]), 0)
        if self.diagonal:
            return y, y / state.cholesky[None]
        return y, matrices.solve_triangular(state.cholesky, y.T, lower=True).T

    def _factors(self, gen: Generation) -> _Factors:
        """Where some rows are padding, look the factors up by the true number of samples."""
        if gen.true_size is None:
            return _factors(self.samples, self.samples, gen.dim, bool(self.diagonal))
        each = [_factors(max(4, size), self.samples, gen.dim, bool(self.diagonal)) for size in range(self.samples + 1)]
        return jax.tree.map(lambda *rows: jnp.asarray(np.stack(rows), gen.x.dtype)[gen.true_size], *each)

    def tell(self, gen: Generation, state: CMAState, trials: Points) -> CMAState:
        """Move the distribution towards the better samples."""
        ranked = trials.sorted()
        widths = gen.box.widths
        samples = self.samples if gen.true_size is None else gen.true_size
        rates = self._factors(gen)
        weights = jnp.asarray(rates.weights, widths.dtype)

        y, z = self.steps_to(gen, state, ranked.x)
        lengths = jnp.sqrt(matmul(z**2, jnp.ones(gen.dim, z.dtype)))
        # A trial that was repaired or put in by hand may lie in a direction that the distribution all but excludes.
        shrinkage = jnp.minimum(1, (math.sqrt(gen.dim) + 3) / lengths)
        recombination = jnp.maximum(weights, 0) * shrinkage
        y_w = matmul(recombination, y)

        p_sigma = _cumulate(state.p_sigma, matmul(recombination, z), *rates.for_p_sigma)
        free = jnp.maximum((widths > 0).sum(dtype=widths.dtype), 1)
        relative_length = jnp.linalg.norm(p_sigma) / (jnp.sqrt(free) * (1 - 0.25 / free))
        sigma = state.sigma * jnp.exp(jnp.minimum(1, rates.for_sigma * (relative_length - 1)))

        h_sigma = relative_length < 1.4 + 2 / (gen.dim + 1)
        p_c = _cumulate(state.p_c, jnp.where(h_sigma, y_w, 0), *rates.for_p_c)
        weights = weights * jnp.where(weights > 0, shrinkage**2, gen.dim / jnp.maximum(lengths**2, 1e-6))
        floor = _least_variances(gen, sigma, rates.least_deviation)
        if self.diagonal:
            variances = rates.decay * state.cholesky**2 + rates.c_1 * p_c**2 + rates.c_mu * matmul(weights, y**2)
            cholesky = jnp.sqrt(jnp.maximum(variances, floor))
        else:
            covariance = rates.decay * matmul(state.cholesky, state.cholesky.T)
            covariance += rates.c_1 * jnp.outer(p_c, p_c) + rates.c_mu * matmul(y.T * weights[None], y)
            if not gen.continuous.all():
                covariance += jnp.diag(jnp.maximum(floor - jnp.diag(covariance), 0))
            cholesky = matrices.cholesky(covariance)

        updated = _track_median(state, ranked.fitness[samples // 2])._replace(
            mean=state.mean + state.sigma * widths * y_w,
            sigma=jnp.minimum(sigma, 1e6),
            cholesky=cholesky,
            p_c=p_c,
            p_sigma=p_sigma,
            generations=state.generations + 1,
        )
        is_finite = jnp.isfinite(updated.cholesky).all() & jnp.isfinite(updated.mean).all()
        is_flat = ~ranked[0].beats(ranked[3 * samples // 4])
        is_tiny = (state.sigma * jnp.abs(state.cholesky)).max() < 100 * float(jnp.finfo(widths.dtype).eps)
        return tree_where(is_finite, updated, state)._replace(is_degenerate=~is_finite | is_flat | is_tiny)


def _cumulate(path: Array, step: Array, kept: float, added: float) -> Array:
    """Return p ← (1 − c)·p + √(c·(2 − c)·μ_eff)·step, which stays standard normal under random selection."""
    return kept * path + added * step


def _least_variances(gen: Generation, sigma: Array, deviation: float) -> Array | float:
    """Keep this standard deviation in each integer coordinate, or its samples would all round alike."""
    if gen.continuous.all():
        return float(jnp.finfo(sigma.dtype).tiny)
    widths = gen.box.widths
    return jnp.where(~gen.continuous & (widths > 1), (deviation / (sigma * widths)) ** 2, jnp.finfo(sigma.dtype).tiny)


def _track_median(state: CMAState, median: Array) -> CMAState:
    mean = jnp.where(state.generations == 0, median, 0.9 * state.median + 0.1 * median)
    rate = 0.95 * state.rate_of_improvement + 0.05 * (state.median - mean)
    return state._replace(
        median=jnp.where(jnp.isfinite(mean), mean, state.median),
        rate_of_improvement=jnp.where(jnp.isfinite(mean) & (state.generations > 0), rate, 0),
    )


class LearningRates(NamedTuple):
    """The recombination weights and the constants of the tutorial's Table 1."""

    weights: np.ndarray
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float


def learning_rates(samples: int, dim: int, diagonal: bool = False) -> LearningRates:
    """Return the tutorial's defaults for this number of samples."""
    raw = math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
    positive = np.maximum(raw, 0)
    negative = np.minimum(raw, 0)
    mu_eff = float(positive.sum() ** 2 / (positive**2).sum())
    mu_eff_negative = float(negative.sum() ** 2 / (negative**2).sum())
    haste = max(1, (dim + 2) / 3) if diagonal else 1
    c_1 = haste * 2 / ((dim + 1.3) ** 2 + mu_eff)
    c_mu = min(0.9 - c_1, haste * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff))
    alpha = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (dim * c_mu))
    c_sigma = (mu_eff + 2) / (dim + mu_eff + 5)
    return LearningRates(
        weights=positive / positive.sum() - alpha * negative / negative.sum(),
        mu_eff=mu_eff,
        c_sigma=c_sigma,
        d_sigma=1 + 2 * max(0, math.sqrt((mu_eff - 1) / (dim + 1)) - 1) + c_sigma,
        c_c=(4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim),
        c_1=c_1,
        c_mu=c_mu,
    )


class _Factors(NamedTuple):
    """The learning rates, in the products in which `tell` uses them."""

    weights: np.ndarray  # zero for padding
    for_p_sigma: tuple[float, float]
    for_p_c: tuple[float, float]
    for_sigma: float
    decay: float
    c_1: float
    c_mu: float
    least_deviation: float  # of an integer coordinate


def _factors(samples: int, rows: int, dim: int, diagonal: bool) -> _Factors:
    rates = learning_rates(samples, dim, diagonal)
    for_p_sigma, for_p_c = ((1 - c, math.sqrt(c * (2 - c) * rates.mu_eff)) for c in (rates.c_sigma, rates.c_c))
    return _Factors(
        weights=np.pad(rates.weights, (0, rows - samples)),
        for_p_sigma=for_p_sigma,
        for_p_c=for_p_c,
        for_sigma=rates.c_sigma / rates.d_sigma,
        decay=1 - rates.c_1 - rates.c_mu * float(rates.weights.sum()),
        c_1=rates.c_1,
        c_mu=rates.c_mu,
        least_deviation=min(0.2, rates.mu_eff / dim),
    )
