"""The covariance matrix adaptation evolution strategy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import PopSize, Request, Solver, Spec, Task
from jaxde.contract.padding import Paddable, rows_for
from jaxde.operators import Box, Generation, Points
from jaxde.operators.folding import fold, mirror
from jaxde.solvers.cma.covariance import CMAState, CovarianceAdaptation

# One generation of equal values may be a plateau that the next one leaves.
_DEGENERATE_GENERATIONS = 10
# Of the box's width. Folded samples of a wider distribution are all but uniform, and their ranks teach it nothing.
_MAX_DEVIATION = 1 / 3
_MAX_OPEN_DEVIATION = 1e12  # of the start range, where a bound is infinite; it keeps float32 from overflowing
_MAX_SIGMA = 1000
_WIDE = 0.01  # of the start range


class Memory(NamedTuple):
    distribution: CMAState  # of the samples before they are folded into the box
    degenerate_generations: Array  # in a row


def hansen_size(dim: int, budget: int) -> int:
    """4 + ⌊3·ln D⌋, as in Hansen's tutorial."""
    return 4 + int(3 * math.log(dim))


def _as_pop_size(given: PopSize) -> PopSize:
    return given if callable(given) else checks.whole_number("pop_size", given, 4)


class CMAES(Solver, Paddable):
    """See `cma_es`."""

    pop_size: PopSize = static(default=hansen_size, converter=_as_pop_size)
    sigma: ArrayLike = 0.2
    warm_sigma: ArrayLike | None = None  # replaces `sigma` in a phase that starts from the incumbent
    diagonal: bool | None = static(default=None)  # True or None, which an earlier checkpoint stands for

    def __post_init__(self) -> None:
        checks.number("sigma", self.sigma, 1e-30)

    @property
    def _adaptation(self) -> CovarianceAdaptation:
        return CovarianceAdaptation(samples=self.pop_size, diagonal=self.diagonal)  # type: ignore[arg-type]

    def bind(self, task: Task) -> CMAES:
        if not callable(self.pop_size):
            return self
        return self.replace(pop_size=task.in_whole_batches(max(4, self.pop_size(task.dim, task.budget))))

    def spec(self, dim: int) -> Spec:
        samples = self._adaptation.samples
        return Spec(pop_size=samples, first_count=1, min_evaluations=samples, estimates=_mean)

    def padded(self, dim: int) -> CMAES:
        return self.replace(pop_size=rows_for(self._adaptation.samples, dim))

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        population = gen.population[jnp.zeros(self._adaptation.samples, jnp.int32)].first(1)
        is_warm = ~jnp.isnan(gen.population.fitness[0])
        sigma = self.sigma if self.warm_sigma is None else jnp.where(is_warm, self.warm_sigma, self.sigma)
        distribution = self._adaptation.start(gen, gen.x[0], sigma)  # type: ignore[arg-type]
        return population, Memory(distribution=distribution, degenerate_generations=jnp.int32(0))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        samples = self._adaptation.ask(gen, memory.distribution)
        # Clipping finds a corner at once, but a narrow distribution that learns from it can collapse onto a face.
        clipped = jnp.clip(samples, gen.box.lower[None], gen.box.upper[None])
        return jnp.where(_is_wide(memory.distribution)[None], clipped, fold(samples, gen.box)), samples

    def request(self, gen: Generation, memory: Memory) -> Request:
        return Request(count=gen.true_size)

    def tell(self, gen: Generation, memory: Memory, trials: Points, samples: Array) -> tuple[Points, Memory]:
        trials = trials.replace(fitness=jnp.where(trials.mask, trials.fitness, jnp.nan))  # padding may hold anything
        lessons = trials.replace(x=self._to_learn_from(gen, memory.distribution, samples, trials.x))
        distribution = self._adaptation.tell(gen, memory.distribution, lessons)
        distribution = _rebalanced(distribution)
        distribution = _no_wider_than_box(distribution, gen.box)
        distribution = _mirrored_into_box(distribution, gen.box)
        gen.expose(sigma=distribution.sigma)
        streak = jnp.where(distribution.is_degenerate, memory.degenerate_generations + 1, 0)
        return trials, Memory(distribution=distribution, degenerate_generations=streak)

    def _to_learn_from(self, gen: Generation, distribution: CMAState, samples: Array, evaluated: Array) -> Array:
        """Return the samples as they were drawn, or as they were evaluated where that cannot harm the distribution.

        The evaluated points draw a wide distribution into the box sooner. But they would collapse a narrow one onto a
        face, and one that is less likely than its sample would spoil the shape of a valley.
        """
        _, z = self._adaptation.steps_to(gen, distribution, jnp.concatenate([samples, evaluated]))
        as_drawn, as_evaluated = jnp.sum(z**2, axis=1).reshape(2, -1)
        return jnp.where((as_evaluated < as_drawn)[:, None] & _is_wide(distribution)[None], evaluated, samples)

    def done(self, gen: Generation, memory: Memory) -> Array:
        return memory.degenerate_generations >= _DEGENERATE_GENERATIONS


