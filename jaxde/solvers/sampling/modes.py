"""What the chains know of each mode: an archive of earlier states, and a t distribution that is fitted to it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde._base.arithmetic import total
from jaxde._base.types import AnyArray
from jaxde.operators import Box, Rng
from jaxde.operators.points import running_count, take
from jaxde.solvers.matrices import cholesky, matmul, solve_triangular

MOST_MODES = 8
_FIRST_ROWS_PER_DIMENSION = 10  # as in ter Braak and Vrugt 2008


class Mixture(NamedTuple):
    """A row of each field for every t distribution. Those with no weight are absent."""

    mean: Array
    factor: Array  # the Cholesky factor of its scale, with 1 for a fixed coordinate
    whitening: Array  # the inverse of that
    weight: Array

    def squared_distances(self, x: Array) -> Array:
        """Return for each point how far it is from each mode, in that mode's deviations."""
        each = jax.vmap(lambda mean, whitening: matmul(x - mean[None], whitening.T))(self.mean, self.whitening)
        return total(each**2, axis=2).T

    def log_densities(self, x: Array, free: Array) -> Array:
        """Return that of each mode's t distribution at each point, up to a constant. `free` counts coordinates."""
        freedom = degrees_of_freedom(x.shape[1])
        volumes = jnp.log(jnp.diagonal(self.factor, axis1=1, axis2=2)).sum(axis=1)
        densities = -(freedom + free) / 2 * jnp.log1p(self.squared_distances(x) / freedom) - volumes[None]
        return jnp.where(self.weight[None] > 0, densities, -jnp.inf)

    def covers(self, x: Array) -> Array:
        """Say for each point whether it lies within the bulk of some mode."""
        return ((self.squared_distances(x) < 10 + 2 * x.shape[1]) & (self.weight[None] > 0)).any(axis=1)


class Modes(NamedTuple):
    mixture: Mixture
    archive: Array  # a ring for each mode
    written: Array

    def in_use(self) -> Array:
        """Return how many of the latest rows of each archive are donors. The earlier half is of chains not yet warm."""
        _, rows, dim = self.archive.shape
        return jnp.clip(self.written // 2, _first_rows(dim), rows)

    def donors(self, rng: Rng, home: Array, count: int) -> list[Array]:
        """Draw so many states for each chain, from the archive of its own mode."""
        modes, rows, dim = self.archive.shape
        ages = [rng.integers(len(home), take(self.in_use(), home)) for _ in range(count)]
        places = [home * rows + (take(self.written, home) - 1 - age) % rows for age in ages]
        return [take(self.archive.reshape(modes * rows, dim), place) for place in places]

    def add(self, x: Array, home: Array, is_added: Array) -> Modes:
        """Put some of the chains' states in the archives of their modes."""
        modes, rows, _ = self.archive.shape
        counts = jax.vmap(lambda mode: running_count(is_added & (home == mode)))(jnp.arange(modes, dtype=home.dtype))
        places = take(self.written, home) + jnp.take_along_axis(counts, home[None], axis=0)[0] - 1
        archive = self.archive.at[home, jnp.where(is_added, places % rows, rows)].set(x, mode="drop")
        return self._replace(archive=archive, written=self.written + counts[:, -1])


def degrees_of_freedom(dim: int) -> int:
    """Heavy tails reach what a normal would miss, but in many dimensions they spoil most proposals."""
    return 4 + 2 * dim


def archive_rows(dim: int) -> int:
    return max(2048, 60 * dim)


def _first_rows(dim: int) -> int:
    return max(32, _FIRST_ROWS_PER_DIMENSION * dim)


def factors_of(covariance: Array, box: Box) -> tuple[Array, Array]:
    """The covariance is in widths of the start range, whose squares might overflow."""
    is_free = box.widths > 0
    identity = jnp.eye(len(is_free), dtype=covariance.dtype)
    eps = float(jnp.finfo(covariance.dtype).eps)
    covariance = covariance + 4 * len(is_free) * eps * identity * covariance
    factor = cholesky(jnp.where(is_free[None] & is_free[:, None], covariance, identity))
    factor = jnp.where(is_free, box.widths, 1)[:, None] * factor
    return factor, solve_triangular(factor, identity, lower=True)


def in_widths(rows: Array, box: Box) -> Array:
    return jnp.where(box.widths[None] > 0, rows / box.widths[None], 0)


def around(rng: Rng, box: Box, x: Array, shapes: Array, weight: Array, is_integer: AnyArray) -> Modes:
    """Begin with normal draws around these points. Each of the `shapes` is a Cholesky factor."""
    count, dim = x.shape

    def first_factors(shape: Array) -> tuple[Array, Array]:
        columns = in_widths(shape.T, box)
        columns = columns / jnp.maximum(1, 3 * jnp.linalg.norm(columns, axis=0))[None]
        # A whole number stands for a cell of width 1, in which a chain moves freely.
        cells = in_widths(jnp.where(is_integer, 0.3, 0).astype(x.dtype)[None], box)[0]
        return factors_of(matmul(columns.T, columns) + jnp.diag(cells**2), box)

    factor, whitening = jax.vmap(first_factors)(shapes)
    is_sound = jnp.isfinite(whitening).all(axis=(1, 2), keepdims=True)
    fallback = first_factors(jnp.diag(box.widths / 100))
    factor, whitening = (jnp.where(is_sound, *both) for both in zip((factor, whitening), fallback, strict=True))
    steps = jax.vmap(matmul)(rng.normal((count, _first_rows(dim), dim)), factor.swapaxes(1, 2))
    draws = x[:, None] + jnp.where(box.widths[None, None] > 0, steps, 0)
    archive = jnp.pad(draws, ((0, 0), (0, archive_rows(dim) - _first_rows(dim)), (0, 0)))
    return Modes(Mixture(x, factor, whitening, weight), archive, jnp.full(count, _first_rows(dim), jnp.int32))


def fitted(modes: Modes, box: Box) -> Mixture:
    """Give each mode the mean and the covariance of its donors."""

    def fit(mode: Mixture, archive: Array, written: Array, in_use: Array) -> Mixture:
        rows = len(archive)
        is_used = ((written - 1 - jnp.arange(rows, dtype=jnp.int32)) % rows < in_use)[:, None]
        mean = mode.mean + jnp.mean(archive - mode.mean[None], axis=0, where=is_used)
        steps = in_widths(jnp.where(is_used, archive - mean[None], 0), box)
        earlier = in_widths(mode.factor.T, box)
        # A little of the earlier covariance keeps a direction alive that these donors happen to lack.
        covariance = 0.98 * matmul(steps.T, steps) / in_use.astype(mean.dtype) + 0.02 * matmul(earlier.T, earlier)
        factor, whitening = factors_of(covariance, box)
        is_sound = jnp.isfinite(whitening).all()
        return mode._replace(
            mean=mean,
            factor=jnp.where(is_sound, factor, mode.factor),
            whitening=jnp.where(is_sound, whitening, mode.whitening),
        )

    return jax.vmap(fit)(*modes, modes.in_use())
