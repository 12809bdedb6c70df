"""Small searches side by side in one solver, each of which needs only some of its rows in a generation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.types import PyTree
from jaxde.operators import Generation, Points, Rng
from jaxde.operators.points import inverse, running_count, take


def for_lanes(gen: Generation, function: Callable, *stacks: PyTree) -> Any:
    """Call `function(gen, *rows)` for each lane, with random numbers of its own."""

    def for_one(key: Array, *rows: PyTree) -> PyTree:
        return function(gen.replace(rng=Rng(key, dtype=gen.rng.dtype), exposed=None), *rows)

    return jax.vmap(for_one)(gen.rng.bits((len(jax.tree.leaves(stacks)[0]), 2)), *stacks)


def _places(needed: PyTree) -> tuple[Array, Array]:
    """Return the masks as one, and the row of each point if those that are needed come first."""
    mask = jnp.concatenate([part.reshape(-1) for part in jax.tree.leaves(needed)])
    counts = running_count(mask)
    return mask, jnp.where(mask, counts - 1, counts[-1] + jnp.arange(len(mask), dtype=jnp.int32) - counts)


def leading(points: PyTree, needed: PyTree) -> Array:
    """Return arrays of points as rows, with those that are `needed` first, since only leading trials can count."""
    rows = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in jax.tree.leaves(points)])
    return take(rows, inverse(_places(needed)[1]))


def gathered(trials: Points, needed: PyTree) -> tuple[PyTree, Array]:
    """Undo `leading`. Say also whether every needed point was evaluated, for otherwise their order may be lost."""
    mask, places = _places(needed)
    masks, structure = jax.tree.flatten(needed)
    parts = jnp.split(places, np.cumsum([part.size for part in masks])[:-1])
    found = [trials[rows.reshape(part.shape)] for rows, part in zip(parts, masks, strict=True)]
    return jax.tree.unflatten(structure, found), mask.sum(dtype=jnp.int32) == trials.size
