"""Self-adaptive DE."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.arithmetic import count, sums
from jaxde._base.module import static
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.typed_options import SadeOptions
from jaxde.contract import Algorithm
from jaxde.operators import Generation, Points
from jaxde.operators.points import argsort, take

_STRATEGIES = 4
_BINS = 128
_MIN_WEIGHT = 0.01


class Memory(NamedTuple):
    weights: Array
    mean_CR: Array
    successes: Array  # per generation of the learning period, and strategy
    uses: Array
    # The successful CR of each strategy are a queue of generations, of which the oldest leaves at every
    # update. It is kept as a histogram; `leaving` says which bins to empty again at which update.
    histogram: Array
    leaving: Array
    queued: Array
    first_best: Array


def histogram_median(histogram: Array, dtype: DTypeLike) -> Array:
    """The median of each row's values in [0, 1], each taken at the centre of its bin."""
    below = jnp.cumsum(histogram, axis=-1)
    total = below[..., -1:]
    middle_bins = count(2 * below < total, axis=-1) + count(2 * below <= total, axis=-1)
    return (middle_bins + 1).astype(dtype) / (2 * histogram.shape[-1])


def universal_sample(rng: ops.Rng, rows: int, weights: Array) -> Array:
    """Stochastic universal sampling of `rows` indices, in a random order."""
    pointers = (argsort(rng.bits(rows)).astype(weights.dtype) + rng.uniform()) / rows
    return jnp.sum(pointers[:, None] * weights.sum() > jnp.cumsum(weights)[None, :-1], axis=1, dtype=jnp.int32)


class SaDE(Algorithm):
    """See `sade`."""

    learning_period: int = static(default=50, converter=partial(checks.whole_number, "learning_period", most=10_000))
    frozen_best: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.flags(frozen_best=self.frozen_best)
        super().__post_init__()

    @property
    def least_size(self) -> int:
        return 5

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        tally = jnp.zeros((self.learning_period, _STRATEGIES), jnp.int32)
        return gen.population, Memory(
            weights=jnp.ones(_STRATEGIES, gen.x.dtype),
            mean_CR=jnp.full(_STRATEGIES, 0.5, gen.x.dtype),
            successes=tally,
            uses=tally,
            histogram=jnp.zeros((_STRATEGIES, _BINS), jnp.int32),
            leaving=jnp.full((_STRATEGIES, self.learning_period, gen.rows), _BINS, jnp.uint8),
            queued=tally[0],
            first_best=gen[gen.best],
        )

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        strategy = lax.optimization_barrier(universal_sample(gen.rng, gen.rows, memory.weights))
        F = gen.rng.normal((gen.rows, 1), 0.5, 0.3)
        CR = gen.rng.truncated_normal(gen.rows, take(memory.mean_CR, strategy), 0.1, 0.0, 1.0)
        F, CR = lax.optimization_barrier((F, CR))
        gen.expose(F=F, CR=CR)
        a1, a2, a3, a4, a5 = (gen[r] for r in gen.donors(5, avoid=[]))
        best = memory.first_best if self.frozen_best else gen[gen.best]
        mutants = [
            ops.add_differences(a3, F, a1, a2),
            ops.add_differences(ops.toward(gen.x, best[None], F), F, a1, a2, a3, a4),
            ops.add_differences(a5, F, a1, a2, a3, a4),
            ops.add_differences(ops.toward(gen.x, a5, gen.rng.uniform()), F, a1, a2),
        ]
        chosen = lax.select_n(jnp.broadcast_to(strategy[:, None], gen.x.shape), *mutants)
        trials = ops.binomial(gen.rng, gen.x, chosen, jnp.where(strategy == 3, 1, CR))
        return self.repaired(gen, trials), (strategy, CR)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        population, outcome = ops.select(gen.population, trials)
        (strategy, CR), period, generation = notes, self.learning_period, gen.nit + 1
        each = jnp.arange(_STRATEGIES, dtype=jnp.int32)
        used = strategy[None] == each[:, None]
        won = used & outcome.accepted[None]

        successes = memory.successes.at[gen.nit % period].set(count(won, axis=1))
        uses = memory.uses.at[gen.nit % period].set(count(used, axis=1))
        wins, tries = sums(successes, uses)
        rates = wins.astype(CR.dtype) / jnp.maximum(tries, 1).astype(CR.dtype)
        weights = jnp.where(generation >= period, rates + _MIN_WEIGHT, memory.weights)

        # What the original does at the start of the next generation: take medians, then drop the oldest.
        bins = jnp.where(won, jnp.minimum(CR * _BINS, _BINS - 1).astype(jnp.uint8), _BINS)
        histogram = memory.histogram.at[each[:, None], bins].add(1, mode="drop")
        leaving = memory.leaving.at[each, (jnp.maximum(generation + 1, period) + memory.queued) % period].set(bins)
        queued = memory.queued + jnp.minimum(count(won, axis=1), 1)
        learning = jnp.asarray(generation + 1 >= period)
        medians = jnp.where(queued > 0, histogram_median(histogram, CR.dtype), gen.rng.uniform(_STRATEGIES))
        oldest = jnp.where(learning & (queued > 0)[:, None], leaving[:, (generation + 1) % period], _BINS)
        return population, Memory(
            weights=weights,
            mean_CR=jnp.where(learning, medians, memory.mean_CR),
            successes=successes,
            uses=uses,
            histogram=histogram.at[each[:, None], oldest].add(-1, mode="drop"),
            leaving=leaving,
            queued=jnp.maximum(queued - learning.astype(jnp.int32), 0),
            first_best=memory.first_best,
        )


@shows_options()
def sade(**options: Unpack[SadeOptions]) -> SaDE:
    """SaDE (Qin, Huang and Suganthan 2009): four strategies, used in proportion to their recent success.

    They are rand/1/bin, current-to-best/2/bin, rand/2/bin and current-to-rand/1. F = N(0.5, 0.3), untruncated;
    CR = N(m, 0.1) within [0, 1], with m the median of the strategy's successful CR over the `learning_period`
    (50). Defaults: NP = 50, redraw repair, ties replace; donors are distinct but may be the target.

    `frozen_best=True` keeps x_best at the first population's best, a defect of the program behind Wang et
    al. 2016. Departures: donors are drawn per target and not from one permutation, and the median is read
    from a histogram, to within 0.004.

    Examples:
        >>> algorithm = jaxde.sade(learning_period=20)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(SaDE, pop_size=50, repair="redraw")(**options)
