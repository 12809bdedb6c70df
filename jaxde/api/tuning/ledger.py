"""What a tuner knows: the points that it has handed out, and the values that have come back."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxde.operators import Points
from jaxde.problem import Problem
from jaxde.solvers.assisted.solver import ARCHIVE, FITTING_INTERVAL, merits_of

_INTERVALS_PER_DOUBLING = 64  # after many values, a few more do not change the model's shape


class Ledger:
    """Values are those that are minimised. A place is a position in the order of arrival, with known points first.

    Attributes:
        archive: the places of the newest points and of the best of the others, newest first.
        fitted_archive: the same at the last count at which the model is fitted. It depends on the values alone, so a
            tuner that is opened again goes on as the old one would.
    """

    def __init__(self, problem: Problem):
        self.problem = problem
        self.rows: list[np.ndarray] = []
        self.values: list[float] = []
        self.violations: list[float] = []
        self.best: int | None = None
        self.archive: list[int] = []
        self.fitted_archive: list[int] = []
        self.handed_out = 0
        self.open: dict[int, dict[str, Any]] = {}  # the lines of a journal, by the trials' numbers
        self.told: dict[int, dict[str, Any]] = {}
        self._places: dict[bytes, int | None] = {}
        self._merits: list[tuple[bool, float, float, int]] = []
        self._options = np.array(problem.layout.option_counts or (0,) * problem.dim)
        self._labels: list[np.ndarray] = []

    def _name_of(self, row: np.ndarray) -> bytes:
        return self.problem.layout.canonical(row[None]).tobytes()

    def is_new(self, row: np.ndarray) -> bool:
        return self._name_of(row) not in self._places

    def place_of(self, row: np.ndarray) -> int | None:
        return self._places.get(self._name_of(row))

    def row_in(self, entry: dict[str, Any]) -> np.ndarray:
        return np.array(entry["coordinates"], self.problem.dtype)

    def hand_out(self, entry: dict[str, Any]) -> None:
        self.handed_out = max(self.handed_out, entry["trial"] + 1)
        self._places.setdefault(self._name_of(self.row_in(entry)), None)
        if entry["trial"] not in self.told:
            self.open[entry["trial"]] = entry

    def take_back(self, entry: dict[str, Any], value: float, violation: float) -> None:
        self.handed_out = max(self.handed_out, entry["trial"] + 1)
        self.open.pop(entry["trial"], None)
        self.told[entry["trial"]] = entry
        self.add(self.row_in(entry), value, violation)

    def add(self, row: np.ndarray, value: float, violation: float) -> None:
        place = len(self.rows)
        self.rows.append(row)
        self.values.append(value)
        self.violations.append(violation)
        name = self._name_of(row)
        self._places[name] = place
        self._labels.append(np.frombuffer(name, row.dtype)[self._options > 0])
        self._merits.append((True, 0, 0, place) if np.isnan(value) else (False, violation, value, place))
        self.best = min(place, self.best or 0, key=self._merits.__getitem__)
        self.archive.insert(0, place)
        if len(self.archive) > ARCHIVE:
            order = sorted(range(len(self.archive)), key=lambda row: self._merits[self.archive[row]])
            labels = np.array([self._labels[place] for place in self.archive])
            del self.archive[merits_of(np.argsort(order), labels, self._options.sum()).argmax()]
        count = len(self.rows)
        interval = max(FITTING_INTERVAL, (1 << count.bit_length() - 1) // _INTERVALS_PER_DOUBLING)
        if count < 2 * FITTING_INTERVAL or count % interval == 0:
            self.fitted_archive = list(self.archive)

    def best_places(self, count: int) -> list[int]:
        return sorted(range(len(self.rows)), key=self._merits.__getitem__)[:count]

    def points(self, places: list[int]) -> Points:
        """Return an archive, padded to its full size."""
        padded = places + places[:1] * (ARCHIVE - len(places))

        def column(entries: list) -> Any:
            with np.errstate(over="ignore"):
                return np.array([entries[place] for place in padded], self.problem.dtype)

        violation = column(self.violations) if self.problem.constrained else None
        present: Any = np.arange(ARCHIVE) < len(places)
        return Points(x=column(self.rows), fitness=column(self.values), violation=violation, present=present)
