"""Mutations that rank the population or their own donors."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import static
from jaxde.operators.donors import LinearRanks, free_indices, weighted_ranks
from jaxde.operators.generation import Generation
from jaxde.operators.mutation import Mutation, add_differences, toward
from jaxde.operators.points import take


class PBestMutation(Mutation):
    """Base of mutations that use one of the best p·NP members.

    With `vary_p`, each target draws its own fraction from U(2/NP, p), as in SHADE.
    """

    p: ArrayLike = 0.05
    vary_p: bool = static(default=False)

    def __post_init__(self) -> None:
        checks.probabilities(p=self.p)
        checks.flags(vary_p=self.vary_p)

    def pbest(self, gen: Generation) -> Array:
        """Return the index of each target's pbest member. It may coincide with the target or a donor."""
        if not self.vary_p:
            return gen.pbest(self.p)
        least = 2 / jnp.asarray(gen.size, gen.x.dtype)
        return gen.pbest(gen.rng.uniform(gen.rows, least, jnp.maximum(self.p, least)))


class CurrentToPBest(PBestMutation):
    """current-to-pbest/1: v = x_i + F(x_pbest − x_i) + F(x_r1 − x_r2); x_r2 may come from the archive."""

    reads_archive = True

    @property
    def least_size(self) -> int:
        return 3

    def __call__(self, gen: Generation, F: Array) -> Array:
        r1, r2 = gen.donors(2, archive=True)
        return add_differences(toward(gen.x, gen[self.pbest(gen)], F), F, gen[r1], gen.pooled(r2).x)


class RandToPBest(PBestMutation):
    """rand-to-pbest/1: v = x_r0 + F(x_pbest − x_r0) + F(x_r1 − x_r2); x_r2 may come from the archive."""

    reads_archive = True

    def __call__(self, gen: Generation, F: Array) -> Array:
        r0, r1, r2 = gen.donors(3, archive=True)
        return add_differences(toward(gen[r0], gen[self.pbest(gen)], F), F, gen[r1], gen.pooled(r2).x)


def ordered_step(targets: Array, F: ArrayLike, best: Array, middle: Array, worst: Array) -> Array:
    """Return x_i + F(x_b − x_i) + F(x_m − x_w), for three points in order of merit."""
    return add_differences(toward(targets, best, F), F, middle, worst)


class OrderedBest(Mutation):
    """ord_best (Mohamed et al. 2019): `ordered_step` on three random members."""

    def __call__(self, gen: Generation, F: Array) -> Array:
        return ordered_step(gen.x, F, *(gen[r] for r in gen.sort_indices(*gen.donors(3))))


class OrderedPBest(PBestMutation):
    """ord_pbest (Mohamed et al. 2019): `ordered_step` on a pbest member and two random ones."""

    def __call__(self, gen: Generation, F: Array) -> Array:
        return ordered_step(gen.x, F, *(gen[r] for r in gen.sort_indices(self.pbest(gen), *gen.donors(2))))


class RankBands(Mutation):
    """AGDE's v = x_middle + F(x_top − x_bottom): one member each from the best p·NP, the worst and the rest.

    The bands cannot overlap and any donor may be the target, so there is no restraint to lift.
    """

    p: ArrayLike = 0.1

    def __post_init__(self) -> None:
        checks.probabilities(p=self.p)

    @property
    def least_size(self) -> int:
        return 3

    def __call__(self, gen: Generation, F: Array) -> Array:
        band = jnp.clip(gen.share(self.p), 1, (gen.size - 1) // 2)
        top, middle, bottom = free_indices(gen.rng, gen.rows, [band, gen.size - 2 * band, band])
        ranks = band + middle, top, gen.size - 1 - bottom
        base, plus, minus = (gen[gen.at_rank(rank)] for rank in ranks)
        return add_differences(base, F, plus, minus)


def _none_for_false(origin_pull: bool | None) -> bool | None:
    """None is what the setting is in folders and checkpoints from before it existed."""
    checks.flags(origin_pull=False if origin_pull is None else origin_pull)
    return origin_pull or None


class QuasiReflection(PBestMutation):
    """Quasi-reflection mutation (Li and Gong 2021), for any recipe.

        c = β·x_m1 + (1 − β)·x_m2,    v = c + F(x_b − c) ± F(x_r0 − x_w),    β = U(0, 1)

    b and w are the best and worst of four members and m1, m2 the other two; the last term points from the
    worse point to the better. The four are the target if `with_target`, a pbest member if `with_pbest`, and
    random donors for the rest.

    With `rank_r0`, r0 is drawn in proportion to NP − rank and avoids the target and the donors, as in the
    authors' program; without, it is uniform, as in the paper. If the recipe has an archive, r0 is uniform over
    population and archive. A member that occurs twice among the four fills two places, which keeps the operator
    translation-invariant. With `origin_pull`, as in that program, both copies of b or w are struck out instead,
    which leaves c = β·x_m and so pulls towards the origin.
    """

    with_pbest: bool = static(default=False)
    with_target: bool = static(default=False)
    rank_r0: bool = static(default=True)
    origin_pull: bool | None = static(default=None, converter=_none_for_false)
    reads_archive = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flags(with_pbest=self.with_pbest, with_target=self.with_target, rank_r0=self.rank_r0)
        if not self.with_pbest and (self.vary_p or checks.differs(self.p, 0.05)):
            raise ValueError("p and vary_p have no effect without a pbest member; pass with_pbest=True")

    @property
    def _donor_count(self) -> int:
        return 4 - self.with_pbest - self.with_target

    @property
    def least_size(self) -> int:
        return self._donor_count + 1 + self.rank_r0

    def fifth(self, gen: Generation, donors: list[Array]) -> Array:
        """Return the index r0, into the population followed by the archive."""
        if gen.archive is not None or not self.rank_r0:
            return gen.donors(1, avoid=[], archive=True)[0]
        avoid = [take(gen.ranks, r) for r in (gen.index, *donors)] if gen.restrained else []
        weights = LinearRanks(jnp.asarray(gen.size, gen.x.dtype))
        return gen.at_rank(weighted_ranks(gen.rng, gen.rows, weights, gen.size, avoid))

    def __call__(self, gen: Generation, F: Array) -> Array:
        donors = gen.donors(self._donor_count)
        four = ([gen.index] if self.with_target else []) + ([self.pbest(gen)] if self.with_pbest else []) + donors
        places = gen.sort_indices(*four)
        best, m1, m2, worst = (gen.population[r] for r in places)
        fifth = gen.pooled(self.fifth(gen, donors))
        beta = gen.rng.uniform((gen.rows, 1))
        centre = toward(m2.x, m1.x, beta)
        if self.origin_pull:
            first, second = (((r != places[0]) & (r != places[3]))[:, None] for r in places[1:3])
            centre = jnp.where(first & second, centre, beta * jnp.where(first, m1.x, jnp.where(second, m2.x, 0)))
        signed_F = jnp.where(worst.beats(fifth)[:, None], -F, F)
        return add_differences(toward(centre, best.x, F), signed_F, fifth.x, worst.x)
