"""Solvers that know more at the start of a phase than the best point."""

from __future__ import annotations

import abc

from jaxde._base.types import PyTree
from jaxde.operators import Points


class Heir(abc.ABC):
    """One of jaxde's own solvers, with no `sample`, that reads what the earlier phases of its chain have left."""

    @abc.abstractmethod
    def inherit(self, memory: PyTree, own: PyTree, others: tuple[tuple[Points, PyTree], ...]) -> PyTree:
        """Return the memory that `init` made, given its `own` earlier one and each solver's population and memory.

        Those of a solver that has not run are zeros. This is not compiled, so it should only move arrays about.
        """
