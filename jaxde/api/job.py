"""The driver that `minimize`, `maximize`, `least_squares` and `pareto` share: a search, and then its finishing."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from os import PathLike
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxde._base.layout import Leaves
from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde.algorithms.default import default_algorithm
from jaxde.api.arguments import solver_of
from jaxde.chains.state import State
from jaxde.contract import Algorithm, Solver
from jaxde.engine.record import Status
from jaxde.optimizer import Optimizer, finishing
from jaxde.optimizer.adopting import Evaluations, adopt, scores_at_x0
from jaxde.optimizer.binding import history_counts
from jaxde.optimizer.loading import load_to_resume
from jaxde.optimizer.resuming import resume
from jaxde.optimizer.watching import Watch
from jaxde.problem import Problem
from jaxde.problem.scores import Scores
from jaxde.storage import checkpoints

_FOR_SEARCH = 0.9  # of `max_time`, where polishing or confirming follows

Start = State | str | PathLike | Callable[[Optimizer], State] | None


class Sequel(Protocol):
    """Phases after a search. They evaluate the same problem, so a journal records and replays them."""

    @property
    def evaluations(self) -> int:
        """The most that they spend past the search's budget."""

    def __call__(
        self, opt: Optimizer, problem: Problem, state: State, key: Array, budget: int
    ) -> tuple[State, Any]: ...


def origin_of(start: Start) -> dict[str, str] | None:
    """Return the settings that made a state or a checkpoint."""
    if isinstance(start, str | PathLike):
        return checkpoints.origin_of(start)
    return dict(start.origin) if isinstance(start, State) else None


class Ending(NamedTuple):
    """`is_repeatable` is False if the clock had a say in which points were evaluated."""

    opt: Optimizer
    state: State
    is_repeatable: bool
    findings: Any = None  # of the sequel


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `minimize`. `options` are those that go straight to the `Optimizer`."""

    problem: Problem
    key: Array
    algorithm: str | Solver | None
    x0: PyTree
    history_at: Any
    polish: bool | int
    callback: Callable[[State], object] | None
    progress: bool
    started: float
    seconds: float
    options: dict[str, Any]
    known: Evaluations | None = None
    sequel: Sequel | None = None
    whole_budget: int = 0  # of the call, if a journal runs it in legs
    trusts_states: bool = False  # whether any state that it goes on from is of this very call

    @property
    def is_default(self) -> bool:
        return self.algorithm is None or getattr(self.algorithm, "is_default", False)

    @property
    def solver(self) -> Solver:
        return default_algorithm(self.problem.dim) if self.algorithm is None else solver_of(self.algorithm)

    def optimizer(self, budget: int, batch_size: int | None, start: Start) -> Optimizer:
        """Return the optimizer of the search, whose budget leaves room for polishing and for confirming."""
        origin = origin_of(start)
        searching = budget - finishing.polishing_budget(self.polish, self.problem, budget)
        solver = self._sized(searching, start, origin)
        needed = solver.first_size if isinstance(solver, Algorithm) else 1
        needed = needed if origin is None else int(origin["budget"])
        searching -= finishing.confirming_budget(self.problem, searching, searching - needed)
        counts = history_counts(self.history_at, max(budget, self.whole_budget), self.options["trace"])
        # The last phases and a journal's later legs are on the same record, so its history reaches past this budget.
        within = np.minimum(np.array(counts, int), searching)
        x0 = self.x0
        if x0 is None and self.known is not None:  # any of them tells the default to search near its start
            x0 = Leaves(self.problem.layout.split(self.known.rows[:1]))
        options = {"x0": x0, "history_at": within, "expected_runs": 1, "batch_size": batch_size}
        opt = Optimizer(solver, self.problem, searching, **options | self.options)
        return replace_unchecked(opt, setup=opt.setup.replace(history_at=counts))

    def _sized(self, budget: int, start: Start, origin: dict[str, str] | None) -> Solver:
        """A population that is sized by a rule makes room for `x0`, and keeps the size that a state began with."""
        solver = self.solver
        problem = self.problem
        if not isinstance(solver, Algorithm) or not callable(solver.pop_size):
            return solver
        if origin is not None and (size := origin.get("algorithm.pop_size", "")).isdigit():
            return solver.replace(pop_size=max(solver.least_size, int(size)))
        if isinstance(start, State):
            return solver.replace(pop_size=max(solver.least_size, np.shape(start.members.x)[-2]))
        points = 0 if self.x0 is None else len(problem.layout.flatten("x0", self.x0, problem.dtype))
        return solver.replace(pop_size=max(points, solver.sized(problem.dim, budget).first_size))

    def adopting(self, opt: Optimizer, counted: tuple[np.ndarray, Scores] | None = None) -> State:
        """Return a state that starts from the known points, and has spent the `counted` ones, or else `x0`."""
        evaluator = opt.problem.evaluator
        parts = [] if self.known is None else [(self.known.rows, self.known.scores(evaluator))]
        free = sum(len(rows) for rows, _ in parts)
        parts += [] if counted is None else [counted]
        for rows, scores in parts:
            evaluator.remember(rows, scores)
        if counted is None and self.x0 is not None:
            parts.append((np.asarray(opt.setup.x0), scores_at_x0(opt.setup, self.key)))
        return adopt(opt.setup, self.key, parts, free)

    def run(self, budget: int, batch_size: int | None, start: Start) -> Ending:
        ending = self._search(budget, batch_size, start)
        if self.sequel is None:
            return ending
        state, findings = self.sequel(ending.opt, self.problem, ending.state, self.key, budget)
        return ending._replace(state=state, findings=findings)

    def _search(self, budget: int, batch_size: int | None, start: Start) -> Ending:
        opt = self.optimizer(budget, batch_size, start)
        start = load_to_resume(start, opt) if isinstance(start, str | PathLike) else start
        opt = opt.traced()
        start = self.adopting if start is None and self.known is not None else start
        state = start(opt) if callable(start) else start
        if state is not None:
            state = resume(opt.setup, state, self.trusts_states or callable(start))
        has_last_phases = opt.budget < budget
        watch = Watch(
            self.callback, self.progress, self.started + self.seconds * (_FOR_SEARCH if has_last_phases else 1)
        )
        state = watch.run(opt.setup, self.key, state)
        if not has_last_phases:
            return Ending(opt, state, is_repeatable=not watch.has_ended_a_phase)
        is_timed = watch.has_ended_a_phase or (self.seconds < math.inf and int(state.status) == Status.TIME_LIMIT)
        polishing = finishing.polishing_budget(self.polish, self.problem, budget)
        reserves = polishing, budget - polishing - opt.budget
        state = finishing.finish(opt.setup, self.problem, state, self.key, *reserves, self.started + self.seconds)
        return Ending(opt, state, is_repeatable=not is_timed)
