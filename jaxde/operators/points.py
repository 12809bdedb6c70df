"""Evaluated points, and the one order in which selection, ranking and adaptation compare them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.aliases import earlier_names
from jaxde._base.arithmetic import count, total
from jaxde._base.compiling import is_outside_jit
from jaxde._base.module import Module, Tree
from jaxde._base.types import Count, PyTree

Value = TypeVar("Value")

# Up to here, counting the smaller keys of every row is quicker than a sort; beyond, it is quadratic.
_MAX_ROWS_TO_COUNT = 256
_MAX_ROWS_TO_COUNT_ON_A_GPU = 1024


@jax.jit
def _ordinal(values: Array) -> Array:
    """Return integers in the order of the floats, with NaN after infinity and room for two larger keys."""
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(values, integer)
    top = jnp.iinfo(integer).max
    return jnp.where(jnp.isnan(values), top - 2, jnp.where(bits < 0, -(bits & top), bits))


def take(array: Array, index: Array) -> Array:
    """Return rows of `array` at non-negative indices, without the cost of wrapping negative ones."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def where_rows(mask: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Take each row from `if_true` where `mask` holds and else from `if_false`, for arrays or pytrees of them."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (jnp.ndim(b) - mask.ndim)), a, b)

    return jax.tree.map(pick, if_true, if_false)


def by_pairs_on_a_gpu(rows: int, by_pairs: Callable[[], Value], usual: Callable[[], Value]) -> Value:
    """Choose between two ways to one result. A GPU compares all pairs of rows sooner than it launches more kernels."""
    return usual() if rows > _MAX_ROWS_TO_COUNT_ON_A_GPU else lax.platform_dependent(cuda=by_pairs, default=usual)


def inverse(permutation: Array) -> Array:
    """Return the inverse of a permutation: ranks from an order, or an order from ranks."""
    places = jnp.arange(len(permutation), dtype=jnp.int32)
    return by_pairs_on_a_gpu(
        len(places),
        lambda: total(jnp.where(permutation[None] == places[:, None], places[None], 0), axis=1),
        lambda: jnp.zeros_like(places).at[permutation].set(places, unique_indices=True, mode="promise_in_bounds"),
    )


def argsort(*keys: Array) -> Array:
    """Return the stable order of integer keys, the first being the most significant."""
    places = jnp.arange(len(keys[0]), dtype=jnp.int32)
    if len(places) > _MAX_ROWS_TO_COUNT:
        return lax.sort((*keys, places), num_keys=len(keys))[-1]
    return inverse(ranks_of(*keys))


def ranks_of(*keys: Array) -> Array:
    """Return the inverse of `argsort`."""
    places = jnp.arange(len(keys[0]), dtype=jnp.int32)
    if len(places) > _MAX_ROWS_TO_COUNT:
        return inverse(argsort(*keys))
    keys = lax.optimization_barrier(keys)
    earlier = precedes([key[None, :] for key in keys], [key[:, None] for key in keys], places[None] < places[:, None])
    return count(earlier, axis=1)


def running_count(mask: Array) -> Array:
    """Return for each entry how many are true up to and including it."""
    places = jnp.arange(len(mask), dtype=jnp.int32)
    return by_pairs_on_a_gpu(
        len(mask),
        lambda: count(mask[None] & (places[None] <= places[:, None]), axis=1),
        lambda: jnp.cumsum(mask, dtype=jnp.int32),
    )


def precedes(first: Sequence[Array], second: Sequence[Array], on_tie: Array | bool) -> Array:
    result = jnp.asarray(on_tie)
    for a, b in zip(first[::-1], second[::-1], strict=True):
        result = (a < b) | ((a == b) & result)
    return result


