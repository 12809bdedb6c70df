"""NL-SHADE-RSP."""

from __future__ import annotations

from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jaxde import operators as ops
from jaxde._base.arithmetic import round_to_int
from jaxde._base.signatures import shows_options
from jaxde._base.types import Count
from jaxde.algorithms.options import configures, with_defaults
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.sizes import thirty_per_dimension
from jaxde.algorithms.typed_options import RecipeOptions
from jaxde.operators import Generation, History, Outcome, Parameters
from jaxde.operators.points import take


class SortedHistory(ops.Control):
    """Twenty slots per dimension, at first 0.2. The better a member is, the smaller is the CR that it gets."""

    def init(self, gen: Generation) -> History:
        return History.filled(gen, 20 * gen.dim, F=0.2, CR=0.2)

    def sample(self, gen: Generation, memory: History) -> Parameters:
        [slot] = gen.draw([len(memory.F)])
        F, CR, _ = ops.sample_around(gen, take(memory.F, slot), take(memory.CR, slot))
        return Parameters(F, take(jnp.sort(jnp.where(gen.population.mask, CR, 1)), gen.ranks))

    def update(self, gen: Generation, memory: History, used: Parameters, outcome: Outcome) -> History:
        weights = ops.gain_weights(outcome.gain)
        return memory.write(ops.lehmer_mean(used.F, weights), ops.lehmer_mean(used.CR, weights, 0.5), weights > 0)


class SelectivePressure(ops.Mutation):
    """current-to-pbest/r: x_r2 is drawn by its rank, or from the archive with a chance that follows the gains."""

    reads_archive = True

    def init(self, gen: Generation) -> Array:
        return jnp.asarray(0.5, gen.x.dtype)

    def propose(self, gen: Generation, memory: Array, F: Array) -> tuple[Array, Array]:
        size = jnp.asarray(gen.size).astype(gen.x.dtype)
        pbest = gen.pbest(0.2 + 0.2 * gen.progress, avoid=[gen.index])
        [r1] = gen.donors(1, avoid=[gen.index, pbest])
        taken = [take(gen.ranks, index) for index in (gen.index, pbest, r1)] if gen.restrained else []
        r2 = gen.at_rank(ops.weighted_ranks(gen.rng, gen.rows, ops.ExponentialRanks(1 / size), gen.size, taken))
        stored = 0 if gen.archive is None else gen.archive.size
        uses_archive = gen.rng.bernoulli(gen.rows, memory) & (stored > 0)
        r2 = jnp.where(uses_archive, gen.size + gen.rng.integers(gen.rows, stored), r2)
        return ops.add_differences(ops.toward(gen.x, gen[pbest], F), F, gen[r1], gen.pooled(r2).x), uses_archive

    def update(self, gen: Generation, memory: Array, notes: Array, outcome: Outcome) -> Array:
        gains = ops.gain_weights(outcome.gain)
        winners = notes & outcome.accepted
        with_archive = ops.weighted_mean(gains, winners.astype(gains.dtype))
        without = ops.weighted_mean(gains, (gen.population.mask & ~winners).astype(gains.dtype))
        return jnp.where(with_archive > 0, jnp.clip(with_archive / (with_archive + without), 0.1, 0.9), 0.5)


@ops.sees_generation
def either_crossover(gen: Generation, targets: Array, mutants: Array, CR: Array) -> Array:
    """Cross a whole generation exponentially with CR, or binomially with a rate that rises in the second half."""
    rate = jnp.full(gen.rows, jnp.maximum(0, 2 * gen.progress - 1))
    # The exponential stretch ends at the last coordinate, and does not wrap around.
    offsets = jnp.arange(gen.dim, dtype=jnp.int32)[None] - gen.rng.integers((gen.rows, 1), gen.dim)
    reaches = gen.rng.uniform((gen.rows, 1)) < CR[:, None] ** jnp.maximum(offsets, 0).astype(CR.dtype)
    mask = jnp.where(
        gen.rng.bernoulli((), 0.5), (offsets >= 0) & reaches, ops.binomial_mask(gen.rng, targets.shape, rate)
    )
    return jnp.where(mask, mutants, targets)


class NonlinearRecipe(Recipe):
    """A recipe whose population falls as t^(1 − t), which is sooner than linearly."""

    def planned_size(self, progress: Any, dim: int) -> Any:
        return super().planned_size(progress ** (1 - progress), dim)

    def next_size(self, gen: Generation, evaluations: Count) -> Array:
        t = gen.progress_after(evaluations)
        first = self.first_size if gen.true_size is None else jnp.asarray(gen.true_size).astype(t.dtype)
        return round_to_int(first + ((self.final_size or first) - first) * t ** (1 - t))


@shows_options()
@configures()
def nl_shade_rsp(**options: Unpack[RecipeOptions]) -> Recipe:
    """NL-SHADE-RSP (Stanovov, Akhmedova and Semenkin 2021).

        v = x_i + F(x_p − x_i) + F(x_r1 − x_r2),    NP = N0 + (4 − N0)·t^(1 − t)

    t is the spent fraction of the budget, and N0 = 30·D. x_p is among the best fifth, rising to two fifths as in the
    authors' program. x_r2 is drawn with weight exp(−rank/NP), or comes from an archive of 2.1·NP. Half of the
    generations cross exponentially, and the others binomially with the rate max(0, 2t − 1). Redraw repair.

    Departures from the program: the archive's chance follows the gains themselves, as in the paper, and not their
    ratio to the values. A generation without success leaves the memory alone.

    Examples:
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=jaxde.nl_shade_rsp(), key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(
        NonlinearRecipe,
        pop_size=thirty_per_dimension,
        final_size=4,
        repair="redraw",
        mutation=SelectivePressure(),
        control=SortedHistory(),
        crossover=either_crossover,
        archive=Archive(rate=2.1, overwrite=True),
    )
    return recipe(**options)
