"""Solvers whose size can be data, so that one compiled program serves every size up to a rung of a short ladder."""

from __future__ import annotations

import abc

from jaxde.contract.solver import Solver

# Up to here, calling a program takes longer than its rows do.
_LEAST_ROWS = 64
_MOST_PADDED_COORDINATES = 2**14


class Paddable(abc.ABC):
    """One of jaxde's own solvers that can have spare rows. It then reads its size from `gen.true_size`."""

    @abc.abstractmethod
    def padded(self, dim: int) -> Solver | None:
        """Return the solver with spare rows, or None if its settings do not allow that."""


def padded(solver: Solver, dim: int) -> Solver | None:
    return solver.padded(dim) if isinstance(solver, Paddable) else None


def rows_for(size: int, dim: int) -> int:
    """Return a population's rung: 64 rows, or a higher power of two. A large population gets no padding."""
    rows = max(_LEAST_ROWS, 1 << (size - 1).bit_length())
    return rows if rows * dim <= _MOST_PADDED_COORDINATES else size
