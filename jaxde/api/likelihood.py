"""Global maximum-likelihood fits, with error bars from the curvature."""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

import jax
from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import array_library, in_precision
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.fit_search import LikelihoodSearch
from jaxde.api.arguments import problem_of, with_workers
from jaxde.api.examining import Examiner
from jaxde.api.fitting import check_fit, fit_of
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.api.profiling import level_of
from jaxde.engine.record import Record
from jaxde.operators import Points
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.last_phases import LastPhases
from jaxde.problem.reading import LogLikelihood
from jaxde.problem.residuals import Residuals
from jaxde.results.fitting.curvature import findings_from
from jaxde.results.fitting.findings import Findings, count_equalities, table_of
from jaxde.results.fitting.fit import Fit
from jaxde.solvers.probing.hessian import Curvature, evaluations_for

_MOST_PARAMETERS = 100  # the curvature takes 4·D² evaluations


@shows_options(minimize)
def maximum_likelihood(
    log_likelihood: Callable,
    lower: PyTree,
    upper: PyTree = None,
    *,
    key: Array,
    intervals: float | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Find the parameters between `lower` and `upper` that maximise a log-likelihood, and their error bars.

    The errors come from the curvature at the maximum. The manual's page "Fitting curves" is the guide.

    Args:
        log_likelihood: maps a solution, followed by `args`, to the natural logarithm of the data's probability, summed
            over the data. It must not be negated, averaged or doubled, since its scale sets the error bars.
        intervals: as for `least_squares`.
        options: those of `minimize` and `Problem`. As for `maximize`, `fit.fun` and `target` have the function's
            sign. The last 4·D² + 16·D + 11 evaluations of the budget are set aside for the error bars.

    Examples:
        >>> counts = np.array([3.0, 5, 4, 4])
        >>> def poisson(p):
        ...     return (counts * jax.numpy.log(p["rate"]) - p["rate"]).sum()
        >>> fit = jaxde.maximum_likelihood(poisson, {"rate": (0, 20)}, key=jax.random.key(0), budget=300)
        >>> print(f"{fit.x['rate']:.2f} ± {fit.stderr['rate']:.2f}")
        4.00 ± 1.00
    """
    checks.function("log_likelihood", log_likelihood)
    problem, given = problem_of(maximum_likelihood, log_likelihood, lower, upper, options)
    check_fit(problem, _MOST_PARAMETERS)
    level = level_of(intervals, problem.dim)
    with in_precision(problem.dtype):
        examined = with_workers(problem, given)
        examiner = CurvatureExaminer.of(examined, Residuals.of(None, "linear", 1.0), True, gradient=False)
    if given.get("algorithm") is None:
        given["algorithm"] = LikelihoodSearch()
    return fit_of(problem.read_as(LogLikelihood()), key, given, examiner, level).replace(residuals=None)


class CurvatureExaminer(Examiner):
    """It reads the log-likelihood as a single residual, and takes second differences of that."""

    @property
    def evaluations(self) -> int:
        return 1 + evaluations_for(len(self.model.coordinates))

    @classmethod
    def rows_for(cls, count: int) -> int:
        return 1 + count * (count + 1)

    def _findings(
        self, phases: LastPhases, record: Record, point: Points, exact: Array | None, success: Array, cost: Array
    ) -> Findings | None:
        model = self.model
        xp = array_library()
        table = xp.asarray(table_of(model, record.aux))
        solver = Curvature(value=table[0, 0], coordinates=model.coordinates, equalities=count_equalities(record.aux))
        record = record.replace(output_count=table.shape[1])
        _, own = phases.run(self._search(solver), record, point, evaluations_for(len(model.coordinates)), ANY_KEY)
        if phases.halt is not None:
            return None
        memory = own.slot.memory if xp is not jax.numpy else jax.lax.stop_gradient(own.slot.memory)
        return findings_from(model, point.x[0], memory, solver.value, success, cost)
