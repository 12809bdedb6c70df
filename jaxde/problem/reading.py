"""From what an objective returns to the value that is minimised."""

from __future__ import annotations

from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.layout import unmasked
from jaxde._base.module import Module, static
from jaxde._base.types import PyTree
from jaxde.operators import Points, survivors
from jaxde.operators.pruning import prune_to_suit
from jaxde.problem.scores import objective_values

_ROWS_PER_TURN = 500
_survivors = jax.jit(survivors, static_argnums=(1, 2))


class Reading(Module):
    """The plain reading, for which an objective returns the value itself. Fits and fronts have their own."""

    has_columns: ClassVar[bool] = False
    """Whether it gives `Points.outputs` too."""
    sign: ClassVar[int] = 1
    has_rivals: ClassVar[bool] = False
    """Whether the values say which other minima are as good as the best, within the noise of the data."""

    def describe(self) -> str:
        """Name the goal, for the files that must know it again."""
        return "minimize"

    def numbers(self) -> list[Any]:
        """Return the user's numbers on which the values depend."""
        return []

    def best_of(self, points: Points, count: int) -> Array:
        """Return the rows of the points to keep, if only so many can be."""
        return points.order()[:count]

    def __call__(self, returned: Any, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, PyTree]:
        """Return the values and any columns, for points stacked in this `shape`. `xp` is NumPy or its JAX twin."""
        return objective_values(returned, shape, xp), None


class Negated(Reading):
    """The objective returns a value that is to be large."""

    sign: ClassVar[int] = -1

    def describe(self) -> str:
        return "maximize"

    def __call__(self, returned: Any, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, PyTree]:
        return -1.0 * objective_values(returned, shape, xp), None


class LogLikelihood(Negated):
    has_rivals: ClassVar[bool] = True

    def describe(self) -> str:
        return "maximum_likelihood"


class LogDensity(Negated):
    def describe(self) -> str:
        return "sample"


def _in_order_of_names(objectives: dict) -> list[Any]:
    """JAX sorts the keys of any dict that passes through `jit` or `vmap`, so only that order can be relied on."""
    names = sorted(objectives)
    if list(objectives) != names:
        checks.warn(f"the front's columns are {names}, in sorted order; list the objectives so too", UserWarning)
    return [objectives[name] for name in names]


class Objectives(Reading):
    """The objective returns several values, which are the columns. The first stands in where one value is needed."""

    has_columns: ClassVar[bool] = True

    count: int | None = static(default=None)

    def describe(self) -> str:
        return "pareto"

    def best_of(self, points: Points, count: int) -> Array:
        points = jax.tree.map(jnp.asarray, points)
        # In turns, since comparing all pairs of a long run would not fit in memory.
        kept = jnp.arange(min(count, len(points)))
        for start in range(count, len(points), _ROWS_PER_TURN):
            rows = jnp.concatenate([kept, jnp.arange(start, min(start + _ROWS_PER_TURN, len(points)))])
            kept = rows[_survivors(points[rows], count, prune_to_suit)]
        return kept

    def __call__(self, returned: Any, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, PyTree]:
        if returned is None or isinstance(returned, str):
            raise TypeError(f"fun gave a {type(returned).__name__}; it must give a list or an array of objectives")
        if isinstance(returned, dict):
            returned = tuple(_in_order_of_names(returned))
        returned = unmasked(returned)
        is_by_objective = bool(shape) and isinstance(returned, tuple)
        columns = xp.stack(returned, axis=-1) if is_by_objective else xp.asarray(returned)
        found = columns.shape[-1] if columns.shape[:-1] == shape and columns.ndim else 0
        if found < 2 or found != (self.count or found):
            wanted = f"{self.count or 'two or more'} objectives{' in a row for each point' * bool(shape)}"
            raise ValueError(f"fun gave shape {columns.shape}; it must give {wanted}. For one objective, use minimize")
        columns = objective_values(columns, columns.shape, xp) * 1.0
        return xp.where(xp.isfinite(columns).all(axis=-1), columns[..., 0], np.nan), columns
