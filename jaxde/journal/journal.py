"""Answering a search from the recorded values, and recording the new ones."""

from __future__ import annotations

import collections
import json
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._base.module import first_difference
from jaxde.journal.folder import Folder
from jaxde.journal.lines import evaluation_in, line_of
from jaxde.problem import Problem
from jaxde.problem.failures import Failure
from jaxde.problem.host import row_of
from jaxde.problem.scores import Outputs


class Leg(NamedTuple):
    """A stretch of a run under one budget. It goes on from the last leg's state, or from so many `adopted` lines."""

    budget: int
    batch_size: int | None
    adopted: int | None = None


class Diverged(Exception):
    """The search asks for a new point while recorded ones remain, so it is not the search that recorded them."""


class Journal:
    """A resumed run repeats the search from its start, and gets the recorded values in place of calls."""

    def __init__(self, folder: Folder, problem: Problem, run: dict[str, Any]):
        self.folder = folder
        self.problem = problem
        self.run = json.loads(json.dumps(run))
        header = folder.read_header()
        if header and (difference := first_difference(header["run"], self.run)):
            raise ValueError(
                f"the journal {folder.path} is of another run ({difference}); "
                "repeat that run's arguments, or name a new journal"
            )
        self.legs = [Leg(**leg) for leg in header["legs"]] if header else []
        self.evaluations = folder.read_lines(self._checked)
        self.count = len(self.evaluations)
        self._unused: dict[tuple, collections.deque] = {}
        self._recalled: dict[int, list] = {}

    def _checked(self, line: bytes) -> tuple:
        coordinates, outcome = evaluation_in(line, self.problem.sign)
        if len(coordinates) != self.problem.dim:
            raise ValueError
        return coordinates, outcome

    def add_leg(self, leg: Leg) -> None:
        self.legs.append(leg)
        self.folder.write_header({"run": self.run, "legs": [leg._asdict() for leg in self.legs]})

    def rewind(self) -> list[Leg]:
        """Make ready to replay the legs from the last one that adopts, and return those."""
        first = max(number for number, leg in enumerate(self.legs) if leg.adopted is not None)
        self._unused = {}
        for coordinates, outcome in self.evaluations[self.legs[first].adopted :]:
            self._unused.setdefault(coordinates, collections.deque()).append(outcome)
        return self.legs[first:]

    @property
    def is_replaying(self) -> bool:
        return bool(self._unused)

    def _take(self, row: np.ndarray) -> Any:
        coordinates = tuple(row.tolist())
        if (outcomes := self._unused.get(coordinates)) is None:
            return None
        if len(outcomes) == 1:
            del self._unused[coordinates]
        return outcomes.popleft()

    def recall(self, calls: dict[int, np.ndarray]) -> dict[int, Any]:
        """Return the outcomes of those calls, each of a row or a batch, that are recorded."""
        if not self._unused:
            self._recalled = {}
            return {}
        taken = {j: [self._take(row) for row in np.atleast_2d(rows)] for j, rows in calls.items()}
        found = {j: _as_call(each, calls[j]) for j, each in taken.items() if all(each)}
        if len(found) < len(calls) and self._unused:
            raise Diverged
        # A kill may have cut a batch's lines short.
        self._recalled = {id(calls[j]): each for j, each in taken.items() if j not in found}
        return found

    def record(self, rows: np.ndarray, outcome: Outputs | Failure) -> Outputs | Failure:
        """Append a call's outcome. Return it as it will be read, so that a resumed run sees just the same."""
        each = [outcome] if rows.ndim == 1 else [_of_row(outcome, j) for j in range(len(rows))]
        outcomes = self._recalled.get(id(rows)) or [None] * len(each)
        text = ""
        for j, row in enumerate(np.atleast_2d(rows)):
            if outcomes[j] is None:
                text += (line := line_of(self.problem.layout, self.problem.sign, row, each[j]))
                outcomes[j] = evaluation_in(line, self.problem.sign)[1]
        self.folder.append(text)
        return _as_call(outcomes, rows)


def _of_row(outcome: Outputs | Failure, row: int) -> Outputs | Failure:
    if isinstance(outcome, Failure):
        return outcome
    return jax.tree.map(lambda leaf: leaf[row], outcome._replace(aux=None))._replace(aux=row_of(outcome.aux, row))


def _as_call(outcomes: list[Any], rows: np.ndarray) -> Outputs | Failure:
    failure = next((each for each in outcomes if isinstance(each, Failure)), None)
    if rows.ndim == 1 or failure:
        return failure or outcomes[0]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *(each._replace(aux=None) for each in outcomes))
    return stacked._replace(aux=[each.aux for each in outcomes])
