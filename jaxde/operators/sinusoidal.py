"""An F that oscillates over the generations, and a choice between strategies by their recent successes."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import static
from jaxde.operators.adaptation import History, SuccessHistory, gain_weights, lehmer_mean, sample_around
from jaxde.operators.control import Control, Parameters
from jaxde.operators.generation import Generation
from jaxde.operators.points import take
from jaxde.operators.selection import Outcome


def planned_generations(budget: ArrayLike, first_size: Array, final_size: ArrayLike) -> Array:
    """Return how many generations a budget pays for, if NP falls linearly with the evaluations."""
    fall = first_size - final_size
    return jnp.where(fall > 0, jnp.log(first_size / final_size) / fall, 1 / first_size) * budget


class SuccessWindow(NamedTuple):
    """Each strategy's successes and trials in the last generations, with a row for each, newest first."""

    successes: Array
    trials: Array

    @classmethod
    def empty(cls, gen: Generation, generations: int, strategies: int) -> SuccessWindow:
        return cls(*jnp.zeros((2, generations, strategies), gen.x.dtype))

    def add(self, successes: Array, trials: Array) -> SuccessWindow:
        pairs = zip((successes, trials), self, strict=True)
        return SuccessWindow(*(jnp.concatenate([new[None].astype(old.dtype), old[:-1]]) for new, old in pairs))

    def chances(self) -> Array:
        """Return probabilities in proportion to the success rates plus 0.01, once the window is full."""
        rates = self.successes.sum(axis=0) / jnp.maximum(1, self.trials.sum(axis=0)) + 0.01
        return jnp.where(self.trials[-1].any(), rates / rates.sum(), 1 / len(rates))


class _Memory(NamedTuple):
    history: History
    frequencies: Array  # a mean for each slot of the history
    window: SuccessWindow
    first_size: Array


class Sinusoidal(Control):
    """LSHADE-cnEpSin's control: L-SHADE's with `slots`, but for F in the first half of the budget.

        F = (1 + sin(2π·f·g + π)·(G − g)/G)/2    or    F = (1 + sin(2π·f_i·g)·g/G)/2

    g is the generation, and G their planned number. f is the fixed `frequency`, and the f_i adapt as F does. Each
    generation takes one of the two, by their successes in the last `learning_period` generations. With the paper's
    f = 0.5, the first is always 0.5.
    """

    slots: int = static(default=5)
    frequency: ArrayLike = 0.5
    learning_period: int = static(default=20)

    def __post_init__(self) -> None:
        checks.whole_number("slots", self.slots, 1, 10**7)
        checks.whole_number("learning_period", self.learning_period, 1, 10**5)
        checks.number("frequency", self.frequency, 0)

    @property
    def _later(self) -> SuccessHistory:
        return SuccessHistory(slots=self.slots, lehmer_CR=True)

    def init(self, gen: Generation) -> _Memory:
        window = SuccessWindow.empty(gen, self.learning_period, 2)
        first_size = jnp.asarray(gen.size).astype(gen.x.dtype)
        return _Memory(self._later.init(gen), jnp.full(self.slots, 0.5, gen.x.dtype), window, first_size)

    def sample(self, gen: Generation, memory: _Memory) -> Parameters:
        [slot] = gen.draw([self.slots])
        F, CR, _ = sample_around(gen, take(memory.history.F, slot), take(memory.history.CR, slot))
        frequencies = gen.rng.positive_cauchy(gen.rows, take(memory.frequencies, slot))
        g = jnp.asarray(gen.nit + 1).astype(F.dtype)
        budget = jnp.asarray(gen.budget).astype(F.dtype)
        t = jnp.minimum(1, g / planned_generations(budget, memory.first_size, gen.final_size or memory.first_size))
        is_fading = gen.rng.bernoulli((), memory.window.chances()[0])
        fading = -jnp.sin(2 * math.pi * (self.frequency * g % 1)) * (1 - t)
        growing = jnp.sin(2 * math.pi * (frequencies * g % 1)) * t
        F = jnp.where(gen.progress <= 0.5, (1 + jnp.where(is_fading, fading, growing)) / 2, F)
        return Parameters(F, CR, (frequencies, is_fading))

    def update(self, gen: Generation, memory: _Memory, used: Parameters, outcome: Outcome) -> _Memory:
        frequencies, is_fading = used.notes
        weights = gain_weights(outcome.gain)
        mean = lehmer_mean(frequencies, weights, take(memory.frequencies, memory.history.position))
        # The authors' program counts one success in two trials for the strategy that rests.
        was_used = jnp.stack([is_fading, ~is_fading])
        successes = jnp.where(was_used, outcome.improved.sum(dtype=jnp.int32), 1)
        return memory._replace(
            history=self._later.update(gen, memory.history, used, outcome),
            frequencies=memory.frequencies.at[memory.history.position].set(mean),
            window=memory.window.add(successes, jnp.where(was_used, gen.size, 2)),
        )
