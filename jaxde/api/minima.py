"""The distinct local minima of a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.layout import namespace
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.api.arguments import problem_of, refuse, refuse_joint_parameters
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.engine.record import Status
from jaxde.problem import Problem
from jaxde.results.fitting.fit import Fit
from jaxde.results.minima import Listing, Minima, Rivals, listed
from jaxde.results.result import Result
from jaxde.solvers.minima.solver import LEAST_SAMPLE, MOST_DIMENSIONS, HillValley

_MOST_MINIMA = 10_000


@shows_options(minimize)
def minima(
    fun: Callable | Problem,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    key: Array,
    size: int = 10,
    margin: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Minima:
    """Find the best distinct local minima of `fun` between `lower` and `upper`.

    Two points are distinct if a hill lies between them, so there is no radius to choose. A flat valley is one minimum,
    even if it is curved. The manual's page "Several minima" is the guide.

    Args:
        size: the rows of the result, and so the most minima that it holds.
        margin: keep only the minima whose values are this close to the best. The search then spends less on others.
        options: those of `minimize` and `Problem`, such as `budget`, `args`, `x0`, `constraints`, `host`, `executor`,
            `journal` and `state`. It refuses `algorithm`, `polish`, `target`, `patience`, `implicit` and `noisy`.

    Examples:
        >>> found = jaxde.minima(lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0], [-2], 2, key=jax.random.key(0))
        >>> print(np.array(found.x[found.is_found]).ravel().round(2))
        [-1.01  0.99]
    """
    size = checks.whole_number("size", size, 1, _MOST_MINIMA)
    if margin is not None:
        checks.number("margin", margin, 0)
    problem, given = problem_of(minima, fun, lower, upper, {**options, "x0": points_of(options.get("x0"))})
    check_valleys(minima, problem, given)
    refuse_joint_parameters(problem, "hills between its minima")
    given["algorithm"] = HillValley(size=size, margin=margin, first_size=first_size(problem, given.get("x0")))
    result = minimize(problem, key=key, **given)

    state = result.state
    listing = Listing(problem=problem.outline(), size=size)
    with problem.own_work():
        rows = listed(listing, state.members, state.memory.hits, state.memory.noise, state.best, margin)
        found = result.extended(Minima, **vars(listing.for_user(rows)))
        return found.failing(found.hits.sum() == 0, Status.UNCONVERGED)


def check_valleys(caller: Callable, problem: Problem, given: dict) -> None:
    """Refuse what has no meaning in a search for several minima."""
    refuse(caller, given, "algorithm", "polish", "target", "patience", "implicit")
    if problem.noisy:
        raise ValueError(f"{caller.__name__} compares values exactly, and takes no noisy=True; fix the noise's seed")
    if problem.has_front:
        raise ValueError("this problem has several objectives; use pareto")
    if problem.dim > MOST_DIMENSIONS:
        raise ValueError(f"{caller.__name__} takes up to {MOST_DIMENSIONS} parameters, and this has {problem.dim:,}")


def points_of(x0: PyTree) -> PyTree:
    """Return the minima of an earlier result as a stack of points, and anything else as it is."""
    if isinstance(x0, Fit):
        rows = slice(None) if checks.is_traced(x0.others) else np.asarray(x0.others.is_found)
        columns = (x0.layout.as_given("x0", tree) for tree in (x0.x, x0.others.x))
        return x0.layout.assemble([_stacked(best, others[rows]) for best, others in zip(*columns, strict=True)])
    if isinstance(x0, Rivals):
        rows = slice(None) if checks.is_traced(x0) else slice(max(1, int(np.sum(x0.is_found))))
        return jax.tree.map(lambda leaf: leaf[rows], x0.x)
    return x0.x if isinstance(x0, Result) else x0


def _stacked(best: object, others: np.ndarray) -> np.ndarray:
    if others.dtype == object:  # the options of a `Choice`
        return np.fromiter([best, *others], object)
    xp = namespace(best, others)
    return xp.concatenate([xp.asarray(best)[None], xp.asarray(others)])


def first_size(problem: Problem, x0: PyTree) -> int:
    """Return the size of a first sample that has room for `x0`."""
    points = 0 if x0 is None else len(problem.layout.flatten("x0", x0, problem.dtype))
    return int(np.maximum(LEAST_SAMPLE, 3 * points))
