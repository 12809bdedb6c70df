"""The chains of `jaxde.sample`, which follow a search for the modes.

Each point belongs to the mode whose t distribution is highest there. A DE move takes its donors from that mode and must
stay in it, so it is as likely as its reverse. Only jumps change modes. All adaptation ends with the warm-up, after
which the chains are independent of each other and leave the density exactly as it is.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.module import Module, static, tree_where
from jaxde._base.programs import compiled
from jaxde._base.types import PyTree
from jaxde.contract import Request, Solver, Spec, Task
from jaxde.contract.inheriting import Heir
from jaxde.operators import Box, Generation, Points, Rng
from jaxde.operators.points import take, where_rows
from jaxde.solvers.lanes import gathered, leading
from jaxde.solvers.sampling import moves, pieces
from jaxde.solvers.sampling.draws import Draws
from jaxde.solvers.sampling.modes import MOST_MODES, Mixture, Modes, around, fitted
from jaxde.solvers.sampling.moves import Move

MOST_PEAKS = 2 * MOST_MODES  # that the search is asked for
WARM_UP = 4  # one generation in so many
_CHAINS = 16
_LEAST_CHAINS = 8
_MOST_CHAINS = 1024
_SNOOKER = 0.1
_ACCEPTANCE = 0.25  # at which the scale of parallel moves aims
_FITS = 16  # of the t distributions, during the warm-up
_FOR_PIECES = 0.7  # of the jumps
# How many times an archive is written anew while the count of generations grows by a factor of e.
_QUICK_TURNOVER = 6  # pieces reach out into the tails by following the latest states
_SLOW_TURNOVER = 2  # a covariance in many dimensions needs many independent states, or jumps stall
_JUMPS = (0.1, 0.8)  # the least and the most share of the moves
_NEGLIGIBLE = 7  # a peak whose estimated mass is e to the minus this of the largest need not be visited
_HOPELESS = 15  # one that is further behind, with a unit for each coordinate, gets no chain


class Peaks(NamedTuple):
    """What the search found. `lag` is the logarithm of the largest mass over each one's own, by a normal's formula."""

    x: Array
    lag: Array
    are_some_unknown: Array


class Tuning(NamedTuple):
    scales: Array  # of each mode's parallel moves
    visits: Array  # to each mode
    distances: Array  # the mean squares that DE moves and jumps have covered

    @property
    def jumps(self) -> Array:
        return jnp.clip(self.distances[1] / self.distances.sum(), *_JUMPS)


class Memory(NamedTuple):
    chains: Points
    modes: Modes
    pieces: Mixture | None
    tuning: Tuning
    draws: Draws
    peaks: Peaks
    generations: Array  # of this phase. A rejection that needs no evaluation must not make the chains longer.
    warm_up: Array
    box: Box
    key: Array

    @property
    def mixture(self) -> Mixture:
        """The distributions from which jumps draw. Those of the modes come first."""
        if self.pieces is None:
            return self.modes.mixture
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), self.modes.mixture, self.pieces)
        shares = np.repeat([1 - _FOR_PIECES, _FOR_PIECES], [MOST_MODES, pieces.PIECES]).astype(both.weight.dtype)
        return both._replace(weight=shares * both.weight)

    @property
    def misses_a_peak(self) -> Array:
        return ((self.peaks.lag < _NEGLIGIBLE) & ~self.modes.mixture.covers(self.peaks.x)).any()


class Proposals(NamedTuple):
    move: Move
    home: Array
    goal: Array
    is_jump: Array
    is_possible: Array


class Sampler(Solver, Heir):
    """See `jaxde.sample`. `bind` sets the fields."""

    chains: int = static(default=0)
    integers: bytes = static(default=b"")

    def bind(self, task: Task) -> Sampler:
        return self.replace(chains=chains_for(task.batch_size), integers=task.integers.tobytes())

    def spec(self, dim: int) -> Spec:
        return Spec(pop_size=self.chains, min_evaluations=self.chains, reports_members=True)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        """Begin with the best point for the only mode. `inherit` brings those of the search."""
        generations = jnp.asarray(gen.budget // self.chains, jnp.int32)
        chains = gen.population.bare()[jnp.zeros(self.chains, jnp.int32)]
        ones = jnp.ones(MOST_MODES, gen.x.dtype)
        shapes = jnp.zeros((MOST_MODES, gen.dim, gen.dim), gen.x.dtype)
        modes = around(gen.rng, gen.box, chains.x[:MOST_MODES], shapes, (0 * ones).at[0].set(1), ~gen.continuous)
        memory = Memory(
            chains=chains,
            modes=modes,
            pieces=pieces.no_pieces(modes.mixture) if gen.dim <= pieces.MOST_DIMENSIONS else None,
            tuning=Tuning(scales=ones, visits=ones, distances=ones[:2]),
            draws=Draws.empty(chains).with_room_for(generations - generations // WARM_UP),
            peaks=Peaks(
                jnp.tile(gen.x, (MOST_PEAKS, 1)), jnp.full(MOST_PEAKS, jnp.inf, gen.x.dtype), jnp.asarray(False)
            ),
            generations=generations,
            warm_up=generations // WARM_UP,
            box=gen.box,
            key=gen.rng.bits((2,)),
        )
        return chains.first(0), memory

    def inherit(self, memory: Memory, own: Memory, others: tuple[tuple[Points, PyTree], ...]) -> Memory:
        minima, search = others[0]
        settings = _Inheritance(integers=self.integers, dtype=memory.chains.x.dtype)
        return _inherited(settings, memory, own, minima, search)

    def de_move(self, gen: Generation, memory: Memory, home: Array) -> Move:
        """Return a parallel or a snooker move for each chain."""
        x, modes = memory.chains.x, memory.modes
        z, a, b = modes.donors(gen.rng, home, 3)
        step = moves.parallel(gen.rng, x, a, b, _free(gen), take(memory.tuning.scales, home))
        step = step._replace(x=step.x + moves.jitter(gen.rng, gen.box, modes.mixture, home))
        along = moves.snooker(gen.rng, x, z, a, b, _free(gen), take(modes.mixture.whitening, home))
        return where_rows(gen.rng.bernoulli(len(x), _SNOOKER), along, step)

    def _proposals(self, gen: Generation, memory: Memory) -> Proposals:
        """`ask` and `request` must agree, so the random numbers are those of this generation's own stream."""
        gen = gen.replace(rng=Rng(memory.key, gen.nit, "moves", gen.rng.dtype))
        x, mixture = memory.chains.x, memory.mixture
        here = mixture.log_densities(x, _free(gen))
        home = jnp.argmax(here[:, :MOST_MODES], axis=1).astype(jnp.int32)
        # At first the chains stay in their modes, so that none is deserted before its shape is known.
        is_confined = gen.nit < memory.warm_up // 3
        weights = jnp.where(is_confined, jax.nn.one_hot(home, here.shape[1], dtype=x.dtype), mixture.weight[None])
        aims = jnp.where(is_confined, home, gen.rng.categorical(len(x), mixture.weight))
        is_jump = gen.rng.bernoulli(len(x), memory.tuning.jumps)
        step = self.de_move(gen, memory, home)
        y = where_rows(is_jump, moves.jump(gen.rng, gen.box, mixture, aims), step.x)

        there = mixture.log_densities(y, _free(gen))
        goal = jnp.argmax(there[:, :MOST_MODES], axis=1).astype(jnp.int32)
        log_factor = jnp.where(
            is_jump, moves.log_mixture(here, weights) - moves.log_mixture(there, weights), step.log_factor
        )
        is_inside = ((y >= gen.box.lower[None]) & (y <= gen.box.upper[None]) & jnp.isfinite(y)).all(axis=1)
        is_possible = is_inside & ((goal == home) | (is_jump & ~is_confined))
        return Proposals(Move(where_rows(is_possible, y, x), log_factor), home, goal, is_jump, is_possible)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, Proposals]:
        proposals = self._proposals(gen, memory)
        return leading(proposals.move.x, _needed(proposals)), proposals

    def request(self, gen: Generation, memory: Memory) -> Request:
        return Request(count=_needed(self._proposals(gen, memory)).sum(dtype=jnp.int32))

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: Proposals) -> tuple[Points, Memory]:
        trials, is_whole = gathered(trials, _needed(notes))
        before = memory.chains
        is_lost = ~(before.is_feasible & jnp.isfinite(before.fitness))
        is_allowed = is_whole & notes.is_possible & trials.is_feasible & jnp.isfinite(trials.fitness)
        log_chance = log_ratio(before, trials, notes.move.log_factor)
        is_accepted = is_allowed & (is_lost | (jnp.log(gen.rng.uniform(self.chains)) < log_chance))
        chains = before.where(is_accepted, trials.bare())
        gen.expose(acceptance=is_accepted.mean(dtype=chains.x.dtype))

        is_warming = gen.nit < memory.warm_up
        home = jnp.where(is_accepted, notes.goal, notes.home)
        tuning = tree_where(is_warming, _tuned(gen, memory, chains, notes, is_accepted), memory.tuning)
        # Later states are archived more rarely, so that an archive reaches back over a fixed share of the generations.
        rows = memory.modes.archive.shape[1]
        turnover = _SLOW_TURNOVER if memory.pieces is None else _QUICK_TURNOVER
        chance = jnp.minimum(8 / gen.dim, turnover * rows / self.chains / (1 + jnp.asarray(gen.nit, chains.x.dtype)))
        # Until the steps have found their scale, chains that stand still would fill an archive with a few points.
        is_archived = is_warming & (is_accepted | (gen.nit > memory.warm_up // 4))
        is_archived = is_archived & gen.rng.bernoulli(self.chains, jnp.minimum(chance, 1))
        modes = memory.modes.add(chains.x, home, is_archived)
        is_due = is_warming & ((memory.warm_up - 1 - gen.nit) % jnp.maximum(5, memory.warm_up // _FITS) == 0)
        # Under `vmap` a branch would be taken in every generation, and a loop of no turns is not.
        refit = functools.partial(_refitted, gen.replace(rng=gen.rng.fork("fit")), modes, tuning)
        mixture, parts = lax.fori_loop(jnp.int32(0), is_due.astype(jnp.int32), refit, (modes.mixture, memory.pieces))
        memory = memory._replace(
            chains=chains,
            modes=modes._replace(mixture=mixture),
            pieces=parts,
            tuning=tuning,
            draws=memory.draws.add(chains, ~is_warming & is_whole),
        )
        return chains.first(self.chains), memory

    def done(self, gen: Generation, memory: Memory) -> Array:
        return gen.nit >= memory.generations


def log_ratio(old: Points, new: Points, log_factor: Array) -> Array:
    """Return the logarithm of the chance of a move, before that is capped at 1."""
    return old.fitness - new.fitness + log_factor


def chains_for(batch_size: int | None) -> int:
    return _CHAINS if batch_size is None else int(np.clip(batch_size, _LEAST_CHAINS, _MOST_CHAINS))


def _free(gen: Generation) -> Array:
    return jnp.maximum(1, jnp.sum(gen.box.widths > 0)).astype(gen.x.dtype)


def _needed(proposals: Proposals) -> Array:
    """A generation must spend something, so if no move is possible the first chain's own point is evaluated."""
    return proposals.is_possible.at[0].max(~proposals.is_possible.any())


def _tuned(gen: Generation, memory: Memory, chains: Points, proposals: Proposals, is_accepted: Array) -> Tuning:
    scales, visits, distances = memory.tuning
    dtype = scales.dtype
    rate = jnp.maximum(0.002, 4 / (8 + jnp.asarray(gen.nit, dtype)))
    is_in = jax.nn.one_hot(proposals.home, MOST_MODES, dtype=dtype)
    surplus = jnp.where(proposals.is_jump, 0, is_accepted.astype(dtype) - _ACCEPTANCE)
    surplus = (is_in * surplus[:, None]).sum(axis=0) / jnp.maximum(1, is_in.sum(axis=0))

    steps = moves.times(take(memory.modes.mixture.whitening, proposals.home), chains.x - memory.chains.x)
    squares = jnp.minimum((steps**2).sum(axis=1), 4 * gen.dim)
    kinds = jnp.stack([~proposals.is_jump, proposals.is_jump])
    covered = jnp.sum(jnp.where(kinds, squares[None], 0), axis=1) / jnp.maximum(1, kinds.sum(axis=1)).astype(dtype)
    return Tuning(
        scales=jnp.clip(scales * jnp.exp(jnp.sqrt(rate) * surplus), 1e-4, 10),
        visits=visits + rate * (is_in.mean(axis=0) - visits),
        distances=distances + rate * (covered + 1e-6 - distances),
    )


def _refitted(
    gen: Generation, modes: Modes, tuning: Tuning, turn: Array, before: tuple[Mixture, Mixture | None]
) -> tuple[Mixture, Mixture | None]:
    mixture, parts = before
    visits = jnp.where(mixture.weight > 0, tuning.visits + 0.02, 0)
    mixture = fitted(modes._replace(mixture=mixture), gen.box)._replace(weight=visits / visits.sum())
    if parts is not None:
        parts = pieces.fitted_pieces(gen.rng, gen.box, modes._replace(mixture=mixture), parts, _free(gen))
    return mixture, parts


class _Inheritance(Module):
    integers: bytes = static()
    dtype: np.dtype = static()
    is_brief: bool = static(default=True)

    def in_precision(self) -> Self:
        return self


@compiled
def _inherited(settings: _Inheritance, memory: Memory, own: Memory, minima: Points, search: Any) -> Memory:
    """Start chains in the heaviest modes. If earlier chains know all of those, they go on, and keep their draws."""
    dim = minima.x.shape[1]
    is_free = memory.box.widths > 0
    is_integer = np.frombuffer(settings.integers, bool)
    # A search that has filled its list has found more than the chains can visit, unless they cover those anyway.
    are_some_unknown = search.is_unfinished(minima) & (minima.size < MOST_PEAKS)
    # The best point stands in for a mode at which no search has converged yet.
    best = memory.chains[:1]
    is_best_new = ~(minima.mask & (minima.fitness < best.fitness + 1 + dim / 4)).any()
    minima = minima.bare(keep_mask=True).join(best.replace(present=is_best_new[None]))
    shapes = jnp.concatenate([search.shapes, memory.modes.mixture.factor[:1]])
    volumes = jnp.sum(jnp.log(jnp.diagonal(shapes, axis1=1, axis2=2)), axis=1, where=(is_free & ~is_integer)[None])
    masses = jnp.where(minima.mask, volumes - minima.fitness, -jnp.inf)
    masses = masses.at[-1].set(jnp.where(is_best_new, jnp.nan_to_num(masses[:-1].max(), neginf=0), -jnp.inf))
    rows = jnp.argsort(-masses)[:MOST_PEAKS]
    peaks = Peaks(minima.x[rows], masses.max() - masses[rows], are_some_unknown)

    is_kept = peaks.lag[:MOST_MODES] < _HOPELESS + dim
    count = is_kept.sum(dtype=jnp.int32)
    rows = jnp.where(is_kept, rows[:MOST_MODES], rows[0])
    weight = is_kept.astype(settings.dtype) / count.astype(settings.dtype)
    rng = Rng(memory.key, 0, "modes", settings.dtype)
    anew = memory._replace(
        chains=minima[rows[jnp.arange(len(memory.chains), dtype=jnp.int32) % count]].bare(),
        modes=around(rng, memory.box, minima.x[rows], shapes[rows], weight, is_integer),
        peaks=peaks,
    )
    going_on = own._replace(
        draws=own.draws.with_room_for(memory.generations),
        peaks=peaks,
        generations=memory.generations,
        warm_up=jnp.zeros_like(own.warm_up),
        box=memory.box,
        key=memory.key,
    )
    # An archive that has not been filled yet would keep the chains slow for good.
    is_warm = (own.draws.taken > 0) & (own.draws.taken >= memory.generations // WARM_UP)
    return tree_where(is_warm & ~going_on.misses_a_peak, going_on, anew)
