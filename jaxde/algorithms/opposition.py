"""Opposition-based DE."""

from __future__ import annotations

from typing import Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.options import configures, with_defaults
from jaxde.algorithms.recipe import Recipe
from jaxde.algorithms.typed_options import OppositionOptions
from jaxde.operators import Generation, Points


class Opposition(Recipe):
    """A `Recipe` that sometimes spends a generation on the opposites of its members: see `ode`."""

    jumping_rate: ArrayLike = 0.3

    def __post_init__(self) -> None:
        checks.probabilities(jumping_rate=self.jumping_rate)
        if self.final_size is not None:
            raise ValueError(f"final_size={self.final_size}: ODE keeps its population size; leave it out")
        super().__post_init__()

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        population, inner = super().init(gen)
        return population, (inner, jnp.asarray(True))

    def ask(self, gen: Generation, memory: PyTree) -> tuple[Array, PyTree]:
        inner, jumping = memory
        trials, notes = super().ask(gen, inner)
        ends = jnp.where(gen.nit == 0, gen.box.start_lower + gen.box.start_upper, gen.x.min(0) + gen.x.max(0))
        return jnp.where(jumping, ends[None] - gen.x, trials), notes

    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        inner, jumping = memory

        def jump() -> tuple[Points, PyTree]:
            everyone = gen.population.join(trials)
            survivors = everyone.order()[: gen.rows]
            # An opposite point inherits what its original carries, such as jDE's F and CR.
            return everyone[survivors].replace(present=None), self.reordered(inner, survivors % gen.rows)

        population, inner = lax.cond(jumping, jump, lambda: Recipe.tell(self, gen, inner, trials, notes))
        return population, (inner, ~jumping & gen.rng.bernoulli((), self.jumping_rate))


@shows_options()
@configures(control=("F", "CR"))
def ode(*, F: ArrayLike = 0.5, CR: ArrayLike = 0.9, **options: Unpack[OppositionOptions]) -> Opposition:
    """ODE (Rahnamayan et al. 2008): rand/1/bin with jumps to the opposite points a + b − x.

    The first jump follows the first population, with a and b the bounds. Later, one follows a generation
    with probability `jumping_rate` (0.3), with a and b the population's least and greatest coordinates. The
    best NP of members and opposites survive. A jump counts as a generation. NP = 100; the defaults come from
    secondary sources.

    Examples:
        >>> algorithm = jaxde.ode(jumping_rate=0.1)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(Opposition, pop_size=100, mutation=ops.Rand(), control=ops.Constant(F=F, CR=CR))(**options)
