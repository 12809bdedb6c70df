"""Pieces of work, and the way to divide cells into them that suits a CPU: one run at a time on each core."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Device

from jaxde.optimizer import batch
from jaxde.results.result import Result
from jaxde.study.planning.plan import Cell
from jaxde.study.planning.problems import is_own

Item = TypeVar("Item")
Fitting = dict[tuple[str, int], int]
"""How many runs fit in memory at once, by algorithm and dimension."""

FAMILY_SIZE = 10
"""Compiling an algorithm can take as long as running it, so this many functions share a program."""
_EVALUATIONS_PER_TASK = 500_000


class Task(NamedTuple):
    """Some runs of some cells. `run` gives a batch of results for each of the `shares`."""

    shares: list[tuple[Cell, int]]  # a cell, and a number of its runs
    compile: Callable[[], object]
    run: Callable[[], list[Result]]


def in_equal_parts(items: Sequence[Item], most: int) -> list[list[Item]]:
    return [[items[j] for j in part] for part in np.array_split(range(len(items)), math.ceil(len(items) / most))]


def joined(parts: Sequence[Result]) -> Result:
    return jax.tree.map(lambda *fields: np.concatenate(fields), *(part.replace(aux=None) for part in parts))


def one_by_one(cells: list[Cell], devices: Sequence[Device], on_one_core: bool = False) -> list[list[Task]]:
    """Tasks, in groups that share a program."""

    def compiled(cell: Cell) -> Callable[[np.ndarray], Result]:
        return batch.compiled(cell.optimizer(), 1, devices, on_one_core=on_one_core)

    def run(cell: Cell, keys: np.ndarray) -> list[Result]:
        return [joined(list(map(compiled(cell), keys[:, None])))]

    return [
        [
            Task([(cell, len(keys))], functools.partial(compiled, cell), functools.partial(run, cell, np.array(keys)))
            for cell in group
            for keys in in_equal_parts(list(cell.keys()), max(1, _EVALUATIONS_PER_TASK // cell.budget))
        ]
        for group in _in_families(cells)
    ]


def _in_families(cells: list[Cell]) -> list[list[Cell]]:
    """The cells in groups that share a program; those that differ only in numbers are in one group."""
    groups: dict[object, list[Cell]] = collections.defaultdict(list)
    for (_, dim), column in itertools.groupby(cells, lambda cell: (cell.place.algorithm, cell.place.dim)):
        # Functions of different dimensions share nothing, and nor do the user's own.
        for members in in_equal_parts(list(column), FAMILY_SIZE if dim and not is_own(cells[0].source) else 1):
            family = tuple(cell.place.function for cell in members)
            alike = jax.tree.structure(members[0].algorithm), family, dim
            groups[alike] += [dataclasses.replace(cell, family=family) for cell in members]
    return list(groups.values())
