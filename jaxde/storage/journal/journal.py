"""Answering a search from the recorded values, and recording the new ones."""

from __future__ import annotations

import collections
import json
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.problem import Problem
from jaxde.problem.clocks import Timed
from jaxde.problem.failures import Failure
from jaxde.problem.host import row_of
from jaxde.problem.scores import Outputs
from jaxde.storage.journal.description import Description, check_same_run
from jaxde.storage.journal.folder import Folder
from jaxde.storage.journal.lines import evaluation_in, line_of

_COUNTED = ("constraints", "equalities", "outputs")


class Leg(NamedTuple):
    """A stretch of a run under one budget. It goes on from the last leg's state, or from so many `adopted` lines."""

    budget: int
    batch_size: int | None
    adopted: int | None = None


class Diverged(Exception):
    """The search asks for a new point while recorded ones remain, so it is not the search that recorded them."""


class Journal:
    """A resumed run repeats the search from its start, and gets the recorded values in place of calls."""

    def __init__(self, folder: Folder, problem: Problem, description: Description):
        self.folder = folder
        self.problem = problem
        header = folder.read_header()
        if header:
            check_same_run(folder.path, Description(header["run"], header["checks"]), description)
        # The first call's description stays, since the first values are of that one.
        self._header = header or description._asdict()
        self.legs = [Leg(**leg) for leg in header["legs"]] if header else []
        lines = folder.evaluations.read(self._checked)
        self._check_shapes(lines)
        self.evaluations = list(lines.values())
        self.count = len(self.evaluations)
        self.written = self.count  # with the lines that this call adds
        self._unused: dict[tuple, collections.deque] = {}
        self._repeats: dict[tuple, Outputs | Failure] = {}
        self._recalled: dict[int, list] = {}

    def _checked(self, entry: Any) -> tuple:
        coordinates, outcome = evaluation_in(entry, self.problem.sign)
        if len(coordinates) != self.problem.dim:
            raise ValueError(f"it has {len(coordinates)} coordinates, and the problem {self.problem.dim}")
        return coordinates, outcome

    def _check_shapes(self, lines: dict[int, tuple]) -> None:
        """A value is recorded before it can be compared with the others, so a faulty call may have left a line."""
        sizes = {number: _sizes(outcome) for number, (_, outcome) in lines.items() if not isinstance(outcome, Failure)}
        for usual, _ in collections.Counter(sizes.values()).most_common(1):
            odd = [number for number in sizes if sizes[number] != usual]
            for name, own, others in zip(_COUNTED, sizes[odd[0]], usual, strict=True) if odd else ():
                if own != others:
                    more = f", and so do {len(odd) - 1} later lines" if len(odd) > 1 else ""
                    trouble = f"differs: it has {own} {name} where most have {others}{more}"
                    raise self.folder.evaluations.damage(odd[0], trouble)

    def add_leg(self, leg: Leg) -> None:
        self.legs.append(leg)
        self.folder.write_header(self._header | {"legs": [leg._asdict() for leg in self.legs]})

    @property
    def adopted(self) -> int:
        """The number of lines from whose best the present legs began."""
        return next((leg.adopted for leg in reversed(self.legs) if leg.adopted is not None), 0)

    def rewind(self) -> list[Leg]:
        """Make ready to replay the legs from the last one that adopts, and return those."""
        first = max(number for number, leg in enumerate(self.legs) if leg.adopted is not None)
        evaluator: Any = self.problem.evaluator
        rows = np.array([coordinates for coordinates, _ in self.evaluations], self.problem.dtype)
        names = evaluator.names_of(rows) if evaluator.meets_repeats and len(rows) else range(len(rows))
        first_lines = {name: number for number, name in reversed(list(enumerate(names)))}
        self._unused = {}
        self._repeats = {}
        for number in range(self.adopted, self.count):
            coordinates, outcome = self.evaluations[number]
            if first_lines[names[number]] < number:  # the search may remember that point, and not ask again
                self._repeats[coordinates] = outcome
            else:
                self._unused.setdefault(coordinates, collections.deque()).append(outcome)
        return self.legs[first:]

    @property
    def is_replaying(self) -> bool:
        return bool(self._unused)

    def _take(self, row: np.ndarray) -> Any:
        coordinates = tuple(row.tolist())
        if (outcomes := self._unused.get(coordinates)) is None:
            return self._repeats.get(coordinates)
        if len(outcomes) == 1:
            del self._unused[coordinates]
        return outcomes.popleft()

    def recall(self, calls: dict[int, np.ndarray]) -> dict[int, Any]:
        """Return the outcomes of those calls, each of a row or a batch, that are recorded."""
        if not (self._unused or self._repeats):
            self._recalled = {}
            return {}
        taken = {j: [self._take(row) for row in np.atleast_2d(rows)] for j, rows in calls.items()}
        found = {j: _as_call(each, calls[j]) for j, each in taken.items() if all(each)}
        if len(found) < len(calls) and self._unused:
            raise Diverged
        # A kill may have cut a batch's lines short.
        self._recalled = {id(calls[j]): each for j, each in taken.items() if j not in found}
        return found

    def record(self, rows: np.ndarray, arrival: Timed | Failure) -> Outputs | Failure:
        """Append a call's outcome. Return it as it will be read, so that a resumed run sees just the same."""
        # An executor that fails a call itself does not tell when that began.
        outcome, started, seconds = arrival if isinstance(arrival, Timed) else (arrival, time.time(), 0.0)
        each = [outcome] if rows.ndim == 1 else [_of_row(outcome, j) for j in range(len(rows))]
        outcomes = self._recalled.get(id(rows)) or [None] * len(each)
        text = ""
        for j, row in enumerate(np.atleast_2d(rows)):
            if outcomes[j] is None:
                self.written += 1
                text += (line := line_of(self.problem.layout, self.problem.sign, row, each[j], started, seconds))
                outcomes[j] = evaluation_in(json.loads(line), self.problem.sign)[1]
        self.folder.evaluations.append(text)
        return _as_call(outcomes, rows)


def _sizes(outcome: Outputs) -> tuple[int, ...]:
    parts = outcome.inequalities, outcome.equalities, outcome.columns
    return tuple(0 if part is None else sum(map(np.size, jax.tree.leaves(part))) for part in parts)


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
