"""The generations of any solver, handed out one point at a time."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxde._base.layout import Leaves
from jaxde.api.tuning.ledger import Ledger
from jaxde.contract import Solver
from jaxde.optimizer import Optimizer
from jaxde.problem import Problem

_PATIENCE = 3  # later trials for each worker, which may come back before a generation gives up on its last ones


class Lane:
    """It begins from the best points of the ledger. Its run follows from the order of the asks and tells since then."""

    def __init__(self, solver: Solver, problem: Problem, ledger: Ledger, key: Any, budget: int, workers: int):
        self._ledger = ledger
        self._key = key
        self._patience = _PATIENCE * workers
        self._opt = Optimizer(solver, problem, budget, batch_size=workers)
        if places := ledger.best_places(self._opt.setup.first_count):
            x0 = Leaves(problem.layout.split(np.array([ledger.rows[place] for place in places])))
            solver = self._opt.algorithm
            self._opt = Optimizer(solver, problem, budget + len(places), x0=x0, batch_size=workers)
        self._state = self._opt.init(key)
        self._rows = np.empty((0, problem.dim))
        self._waiting: list[np.ndarray] = []
        self._last_number = 0  # of the generation's trials
        self._overtaken = 0

    def note_arrival(self, number: int) -> None:
        self._overtaken += not self._waiting and number > self._last_number

    def take(self) -> np.ndarray | None:
        """Return a point for the next trial, or None while the generation waits for values or once the run is over."""
        ledger = self._ledger
        while True:
            while self._waiting:
                if ledger.is_new(row := self._waiting.pop()):
                    self._last_number = ledger.handed_out
                    return row
            places = list(map(ledger.place_of, self._rows))
            if None in places and self._overtaken < self._patience:
                return None
            if places:
                self._tell(places)
            if not self._ask():
                return None

    def _ask(self) -> bool:
        self._state = self._opt.ask(self._state, self._key)[1]
        points, size = jax.device_get(self._state.proposal[:2])  # type: ignore[index]
        self._rows = points[:size]
        self._waiting = list(self._rows[::-1])
        self._overtaken = 0
        return bool(size)

    def _tell(self, places: list[int | None]) -> None:
        def column(entries: list[float]) -> np.ndarray:
            return np.array([np.nan if place is None else entries[place] for place in places])

        is_told = "inequalities" in self._opt.problem.evaluator.functions.joint
        violations = column(self._ledger.violations) if is_told else None
        self._state = self._opt.tell(self._state, column(self._ledger.values), violations)
