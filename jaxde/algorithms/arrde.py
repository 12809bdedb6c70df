"""Adaptive restart-refine DE."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base.arithmetic import round_to_int
from jaxde._base.module import tree_where
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.arrde_pools import Pools, Ring, sample_outside
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.sizes import arrde_size
from jaxde.algorithms.typed_options import AlgorithmOptions
from jaxde.contract import Algorithm
from jaxde.operators import Generation, History, Parameters, Points
from jaxde.operators.adaptation import TERMINAL, averaged_means, early_limits
from jaxde.operators.points import argsort, take

FIRST, RESTART, REFINE = range(3)
_SLOTS = 6
_LAST_PHASE = 0.9


class Memory(NamedTuple):
    history: History
    archive: Points
    phase: Array
    tolerance: Array
    restarts: Array
    restarting: Array  # whether the next generation evaluates `fresh`, in place of trials
    fresh: Array
    trail: Ring  # the successive best points of the first phase
    pools: Pools


def has_converged(population: Points, bias: ArrayLike, tolerance: Array) -> Array:
    """std(f) ≤ tolerance·|mean(f)|, with f* added back to f; false for 0/0. Violations must agree likewise."""

    def spread(values: Array, offset: ArrayLike) -> Array:
        return jnp.std(values, where=population.mask) / jnp.abs(jnp.mean(values, where=population.mask) + offset)

    converged = spread(population.fitness, bias) <= tolerance
    return converged if population.violation is None else converged & ~(spread(population.violation, 0) > tolerance)


class ARRDE(Algorithm):
    """See `arrde`."""

    @property
    def keeps_sorted(self) -> bool:
        return True

    def planned_size(self, progress: Any, dim: int) -> Any:
        xp, first = progress.__array_namespace__(), self.first_size
        least, last_phase = min(first, max(4, dim / 2)), min(first, max(2 * dim, first / 4))
        early = (first - least) * xp.maximum(1 - progress / _LAST_PHASE, 0) ** (1.17 + 2.075 * math.exp(-0.0567 * dim))
        late = (last_phase - least) * ((1 - progress) / (1 - _LAST_PHASE)) ** 2
        return xp.maximum(4, least + xp.where(progress <= _LAST_PHASE, early, late))

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        return gen.population.sorted().first(gen.rows), Memory(
            history=History.filled(gen, _SLOTS, F=0.3, CR=0.8),
            archive=ops.empty_archive(gen.population, gen.rows),
            phase=jnp.int32(FIRST),
            tolerance=jnp.asarray(1e-8, gen.x.dtype),
            restarts=jnp.int32(1),
            restarting=jnp.asarray(False),
            fresh=gen.x,
            trail=Ring(ops.empty_archive(gen.population, self.first_size), jnp.int32(0)),
            pools=Pools.empty(gen, self.first_size, _SLOTS),
        )

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        slot = jnp.where(gen.size <= _SLOTS, take(argsort(gen.rng.bits(_SLOTS)), gen.index), gen.draw([_SLOTS])[0])
        mean_CR = take(memory.history.CR, slot)
        CR = jnp.where(mean_CR == TERMINAL, 0, jnp.clip(gen.rng.normal(gen.rows, mean_CR, 0.05), 0, 1))
        used = Parameters(gen.rng.positive_cauchy(gen.rows, take(memory.history.F, slot), 0.05), CR)
        used = lax.optimization_barrier(
            early_limits(used, jnp.where(memory.phase == FIRST, gen.progress / _LAST_PHASE, 1))
        )
        gen.expose(F=used.F, CR=used.CR)
        mutants = ops.CurrentToPBest(p=0.11)(gen.replace(archive=memory.archive), used.F[:, None])
        trials = self.repaired(gen, ops.binomial(gen.rng, gen.x, mutants, used.CR))
        return jnp.where(memory.restarting, memory.fresh, trials), used

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: Parameters) -> tuple[Points, PyTree]:
        outcome = ops.compare(gen.population, trials)
        population = gen.population.where(jnp.where(memory.restarting, trials.mask, outcome.accepted), trials).sorted()
        progress = gen.progress_after(trials.size)
        size = jnp.minimum(round_to_int(self.planned_size(progress, gen.dim)), gen.rows)
        population = population.first(jnp.minimum(size, gen.size))

        record = (memory.phase == FIRST) & population[0].beats(gen.population[0])
        memory = memory._replace(
            archive=ops.add_to_archive(
                gen.rng, memory.archive, gen.population, outcome.improved & ~memory.restarting, size
            ),
            trail=memory.trail.add_one(population[0], record),
        )
        weights = jnp.where(memory.restarting, 0, ops.gain_weights(outcome.gain))
        last_slot = memory.history.position == _SLOTS - 1
        F, CR = (jnp.where(last_slot, 0.9, mean) for mean in averaged_means(memory.history, notes, weights))
        going_on = memory._replace(history=memory.history.write(F, CR, weights > 0), restarting=jnp.asarray(False))

        converged = has_converged(population, gen.bias, memory.tolerance) & ~memory.restarting
        return lax.cond(
            (converged | (size > gen.size)) & (progress < 1),
            lambda: self.transition(gen.replace(population=population), memory, progress, size, converged),
            lambda: (population, going_on),
        )

    def transition(
        self, gen: Generation, memory: Memory, progress: Array, size: Array, converged: Array
    ) -> tuple[Points, Memory]:
        """Put the population away, then restart elsewhere or refine the finished ones."""
        population, pools, phase, growing = gen.population, memory.pools, memory.phase, size > gen.size
        failed = ~population[0].beats(pools.champion) & (memory.restarts < round_to_int(1 + 4 * progress))
        restart = ~growing & ((phase != RESTART) | failed)

        pools = tree_where(phase != RESTART, pools.save_history(gen.rng, memory.history), pools)
        pools = tree_where((phase == FIRST) | converged, pools.save_population(gen.rng, population), pools)
        pools = pools.retire(gen.box, population, memory.archive)

        last = progress > _LAST_PHASE
        refined = pools.refined(gen, memory.trail.points, with_champion=growing & last).first(size).sorted()
        tolerance = jnp.where(restart, 1e-4, jnp.where(last, 0, 1e-6))
        return tree_where(restart, population, refined).first(size), memory._replace(
            history=tree_where(restart, History.filled(gen, _SLOTS, F=0.3, CR=0.8), pools.draw_history(gen.rng)),
            archive=memory.archive.first(0),
            phase=jnp.where(restart, RESTART, REFINE).astype(jnp.int32),
            tolerance=tolerance.astype(gen.x.dtype),
            restarts=jnp.where(restart, memory.restarts + 1, 0),
            restarting=restart,
            fresh=sample_outside(gen.rng, gen.rows, gen.box, pools.visited_starts, pools.visited_ends),
            pools=pools,
        )


@shows_options()
def arrde(**options: Unpack[AlgorithmOptions]) -> ARRDE:
    """ARRDE (Muzakka et al. 2025), after its authors' program: a jSO-like search that restarts and refines.

    v = x_i + F(x_pbest − x_i) + F(x_r1 − x_r2) with p = 0.11, six memory slots and "redraw-near" repair. NP
    starts at `sizes.arrde_size`, from a Latin hypercube, falls to max(4, D/2) at 90% of the budget, and jumps
    up once for a last refinement. Once std(f)/|mean(f)| is small, the search restarts away from where it has
    been, or goes on from a sample of its finished populations. That test depends on the objective's offset;
    `problem.bias` is added back for it, as the published results had it.

    Departures: the unbounded stores have fixed sizes (NP finished members and trail points, 100 saved
    memories, 64 intervals), and a restart's evaluations are a generation of their own.

    Examples:
        >>> algorithm = jaxde.arrde(pop_size=50)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return with_defaults(ARRDE, pop_size=arrde_size, repair="redraw-near", sampling="latin-hypercube")(**options)
