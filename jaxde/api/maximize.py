"""`minimize` with the other sign."""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

from jax import Array

from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.api.arguments import problem_of
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.problem import Problem
from jaxde.problem.reading import Negated
from jaxde.results.result import Result


@shows_options(minimize)
def maximize(
    fun: Callable | Problem, lower: PyTree = None, upper: PyTree = None, *, key: Array, **options: Unpack[Options]
) -> Result:
    """Maximise `fun`. It takes all of `minimize`'s options.

    `result.fun`, `target`, the history, the journal, and the states that `callback` and `stop` get all have the sign of
    `fun`. Constraints must still be ≤ 0, and NaN still ranks last.

    Examples:
        >>> result = jaxde.maximize(lambda x: 3 - x @ x, [-5, -5], 5, algorithm="JADE", key=jax.random.key(0))
        >>> print(f"{result.fun:.3f}")
        3.000
    """
    problem, given = problem_of(maximize, fun, lower, upper, options)
    return minimize(problem.read_as(Negated()), key=key, **given)
