"""The local search that descends one valley: CMA-ES, or under constraints sequential quadratic programming."""

from __future__ import annotations

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.module import Module, static, tree_where
from jaxde._base.types import PyTree
from jaxde.operators import Generation, Points
from jaxde.operators.folding import unfold
from jaxde.operators.points import take
from jaxde.solvers.cma import solver as cma
from jaxde.solvers.cma.covariance import CovarianceAdaptation
from jaxde.solvers.descents.bfgs import QuasiNewton
from jaxde.solvers.descents.descent import DONE

_SPREADS_TO_CATCH_UP = 30  # a search that is further behind, in spreads of its values, is given up
_ITERATIONS_TO_CATCH_UP = 1000
_LONG_AND_THIN = 1e3  # a distribution with this ratio of axes may lie in a flat valley


class Search(NamedTuple):
    """One local search."""

    state: PyTree
    best: Points
    first_value: Array
    generations: Array
    stalled: Array  # the generations since `best` improved
    spread: Array  # of the latest values; once the search has converged, that is their rounding
    has_converged: Array

    @property
    def noise(self) -> Array:
        """How far values near the end of a converged search may differ by rounding."""
        eps = float(jnp.finfo(self.spread.dtype).eps)
        fall = jnp.nan_to_num(jnp.abs(self.first_value - self.best.fitness), posinf=0)
        return 4 * self.spread + eps * (32 * jnp.abs(self.best.fitness) + 4 * fall)


class Local(Module, abc.ABC):
    """The steps of a local search. Each method is for a single one."""

    def start(self, gen: Generation, point: Points, size: Array, constraint_count: int) -> Search:
        """Begin at an evaluated point, with steps of this size in widths of the start range."""
        zero = jnp.int32(0)
        state = self._first_state(gen, point.x, size, constraint_count)
        return Search(state, point, point.fitness, zero, zero, jnp.full_like(size, jnp.inf), jnp.asarray(False))

    def tell(self, gen: Generation, search: Search, trials: Points, notes: PyTree) -> Search:
        winner = trials[trials.argbest()].bare()
        has_gained = winner.beats(search.best)
        search = search._replace(
            best=search.best.where(has_gained, winner),
            generations=search.generations + 1,
            stalled=jnp.where(has_gained, 0, search.stalled + 1),
        )
        return self._learn(gen, search, trials, notes)

    @abc.abstractmethod
    def _first_state(self, gen: Generation, x: Array, size: Array, constraint_count: int) -> PyTree: ...

    @abc.abstractmethod
    def _learn(self, gen: Generation, search: Search, trials: Points, notes: PyTree) -> Search: ...

    @abc.abstractmethod
    def ask(self, gen: Generation, search: Search) -> tuple[Array, PyTree]:
        """Return the trials, and notes for `tell`."""

    @abc.abstractmethod
    def needs(self, gen: Generation, search: Search) -> Array:
        """Say which of the trials are to be evaluated."""

    @abc.abstractmethod
    def lags(self, search: Search, level: Array) -> Array:
        """Say whether the search will not get down to a level."""

    @abc.abstractmethod
    def may_be_flat(self, gen: Generation, search: Search) -> Array:
        """Say whether the end of a converged search may be one of many equal points of a valley."""