def _mean(population: Points, memory: Memory) -> Array:
    return memory.distribution.mean[None]


def _is_wide(distribution: CMAState) -> Array:
    """Say for each coordinate whether the samples are widely spread in it, given the coordinates before it."""
    cholesky = distribution.cholesky
    return distribution.sigma * (cholesky if cholesky.ndim == 1 else jnp.diag(cholesky)) > _WIDE


def _rebalanced(distribution: CMAState) -> CMAState:
    """In a curved valley σ keeps rising while C falls. Move its size into C, which leaves the distribution as it is."""
    factor = jnp.where(distribution.sigma > _MAX_SIGMA, distribution.sigma, 1)
    return distribution._replace(
        sigma=distribution.sigma / factor, cholesky=distribution.cholesky * factor, p_c=distribution.p_c * factor
    )


def _mirrored_into_box(distribution: CMAState, box: Box) -> CMAState:
    """Return the mirror image whose mean lies in the box. `fold` maps its samples to the same points."""
    mean, is_reversed = mirror(distribution.mean, box)
    signs = jnp.where(is_reversed, -1, 1).astype(mean.dtype)
    cholesky = distribution.cholesky
    return distribution._replace(
        mean=mean,
        cholesky=cholesky if cholesky.ndim == 1 else cholesky * jnp.outer(signs, signs),
        p_c=signs * distribution.p_c,
        p_sigma=signs * distribution.p_sigma,
    )


def _no_wider_than_box(distribution: CMAState, box: Box) -> CMAState:
    """Narrow the distribution in each coordinate whose standard deviation is too large for its bounds."""
    cholesky = distribution.cholesky
    lengths = cholesky if cholesky.ndim == 1 else jnp.linalg.norm(cholesky, axis=1)
    deviations = distribution.sigma * lengths * box.widths
    most = jnp.minimum(_MAX_DEVIATION * (box.upper - box.lower), _MAX_OPEN_DEVIATION * box.widths)
    factors = jnp.where(deviations > most, most / deviations, 1)
    return distribution._replace(cholesky=cholesky * (factors if cholesky.ndim == 1 else factors[:, None]))


def cma_es(
    *, pop_size: int | Callable[[int, int], int] = hansen_size, sigma: ArrayLike = 0.2, diagonal: bool = False
) -> CMAES:
    """CMA-ES with negative weights (Hansen 2016). It learns the shape of a rotated valley from the ranks of samples.

        x = m + σ·N(0, C)

    The mean m starts at the incumbent, and σ at `sigma` times the width of the box in each coordinate. A generation
    has `pop_size` samples, by default 4 + ⌊3·ln D⌋ rounded up to whole batches, and costs O(D³). Samples outside
    the box are clipped while they spread over more than a hundredth of it. After that `operators.fold` mirrors them,
    so that a minimum on a face is found like any other. Their standard deviation stays below a third of the box's
    width. The search ends once its samples no longer differ;
    `chain(phase(cma_es(), fresh=True), repeat=True)` starts it again.

    With `diagonal`, it learns only a scale for each coordinate (Ros and Hansen 2008), in time and memory linear in D.

    Examples:
        >>> def valley(x):
        ...     return 1000 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2
        >>> result = jaxde.minimize(valley, [-5, -5], 5, algorithm=jaxde.cma_es(), key=jax.random.key(0))
        >>> print(result.x.round(3))
        [1. 1.]
    """
    checks.flags(diagonal=diagonal)
    return CMAES(pop_size=pop_size, sigma=sigma, diagonal=bool(diagonal) or None)
