"""The driver that `minimize`, `maximize`, `least_squares` and `pareto` share: a search, and then its finishing."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxde import checkpoint, finishing
from jaxde._base.compiling import for_caller
from jaxde._base.types import PyTree
from jaxde.algorithms import names
from jaxde.algorithms.default import default_algorithm
from jaxde.contract import Algorithm, Solver
from jaxde.interruptible import run_interruptibly
from jaxde.optimizer import Optimizer
from jaxde.optimizer.resuming import resume
from jaxde.problem import Problem
from jaxde.state import State

Start = State | str | PathLike | Callable[[Optimizer], State] | None


def origin_of(start: Start) -> dict[str, str] | None:
    """Return the settings that made a state or a checkpoint."""
    if isinstance(start, str | PathLike):
        return checkpoint.origin_of(start)
    return dict(start.origin) if isinstance(start, State) else None


class Ending(NamedTuple):
    opt: Optimizer
    state: State

    def with_history_at(self, counts: Sequence[int]) -> Ending:
        """Give the history of a run that ended early an entry for each count of a longer one."""
        return self._replace(state=finishing.with_history_for(self.state, len(counts)))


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
    trusts_states: bool = False  # whether any state that it goes on from is of this very call

    @property
    def is_default(self) -> bool:
        return self.algorithm is None or getattr(self.algorithm, "is_default", False)

    @property
    def solver(self) -> Solver:
        given: Any = default_algorithm(self.problem.dim) if self.algorithm is None else self.algorithm
        solver = names.algorithm(given) if isinstance(given, str) else given
        if not isinstance(solver, Solver):
            raise TypeError(f"algorithm={given!r} must be a name, such as 'JADE', or a Solver, such as jaxde.jade()")
        return solver

    def within(self, budget: int) -> Job:
        """Return the job for an earlier part of the run, which had this budget."""
        counts = [count for count in self.history_at if count <= budget]
        options = self.options | {"trace": self.options["trace"] and bool(counts)}
        return dataclasses.replace(self, history_at=counts, options=options)

    def optimizer(self, budget: int, batch_size: int | None, start: Start) -> Optimizer:
        """Return the optimizer of the search, whose budget leaves room for polishing and for confirming."""
        origin = origin_of(start)
        searching = budget - finishing.polishing_budget(self.polish, self.problem, budget)
        solver = self._sized(searching, start, origin)
        needed = solver.first_size if isinstance(solver, Algorithm) else 1
        needed = needed if origin is None else int(origin["budget"])
        searching -= finishing.confirming_budget(self.problem, searching, searching - needed)
        counts = self.history_at
        counts = [count for count in counts if not searching < count <= budget] if searching < budget else counts
        options = {"x0": self.x0, "history_at": counts, "expected_runs": 1, "batch_size": batch_size}
        return Optimizer(solver, self.problem, searching, **options | self.options)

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

    def run(self, budget: int, batch_size: int | None, start: Start) -> Ending:
        opt = self.optimizer(budget, batch_size, start)
        start = checkpoint.load_to_resume(start, opt) if isinstance(start, str | PathLike) else start
        opt = opt.traced()
        state = start(opt) if callable(start) else start
        if state is not None:
            state = for_caller(resume(opt.engine, state, self.trusts_states), self.problem.dtype)
        deadline = self.started + self.seconds * (0.9 if opt.budget < budget else 1)
        state = run_interruptibly(opt, self.key, state, self.callback, self.progress, deadline)
        if opt.budget < budget:
            polishing = finishing.polishing_budget(self.polish, self.problem, budget)
            reserves = polishing, budget - polishing - opt.budget
            deadline = self.started + self.seconds
            state = finishing.finish(opt, self.problem, state, self.key, *reserves, list(self.history_at), deadline)
        return Ending(opt, state)
