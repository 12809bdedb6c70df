"""Thinning out a front, one point at a time. Each function here is a `Pruning`."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base.types import PyTree
from jaxde.operators.dominance import Pruning
from jaxde.operators.points import Points, inverse, take

_KAPPA = 0.05


def _one_at_a_time(front: Array, surplus: Array, scores: Array, tables: PyTree, remove: Callable) -> Array:
    """Delete the row with the least score so many times. `remove(scores, tables, row)` brings both up to date."""

    def delete(_: Array, carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
        front, scores, tables = carry
        row = lax.argmin(jnp.where(front, jnp.minimum(scores, jnp.finfo(scores.dtype).max), jnp.inf), 0, jnp.int32)
        scores, tables = remove(scores, tables, row)
        return front.at[row].set(False), scores, tables

    return lax.fori_loop(jnp.int32(0), surplus, delete, (front, scores, tables))[0]


def _between_neighbours(z: Array, front: Array, surplus: Array, score: Callable[[Array, Array], Array]) -> Array:
    """`score(below, above)` gets rows' gaps to their neighbours along each objective. At an end one is infinite."""
    rows, objectives = z.shape
    each = jnp.arange(objectives, dtype=jnp.int32)
    everyone = jnp.arange(rows, dtype=jnp.int32)

    def links(values: Array) -> tuple[Array, Array]:
        """Return each row's neighbours below and above. An index past the rows stands for none."""
        [key] = Points(x=values, fitness=values, present=front).keys()
        _, order = lax.sort((key, everyone), num_keys=1)  # quicker here than `Points.order`, which counts
        ranks = inverse(order)
        chain = jnp.pad(jnp.where(take(front, order), order, rows), 1, constant_values=rows)
        return take(chain[:-2], ranks), take(chain[2:], ranks)

    def scores_at(some: Array, neighbours: tuple[Array, Array]) -> Array:
        before, after = (take(side.T, some).T for side in neighbours)
        own = take(z, some).T
        below = jnp.where(before < rows, own - jax.vmap(take)(z.T, before), jnp.inf)
        above = jnp.where(after < rows, jax.vmap(take)(z.T, after) - own, jnp.inf)
        return score(below, above)

    def remove(scores: Array, neighbours: tuple[Array, Array], row: Array) -> tuple[Array, tuple[Array, Array]]:
        before, after = (side[:, row] for side in neighbours)
        neighbours = neighbours[0].at[each, after].set(before), neighbours[1].at[each, before].set(after)
        touched = jnp.concatenate([before, after])
        return scores.at[touched].set(scores_at(touched, neighbours)), neighbours

    neighbours = jax.vmap(links)(z.T)
    return _one_at_a_time(front, surplus, scores_at(everyone, neighbours), neighbours, remove)


def prune_by_crowding(z: Array, front: Array, surplus: Array) -> Array:
    """Delete the point whose neighbours along the objectives are closest together (Kukkonen and Deb 2006)."""
    varies = z.any(axis=0)[:, None]  # a constant objective has no ends to protect
    return _between_neighbours(z, front, surplus, lambda below, above: jnp.sum(below + above, axis=0, where=varies))


def prune_by_area(z: Array, front: Array, surplus: Array) -> Array:
    """For two objectives, delete the point that adds least to the hypervolume (Beume et al. 2007). The ends stay."""
    if z.shape[1] != 2:
        raise ValueError(f"pruning by area is for two objectives, and there are {z.shape[1]}; choose another")
    return _between_neighbours(z, front, surplus, lambda _, above: jnp.nan_to_num(above.prod(axis=0), nan=jnp.inf))


def prune_by_indicator(z: Array, front: Array, surplus: Array) -> Array:
    """Delete the point that the others come nearest to dominating, as IBEA does (Zitzler and Künzli 2004)."""
    shortfalls = jnp.stack([column[:, None] - column[None] for column in z.T]).max(axis=0)
    pressure = jnp.where(front[:, None] & ~jnp.eye(len(z), dtype=bool), jnp.exp(-shortfalls / _KAPPA), 0)
    ends = jnp.argmin(jnp.where(front[:, None], z + 1e-6 * z.sum(axis=1, keepdims=True), jnp.inf), axis=0)
    first = -pressure.sum(axis=0).at[ends].set(-jnp.inf)
    return _one_at_a_time(front, surplus, first, (), lambda scores, _, row: (scores + pressure[row], ()))


def prune_to_suit(z: Array, front: Array, surplus: Array) -> Array:
    """Prune by area for two objectives, and by the indicator for more."""
    return (prune_by_area if z.shape[1] == 2 else prune_by_indicator)(z, front, surplus)


PRUNINGS: dict[str, Pruning] = {
    "crowding": prune_by_crowding,
    "area": prune_by_area,
    "indicator": prune_by_indicator,
    "auto": prune_to_suit,
}
