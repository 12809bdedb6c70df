"""Comparing points that have several objectives, which are the columns of their `outputs`."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.arithmetic import count
from jaxde.operators.points import Points, inverse

# If most points lie within this share of an objective's range from one end, the others are wild.
_TAME = 0.05
_SIZES_OF_WILD = 3  # such as two penalties, and a value that is merely large

Pruning = Callable[[Array, Array, Array], Array]
"""`pruning(z, front, surplus)` returns the mask `front` without so many of its rows. z is as `scaled` gives it."""


def violations_of(points: Points) -> Array:
    """Return the violations, which are infinite for padding and for a point with an objective that is not finite."""
    violation = jnp.zeros_like(points.fitness) if points.violation is None else points.violation
    return jnp.where(points.mask & jnp.isfinite(points.outputs).all(axis=-1), violation, jnp.inf)  # type: ignore[arg-type]


def _columns(points: Points) -> list[Array]:
    """Return the violations and then each objective. Without the barrier XLA would compute them for every pair."""
    return lax.optimization_barrier([violations_of(points), *jnp.unstack(points.outputs, axis=-1)])  # type: ignore[arg-type]


def _dominates(ours: list[Array], theirs: list[Array], on_tie: Array | bool) -> Array:
    is_no_worse = ours[0] == 0
    is_better = jnp.asarray(on_tie)
    for a, b in zip(ours[1:], theirs[1:], strict=True):
        is_no_worse &= a <= b
        is_better |= a < b
    return (ours[0] < theirs[0]) | (is_no_worse & is_better)


def dominates(first: Points, second: Points, on_tie: Array | bool = False) -> Array:
    """Say whether the first points have less violation, or are feasible, no worse in any objective and better in one.

    The two broadcast together. `on_tie` is the answer for feasible points that are equal in every objective.
    """
    return _dominates(_columns(first), _columns(second), on_tie)


def dominance_table(points: Points) -> Array:
    """Entry (i, j) says whether point j is dominated by point i. Of copies, the earlier dominates."""
    rows = jnp.arange(len(points), dtype=jnp.int32)
    columns = _columns(points)
    down = [column[:, None] for column in columns]
    across = [column[None] for column in columns]
    return _dominates(down, across, on_tie=rows[:, None] < rows[None])


def is_on_front(points: Points) -> Array:
    """Say for each point whether it is feasible, and neither dominated nor a copy of an earlier one."""
    return (violations_of(points) == 0) & ~dominance_table(points).any(axis=0)


def survivors(points: Points, size: int, pruning: Pruning) -> Array:
    """Return the rows of the best `size` points, in their present order (Deb et al. 2002).

    Whole fronts survive while they fit, and the next one is pruned. The least violations fill any shortfall.
    """
    violations = violations_of(points)
    table = lax.optimization_barrier(dominance_table(points))

    def peel(fronts: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = fronts[0] | fronts[1]
        left = (violations == 0) & ~kept
        return kept, left & (count(table & left[:, None]) == 0)

    nobody = jnp.zeros(len(points), bool)
    first = peel((nobody, nobody))
    kept, last = lax.while_loop(lambda fronts: fronts[1].any() & (count(fronts[0] | fronts[1]) < size), peel, first)
    kept |= pruning(scaled(points.outputs, last), last, count(kept | last) - size)  # type: ignore[arg-type]

    if points.violation is None:
        ranks = jnp.cumsum(~kept & points.mask, dtype=jnp.int32) + jnp.where(points.mask, -1, len(points))
    else:
        ranks = inverse(Points(x=points.x, fitness=violations, present=~kept & points.mask).order())
    kept |= ranks < size - count(kept)
    return jnp.nonzero(kept, size=size)[0].astype(jnp.int32)


def scaled(objectives: Array, among: Array) -> Array:
    """Return the objectives with their ranges over some rows mapped to [0, 1], and 0 for the other rows.

    Wild values, such as penalties, are left out of the range. They come to lie outside [0, 1], on a logarithmic scale.
    """
    among = among[:, None]

    def ends(rows: Array) -> tuple[Array, Array]:
        least = jnp.min(objectives, axis=0, keepdims=True, where=rows, initial=jnp.inf)
        return least, jnp.max(objectives, axis=0, keepdims=True, where=rows, initial=-jnp.inf)

    def without_wild(_: Array, tame: Array) -> Array:
        least, most = ends(tame)
        reach = _TAME * most - _TAME * least
        is_low = tame & (objectives <= least + reach)
        is_high = tame & (objectives >= most - reach)
        bulk = jnp.where(count(is_low)[None] >= count(is_high)[None], is_low, is_high)
        low, high = ends(bulk)
        return jnp.where((2 * count(bulk)[None] > count(among)[None]) & (low < high), bulk, tame)

    least, most = ends(lax.fori_loop(0, _SIZES_OF_WILD, without_wild, jnp.broadcast_to(among, objectives.shape)))
    z = (objectives - least) / jnp.where(most > least, most - least, 1)
    inside = jnp.clip(z, 0, 1)
    beyond = jnp.minimum(jnp.abs(z - inside), jnp.finfo(z.dtype).max)
    return jnp.where(among, inside + jnp.sign(z - inside) * jnp.log1p(beyond), 0)
