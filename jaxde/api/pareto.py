"""The trade-off between several objectives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Unpack

from jax import Array

from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.gde3 import front_algorithm
from jaxde.api.arguments import problem_of
from jaxde.api.job import origin_of
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.problem import Problem
from jaxde.problem.reading import Objectives
from jaxde.results.result import Front, Result


@shows_options(minimize)
def pareto(
    fun: Callable | Problem,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    key: Array,
    size: int | None = None,
    **options: Unpack[Options],
) -> Front:
    """Find the points between `lower` and `upper` at which no objective can fall without another rising.

    `fun` returns two or more values, all of which are to be small; negate one that is to be large. Their units make no
    difference. Those of a dict go in the sorted order of its keys.
    The manual's page "Several objectives" is the guide.

    Args:
        size: the rows of the result, which are the default algorithm's members; 100 unless it is given.
        options: those of `minimize` and `Problem` that need no single best value, such as `budget`, `args`, `x0`,
            `constraints`, `host`, `executor`, `journal` and `state`. `algorithm` takes a `gde3`.

    Examples:
        >>> front = jaxde.pareto(lambda x: [x[0], 1 - x[0] + x[1]], [0, 0], 1, key=jax.random.key(0), budget=5_000)
        >>> print(front.fun.shape, front.on_front.all(), front.x[:, 1].max() < 0.01)
        (100, 2) True True
    """
    if options.get("algorithm") is not None and size is not None:
        raise TypeError("size= is for the default algorithm; give your own a pop_size")
    problem, given = problem_of(pareto, fun, lower, upper, options)
    problem = problem if problem.has_front else problem.read_as(Objectives())
    if given.get("algorithm") is None:
        handling = _needs_handling(problem, given.get("state"))
        given["algorithm"] = front_algorithm(pop_size=100 if size is None else size, constraint_handling=handling)
    return minimize(problem, key=key, **given)  # type: ignore[return-value]


def _needs_handling(problem: Problem, start: Any) -> bool:
    """Trials hardly ever meet an equality by chance. A run that began without handling goes on without."""
    origin = origin_of(start.state if isinstance(start, Result) else start)
    if origin is not None:
        return "algorithm.constraint_handling.type" in origin
    return problem.evaluator.functions.has_equalities