class Evolution(Local):
    """CMA-ES with so many `samples`. It has converged once their values are within rounding or the `tolerance`."""

    samples: int = static()
    tolerance: float = static(default=0.0)

    def _first_state(self, gen: Generation, x: Array, size: Array, constraint_count: int) -> cma.Memory:
        return cma.Memory(CovarianceAdaptation(samples=self.samples).start(gen, x, size), jnp.int32(0))

    def ask(self, gen: Generation, search: Search) -> tuple[Array, PyTree]:
        points, samples = cma.CMAES(pop_size=self.samples).ask(gen, search.state)
        integers = np.flatnonzero(~gen.continuous).astype(np.int32)
        if not len(integers):
            return points, samples
        # Samples seldom change an integer, so each is moved by one in turn.
        moved = take(jnp.asarray(integers), search.generations % len(integers))
        step = (jnp.arange(gen.dim, dtype=jnp.int32) == moved).astype(points.dtype)
        return jnp.concatenate([points, jnp.stack([search.best.x + step, search.best.x - step])]), samples

    def needs(self, gen: Generation, search: Search) -> Array:
        return jnp.ones(self.samples + (0 if gen.continuous.all() else 2), bool)

    def _learn(self, gen: Generation, search: Search, trials: Points, notes: PyTree) -> Search:
        samples = trials[: self.samples].bare(keep_mask=True)
        _, state = cma.CMAES(pop_size=self.samples).tell(gen, search.state, samples, notes)
        distribution = state.distribution
        # A search that has lost its best point goes back to it, since that is the end which it will report.
        is_lost = search.stalled > 10 + 30 * gen.dim // self.samples
        has_jumped = (search.stalled == 0) & (trials.argbest() >= self.samples)
        distribution = distribution._replace(
            mean=jnp.where(is_lost | has_jumped, unfold(search.best.x, gen.box), distribution.mean),
            sigma=jnp.where(is_lost, distribution.sigma / 2, distribution.sigma),
        )

        eps = float(jnp.finfo(samples.x.dtype).eps)
        typical = samples[samples.order()[self.samples // 2]]
        spread = jnp.where(typical.is_feasible, jnp.abs(typical.fitness - search.best.fitness), jnp.nan)
        is_level = spread <= 4 * eps * jnp.abs(search.best.fitness) + self.tolerance
        deviations = distribution.sigma * jnp.linalg.norm(distribution.cholesky, axis=1) * gen.box.widths
        resolution = eps * jnp.maximum(jnp.abs(search.best.x), 1e-3 * gen.box.widths)
        is_tiny = ((deviations <= resolution) | ~gen.continuous).all()
        # A minimum whose value is zero would otherwise be followed to twice the digits of any other.
        is_exact = spread <= eps * jnp.abs(search.first_value - search.best.fitness)
        is_level = is_level | (is_exact & ((deviations <= resolution / eps**0.5) | ~gen.continuous).all())
        if gen.continuous.all():
            # Equal values may be a plateau, from which a later generation finds the way down.
            has_converged = is_tiny | (is_level & ((search.stalled > 1) | (spread > 0)))
        else:
            has_converged = (is_tiny | is_level) & (search.stalled > np.sum(~gen.continuous) + 1)
            spread = jnp.where(has_converged & ~is_level, 0, spread)  # it is that of other integers
        return search._replace(
            state=state._replace(distribution=distribution),
            spread=jnp.where(jnp.isfinite(spread), spread, jnp.where(has_converged, 0, jnp.inf)),
            has_converged=has_converged,
        )

    def lags(self, search: Search, level: Array) -> Array:
        return (search.generations > 3) & (search.best.fitness - level > _SPREADS_TO_CATCH_UP * search.spread)

    def may_be_flat(self, gen: Generation, search: Search) -> Array:
        if self.tolerance:  # a sampler can use a valley in parts
            return jnp.asarray(False)
        distribution = search.state.distribution
        is_free = gen.continuous & (gen.box.widths > 0)
        longest = jnp.max(jnp.linalg.norm(distribution.cholesky, axis=1), where=is_free, initial=0)
        shortest = jnp.min(jnp.diag(distribution.cholesky), where=is_free, initial=jnp.inf)
        eps = float(jnp.finfo(longest.dtype).eps)
        return (longest > min(_LONG_AND_THIN, eps**-0.15) * shortest) | (distribution.sigma * longest > eps**0.4)

    def shape(self, gen: Generation, search: Search) -> Array:
        """Return the Cholesky factor of the covariance under which the values would rise by D/2 on average."""
        distribution = search.state.distribution
        factor = jnp.clip(jnp.sqrt(gen.dim / 2 / search.spread), 1, 10 * gen.dim**0.5)
        return factor * distribution.sigma * gen.box.widths[:, None] * distribution.cholesky


class Descent(Local):
    """`QuasiNewton` by differences, which slides along constraints where samples would stall."""

    def _first_state(self, gen: Generation, x: Array, size: Array, constraint_count: int) -> PyTree:
        return QuasiNewton().start(gen, x, jnp.minimum(10 * size, 1) * gen.box.widths, constraint_count)

    def ask(self, gen: Generation, search: Search) -> tuple[Array, PyTree]:
        return QuasiNewton().ask(gen, search.state), ()

    def needs(self, gen: Generation, search: Search) -> Array:
        return jnp.arange(QuasiNewton().rows(gen), dtype=jnp.int32) < QuasiNewton().points(gen, search.state)

    def _learn(self, gen: Generation, search: Search, trials: Points, notes: PyTree) -> Search:
        state = QuasiNewton().tell(gen, search.state, trials)
        is_done = state.phase == DONE
        # A descent that ends away from its best point has not shown that point to be a minimum.
        is_astray = is_done & (jnp.abs(state.iterate.x - search.best.x) > 1e-3 * gen.box.widths).any()
        again = QuasiNewton().start(gen, search.best.x, state.x_scale / 10, trials.constraint_count)
        eps = float(jnp.finfo(trials.x.dtype).eps)
        spread = eps**0.5 * jnp.nan_to_num(state.f_scale, posinf=0) * 1e-1
        return search._replace(
            state=tree_where(is_astray, again, state), spread=spread, has_converged=is_done & ~is_astray
        )

    def lags(self, search: Search, level: Array) -> Array:
        is_behind = search.best.fitness - level > _ITERATIONS_TO_CATCH_UP * search.state.rate_of_improvement
        return (search.state.iterations > 3) & is_behind & search.best.is_feasible

    def may_be_flat(self, gen: Generation, search: Search) -> Array:
        return jnp.asarray(True)
