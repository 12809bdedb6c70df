"""What `least_squares` and `maximum_likelihood` share: a search, any profiles, and the error bars, in one budget."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde.algorithms.fit_search import LEAST_BUDGET
from jaxde.api.arguments import budget_of, refuse_joint_parameters
from jaxde.api.examining import Examiner
from jaxde.api.minimize import search, with_failures
from jaxde.api.profiling import Profiler, reserve_for
from jaxde.problem import Problem
from jaxde.results.fitting.caveats import Caveat
from jaxde.results.fitting.fit import Fit


def check_fit(problem: Problem, most_parameters: int) -> None:
    refuse_joint_parameters(problem, "error bars")
    if problem.noisy:
        raise ValueError("noisy=True gives no Jacobian, and so no error bars; fix the noise's seed, or use minimize")
    if problem.dim > most_parameters:
        raise ValueError(f"a fit may have {most_parameters:,} parameters, and this has {problem.dim:,}; use minimize")


def fit_of(problem: Problem, key: Array, given: dict[str, Any], examiner: Examiner, level: float | None) -> Fit:
    """Return the fit, with intervals at this `level`. `given` has the options of the run."""
    budget = budget_of(given.get("budget"), given.get("max_time"), problem.dim)
    profiler = None if level is None else Profiler(examiner, level, reserve_for(examiner, budget))
    reserve = examiner.evaluations + (profiler.evaluations if profiler else 0)
    searching = budget - reserve
    least = LEAST_BUDGET if getattr(given.get("algorithm"), "is_default", False) else 1
    if searching < least:
        raise ValueError(
            f"budget={budget} is too small, since the error bars{' and intervals' * bool(profiler)} take {reserve} "
            f"and the search at least {least}; raise it"
        )
    history_at = given.get("history_at", ())
    history_at = np.where(np.greater(history_at, budget), history_at, np.minimum(history_at, searching))

    with problem.own_work():
        result, intervals = search(problem, key, given | {"budget": searching, "history_at": history_at}, profiler)
        fit = examiner.examine(result, budget, intervals)
    fit = with_failures(fit, examiner.evaluator.caught, "for the error bars ")
    # Data without noise leave only rounding errors in float64 too, and that is nothing to warn of.
    is_expected = (Caveat.NONE, Caveat.ROUNDING) if problem.dtype == np.float64 else (Caveat.NONE,)
    if not checks.is_traced(fit.caveat_code) and int(fit.caveat_code) not in is_expected:
        checks.warn(str(fit.caveat), RuntimeWarning)
    return fit
