"""Parameter control that learns from the successes of the whole population."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.arithmetic import count, sums
from jaxde._base.module import static, tree_where
from jaxde.operators.control import Control, Parameters
from jaxde.operators.generation import Generation
from jaxde.operators.points import take
from jaxde.operators.selection import Outcome

TERMINAL = -1.0
"""The mark of a CR memory whose successes all had CR = 0. A target that draws it uses CR = 0."""


def gain_weights(gain: Array) -> Array:
    """Return weights in proportion to the gains, scaled so that their sums neither overflow nor vanish."""
    # The bounds keep the reciprocal, by which XLA may multiply instead, a normal number.
    tiny = jnp.finfo(gain.dtype).tiny
    return gain / jnp.clip(gain.max(), tiny, 1 / tiny)


def weighted_mean(values: Array, weights: Array, otherwise: ArrayLike = 0.0) -> Array:
    """Return Σw·z / Σw, or `otherwise` if the denominator is 0."""
    weighted, total = sums(weights * values, weights)
    return jnp.where(total > 0, weighted / jnp.where(total > 0, total, 1), otherwise)


def lehmer_mean(values: Array, weights: Array, otherwise: ArrayLike = 0.0) -> Array:
    """Return Σw·z² / Σw·z, or `otherwise` if the denominator is 0."""
    return weighted_mean(values, weights * values, otherwise)


def sample_around(gen: Generation, mean_F: Array, mean_CR: Array, spread: float = 0.1) -> Parameters:
    """Draw F = Cauchy(mean_F, spread) in (0, 1] and CR = N(mean_CR, spread) in [0, 1] (Zhang and Sanderson 2009).

    A negative mean gives CR = 0.
    """
    CR = jnp.where(mean_CR < 0, 0, jnp.clip(gen.rng.normal(gen.rows, mean_CR, spread), 0, 1))
    return Parameters(gen.rng.positive_cauchy(gen.rows, mean_F, spread), CR)


class RunningMeans(Control):
    """JADE's control: `sample_around` two means, at first 0.5.

    After a generation with successes they move by the fraction `c` towards the arithmetic mean of the
    successful CR and the Lehmer mean of the successful F.
    """

    c: ArrayLike = 0.1

    def __post_init__(self) -> None:
        checks.probabilities(c=self.c)

    def init(self, gen: Generation) -> Parameters:
        return Parameters(jnp.asarray(0.5, gen.x.dtype), jnp.asarray(0.5, gen.x.dtype))

    def sample(self, gen: Generation, memory: Parameters) -> Parameters:
        return sample_around(gen, memory.F, memory.CR)

    def update(self, gen: Generation, memory: Parameters, used: Parameters, outcome: Outcome) -> Parameters:
        weights = outcome.improved.astype(gen.x.dtype)
        return Parameters(
            memory.F + self.c * (lehmer_mean(used.F, weights, memory.F) - memory.F),
            memory.CR + self.c * (weighted_mean(used.CR, weights, memory.CR) - memory.CR),
        )


class History(NamedTuple):
    """Memories of F and CR, and the slot that is written next."""

    F: Array
    CR: Array
    position: Array

    @classmethod
    def filled(cls, gen: Generation, slots: int, F: float, CR: float) -> History:
        return cls(jnp.full(slots, F, gen.x.dtype), jnp.full(slots, CR, gen.x.dtype), jnp.int32(0))

    def current(self) -> Parameters:
        """Return the values in the slot that is written next."""
        return Parameters(take(self.F, self.position), take(self.CR, self.position))

    def write(self, F: Array, CR: Array, if_any: Array) -> History:
        """Fill the next slot and move on, provided that any entry of `if_any` holds."""
        here = jnp.arange(len(self.F), dtype=jnp.int32) == self.position
        written = History(jnp.where(here, F, self.F), jnp.where(here, CR, self.CR), (self.position + 1) % len(self.F))
        return tree_where(count(if_any) > 0, written, self)


class SuccessHistory(Control):
    """SHADE's control: `sample_around` a random one of `slots` pairs of means, at first 0.5.

    After a generation with successes the next slot gets the Lehmer mean of their F and the arithmetic mean
    of their CR, weighted by gain. With `lehmer_CR` (L-SHADE) CR takes the Lehmer mean too, and a slot whose
    successes all had CR = 0 yields CR = 0 for good.
    """

    slots: int = static(default=100, converter=partial(checks.whole_number, "slots", most=10**7))
    lehmer_CR: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.flags(lehmer_CR=self.lehmer_CR)

    def init(self, gen: Generation) -> History:
        return History.filled(gen, self.slots, 0.5, 0.5)

    def sample(self, gen: Generation, memory: History) -> Parameters:
        [slot] = gen.draw([self.slots])
        return sample_around(gen, take(memory.F, slot), take(memory.CR, slot))

    def update(self, gen: Generation, memory: History, used: Parameters, outcome: Outcome) -> History:
        weights = gain_weights(outcome.gain)
        if self.lehmer_CR:
            CR = jnp.where(memory.current().CR < 0, TERMINAL, lehmer_mean(used.CR, weights, TERMINAL))
        else:
            CR = weighted_mean(used.CR, weights)
        return memory.write(lehmer_mean(used.F, weights), CR, weights > 0)


def averaged_means(memory: History, used: Parameters, weights: Array) -> tuple[Array, Array]:
    """Return jSO's next F and CR memories, which lie halfway from the old values to the weighted Lehmer means."""
    old = memory.current()
    return (old.F + lehmer_mean(used.F, weights)) / 2, (old.CR + lehmer_mean(used.CR, weights, TERMINAL)) / 2


def early_limits(parameters: Parameters, progress: Array) -> Parameters:
    """Keep CR ≥ 0.7 in the first quarter, CR ≥ 0.6 in the second, and F ≤ 0.7 until 0.6 (jSO, Brest et al. 2017)."""
    least_CR = jnp.where(progress < 0.25, 0.7, jnp.where(progress < 0.5, 0.6, 0.0))
    F = jnp.minimum(parameters.F, jnp.where(progress < 0.6, 0.7, 1.0))
    return Parameters(F, jnp.maximum(parameters.CR, least_CR))


class TwoRanges(Control):
    """AGDE's control: F = U(0.1, 1); CR = U(0.05, 0.15) with probability q, else U(0.9, 1).

    q is the running mean, over the generations, of the low range's share of the two success rates.
    """

    def init(self, gen: Generation) -> Array:
        return jnp.asarray(0.5, gen.x.dtype)

    def sample(self, gen: Generation, memory: Array) -> Parameters:
        low = gen.rng.bernoulli(gen.rows, memory)
        CR = gen.rng.uniform(gen.rows, 0.0, 0.1) + jnp.where(low, 0.05, 0.9)
        return Parameters(gen.rng.uniform(gen.rows, 0.1, 1.0), CR, low)

    def update(self, gen: Generation, memory: Array, used: Parameters, outcome: Outcome) -> Array:
        accepted = outcome.accepted.astype(gen.x.dtype)
        members = gen.population.mask
        low, high = (
            weighted_mean(accepted, (side & members).astype(gen.x.dtype)) for side in (used.notes, ~used.notes)
        )
        share = jnp.where(low + high > 0, low / (low + high), 0.5)
        return memory + (share - memory) / jnp.asarray(gen.nit + 1, gen.x.dtype)
