"""Composite DE."""

from __future__ import annotations

from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.typed_options import CodeOptions
from jaxde.contract import Algorithm
from jaxde.operators import Generation, Points
from jaxde.operators.points import take

_POOL = ((1.0, 0.1), (1.0, 0.9), (0.8, 0.2))


class CoDE(Algorithm):
    """See `code`."""

    restrain_all: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.flags(restrain_all=self.restrain_all)
        super().__post_init__()

    @property
    def least_size(self) -> int:
        return 6

    def ask(self, gen: Generation, memory: PyTree) -> tuple[Array, PyTree]:
        def pair() -> Array:
            drawn = take(jnp.asarray(_POOL, gen.x.dtype), gen.rng.integers(gen.rows, len(_POOL)))
            return lax.optimization_barrier(drawn.T[..., None])

        F, CR = pair()
        gen.expose(F=F, CR=CR)  # the other two strategies draw from the same pool
        rand_1 = ops.binomial(gen.rng, gen.x, ops.Rand()(gen, F), CR)

        F, _ = pair()
        current_to_rand = ops.CurrentToRand()(gen.replace(restrained=gen.restrained and self.restrain_all), F)

        F, CR = pair()
        a, b, c, d, e = (gen[r] for r in gen.donors(5))
        rand_2 = ops.binomial(gen.rng, gen.x, a + gen.rng.uniform((gen.rows, 1)) * (b - c) + F * (d - e), CR)

        # A target's three trials are neighbours, so the end of the budget cuts off whole targets.
        trials = [self.repaired(gen, trial) for trial in (rand_1, current_to_rand, rand_2)]
        return jnp.stack(trials, axis=1).reshape(-1, gen.dim), ()

    def count(self, gen: Generation, memory: PyTree) -> int:
        return 3 * gen.rows

    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        triples = jax.tree.map(lambda field: field.reshape(gen.rows, 3, *field.shape[1:]), trials)
        population, outcome = ops.select(gen.population, trials[3 * gen.index + triples.argbest(axis=1)])
        gen.expose(success_rate=outcome.improved)
        return population, memory


@shows_options()
def code(**options: Unpack[CodeOptions]) -> CoDE:
    """CoDE (Wang, Cai and Zhang 2011): the best of three trials per target, so 3·NP evaluations a generation.

        x_r1 + F(x_r2 − x_r3), bin
        x_i + K(x_r1 − x_i) + F(x_r2 − x_r3), no crossover
        x_r1 + K(x_r2 − x_r3) + F(x_r4 − x_r5), bin

    K = U(0, 1), and each trial draws (F, CR) from (1, 0.1), (1, 0.9), (0.8, 0.2). Defaults are the authors'
    program: NP = 30, reflect repair, ties replace, and free donors in the second strategy only. Wang et al.
    2016 call that "U-CoDE"; their "CoDE" is `restrain_all=True`. `restrained=False` frees all three.

    Examples:
        >>> algorithm = jaxde.code(restrain_all=True)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(CoDE, pop_size=30)(**options)
