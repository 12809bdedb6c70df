"""L-SRTDE: two populations, and an F that follows the success rate."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.module import field, static
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.in_turn import accept_in_turn
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.sizes import twenty_per_dimension
from jaxde.algorithms.typed_options import ShrinkingOptions
from jaxde.contract import Algorithm
from jaxde.contract.padding import Paddable, rows_for
from jaxde.operators import Generation, History, Outcome, Points
from jaxde.operators.archive import write_rows
from jaxde.operators.mutation import as_mutation, mutants_of
from jaxde.operators.points import inverse, running_count, take, where_rows

SLOTS = 5


class Memory(NamedTuple):
    top: Points  # the best points so far, sorted; the population itself holds the newest
    ranks: Array  # of the population's members
    ring: Array  # the slot of the population that the next accepted trial takes
    success_rate: Array
    history: History
    ordered_share: Array  # used by RDEx
    mutation: PyTree = ()  # of a `mutation` part


class Plan(NamedTuple):
    """The mutants of a generation, with the F and CR of each."""

    mutants: Array
    F: Array
    CR: Array
    ordered: Array
    notes: PyTree = ()  # of a `mutation` part


class Notes(NamedTuple):
    targets: Array
    F: Array
    realised_CR: Array
    ordered: Array
    mutation: PyTree = ()


def mean_of_successes(values: Array, outcome: Outcome) -> Array:
    """The gain-weighted Lehmer mean, or 1 if no success had a gain."""
    return ops.lehmer_mean(values, ops.gain_weights(outcome.gain), otherwise=1.0)


class LSRTDE(Algorithm, Paddable):
    """See `lsrtde`."""

    mutation: ops.Mutation | None = field(default=None, converter=lambda given: given and as_mutation(given))
    final_size: int = static(default=4, converter=partial(checks.whole_number, "final_size"))

    def __post_init__(self) -> None:
        checks.whole_number("final_size", self.final_size, max(4, self.mutation.least_size if self.mutation else 0))
        super().__post_init__()

    @property
    def least_size(self) -> int:
        return self.final_size

    def planned_size(self, progress: Any, dim: int) -> Any:
        # The schedule is rounded down, which is rounding after taking off a half.
        return self.first_size + (self.final_size - self.first_size) * progress - 0.5

    def padded(self, dim: int) -> LSRTDE | None:
        return self.replace(pop_size=rows_for(self.first_size, dim)) if self.sampling == "uniform" else None

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        population = gen.population.sorted().first(gen.size)
        rate, share = (jnp.asarray(value, gen.x.dtype) for value in (0.5, 0.7))
        history = History.filled(gen, SLOTS, 1, 1)
        mutation = () if self.mutation is None else self.mutation.init(gen.replace(population=population))
        return population, Memory(population, gen.index, jnp.int32(0), rate, history, share, mutation)

    def ranked_donor(
        self, gen: Generation, memory: Memory, weights: ops.LinearRanks | ops.ExponentialRanks, avoid: Array
    ) -> Array:
        """A slot of the population, drawn by the rank of its member."""
        excluded = [take(memory.ranks, avoid)] if gen.restrained else []
        return take(inverse(memory.ranks), ops.weighted_ranks(gen.rng, gen.rows, weights, gen.size, excluded))

    def plan(self, gen: Generation, memory: Memory, targets: Array) -> Plan:
        """Mutate the chosen targets."""
        rate, size = memory.success_rate, gen.size.astype(gen.x.dtype)
        F = jnp.clip(gen.rng.normal(gen.rows, 0.4 + 0.25 * jnp.tanh(5 * rate), 0.02), 0, 1)
        CR = jnp.clip(gen.rng.normal(gen.rows, take(memory.history.CR, gen.draw([SLOTS])[0]), 0.05), 0, 1)
        F, CR = lax.optimization_barrier((F, CR))
        notes = ()
        if self.mutation is not None:
            mutants, notes = mutants_of(self.mutation, gen.replace(final_size=self.final_size), memory.mutation, F)
        else:
            [p] = gen.draw([jnp.maximum(2, (0.7 * size * jnp.exp(-7 * rate)).astype(jnp.int32))], avoid=[targets])
            r1 = self.ranked_donor(gen, memory, ops.ExponentialRanks(3 / size), avoid=p)
            [r2] = gen.donors(1, avoid=[p, r1])
            guided = ops.toward(gen[targets], memory.top[p].x, F[:, None])
            mutants = ops.add_differences(guided, F[:, None], gen[r1], memory.top[r2].x)
        return Plan(mutants, F, CR, jnp.zeros(gen.rows, bool), notes)

    def inherited(self, gen: Generation, parents: Array) -> Array:
        """The coordinates that a trial gets where it takes none from its mutant."""
        return parents

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        # A `mutation` part makes row i's mutant for member i, so then every member is a target once.
        targets = gen.draw([gen.size])[0] if self.mutation is None else gen.index
        plan = self.plan(gen, memory, targets)
        mask = lax.optimization_barrier(ops.binomial_mask(gen.rng, gen.x.shape, plan.CR))
        trials = jnp.where(mask, plan.mutants, self.inherited(gen, gen[targets]))
        realised_CR = mask.sum(axis=1, dtype=jnp.int32).astype(gen.x.dtype) / gen.dim
        gen.expose(F=plan.F, CR=plan.CR)
        notes = Notes(targets, plan.F, realised_CR, plan.ordered, plan.notes)
        return self.repaired(gen, trials, gen[targets]), notes

    def learn(self, memory: Memory, notes: Notes, outcome: Outcome) -> Memory:
        """Adapt to a generation's successes."""
        CR = (memory.history.current().CR + mean_of_successes(notes.realised_CR, outcome)) / 2
        return memory._replace(history=memory.history.write(mean_of_successes(notes.F, outcome), CR, outcome.accepted))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: Notes) -> tuple[Points, PyTree]:
        outcome = accept_in_turn(gen.population, trials, notes.targets, memory.ring)
        gen.expose(success_rate=outcome.improved)
        wins = running_count(outcome.accepted)
        slots = (memory.ring + wins - 1) % gen.size
        newest = write_rows(gen.population, slots, trials, outcome.accepted)

        size = jnp.maximum(self.final_size, self.next_size(gen, trials.size))
        ranks = newest.ranks()
        stays = ranks < size
        staying = running_count(stays)
        survivors_first = inverse(jnp.where(stays, staying - 1, size + gen.index - staying))
        contenders = memory.top.join(trials.replace(present=outcome.accepted))
        if self.mutation is not None:
            own = where_rows(notes.ordered, jax.tree.map(jnp.zeros_like, outcome), outcome)
            learnt = self.mutation.update(gen, memory.mutation, notes.mutation, own)
            # What a member carries follows its winning trial into the ring.
            origins = gen.index.at[jnp.where(outcome.accepted, slots, gen.rows)].set(gen.index, mode="drop")
            memory = memory._replace(mutation=self.mutation.reorder(learnt, take(origins, survivors_first)))
        return newest[survivors_first].first(size), self.learn(memory, notes, outcome)._replace(
            top=contenders[contenders.order()[: gen.rows]].first(size),
            ranks=take(ranks, survivors_first),
            ring=(memory.ring + wins[-1]) % gen.size % size,
            success_rate=wins[-1].astype(gen.x.dtype) / gen.size.astype(gen.x.dtype),
        )


@shows_options()
def lsrtde(**options: Unpack[ShrinkingOptions]) -> LSRTDE:
    """L-SRTDE (Stanovov and Semenkin 2024). X holds the newest accepted points and T the best so far.

        v = X_i + F(T_p − X_i) + F(X_r1 − T_r2),    F = N(0.4 + 0.25·tanh 5s, 0.02)

    s is the last success rate. i is random, p is among the best 0.7·NP·exp(−7s), and r1 is drawn with weight
    exp(−3·rank/NP). CR adapts in five slots, to the rate that successes really had. An accepted trial takes
    the next slot of X on a ring. NP falls from 20·D to `final_size` (4); redraw repair. `state.population`
    is X. A `mutation`, given as to `Recipe`, acts on X in place of the equation; each member is then a target once.

    Departures: all trials are built from the X of the generation's start, though accepted in turn as in the
    original; its slips when the population shrinks are not copied.

    Examples:
        >>> algorithm = jaxde.lsrtde(restrained=False)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(LSRTDE, pop_size=twenty_per_dimension, repair="redraw")(**options)
