"""Global least-squares fits, with error bars."""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.compiling import in_precision
from jaxde._base.layout import unmasked
from jaxde._base.module import replace_unchecked
from jaxde._base.reach import reachable
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.fit_search import FitSearch
from jaxde.api.arguments import problem_of, with_workers
from jaxde.api.examining import Examiner
from jaxde.api.fitting import check_fit, fit_of
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.api.profiling import level_of
from jaxde.problem.residuals import Residuals
from jaxde.results.fitting.fit import Fit

_NUMBERS_AT_ONCE = 2**22  # in the residuals or the Jacobians of a generation
_MAX_PARAMETERS = 1000


@shows_options(minimize)
def least_squares(
    residuals: Callable,
    lower: PyTree,
    upper: PyTree = None,
    *,
    key: Array,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    intervals: float | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Find the parameters between `lower` and `upper` that minimise a sum of squared residuals, and their error bars.

    It needs no first guess. `levenberg_marquardt` descends from many starts, a DE looks for other basins, and the
    descents go on from the best point. The manual's page "Fitting curves" is the guide.

    Args:
        residuals: maps a solution, followed by `args`, to an array or a pytree of arrays, which may be complex.
        sigma: the standard deviation of each residual, as anything that broadcasts to them or has their structure.
            An infinite or masked one leaves its point out, even if the residual is NaN. For a vector of residuals, a
            matrix is their covariance. For a tuple of data sets, a tuple has an entry for each.
        absolute_sigma: take `sigma` as it is. Otherwise only its ratios matter, and the scatter of the residuals sets
            the size of the error bars.
        loss: "linear", or to tame outliers "huber", "soft_l1", "cauchy" or "arctan", as in SciPy.
        f_scale: the residual, in units of its sigma, from which the loss takes a point for an outlier.
        intervals: a probability, such as 0.95, with which `fit.low` and `fit.high` are to enclose each parameter. They
            come from profiles, for which a fifth to a half of the budget is set aside.
        options: those of `minimize` and `Problem`, such as `args`, `budget`, `x0`, `host` and `implicit`.
            The last 6·D + 3 evaluations of the budget are set aside for the error bars.

    Examples:
        >>> t, y = np.arange(5.0), np.array([1.0, 3, 4, 8, 9])
        >>> bounds = {"a": (-10, 10), "b": (-10, 10)}
        >>> fit = jaxde.least_squares(lambda p: p["a"] + p["b"] * t - y, bounds, key=jax.random.key(0), budget=500)
        >>> print(f"{fit.x['b']:.2f} ± {fit.stderr['b']:.2f}")
        2.10 ± 0.25
    """
    checks.function("residuals", residuals)
    checks.flags(absolute_sigma=absolute_sigma)
    reading = Residuals.of(sigma, loss, f_scale, _masks_of(residuals, options.get("args")))
    if reading.masks and "args" in options and not options.get("host"):  # JAX takes no masked array
        options["args"] = jax.tree.map(unmasked, options["args"])
    problem, given = problem_of(least_squares, residuals, lower, upper, options)
    check_fit(problem, _MAX_PARAMETERS)
    level = level_of(intervals, problem.dim)

    with in_precision(problem.dtype):
        examiner = Examiner.of(
            with_workers(problem, given),
            reading,
            bool(absolute_sigma),
            given.get("gradient", True),
        )
        count = 0 if problem.host else examiner.residual_count()

    problem = problem.read_as(reading)
    evaluator = problem.evaluator.sharing(examiner.evaluator)
    rows = max(1, _NUMBERS_AT_ONCE // max(1, count))
    problem = replace_unchecked(problem, evaluator=evaluator.in_chunks(rows) if rows < 100 else evaluator)
    if given.get("algorithm") is None:
        given["algorithm"] = FitSearch(most_starts=max(1, rows // problem.dim) if rows < 256 * problem.dim else None)
    return fit_of(problem, key, given, examiner, level)


def _masks_of(residuals: Callable, args: PyTree) -> tuple[np.ndarray, ...]:
    """Return the masks of the masked arrays in `args`, and of those that the function reads from outside."""
    found = reachable(residuals, *jax.tree.leaves(args))
    return tuple(np.ma.getmaskarray(each) for each in found if isinstance(each, np.ma.MaskedArray))