@earlier_names(limits="constraint_values", limit_count="constraint_count")
class Points(Module):
    """Rows of `x` with their objective values. Indexing with an array of indices gathers all fields.

    Feasible points rank by `fitness`, then infeasible ones by `violation`, then those whose value is NaN,
    then padding. `violation` is None without constraints, and `present` is None without padding.
    A solver can ask for two more fields in its `Spec`. `constraint_values` has a column g ≤ 0 for each inequality and
    two for each equality. `outputs` has the objective's aux as columns, such as residuals or objectives.
    """

    x: Array
    fitness: Array
    violation: Array | None = None
    present: Array | None = None
    constraint_values: Array | None = None
    outputs: Array | None = None

    def __len__(self) -> int:
        return self.fitness.shape[0]

    def __getitem__(self, index: int | slice | Array | None) -> Points:
        if isinstance(index, jax.Array):
            return jax.tree.map(lambda field: take(field, index), self)
        return jax.tree.map(lambda field: field[index], self)

    @property
    def mask(self) -> Array:
        """True for the rows that are not padding."""
        return jnp.ones(self.fitness.shape, bool) if self.present is None else self.present

    @property
    def size(self) -> Count:
        """How many rows are not padding; a Python int if none can be."""
        return len(self) if self.present is None else count(self.present)

    @property
    def constraint_count(self) -> int:
        """The columns of `constraint_values`."""
        return 0 if self.constraint_values is None else self.constraint_values.shape[-1]

    @property
    def is_feasible(self) -> Array:
        """True for the points that break no constraint."""
        return jnp.ones(self.fitness.shape, bool) if self.violation is None else self.violation == 0

    def bare(self, keep_mask: bool = False) -> Points:
        """Return only what ranks the points: their coordinates, values and violations, and if asked their mask."""
        return Points(
            x=self.x, fitness=self.fitness, violation=self.violation, present=self.mask if keep_mask else None
        )

    def first(self, size: Count) -> Points:
        """Return the same rows, of which only the first `size` are present."""
        return self.replace(present=jnp.arange(len(self), dtype=jnp.int32) < size)

    def where(self, mask: Array, other: Points) -> Points:
        """Return these points, with the rows at which `mask` holds taken from `other`. Padding stays padding."""
        mixed = where_rows(mask, other.replace(present=None), self.replace(present=None))
        return mixed.replace(present=self.present)

    def join(self, other: Points) -> Points:
        """Return these rows followed by those of `other`."""
        both = (points.replace(present=points.mask) for points in (self, other))
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), *both)

    def keys(self) -> tuple[Array, ...]:
        """Return integers whose lexicographic order is that of the points."""
        keys = [_ordinal(self.fitness)]
        if self.violation is not None:
            keys.insert(0, _ordinal(jnp.where(jnp.isnan(self.fitness), jnp.nan, self.violation)))
        if self.present is not None:  # in every key, or one row of padding could beat another
            keys = [jnp.where(self.present, key, jnp.iinfo(key.dtype).max - 1) for key in keys]
        return tuple(keys)

    def beats(self, other: Points) -> Array:
        """Say for each row whether it is strictly better than that of `other`."""
        return precedes(self.keys(), other.keys(), False)

    def order(self) -> Array:
        """Return row indices from best to worst; equals keep their order."""
        return argsort(*self.keys())

    def ranks(self) -> Array:
        """Return each row's place in `order`."""
        return ranks_of(*self.keys())

    def sorted(self) -> Points:
        """Return the rows from best to worst."""
        return self[self.order()]

    def argbest(self, axis: int = 0) -> Array:
        """Return the index of the best point along an axis; the first among equals."""
        *leading, last = self.keys()
        for key in leading:
            last = jnp.where(key == key.min(axis, keepdims=True), last, jnp.iinfo(last.dtype).max)
        return lax.argmin(last, axis, jnp.int32)


def write_over(whole: Tree, part: Tree) -> Tree:
    """Return an array or `Points` whose leading entries are those of `part`. Fields that `part` lacks are kept."""
    if isinstance(whole, Points):
        fields = {name: getattr(part, name) for name, field in vars(whole).items() if field is not None}
        return whole.replace(
            **{name: write_over(getattr(whole, name), own) for name, own in fields.items() if own is not None}
        )
    return _with_leading(whole, part)


def _with_leading(whole: Any, part: Any) -> Any:
    if part.shape == whole.shape:
        return part
    if not is_outside_jit():
        return lax.dynamic_update_slice(whole, part, (0,) * whole.ndim)
    written = np.array(whole)  # NumPy compiles nothing
    written[tuple(map(slice, part.shape))] = part
    return written
