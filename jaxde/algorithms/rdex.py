"""RDEx and RDE26: L-SRTDE with an ordered branch and Cauchy perturbation."""

from __future__ import annotations

from typing import Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.module import static
from jaxde._base.signatures import shows_options
from jaxde.algorithms.lsrtde import LSRTDE, SLOTS, Memory, Notes, Plan
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.sizes import eighteen_per_dimension, rde26_size
from jaxde.algorithms.typed_options import RdexOptions
from jaxde.operators import Generation, Outcome
from jaxde.operators.points import take, where_rows
from jaxde.operators.selection import sort_places


class RDEx(LSRTDE):
    """See `rdex`. None stands for the value of 2025, as it does in the files of earlier releases."""

    perturbation: ArrayLike | None = None
    ordered_from: ArrayLike | None = None
    ordered_grows: bool | None = static(default=None, converter=lambda given: None if given is False else given)

    def __post_init__(self) -> None:
        numbers = {"perturbation": self.perturbation, "ordered_from": self.ordered_from}
        checks.probabilities(**{name: number for name, number in numbers.items() if number is not None})
        checks.flags(ordered_grows=self.ordered_grows or False)
        super().__post_init__()

    def ordered_plan(self, gen: Generation, memory: Memory, targets: Array) -> Plan:
        """The ordered branch, for every target."""
        size = gen.size.astype(gen.x.dtype)
        weights = ops.LinearRanks(size)

        def from_top(count: Array, *avoid: Array) -> Array:
            return ops.weighted_ranks(gen.rng, gen.rows, weights, count, avoid if gen.restrained else ())

        p = from_top(jnp.maximum(2, (0.17 * size * (1 - gen.progress / 2)).astype(jnp.int32)), targets)
        r1 = self.ranked_donor(gen, memory, weights, avoid=p)
        three = sort_places(memory.top[p], gen.population[r1], memory.top[from_top(gen.size, p, r1)])
        [slot] = gen.draw([SLOTS + 1])
        mean_F, mean_CR = (jnp.where(slot == SLOTS, 0.9, take(values, slot)) for values in memory.history[:2])
        F, CR, _ = lax.optimization_barrier(ops.sample_around(gen, mean_F, mean_CR))
        mutants = ops.ordered_step(gen[targets], F[:, None], *(point.x for point in three))
        return Plan(mutants, F, CR, jnp.ones(gen.rows, bool))

    def plan(self, gen: Generation, memory: Memory, targets: Array) -> Plan:
        share = memory.ordered_share
        if self.ordered_grows:
            share = share / jnp.maximum(share, 1 - gen.progress)
        has_begun = gen.progress >= (0.7 if self.ordered_from is None else self.ordered_from)
        ordered = gen.rng.bernoulli(gen.rows, share) & has_begun
        ordered_plan, plan = self.ordered_plan(gen, memory, targets), super().plan(gen, memory, targets)
        return where_rows(ordered, ordered_plan, plan._replace(notes=()))._replace(notes=plan.notes)

    def inherited(self, gen: Generation, parents: Array) -> Array:
        scale = 0.0005 * (gen.box.start_upper - gen.box.start_lower)
        is_perturbed = gen.rng.bernoulli((gen.rows, 1), 0.4 if self.perturbation is None else self.perturbation)
        return jnp.where(is_perturbed, gen.rng.cauchy(parents.shape, parents, scale[None]), parents)

    def learn(self, memory: Memory, notes: Notes, outcome: Outcome) -> Memory:
        weights = ops.gain_weights(outcome.gain)
        ordered, ordinary = weights.sum(where=notes.ordered), weights.sum(where=~notes.ordered)
        share = jnp.where((ordered > 0) & (ordinary > 0), ordered / (ordered + ordinary), 0.7)
        return super().learn(memory, notes, outcome)._replace(ordered_share=share)


@shows_options()
def rdex(**options: Unpack[RdexOptions]) -> RDEx:
    """RDEx (Tao et al. 2025): `lsrtde` from NP = 18·D, with two additions.

    In the last 30% of the budget a trial may instead use v = X_i + F(a − X_i) + F(b − w), on three
    rank-selected points in order of merit, with SHADE's sampling of F and CR; the share of such trials
    follows their share of the gains. And in 40% of trials the coordinates not taken from v get Cauchy noise.
    The options `ordered_from` (0.7) and `perturbation` (0.4) change those two numbers. With `ordered_grows`, the share
    is divided by the fraction of the budget that is left.

    Departures, besides those of `lsrtde`: the noise has the scale 0.0005 of the box's width (the original's
    0.1 in a box of 200) and is repaired too, and the branches' gains are summed per generation.

    Examples:
        >>> algorithm = jaxde.rdex(pop_size=50)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(RDEx, pop_size=eighteen_per_dimension, repair="redraw")(**options)


@shows_options()
def rde26(**options: Unpack[RdexOptions]) -> RDEx:
    """RDE26 (Tao et al. 2026), the winner of that year's contest: `rdex` with four other settings.

    NP starts at 14.5·D, and only 2% of the trials are perturbed. The ordered branch begins at t = 0.6, with the share
    min(1, ρ/(1 − t)), where t is the spent fraction of the budget and ρ the branch's share of the gains. The authors'
    program is for 30 dimensions, and has a constant NP of 435.

    Examples:
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=jaxde.rde26(), key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(rdex, pop_size=rde26_size, perturbation=0.02, ordered_from=0.6, ordered_grows=True)(**options)
