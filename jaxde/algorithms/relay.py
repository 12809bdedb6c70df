"""Relay: local descents, a covariance search and DE take the budget in turn, each for as long as it pays."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import operators as ops
from jaxde._base.module import choose, evolve, static
from jaxde._base.types import Count, PyTree
from jaxde.algorithms import relay_schedule as schedule
from jaxde.algorithms.jso import jso
from jaxde.algorithms.rdex import rdex
from jaxde.algorithms.sizes import budget_size
from jaxde.contract import Algorithm
from jaxde.operators import Generation, Points
from jaxde.operators.quasi_newton import CENTRAL, DONE, Descent
from jaxde.optimizer.handling import handled

DESCEND, ADAPT, EVOLVE = range(3)


_MOST_DIMENSIONS_TO_ADAPT = 100
_RDEX_FROM = 20


class Memory(NamedTuple):
    leg: Array
    began: Array  # the evaluations spent when the leg began
    ends: Array  # and those by which it should end
    record: Points  # the best point so far
    leads: Array  # whether the present search found it
    descents: Array
    is_encore: Array  # whether the descents have a second turn in this round
    is_fresh: Array  # whether the DE has yet to sample its population
    descent: Descent
    cloud: Any  # a `Cloud`, or None without that leg
    search: PyTree


class Relay(Algorithm):
    """See `relay`. `only` restricts it to one leg: see `Algorithm.modes`."""

    search: Algorithm | None = None
    only: int | None = static(default=None)

    def __post_init__(self) -> None:
        if not isinstance(self.search, Algorithm | None) or isinstance(self.search, Relay):
            raise TypeError(f"search={self.search!r} must be a DE algorithm, such as jaxde.lshade()")
        super().__post_init__()

    @property
    def least_size(self) -> int:
        return 4 if self.search is None else max(4, self.search.least_size)

    @property
    def reads_limits(self) -> bool:
        return True

    @property
    def reads_gradients(self) -> bool:
        return True

    @property
    def skips_padding(self) -> bool:
        return True

    def sized(self, dim: int, budget: int) -> Self:
        sized = super().sized(dim, budget)
        search = search_for(dim) if self.search is None else self.search
        return evolve(sized, search=search.replace(**sized.shared_fields))

    def first_count(self, dim: int) -> int:
        return min(self.first_size, max(4, min(dim, 20)))

    def modes(self, gen: Generation) -> list[Algorithm]:
        return [evolve(self, only=leg) for leg in self._legs(gen)] if self.only is None else [self]

    def is_due(self, memory: Memory) -> Array | bool:
        return memory.leg == self.only

    def wants_gradient(self, memory: Memory) -> Array | bool:
        return self.only in (None, DESCEND) and (memory.leg == DESCEND) & ops.QuasiNewton().wants_gradient(
            memory.descent
        )

    def estimates(self, population: Points, memory: Memory) -> Array:
        centre = super().estimates(population, memory)
        return centre if memory.cloud is None else jnp.concatenate([memory.cloud.mean[None], centre])

    def adopted(self, gen: Generation, search: PyTree) -> Memory:
        """The memory with which a run of the DE alone goes on as a relay. `search` is that DE's memory."""
        memory = self._handed_to(EVOLVE, gen, self.init(gen)[1], jnp.int32(0))
        if gen.population.violation is not None:
            search = self._de(gen).adopted(gen, search)  # type: ignore[attr-defined]
        return memory._replace(search=search, is_fresh=jnp.asarray(False))

    def _legs(self, gen: Generation) -> list[int]:
        """Noise and integers leave no slope to follow, and a covariance in many dimensions is too slow to learn."""
        descends = gen.continuous.any() and not gen.is_noisy
        return [DESCEND] * bool(descends) + [ADAPT] * (1 < gen.dim <= _MOST_DIMENSIONS_TO_ADAPT) + [EVOLVE]

    def _de(self, gen: Generation) -> Algorithm:
        assert self.search is not None
        return self.search if gen.population.violation is None else handled(self.search)

    def _adaptation(self, gen: Generation) -> ops.CovarianceAdaptation:
        """As many samples as still leave the generations that it needs to converge."""
        share, per_dimension = schedule.adapting(gen)
        samples = min(per_dimension * gen.dim, share * gen.budget) // (100 + 20 * gen.dim)
        return ops.CovarianceAdaptation(samples=min(gen.rows, int(max(samples, 4 + 3 * math.log(gen.dim)))))

    def _within(self, gen: Generation, memory: Memory) -> Generation:
        """The generation as the DE sees it: its leg is its whole run."""
        span = jnp.maximum(memory.ends - memory.began, 1)
        return gen.replace(
            nfev=jnp.minimum(gen.nfev - memory.began, span),
            budget=span,
            is_sorted=self._de(gen).keeps_sorted,
            exposed=None,
        )

    def _for_de(self, gen: Generation, points: Points) -> Points:
        return points if self._de(gen).reads_limits else points.replace(limits=None)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        first, legs, zero, yes = gen.population, self._legs(gen), jnp.int32(0), jnp.asarray(True)
        # The DE begins only with its leg, so until then its memory needs no more than its shape.
        _, search = jax.eval_shape(lambda: self._de(gen).init(gen.replace(population=self._for_de(gen, first))))
        members, search = first.replace(limits=None), jax.tree.map(jnp.zeros_like, search)
        record = first[first.argbest()].replace(present=None, limits=None)
        descent = ops.QuasiNewton().start(gen, record.x, gen.box.widths, first.limit_count)
        cloud = self._adaptation(gen).start(gen, record.x, 0.2) if ADAPT in legs else None
        memory = Memory(zero, zero, zero, record, yes, zero, ~yes, yes, descent, cloud, search)
        return members.first(gen.nfev), self._handed_to(legs[0], gen, memory, jnp.asarray(gen.nfev, jnp.int32))

    def _switched(self, gen: Generation, memory: Memory, branches: dict[int, Callable]) -> PyTree:
        """The present leg's branch. Each draws from a stream of its own, so compiling it alone changes nothing."""
        legs = self._legs(gen) if self.only is None else [self.only]
        calls = [partial(branches[leg], gen.replace(rng=gen.rng.fork(f"leg {leg}"))) for leg in legs]
        return lax.switch(sum(jnp.int32(memory.leg > leg) for leg in legs[:-1]), calls) if legs[1:] else calls[0]()

    def count(self, gen: Generation, memory: Memory) -> Count:
        def evolving(gen: Generation) -> Count:
            return jnp.where(memory.is_fresh, gen.rows, self._de(gen).count(self._within(gen, memory), memory.search))

        counts = {
            DESCEND: lambda gen: ops.QuasiNewton().count(gen, memory.descent),
            ADAPT: lambda gen: self._adaptation(gen).samples,
            EVOLVE: evolving,
        }
        typed = {leg: lambda gen, leg=leg: jnp.asarray(counts[leg](gen), jnp.int32) for leg in counts}
        return self._switched(gen, memory, typed)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        def evolving(gen: Generation) -> tuple[Array, PyTree]:
            trials, notes = self._de(gen).ask(self._within(gen, memory), memory.search)
            return jnp.where(memory.is_fresh, _filled(self.sampled(gen.rng, gen.box), len(trials)), trials), notes

        others = {
            DESCEND: lambda gen: ops.QuasiNewton().ask(gen, memory.descent),
            ADAPT: lambda gen: self._adaptation(gen).ask(gen, memory.cloud),
        }
        if self.only in others:
            return self._switched(gen, memory, others), ()
        if self.only == EVOLVE:
            return self._switched(gen, memory, {EVOLVE: evolving})
        trials, notes = jax.eval_shape(lambda: evolving(gen.replace(rng=gen.rng.fork(""))))
        rows, blank = max(len(trials), ops.QuasiNewton().rows(gen)), jax.tree.map(jnp.zeros_like, notes)

        def filled(leg: int, gen: Generation) -> tuple[Array, PyTree]:
            points, notes = evolving(gen) if leg == EVOLVE else (others[leg](gen), blank)
            return _filled(points, rows), notes

        return self._switched(gen, memory, {leg: partial(filled, leg) for leg in range(3)})

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        gen.expose(leg=memory.leg, success_rate=jnp.nan)  # no F, CR or success rate holds for all legs
        best = trials[trials.argbest()].replace(present=None, limits=None)
        improves, spent = best.beats(memory.record), gen.nfev + trials.size
        memory = memory._replace(record=choose(improves, best, memory.record), leads=memory.leads | improves)
        legs: dict[int, Callable] = {
            DESCEND: self._descended,
            ADAPT: self._adapted,
            EVOLVE: partial(self._evolved, notes=notes),
        }
        return self._switched(
            gen, memory, {leg: partial(legs[leg], memory=memory, trials=trials, spent=spent) for leg in legs}
        )

    def _descended(self, gen: Generation, memory: Memory, trials: Points, spent: Array) -> tuple[Points, Memory]:
        local = ops.QuasiNewton()
        descent = local.tell(gen, memory.descent, trials[: local.rows(gen)])
        behind = descent.here.values[0] - memory.record.fitness
        is_hopeless = (
            (descent.iterations > 3) & (behind > schedule.PATIENCE * descent.pace) & _is_feasible(memory.record)
        )
        # Only the leader is worth the evaluations of its last digits.
        is_settled = (descent.method > (CENTRAL - 1) - gen.has_gradients) & (descent.iterations > 3) & ~memory.leads
        is_late = spent >= memory.began + schedule.one_descent(gen).of(gen, memory.began)
        is_late &= ~memory.leads | (spent + gen.rows < gen.budget - schedule.LAST_DESCENT.of(gen, 0))
        is_over = (descent.phase == DONE) | is_hopeless | is_settled | is_late

        def following() -> Memory:
            again = memory._replace(
                descent=local.start(
                    gen, *schedule.next_start(gen, memory.record.x, memory.descents), len(descent.multipliers)
                ),
                descents=memory.descents + 1,
                leads=jnp.asarray(False),
            )
            handed = self._handed_on(DESCEND, gen, again, spent)
            if gen.has_gradients:
                handed = choose(memory.is_encore, self._handed_to(EVOLVE, gen, again, spent), handed)
            return choose(spent < memory.ends, again, handed)

        return gen.population, lax.cond(is_over, following, lambda: memory._replace(descent=descent))

    def _adapted(self, gen: Generation, memory: Memory, trials: Points, spent: Array) -> tuple[Points, Memory]:
        adaptation = self._adaptation(gen)
        cloud = adaptation.tell(gen, memory.cloud, trials[: adaptation.samples])
        scatter = jnp.ptp(trials.fitness[: adaptation.samples // 2])
        is_hopeless = (cloud.level - memory.record.fitness > schedule.PATIENCE * scatter) & _is_feasible(memory.record)
        is_paying = memory.leads & (cloud.pace * schedule.PATIENCE > cloud.level - memory.record.fitness)
        is_over = cloud.is_spent | is_hopeless | ((spent >= memory.ends) & ~is_paying)
        memory = memory._replace(cloud=cloud)

        def following() -> Memory:
            handed = self._handed_on(ADAPT, gen, memory, spent)
            if not (gen.has_gradients and DESCEND in self._legs(gen)):
                return handed
            # Where descents have beaten this search, the problem's basins are wide, and more descents pay best.
            encore = handed._replace(
                leg=jnp.int32(DESCEND), ends=spent + schedule.ENCORE.of(gen, spent), is_encore=jnp.asarray(True)
            )
            return choose(memory.leads, handed, encore)

        return gen.population, lax.cond(is_over, following, lambda: memory)

    def _evolved(
        self, gen: Generation, memory: Memory, trials: Points, spent: Array, notes: PyTree
    ) -> tuple[Points, Memory]:
        de, inner, trials = self._de(gen), self._within(gen, memory), self._for_de(gen, trials)
        if self.only is None and len(trials) != gen.rows:  # another leg may have made more rows
            trials = trials[
                : len(jax.eval_shape(lambda: de.ask(inner.replace(rng=gen.rng.fork("")), memory.search))[0])
            ]

        def with_mask(members: Points, search: PyTree) -> tuple[Points, PyTree]:
            return members.replace(present=members.mask), search

        members, search = lax.cond(
            memory.is_fresh,
            lambda: with_mask(
                *de.init(inner.replace(population=trials[: gen.rows].replace(present=None), is_sorted=False))
            ),
            lambda: with_mask(*de.tell(inner, memory.search, trials, notes)),
        )
        members = members.replace(present=members.mask & (trials.mask[: gen.rows] | ~memory.is_fresh))
        best = members[members.argbest()]
        has_converged = ~(best[None].beats(members) & members.mask).any() & (inner.progress > 0.1)
        memory = memory._replace(search=search, is_fresh=jnp.asarray(False))
        is_over = has_converged | (spent >= memory.ends)
        return members, lax.cond(is_over, lambda: self._handed_on(EVOLVE, gen, memory, spent), lambda: memory)

    def _handed_on(self, leg: int, gen: Generation, memory: Memory, spent: Array) -> Memory:
        legs = self._legs(gen)
        return self._handed_to(legs[(legs.index(leg) + 1) % len(legs)], gen, memory, spent)

    def _handed_to(self, leg: int, gen: Generation, memory: Memory, spent: Array) -> Memory:
        """The memory at the start of a leg. Descents begin at the record, and the other legs begin afresh."""
        memory = memory._replace(leg=jnp.int32(leg), began=spent, leads=jnp.asarray(leg == DESCEND))
        if leg == DESCEND:
            descent = ops.QuasiNewton().start(gen, memory.record.x, gen.box.widths, len(memory.descent.multipliers))
            return memory._replace(
                ends=spent + schedule.descents(gen).of(gen, spent), descent=descent, is_encore=jnp.asarray(False)
            )
        if leg == ADAPT:
            mean = gen.box.at(gen.rng.uniform(gen.dim, 0.3, 0.7))
            span = schedule.adapting(gen).of(gen, spent)
            return memory._replace(ends=spent + span, cloud=self._adaptation(gen).start(gen, mean, 0.2))
        reserve = schedule.LAST_DESCENT.of(gen, spent) if DESCEND in self._legs(gen) else 0
        return memory._replace(ends=jnp.asarray(gen.budget - reserve, jnp.int32), is_fresh=jnp.asarray(True))


def _is_feasible(point: Points) -> Array | bool:
    return point.violation is None or point.violation == 0


def _filled(points: Array, rows: int) -> Array:
    return jnp.pad(points, ((0, rows - len(points)), (0, 0)), mode="edge")


def own_repair(rng: ops.Rng, points: Array, targets: Array, box: ops.Box) -> Array:
    """The repair of the DE that `search_for` chooses."""
    return (ops.midpoint if points.shape[-1] < _RDEX_FROM else ops.redraw)(rng, points, targets, box)


def search_for(dim: int, **options: Any) -> Algorithm:
    """The DE of a `relay`: jSO below 20 dimensions and RDEx from there on."""
    return (jso if dim < _RDEX_FROM else rdex)(**options)


def relay(**options: Any) -> Relay:
    """Relay, jaxde's default: three searches take the budget in turn, round after round.

    1. `operators.QuasiNewton` descends from the best point so far, and then from new points, for up to a tenth of
       the budget. A descent ends early if, at its pace, it will not catch up with the best point.
    2. `operators.CovarianceAdaptation` starts afresh, for up to 1,200·D evaluations, and longer while it leads.
       If it finds nothing better and there are exact gradients, the descents get another 30% of the budget.
    3. The DE `search` starts afresh, planned for nearly all that is left. By default it is jSO below 20
       dimensions and RDEx from there on. If it converges sooner, the next round begins at once.

    The first leg is left out for a noisy or wholly integer problem, and the second above 100 dimensions.
    `pop_size` (by default `sizes.budget_size`), `restrained`, `repair`, `sampling` and
    `constraint_handling` (`operators.EpsilonLevel`) are the DE's, and `state.population` is its population.

    Examples:
        >>> algorithm = jaxde.relay(search=jaxde.lshade())
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    defaults: dict[str, Any] = {"pop_size": budget_size, "repair": own_repair}
    if isinstance(search := options.get("search"), Algorithm):
        defaults = search.shared_fields
    defaults["constraint_handling"] = defaults.get("constraint_handling") or ops.EpsilonLevel()
    return Relay(**defaults | options)
