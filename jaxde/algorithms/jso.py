"""jSO."""

from __future__ import annotations

from typing import Unpack

import jax.numpy as jnp
from jax import Array

from jaxde import operators as ops
from jaxde._base.arithmetic import round_to_int
from jaxde._base.signatures import shows_options
from jaxde.algorithms.options import configures, with_defaults
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.sizes import jso_size
from jaxde.algorithms.typed_options import RecipeOptions
from jaxde.operators import Generation, History, Outcome, Parameters
from jaxde.operators.adaptation import averaged_means, early_limits
from jaxde.operators.points import take

_SLOTS = 5


class AveragedHistory(ops.Control):
    """jSO's control: five slots, the last read as 0.9, averaged updates, and limits early in the run."""

    def init(self, gen: Generation) -> History:
        return History.filled(gen, _SLOTS, F=0.3, CR=0.8)

    def sample(self, gen: Generation, memory: History) -> Parameters:
        [slot] = gen.draw([_SLOTS])
        mean_F, mean_CR = (jnp.where(slot == _SLOTS - 1, 0.9, take(values, slot)) for values in (memory.F, memory.CR))
        return early_limits(ops.sample_around(gen, mean_F, mean_CR), gen.progress)

    def update(self, gen: Generation, memory: History, used: Parameters, outcome: Outcome) -> History:
        weights = ops.gain_weights(outcome.gain)
        return memory.write(*averaged_means(memory, used, weights), weights > 0)


class WeightedPBest(ops.Mutation):
    """current-to-pBest-w/1: v = x_i + F_w(x_p − x_i) + F(x_r1 − x_r2), with F_w/F rising from 0.7 to 1.2."""

    reads_archive = True

    def __call__(self, gen: Generation, F: Array) -> Array:
        t = gen.progress
        elite = jnp.maximum(2, round_to_int(0.25 * (1 - t / 2) * jnp.asarray(gen.size, t.dtype)))
        [rank] = gen.draw([elite], avoid=[jnp.where(t < 0.5, gen.ranks, gen.rows)])
        r1, r2 = gen.donors(2, archive=True)
        F_w = F * jnp.where(t < 0.2, 0.7, jnp.where(t < 0.4, 0.8, 1.2))
        return ops.add_differences(ops.toward(gen.x, gen[gen.at_rank(rank)], F_w), F, gen[r1], gen.pooled(r2).x)


@shows_options()
@configures()
def jso(**options: Unpack[RecipeOptions]) -> Recipe:
    """jSO (Brest, Sepesy Maučec and Bošković 2017), as its authors programmed it.

        v = x_i + F_w(x_p − x_i) + F(x_r1 − x_r2),    F_w = 0.7F, 0.8F from t = 0.2, 1.2F from t = 0.4

    t is the spent fraction of the budget. x_p is among the best quarter, falling to an eighth, and is not
    x_i before t = 0.5. Five memory slots start at F = 0.3 and CR = 0.8. NP falls from 25·√D·ln D to 4; an
    archive of NP; midpoint repair. The elite count follows t in every generation, where the program renews
    it only when NP changes.

    Examples:
        >>> algorithm = jaxde.jso(pop_size=50)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(
        Recipe,
        pop_size=jso_size,
        final_size=4,
        repair="midpoint",
        mutation=WeightedPBest(),
        control=AveragedHistory(),
        archive=Archive(overwrite=True),
    )
    return recipe(**options)
