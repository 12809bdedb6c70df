"""The steady-state DE, which breeds hundreds of candidates for each one that is evaluated."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.joint_scales import PermutationScale
from jaxde._base.module import static
from jaxde._base.types import PyTree
from jaxde.contract import Solver, Spec, Task
from jaxde.operators import Box, Generation, Points, Rng, add_differences, binomial_mask, latin_hypercube, uniform
from jaxde.operators.points import take, write_over
from jaxde.solvers.assisted import model

ARCHIVE = 128
NEWEST = 32
"""The model sees so many points: the newest, from whose failures it must learn, and the best of the others."""
_CHAMPIONS = 48  # of those places are shared out among the options of the labels, for the best points with each
_EXCURSIONS = 0.25  # the share of trials that try to improve on the best point with some option, and not on the best
_WEIGHT_OF_A_CONDITION = 4  # against other labels, when that option is drawn
FITTING_INTERVAL = 8  # evaluations
MOST_PENDING = 16
MOST_DIMENSIONS = 1000

_BRED = 192
_RANDOM = 32
_REFINED = 96
_PARENTS = 32  # of the refined ones


class Memory(NamedTuple):
    archive: Points  # the newest first
    shape: model.Shape


def merits_of(ranks: Any, labels: Any, option_count: int) -> Any:
    """Return for points, newest first, numbers whose least say which to keep. It takes NumPy's arrays or JAX's."""
    is_kept = np.arange(len(ranks)) < NEWEST
    if 0 < option_count <= _CHAMPIONS:
        are_ahead = (labels.T[:, None] == labels.T[:, :, None]) & (ranks[None] < ranks[:, None])[None]
        is_kept = is_kept | (are_ahead.sum(axis=2).min(axis=0) < _CHAMPIONS // option_count)
    return ranks - len(ranks) * is_kept


class AssistedDE(Solver):
    """See `assisted_de`. `bind` sets the fields from the `Task`."""

    first_size: int = static(default=4)
    rows: int = static(default=1)
    options: tuple[int, ...] = static(default=())
    orders: tuple[tuple[int, int], ...] = static(default=())
    conditions: tuple[tuple[int, int], ...] = static(default=())

    def bind(self, task: Task) -> AssistedDE:
        if task.dim > MOST_DIMENSIONS:
            raise ValueError(f"assisted_de takes up to {MOST_DIMENSIONS:,} coordinates, and this has {task.dim:,}")
        first_size = task.in_whole_batches(min(max(10, task.dim + 1), max(2, task.budget // 4), NEWEST))
        return AssistedDE(
            first_size=min(first_size, task.budget, ARCHIVE),
            rows=min(task.width, ARCHIVE),
            options=task.options or (0,) * task.dim,
            orders=task.orders,
            conditions=task.conditions,
        )

    def spec(self, dim: int) -> Spec:
        return Spec(pop_size=self.first_size, sample=self.sample, min_evaluations=self.first_size)

    def sample(self, rng: Rng, box: Box) -> Array:
        return latin_hypercube(rng, self.first_size, box)

    def init(self, gen: Generation) -> tuple[Points, Memory]:
        first = gen.population.bare(keep_mask=True)
        archive = write_over(first[jnp.zeros(ARCHIVE, jnp.int32)].first(0), first)
        return gen.population, Memory(archive, self.fit(gen, archive))

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        def choose(pending: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
            count, key = turn
            own = gen.replace(rng=Rng(key, dtype=gen.rng.dtype))
            x = self.candidates(own, memory, pending, count)[0]
            return jnp.concatenate([x[None], pending[:-1]]), x

        pending = jnp.tile(gen.x[:1], (min(self.rows, MOST_PENDING), 1))
        turns = jnp.arange(self.rows, dtype=jnp.int32), gen.rng.bits((self.rows, 2))
        return lax.scan(choose, pending, turns)[1], ()

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, Memory]:
        both = trials.bare(keep_mask=True).join(memory.archive)
        labels = self._features(gen, both.x)[:, self._is_label]
        merits = jnp.where(both.mask, merits_of(both.ranks(), labels, sum(self.options)), len(both))
        archive = both[jnp.sort(jnp.argsort(merits)[:ARCHIVE])]
        is_due = gen.nit % max(1, FITTING_INTERVAL // self.rows) == 0
        shape = lax.cond(is_due, lambda: self.fit(gen, archive), lambda: memory.shape)
        members = gen.population.join(trials).sorted()[: gen.rows]
        return write_over(gen.population, members), Memory(archive, shape)

    def fit(self, gen: Generation, archive: Points) -> model.Shape:
        return model.fit(self._data(gen, archive), self._is_label)

    def candidates(self, gen: Generation, memory: Memory, pending: Array, pending_count: Array) -> Array:
        """Return candidates, the most promising first, while the leading `pending` rows are being evaluated."""
        archive = memory.archive
        is_pending = jnp.arange(len(pending), dtype=jnp.int32) < pending_count
        data = self._data(gen, archive)
        posterior = model.Posterior.of(data, self._features(gen, pending), is_pending, self._is_label, memory.shape)
        coordinate, option, is_member = self._niche(gen, data)
        is_held = jnp.arange(gen.dim, dtype=jnp.int32)[None] == coordinate
        posterior = posterior.aiming_below(is_member)

        def promise(x: Array) -> Array:
            return posterior.promise(self._features(gen, x), self._is_label)

        parents = take(archive.x, archive.replace(present=is_member).order())
        x = self._bred(gen, parents, is_member.sum(dtype=jnp.int32), _BRED)
        x = jnp.where(is_held, option, jnp.concatenate([x, uniform(gen.rng, _RANDOM, gen.box)]))
        promises = promise(x)
        # A second generation among the candidates themselves costs no evaluation either.
        children = self._bred(gen, take(x, lax.top_k(promises, _PARENTS)[1]), _PARENTS, _REFINED)
        children = jnp.where(is_held, option, children)
        return take(jnp.concatenate([x, children]), jnp.argsort(-jnp.concatenate([promises, promise(children)])))

    def _niche(self, gen: Generation, data: model.Data) -> tuple[Array, Array, Array]:
        """Draw a label's coordinate, or −1 for none, and an option. Return also the points that have that option.

        The option that is easiest to tune leads at first, and would otherwise get every trial.
        """
        weights = self._is_label * 1.0
        if not weights.any():
            return jnp.int32(-1), jnp.zeros((), gen.x.dtype), data.present
        weights[[parent for parent, _ in self.conditions if parent >= 0]] = _WEIGHT_OF_A_CONDITION
        coordinate = gen.rng.categorical((), jnp.asarray(weights, gen.x.dtype))
        option = gen.rng.integers((), jnp.asarray(self.options)[coordinate]).astype(gen.x.dtype)
        is_member = data.present & (data.x[:, coordinate] == option)
        is_excursion = gen.rng.bernoulli((), _EXCURSIONS) & is_member.any()
        return jnp.where(is_excursion, coordinate, -1), option, jnp.where(is_excursion, is_member, data.present)

    def _bred(self, gen: Generation, parents: Array, size: Array | int, count: int) -> Array:
        """Return trials of DE/pbest/1/bin, with every F, CR and p. The `size` parents are in order of merit."""
        rng = gen.rng
        box = gen.box
        shape = count, gen.dim
        base = take(parents, (size * rng.uniform(count) ** 6).astype(jnp.int32))
        first, second = (take(parents, (size * rng.uniform(count) ** 2).astype(jnp.int32)) for _ in range(2))
        mutants = add_differences(base, 10 ** rng.uniform((count, 1), -1.3, 0.1), first, second)
        mutants = jnp.where(self._is_label[None], first, mutants)  # labels have no differences
        mutants = jnp.where(gen.continuous[None], mutants, mutants + rng.normal(shape, 0, 0.4) * ~self._is_label[None])
        trials = jnp.where(binomial_mask(rng, shape, rng.uniform(count, 0, 1.3)), mutants, base)
        # So that a value which all parents have lost can return.
        trials = jnp.where(rng.bernoulli(shape, 0.4 / gen.dim), uniform(rng, count, box), trials)
        return jnp.clip(trials, box.lower[None], box.upper[None])

    @property
    def _is_label(self) -> np.ndarray:
        return np.array(self.options) > 0

    def _data(self, gen: Generation, archive: Points) -> model.Data:
        return model.Data(self._features(gen, archive.x), model.heights_of(archive), archive.mask)

    def _features(self, gen: Generation, x: Array) -> Array:
        """Return fractions of the ranges, and the numbers of labels. What has no effect on a point has none here."""
        x = jnp.where(gen.continuous[None], x, jnp.round(x))
        for start, size in self.orders:
            places = x[:, start : start + size].argsort(axis=1, stable=True).argsort(axis=1)
            x = x.at[:, start : start + size].set(PermutationScale.keys_at(places).astype(x.dtype))
        widths = jnp.where(gen.box.widths > 0, gen.box.widths, 1)
        features = jnp.where(self._is_label[None], x, (x - gen.box.start_lower[None]) / widths[None])
        if not self.conditions:
            return features
        return jnp.where(self._applies(x), features, np.where(self._is_label, -1, 0.5).astype(x.dtype)[None])

    def _applies(self, x: Array) -> Array:
        parents, places = np.array(self.conditions, np.int32).T
        applies = jnp.ones(x.shape, bool)
        inner = np.arange(len(parents))
        while (is_inside := (inner >= 0) & (parents[inner] >= 0)).any():
            applies &= ~is_inside[None] | (x[:, parents[inner]] == places[inner][None].astype(x.dtype))
            inner = np.where(is_inside, parents[inner], -1)
        return applies


def assisted_de() -> AssistedDE:
    """A steady-state DE for functions that take seconds or more, and budgets of up to about a thousand evaluations.

    After a Latin hypercube, it breeds 320 candidates by DE/pbest/1/bin for each evaluation. A Gaussian process over the
    96 best and the 32 newest points picks the one with the highest expected improvement. It knows that the options of a
    `Choice` have no order, and which parameters apply under each. A point takes a few milliseconds to choose. It is the
    default of a `Tuner`.

    Examples:
        >>> def bowl(x):
        ...     return (x[0] - 1) ** 2 + 10 * (x[1] + x[0]) ** 2
        >>> result = jaxde.minimize(bowl, [-5, -5], 5, algorithm=jaxde.assisted_de(), key=jax.random.key(0), budget=100)
        >>> print(result.fun < 0.1)
        True
    """
    return AssistedDE()
