"""From what an objective returns to the value that is minimised."""

from __future__ import annotations

from types import ModuleType
from typing import Any, ClassVar

from jaxde._base.module import Module
from jaxde._base.types import PyTree
from jaxde.problem.scores import objective_values


class Reading(Module):
    """The plain reading, for which an objective returns the value itself. Fits and fronts have their own."""

    has_columns: ClassVar[bool] = False
    """Whether it gives `Points.outputs` too."""

    def __call__(self, returned: Any, shape: tuple[int, ...], xp: ModuleType) -> tuple[Any, PyTree]:
        """Return the values and any columns, for points stacked in this `shape`. `xp` is NumPy or its JAX twin."""
        return objective_values(returned, shape, xp), None
