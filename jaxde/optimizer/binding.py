"""Fitting an algorithm to a problem and a budget, before a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxde._base import checks
from jaxde._base.joint_scales import PermutationScale
from jaxde._base.module import replace_unchecked
from jaxde._base.types import AnyArray, PyTree
from jaxde.chains.plan import Plan, flatten
from jaxde.contract import Algorithm, Chain, Phase, Solver, Task
from jaxde.problem import Problem

MOST_COORDINATES = 2**31 - 1
_MAX_BATCH_SIZE = 2**20


def task_of(problem: Problem, budget: int, batch_size: int | None, has_x0: bool) -> Task:
    if batch_size is None:
        batch_size = problem.evaluator.batch_size
    else:
        batch_size = checks.whole_number("batch_size", batch_size, 1, _MAX_BATCH_SIZE)
    integers = problem.layout.is_integer
    batch_size = batch_size and min(batch_size, budget)
    stretches = problem.layout.stretches
    conditions = problem.layout.per_coordinate(lambda stretch: (stretch.parent, stretch.place))
    return Task(
        problem.dim,
        budget,
        integers,
        problem.noisy,
        problem.constrained,
        batch_size,
        has_x0,
        problem.layout.option_counts,
        problem.has_rivals,
        orders=tuple((each.start, each.size) for each in stretches if isinstance(each.scale, PermutationScale)),
        conditions=tuple(map(tuple, conditions.tolist())) if (conditions[:, 0] >= 0).any() else (),
    )


def bind(algorithm: Solver, task: Task) -> tuple[tuple[Solver, ...], Plan | None]:
    """Return the distinct solvers, sized for this run, and the plan of their phases. A lone DE needs no plan."""
    budget = task.budget
    if isinstance(algorithm, Algorithm) and budget < algorithm.first_size:
        raise ValueError(
            f"budget={budget} cannot pay for a first population of {algorithm.first_size}; raise it, or lower pop_size"
        )
    bound = algorithm.bind(task)
    if bound is None:
        raise ValueError(f"{type(algorithm).__name__} does not apply to this problem; choose another algorithm")
    if not isinstance(bound, Chain) and budget < (needed := bound.spec(task.dim).min_evaluations):
        raise ValueError(f"budget={budget} is too small for {type(algorithm).__name__}, which needs {needed}; raise it")
    solvers, plan = flatten(bound if isinstance(bound, Chain) else Chain(phases=(Phase(solver=bound),)), budget)
    specs = [solver.spec(task.dim) for solver in solvers]
    if (size := max(spec.pop_size for spec in specs)) * task.dim > MOST_COORDINATES:
        raise ValueError(f"pop_size={size} in {task.dim} dimensions is over 2**31 coordinates; lower pop_size")
    is_lone = plan.end == 2 and not plan.steps[1].has_options and specs[0].sample
    return solvers, None if is_lone else plan


def history_counts(history_at: Sequence[int] | np.ndarray, budget: int, trace: bool) -> tuple[int, ...]:
    if np.ndim(history_at) != 1:
        raise TypeError(f"history_at={history_at!r} must be a sequence of evaluation counts")
    counts = [checks.whole_number("history_at", count, 1, budget) for count in np.asarray(history_at).tolist()]
    if counts != sorted(counts):
        raise ValueError(f"history_at={history_at!r} must be in ascending order")
    if trace and not counts:
        raise ValueError("trace=True needs history_at, the evaluation counts at which to record")
    return tuple(counts)


def check_front(problem: Problem, solvers: tuple[Solver, ...], plan: Plan | None, **options: object) -> None:
    """A front needs a solver that keeps one, and none of the `options` that need a single best value."""
    finds_front = [solver.spec(problem.dim).finds_front for solver in solvers]
    if any(finds_front) and not problem.has_front:
        raise ValueError("this algorithm is for several objectives; use pareto, or Problem(..., objectives=M)")
    if not problem.has_front:
        return
    if plan is not None or not all(finds_front):
        raise ValueError("several objectives need an algorithm that keeps a front, such as a lone jaxde.gde3()")
    options |= {"noisy": problem.noisy or None, "has_aux": "aux" in problem.evaluator.functions.joint or None}
    for name in (name for name, given in options.items() if given is not None):
        raise TypeError(f"{name}= needs a single best point, and has no meaning for a front; leave it out")


def with_evaluator_for(solvers: tuple[Solver, ...], problem: Problem) -> Problem:
    evaluator = problem.evaluator
    for spec in (solver.spec(problem.dim) for solver in solvers):
        if spec.reads_outputs and not ("aux" in evaluator.functions.joint or evaluator.functions.reading.has_columns):
            raise ValueError(
                "this solver reads the objective's outputs; return (value, outputs), and pass has_aux=True"
            )
        evaluator = replace_unchecked(evaluator, with_outputs=True) if spec.reads_outputs else evaluator
        evaluator = evaluator.in_chunks(spec.chunk_size) if spec.chunk_size else evaluator
    return problem if evaluator is problem.evaluator else replace_unchecked(problem, evaluator=evaluator)


def starting_points(x0: PyTree, problem: Problem, algorithm: Solver, first: Solver, budget: int) -> AnyArray:
    rows = problem.layout.flatten("x0", x0, problem.dtype)
    spec = first.spec(problem.dim)
    size = algorithm.first_size if isinstance(algorithm, Algorithm) else spec.pop_size if spec.sample else len(rows)
    if len(rows) > size:
        raise ValueError(f"x0 holds {len(rows)} points, but pop_size is {size}; pass fewer, or raise pop_size")
    if len(rows) > budget:
        raise ValueError(f"x0 holds {len(rows)} points, which budget={budget} cannot pay for; pass fewer")
    if checks.is_traced((rows, problem.bounds)):
        return rows
    lower, upper = problem.bounds
    outside = np.argwhere(~((lower <= rows) & (rows <= upper) & np.isfinite(rows)))
    if len(outside):
        i, j = outside[0]
        row, lower, upper = map(problem.layout.in_users_units, (rows[i], lower, upper))
        raise ValueError(
            f"x0 has {row[j]!s} in {problem.layout.name_of(j)}; "
            f"it must be finite and lie in [{lower[j]!s}, {upper[j]!s}]"
        )
    return rows
