"""Numbered trials, asked for and told in any order."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import numbers
import threading
import time
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import is_outside_jit
from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde.api.arguments import solver_of
from jaxde.api.known import read_known
from jaxde.api.tuning.lane import Lane
from jaxde.api.tuning.ledger import Ledger
from jaxde.api.tuning.steady import Steady
from jaxde.contract import Solver
from jaxde.engine.record import MOST_EVALUATIONS, Status
from jaxde.operators.random import key_words
from jaxde.problem import Problem
from jaxde.problem.failures import Failure
from jaxde.problem.reading import Negated
from jaxde.problem.scores import Outputs, objective_values, total_violation
from jaxde.results.result import Result
from jaxde.solvers.assisted.solver import AssistedDE
from jaxde.storage.journal.description import description_of
from jaxde.storage.journal.folder import Folder
from jaxde.storage.journal.journal import Leg
from jaxde.storage.journal.lines import as_date, as_seconds, evaluation_in, line_of
from jaxde.storage.journal.reading import Trials
from jaxde.storage.journal.trial_log import TrialLog

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_WORKERS = 100_000


class Trial(NamedTuple):
    """A point to evaluate, with the number under which its value is told."""

    number: int
    x: PyTree


class Tuner:
    """A search whose points you evaluate yourself, as many at once as you like, and whose values come in any order.

    A trial may fail or never come back. A tuner is safe across threads. The manual's page "Tuning" is the guide.

    Args:
        space: a space, or a dict of (low, high) pairs.
        key: a JAX random key.
        budget: the most trials to hand out, lost ones included.
        workers: how many trials you expect to be open at once.
        maximize: whether large values are good.
        journal: a folder that keeps every trial, open ones too. A tuner with the same folder goes on from there, after
            a kill or beside this one in another process. Its budget may differ.
        known: points whose values you have, as for `minimize`. They cost nothing, and are not handed out.
        algorithm: a name or a `Solver`; by default `assisted_de`. That one also gives a point whenever another's
            generation is waiting for values.
        constraints: a cheap function of a point whose values must all be ≤ 0, or True if `tell` will get those.

    Examples:
        >>> tuner = jaxde.Tuner({"rate": jaxde.Log(1e-6, 1)}, key=jax.random.key(0), budget=30, workers=2)
        >>> while (first := tuner.ask()) and (second := tuner.ask()):
        ...     for trial in (second, first):
        ...         tuner.tell(trial.number, np.log(trial.x["rate"] / 1e-3) ** 2)
        >>> print(f"{tuner.result().x['rate']:.4f}")
        0.0010
    """

    def __init__(
        self,
        space: PyTree,
        *,
        key: Array,
        budget: int,
        workers: int = 1,
        maximize: bool = False,
        journal: str | PathLike | None = None,
        known: Any = None,
        algorithm: str | Solver | None = None,
        constraints: Callable | bool | None = None,
    ):
        if not is_outside_jit():
            raise TypeError("a Tuner works only outside jit, vmap and scan; there, use Optimizer's ask and tell")
        checks.flags(maximize=maximize)
        if not isinstance(journal, str | PathLike | None):
            raise TypeError(f"journal={journal!r} must be a folder's path")
        self.budget = checks.whole_number("budget", budget, 1, MOST_EVALUATIONS)
        self.workers = checks.whole_number("workers", workers, 1, _MOST_WORKERS)
        self._key: Any = np.asarray(key_words(key))
        self._minimised = Problem(None, space, constraints=constraints, host=True)
        self._problem = _negated(self._minimised) if maximize else self._minimised
        solver = None if algorithm is None else solver_of(algorithm)
        self._solver = None if isinstance(solver, AssistedDE) else solver
        self._steady = Steady(self._minimised, self._key, self.budget, self.workers)
        self._ledger = Ledger(self._problem)
        self._lane: Lane | None = None
        self._leg = Leg(self.budget, self.workers, adopted=0)
        self._lock = threading.RLock()
        self._log: TrialLog | None = None
        self._first_failure: Failure | None = None
        self._failures = 0
        self._constraint_count: int | None = None

        if known is not None and (found := read_known(self._problem, known, journal)) is not None:
            self._add_known(*found)
        if self._solver is not None:  # bad arguments are refused before any file is made
            Lane(self._solver, self._minimised, Ledger(self._problem), self._key, self.budget, self.workers)
        if journal is not None:
            self._open(Folder(Path(journal)))

    def __repr__(self) -> str:
        return f"Tuner(told={len(self._ledger.told)}, open={len(self._ledger.open)}, budget={self.budget})"

    def ask(self) -> Trial | None:
        """Return the next trial, or None once the whole budget is handed out."""
        with self._turn():
            ledger = self._ledger
            if ledger.handed_out >= self.budget:
                return None
            row = self._from_lane()
            row = self._first_that_fits(self._steady.candidates(ledger)) if row is None else row
            entry = {"trial": ledger.handed_out, "told": len(ledger.told), **self._problem.layout.entries(row)}
            entry |= {"started": as_date(time.time()), "coordinates": row.tolist()}
            if self._log is not None:
                self._log.folder.asked.append(json.dumps(entry) + "\n")
            ledger.hand_out(entry)
            return self._trial_in(entry)

    def tell(self, number: int, value: Any, constraints: Any = None) -> None:
        """Give the value of an open trial, or for a failure None or the exception.

        `constraints` are that trial's values g, if the tuner was made with `constraints=True`.
        """
        with self._turn():
            asked = self._open_entry(number)
            row = self._ledger.row_in(asked)
            outcome = self._outcome_of(row, value, constraints)
            started = as_seconds(asked["started"])
            seconds = max(0.0, time.time() - started)
            line = line_of(self._problem.layout, self._problem.sign, row, outcome, started, seconds, trial=int(number))
            if self._log is not None:
                self._log.folder.evaluations.append(line)
            self._take_back(json.loads(line))

    @property
    def open_trials(self) -> list[Trial]:
        """The trials that were handed out and are not told yet. After a kill, these are the ones to run again."""
        with self._turn():
            return list(map(self._trial_in, self._ledger.open.values()))

    def result(self) -> Result:
        """Return the best point so far, known ones included. `nfev` counts the told trials."""
        with self._turn():
            ledger = self._ledger
            if ledger.best is None:
                raise ValueError("this tuner has no value yet; tell one first")
            value = ledger.values[ledger.best]
            violation = ledger.violations[ledger.best]
            status = _status_of(value, violation, ledger.handed_out >= self.budget)
            fields: dict[str, Any] = {
                "x": self._solution_at(ledger.rows[ledger.best].copy()),
                "fun": np.float64(self._problem.sign * value),
                "violation": np.float64(violation),
                "nfev": np.int32(len(ledger.told)),
                "nit": np.int32(len(ledger.told)),
                "failures": self._failures,
                "status": np.array(status.value, np.int32),
                "success": np.bool_(status == Status.BUDGET),
                "history": np.empty(0),
            }
            return replace_unchecked(Result(**fields), _traceback=self._first_failure and self._first_failure.traceback)

    def trials(self) -> DataFrame:
        """Return a table with a row for each trial, as `jaxde.trials` does for a journal."""
        return self.record().table()

    def record(self) -> Trials:
        with self._turn():
            goal = {"goal": self._problem.evaluator.functions.reading.describe()}
            return Trials(goal, list(self._ledger.told.values()), list(self._ledger.open.values()))

    def _trial_in(self, entry: dict[str, Any]) -> Trial:
        return Trial(entry["trial"], self._solution_at(self._ledger.row_in(entry)))

    def _solution_at(self, row: np.ndarray) -> PyTree:
        """A single number is a float even in a dict of plain pairs, so that it can be sent to a job as JSON."""
        layout = self._problem.layout
        return dataclasses.replace(layout, scales=layout.all_scales, gives_objects=True).unflatten(row)

    def _add_known(self, rows: np.ndarray, outputs: Outputs) -> None:
        violations = total_violation(outputs.inequalities, None, 0, len(rows), np)
        for row, value, violation in zip(rows, outputs.values, violations, strict=True):
            self._ledger.add(row, float(value), float(violation))

    def _open(self, folder: Folder) -> None:
        with self._problem.own_work(), folder.opened(for_a_moment=True):
            self._log = TrialLog(folder, description_of(self._problem, self._key, self._solver), self._problem.dim)
            last = self._log.last_leg
            goes_on = last is not None and last[:2] == self._leg[:2]
            self._leg = last if last and goes_on else self._leg._replace(adopted=MOST_EVALUATIONS)
            self._catch_up(self._log)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Keep other threads and processes out, and learn what they have done."""
        with self._lock, self._problem.own_work(), contextlib.ExitStack() as stack:
            if self._log is not None:
                stack.enter_context(self._log.folder.opened(for_a_moment=True))
                self._catch_up(self._log)
            yield

    def _catch_up(self, log: TrialLog) -> None:
        ledger = self._ledger
        for entry in log.news():
            if "value" in entry and entry["trial"] not in ledger.told:
                self._take_back(entry)
            elif "value" not in entry and entry["trial"] not in ledger.open:
                row = self._from_lane() if entry["trial"] >= ledger.handed_out else None
                if row is not None and not np.array_equal(row, ledger.row_in(entry)):
                    # Another machine or version made the journal, so the solver starts again from its best points.
                    self._lane = None
                    self._leg = self._leg._replace(adopted=MOST_EVALUATIONS)
                ledger.hand_out(entry)
        if self._leg.adopted == MOST_EVALUATIONS:
            self._leg = self._leg._replace(adopted=ledger.handed_out)
            log.add_leg(self._leg)

    def _from_lane(self) -> np.ndarray | None:
        ledger = self._ledger
        if self._solver is not None and self._lane is None and ledger.handed_out == self._leg.adopted:
            left = self.budget - ledger.handed_out
            with contextlib.suppress(ValueError):  # too little of the budget is left for its first population
                self._lane = Lane(self._solver, self._minimised, ledger, self._key, left, self.workers)
        return None if self._lane is None else self._lane.take()

    def _first_that_fits(self, rows: Iterator[np.ndarray]) -> np.ndarray:
        """Prefer a new point that is feasible. In a small space all may be used up, and an old one must do."""
        closest = None
        for row in rows:
            is_old = not self._ledger.is_new(row)
            misfit = _violation_of(self._own_constraints(row)), is_old
            if not any(misfit):
                return row
            if closest is None or misfit < closest[0]:
                closest = misfit, row
        assert closest is not None
        return closest[1]

    def _own_constraints(self, row: np.ndarray) -> PyTree:
        if self._problem.evaluator.functions.inequalities is None:
            return None
        columns = self._problem.evaluator.constraint_outputs(row[None], 1).inequalities
        return jax.tree.map(lambda column: column[0], columns)

    def _open_entry(self, number: Any) -> dict[str, Any]:
        ledger = self._ledger
        if isinstance(number, bool) or not isinstance(number, numbers.Integral):
            raise TypeError(f"number={number!r} must be a whole number; pass trial.number")
        if number in ledger.told:
            raise ValueError(
                f"trial {number} was told already, as {ledger.told[int(number)]['value']}; that value stays"
            )
        if number not in ledger.open:
            raise ValueError(f"trial {number} is unknown; this tuner has handed out {ledger.handed_out}, from 0 on")
        return ledger.open[int(number)]

    def _outcome_of(self, row: np.ndarray, value: Any, constraints: Any) -> Outputs | Failure:
        if value is None:
            return Failure("no value", "The trial was told None.\n")
        if isinstance(value, BaseException):
            return Failure.of(value)
        value = self._problem.sign * float(objective_values(value, (), np, "the trial"))
        if (constraints is not None) != ("inequalities" in self._problem.evaluator.functions.joint):
            raise ValueError("pass constraints= to tell if, and only if, the tuner was made with constraints=True")
        if constraints is None:
            return Outputs(value, self._own_constraints(row))
        _violation_of(constraints)
        g = np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(constraints))])
        if self._constraint_count not in (None, len(g)):
            raise ValueError(f"constraints has {len(g)} values, and earlier trials had {self._constraint_count}")
        return Outputs(value, g)

    def _take_back(self, entry: dict[str, Any]) -> None:
        outcome = evaluation_in(entry, self._problem.sign)[1]
        if isinstance(outcome, Failure):
            self._failures += 1
            self._first_failure = self._first_failure or outcome
            self._ledger.take_back(entry, np.nan, 0.0)
        else:
            self._constraint_count = sum(map(np.size, jax.tree.leaves(outcome.inequalities)))
            self._ledger.take_back(entry, outcome.values, _violation_of(outcome.inequalities))
        if self._lane is not None:
            self._lane.note_arrival(entry["trial"])


def _negated(problem: Problem) -> Problem:
    functions = problem.evaluator.functions.replace(reading=Negated())
    return replace_unchecked(problem, evaluator=replace_unchecked(problem.evaluator, functions=functions), sign=-1)


def _violation_of(inequalities: PyTree) -> float:
    if inequalities is None:
        return 0.0
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], inequalities)
    return float(total_violation(rows, None, 0, 1, np)[0])


def _status_of(value: float, violation: float, is_handed_out: bool) -> Status:
    if not is_handed_out:
        return Status.RUNNING
    if np.isnan(value) or value == np.inf:
        return Status.NOT_FINITE
    if violation > 0:
        return Status.INFEASIBLE
    return Status.UNBOUNDED if value == -np.inf else Status.BUDGET
