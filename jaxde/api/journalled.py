"""A run with a journal: replaying its legs, and adopting values that cannot be replayed."""

from __future__ import annotations

import dataclasses
import functools
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxde._base import checks
from jaxde._base.module import replace_unchecked
from jaxde.api.job import Ending, Job
from jaxde.chains.state import State
from jaxde.engine.record import Status, is_unlimited
from jaxde.optimizer import Optimizer
from jaxde.problem.failures import Failures
from jaxde.storage.journal.description import description_of
from jaxde.storage.journal.folder import Folder
from jaxde.storage.journal.journal import Diverged, Journal, Leg

_CAN_GO_ON = (Status.BUDGET, Status.CONVERGED, Status.STAGNATION)


def run_with_journal(job: Job, path: str | PathLike, budget: int, batch_size: int | None, is_chosen: bool) -> Ending:
    """`is_chosen` says whether the user gave the batch size. Otherwise a run keeps its own, whatever the pool."""
    job.optimizer(budget, batch_size, None)  # refuses bad arguments before any file is made
    folder = Folder(Path(path))
    with folder.opened():
        journal = Journal(
            folder, job.problem, description_of(job.problem, job.key, None if job.is_default else job.solver)
        )
        # The journal may hold failures, whatever is to be caught now.
        evaluator = job.problem.evaluator
        evaluator = replace_unchecked(evaluator, journal=journal, failures=evaluator.caught or Failures())
        job = dataclasses.replace(
            job, problem=replace_unchecked(job.problem, evaluator=evaluator), trusts_states=True, whole_budget=budget
        )
        last = journal.legs[-1] if journal.legs else None
        if budget + (job.sequel.evaluations if job.sequel else 0) < journal.count:
            raise ValueError(f"budget={budget} is less than the {journal.count} evaluations in {path}; raise it")
        has_lost_lines = journal.count < journal.adopted
        if has_lost_lines:
            checks.warn(
                f"{folder.evaluations.path} had at least {journal.adopted} evaluations, and now has {journal.count}; "
                "the run goes on from those that are left",
                UserWarning,
            )
        if last is None or has_lost_lines or budget < last.budget or (is_chosen and batch_size != last.batch_size):
            journal.add_leg(Leg(budget, batch_size, adopted=journal.count))
        elif budget > last.budget:
            journal.add_leg(Leg(budget, last.batch_size))
        try:
            ending = _run_legs(job, journal)
        except Diverged:
            # With no budget, a run that was killed may have shared out its time, which no replay can follow.
            if not is_unlimited(budget):
                checks.warn(
                    f"the search no longer asks for the points in {path}, since an option, the machine or a version "
                    f"has changed; it goes on from the best of those {journal.count} evaluations, and counts them all",
                    UserWarning,
                )
            journal.add_leg(Leg(budget, batch_size, adopted=journal.count))
            ending = _run_legs(job, journal)
        if not ending.is_repeatable:
            journal.add_leg(Leg(budget, journal.legs[-1].batch_size, adopted=journal.written))
        return ending


def _run_legs(job: Job, journal: Journal) -> Ending:
    failures: Any = job.problem.evaluator.caught
    failures.count, failures.first = 0, None
    # The legs share what is known of the points, so that none is evaluated twice.
    job = dataclasses.replace(job, problem=job.problem.traced(list))
    *earlier, last = legs = journal.rewind()
    start: Any = functools.partial(_adopted, job, journal.evaluations[: legs[0].adopted]) if legs[0].adopted else None
    for leg in earlier:
        ending = job.run(leg.budget, leg.batch_size, start)
        if int(ending.state.status) not in _CAN_GO_ON:
            return ending
        start = ending.state
    return job.run(last.budget, last.batch_size, start)


def _adopted(job: Job, evaluations: list[tuple], opt: Optimizer) -> State:
    rows, outcomes = zip(*evaluations, strict=True)
    evaluator: Any = opt.problem.evaluator
    scores = evaluator.scored(evaluator.joined(list(outcomes), [()] * len(rows)))
    return job.adopting(opt, (np.array(rows, opt.problem.dtype), scores))
