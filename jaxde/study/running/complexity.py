"""The table of complexity that the CEC contests ask for."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from jaxde.operators import Rng, uniform
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import batch
from jaxde.problem import Problem
from jaxde.study.planning import problems
from jaxde.study.planning.plan import Study
from jaxde.study.reporting.tables import Table
from jaxde.study.running.compute import environment
from jaxde.study.running.tasks import one_by_one

EVALUATIONS = 10_000
_BATCH = 100  # points, about as many as a generation has
_REPEATS = 5


def _seconds(work: Callable[[], object]) -> float:
    """Return the median time, without that of the first call, which compiles."""
    times = []
    for _ in range(1 + _REPEATS):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def _evaluations_alone(problem: Problem) -> Callable[[], object]:
    rows = uniform(Rng(ANY_KEY, dtype=problem.dtype), EVALUATIONS, problem.box).reshape(-1, _BATCH, problem.dim)
    evaluator = problem.evaluator.traced(lambda: [_BATCH])
    if not evaluator.traceable:
        return lambda: [evaluator.scores(part).values for part in np.asarray(rows)]
    program = jax.jit(functools.partial(lax.map, lambda part: evaluator.scores(part, ANY_KEY).values))
    return functools.partial(program, rows)


def complexity(study: Study) -> Table:
    """Time a study whose cells have one run of `EVALUATIONS` each, and do not stop early."""
    with jax.enable_x64(True), batch.sharing_cores(1):
        alone = {
            dim: np.mean(
                [_seconds(_evaluations_alone(problems.problem_of(study.source, f, dim))) for f in study.functions]
            )
            for dim in study.budgets
        }
        tasks = [task for group in one_by_one(study.cells(), jax.local_devices()[:1]) for task in group]
        whole = {task.shares[0][0].place: _seconds(task.run) for task in tasks}
    rows = []
    for dim, t1 in alone.items():
        for label in study.algorithms:
            t2 = np.mean([seconds for place, seconds in whole.items() if place[::2] == (label, dim)])
            rows.append([label, str(dim or "own"), f"{t1:.3g}", f"{t2:.3g}", f"{(t2 - t1) / t1:.2f}"])
    machine = environment()
    note = (
        f"T1 is the time of {EVALUATIONS:,} evaluations in batches of {_BATCH}, and T2 that of a run of as many. "
        f"Both are in seconds, without compiling, and are means over {len(study.functions)} functions of "
        f"{study.suite.name}. They are from JAX {machine['jax']} on {machine['device']}."
    )
    return Table("complexity", "Complexity", note, ["algorithm", "D", "T1", "T2", "(T2 - T1)/T1"], rows, labels=2)
