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
from jaxde.contract import PopSize, Solver, Spec, Task
from jaxde.operators import CovarianceAdaptation, Generation, Points
from jaxde.operators.covariance import CMAState

# One generation of equal values may be a plateau that the next one leaves.
_DEGENERATE_GENERATIONS = 10


class Memory(NamedTuple):
    distribution: CMAState
    degenerate_generations: Array  # in a row


def hansen_size(dim: int, budget: int) -> int:
    """4 + ⌊3·ln D⌋, as in Hansen's tutorial."""
    return 4 + int(3 * math.log(dim))


def _as_pop_size(given: PopSize) -> PopSize:
    return given if callable(given) else checks.whole_number("pop_size", given, 4)


class CMAES(Solver):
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

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        population = gen.population[jnp.zeros(self._adaptation.samples, jnp.int32)].first(1)
        is_warm = ~jnp.isnan(gen.population.fitness[0])
        sigma = self.sigma if self.warm_sigma is None else jnp.where(is_warm, self.warm_sigma, self.sigma)
        distribution = self._adaptation.start(gen, gen.x[0], sigma)  # type: ignore[arg-type]
        return population, Memory(distribution=distribution, degenerate_generations=jnp.int32(0))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        return self._adaptation.ask(gen, memory.distribution), ()

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        trials = trials.replace(fitness=jnp.where(trials.mask, trials.fitness, jnp.nan))  # padding may hold anything
        distribution = self._adaptation.tell(gen, memory.distribution, trials)
        gen.expose(sigma=distribution.sigma)
        streak = jnp.where(distribution.is_degenerate, memory.degenerate_generations + 1, 0)
        return trials, Memory(distribution=distribution, degenerate_generations=streak)

    def done(self, gen: Generation, memory: Memory) -> Array:
        return memory.degenerate_generations >= _DEGENERATE_GENERATIONS


def _mean(population: Points, memory: Memory) -> Array:
    return memory.distribution.mean[None]


def cma_es(
    *, pop_size: int | Callable[[int, int], int] = hansen_size, sigma: ArrayLike = 0.2, diagonal: bool = False
) -> CMAES:
    """CMA-ES with negative weights (Hansen 2016). It learns the shape of a rotated valley from the ranks of samples.

        x = m + σ·N(0, C)

    The mean m starts at the incumbent, and σ at `sigma` times the width of the box in each coordinate. A generation
    has `pop_size` samples, by default 4 + ⌊3·ln D⌋ rounded up to whole batches, and costs O(D³). A sample outside the
    box is clipped. The search ends once its samples no longer differ;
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
