"""RDEx: L-SRTDE with an ordered branch and Cauchy perturbation."""

from __future__ import annotations

from typing import Unpack

import jax.numpy as jnp
from jax import Array, lax

from jaxde import operators as ops
from jaxde._base.signatures import shows_options
from jaxde.algorithms.lsrtde import LSRTDE, SLOTS, Memory, Notes, Plan
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.sizes import eighteen_per_dimension
from jaxde.algorithms.typed_options import ShrinkingOptions
from jaxde.operators import Generation, Outcome
from jaxde.operators.points import take, where_rows
from jaxde.operators.selection import sort_places


class RDEx(LSRTDE):
    """See `rdex`."""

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
        ordered = gen.rng.bernoulli(gen.rows, memory.ordered_share) & (gen.progress >= 0.7)
        ordered_plan, plan = self.ordered_plan(gen, memory, targets), super().plan(gen, memory, targets)
        return where_rows(ordered, ordered_plan, plan._replace(notes=()))._replace(notes=plan.notes)

    def inherited(self, gen: Generation, parents: Array) -> Array:
        scale = 0.0005 * (gen.box.start_upper - gen.box.start_lower)
        return jnp.where(
            gen.rng.bernoulli((gen.rows, 1), 0.4), gen.rng.cauchy(parents.shape, parents, scale[None]), parents
        )

    def learn(self, memory: Memory, notes: Notes, outcome: Outcome) -> Memory:
        weights = ops.gain_weights(outcome.gain)
        ordered, ordinary = weights.sum(where=notes.ordered), weights.sum(where=~notes.ordered)
        share = jnp.where((ordered > 0) & (ordinary > 0), ordered / (ordered + ordinary), 0.7)
        return super().learn(memory, notes, outcome)._replace(ordered_share=share)


@shows_options()
def rdex(**options: Unpack[ShrinkingOptions]) -> RDEx:
    """RDEx (Tao et al. 2025): `lsrtde` from NP = 18·D, with two additions.

    In the last 30% of the budget a trial may instead use v = X_i + F(a − X_i) + F(b − w), on three
    rank-selected points in order of merit, with SHADE's sampling of F and CR; the share of such trials
    follows their share of the gains. And in 40% of trials the coordinates not taken from v get Cauchy noise.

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
