"""From what an objective returns to the value that is minimised."""

from __future__ import annotations

from types import ModuleType
from typing import Any, ClassVar

from jax import Array

from jaxde._base.module import Module
from jaxde._base.types import PyTree
from jaxde.operators import Points
from jaxde.problem.scores import objective_values


class Reading(Module):
    """The plain reading, for which an objective returns the value itself. Fits and fronts have their own."""

    has_columns: ClassVar[bool] = False
    """Whether it gives `Points.outputs` too."""
    sign: ClassVar[int] = 1

    def describe(self) -> str:
        """Name the goal, for the files that must know it again."""
        return "minimize"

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
