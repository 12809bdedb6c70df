"""DE with an ensemble of parameters and strategies."""

from __future__ import annotations

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxde import operators as ops
from jaxde._base.arithmetic import count
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.typed_options import AlgorithmOptions
from jaxde.contract import Algorithm
from jaxde.operators import Generation, Points

_CONFIGURATIONS = 3 * 9 * 6
_WINDOW = 11


class Memory(NamedTuple):
    listed: Array  # how often each configuration stands in the success list
    failure_rates: Array  # of the last generations


def configuration(number: Array, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """The strategy 0..2, the CR in 0.1..0.9 and the F in 0.4..0.9 that a number below 162 stands for."""
    return number // 54, (number // 6 % 9 + 1).astype(dtype) / 10, (number % 6 + 4).astype(dtype) / 10


class EPSDE(Algorithm):
    """See `epsde`."""

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        return gen.population, Memory(jnp.zeros(_CONFIGURATIONS, jnp.int32), jnp.zeros(_WINDOW, gen.x.dtype))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        rng = gen.rng
        failure_rate = memory.failure_rates.sum() / jnp.clip(gen.nit, 1, _WINDOW).astype(gen.x.dtype)
        reused = rng.bernoulli(gen.rows, failure_rate) & (count(memory.listed > 0) > 0)
        number = jnp.where(reused, rng.categorical(gen.rows, memory.listed), rng.integers(gen.rows, _CONFIGURATIONS))
        strategy, CR, F = lax.optimization_barrier(configuration(number[:, None], gen.x.dtype))
        gen.expose(F=F, CR=CR)
        F = rng.normal(gen.x.shape, F, 0.001)
        r1, r2, r3, r4 = (gen[r] for r in gen.donors(4, avoid=[]))
        mutants = [
            ops.add_differences(gen[gen.best][None], F, r1, r2, r3, r4),
            ops.add_differences(r1, F, r2, r3),
            ops.add_differences(ops.toward(gen.x, r1, rng.uniform(gen.x.shape)), F, r2, r3),
        ]
        chosen = lax.select_n(jnp.broadcast_to(strategy, gen.x.shape), *mutants)
        mask = ops.binomial_mask(rng, gen.x.shape, jnp.where(strategy == 2, 1, CR), always_force=False)
        return self.repaired(gen, jnp.where(mask, chosen, gen.x)), (number, reused)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        population, outcome = ops.select(gen.population, trials, accept_ties=False)
        number, reused = notes
        listed = memory.listed.at[number].add(outcome.improved.astype(jnp.int32))
        deleted = gen.rng.categorical(gen.rows, listed)
        listed = jnp.maximum(listed.at[deleted].add(-(outcome.improved & reused).astype(jnp.int32)), 0)
        failure_rate = 1 - count(outcome.improved).astype(gen.x.dtype) / gen.rows
        return population, Memory(listed, memory.failure_rates.at[gen.nit % _WINDOW].set(failure_rate))


@shows_options()
def epsde(**options: Unpack[AlgorithmOptions]) -> EPSDE:
    """EPSDE (Mallipeddi et al. 2011), as its authors programmed it.

    Every generation each member draws a strategy (best/2/bin, rand/1/bin, current-to-rand/1), a CR in
    0.1..0.9 and an F in 0.4..0.9: from the list of past successes with the recent failure rate as the
    probability, and otherwise uniformly. A success joins the list, and deletes a random entry if it came
    from there. Defaults: NP = 50; only a better trial replaces; donors are distinct but may be the target.

    Departures: the list is kept as counts, and repair is redraw. The program in effect repairs nothing, so
    published tables need `repair="none"`.

    Examples:
        >>> algorithm = jaxde.epsde(repair="reflect")
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(EPSDE, pop_size=50, repair="redraw")(**options)
