"""Global least-squares fits, with error bars."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.compiling import in_precision
from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde.arguments import budget_of, problem_of, with_workers
from jaxde.fitting.examining import Examiner
from jaxde.fitting.fit import Fit
from jaxde.fitting.residuals import Residuals
from jaxde.fitting.search import FitSearch
from jaxde.minimize import minimize

_NUMBERS_AT_ONCE = 2**22  # in the residuals or the Jacobians of a generation
_MAX_PARAMETERS = 1000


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
    **options: Any,
) -> Fit:
    """Find the parameters between `lower` and `upper` that minimise a sum of squared residuals, and their error bars.

    It needs no first guess. `levenberg_marquardt` descends from many starts, a DE looks for other basins, and the
    descents go on from the best point. The manual's page "Fitting curves" is the guide.

    Args:
        residuals: maps a solution, followed by `args`, to an array or a pytree of arrays, which may be complex.
        sigma: the standard deviation of each residual, as anything that broadcasts to them or has their structure.
            An infinite one masks its point, even if the residual is NaN. For a vector of residuals, a matrix is
            their covariance.
        absolute_sigma: take `sigma` as it is. Otherwise only its ratios matter, and the scatter of the residuals sets
            the size of the error bars.
        loss: "linear", or to tame outliers "huber", "soft_l1", "cauchy" or "arctan", as in SciPy.
        f_scale: the residual, in units of its sigma, from which the loss takes a point for an outlier.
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
    reading = Residuals.of(sigma, loss, f_scale)
    problem, options = problem_of(least_squares, residuals, lower, upper, options, minimize)
    if problem.noisy:
        raise ValueError("noisy=True gives no Jacobian, and so no error bars; fix the noise's seed, or use minimize")
    if problem.dim > _MAX_PARAMETERS:
        raise ValueError(f"a fit may have {_MAX_PARAMETERS:,} parameters, and this has {problem.dim:,}; use minimize")

    with in_precision(problem.dtype):
        examiner = Examiner.of(
            with_workers(problem, options.get("executor"), options.get("catch", ())),
            reading,
            bool(absolute_sigma),
            options.get("gradient", True),
        )
        count = 0 if problem.host else examiner.residual_count()
    budget = budget_of(options.pop("budget", None), options.get("max_time"), problem.dim)
    searching = budget - examiner.evaluations
    if searching < 1:
        raise ValueError(f"budget={budget} is too small, since the error bars take {examiner.evaluations}; raise it")
    history_at = options.pop("history_at", ())
    history_at = np.where(np.greater(history_at, budget), history_at, np.minimum(history_at, searching))

    problem = problem.read_as(reading)
    rows = max(1, _NUMBERS_AT_ONCE // max(1, count))
    if rows < 100:
        problem = replace_unchecked(problem, evaluator=problem.evaluator.in_chunks(rows))
    if options.get("algorithm") is None:
        options["algorithm"] = FitSearch(most_starts=max(1, rows // problem.dim) if rows < 256 * problem.dim else None)
    return examiner.examine(minimize(problem, key=key, budget=searching, history_at=history_at, **options))
