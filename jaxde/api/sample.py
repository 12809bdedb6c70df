"""Draws from a density, by differential evolution."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Unpack

import jax
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import in_precision
from jaxde._base.module import static
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.api.arguments import budget_of, problem_of, refuse, refuse_joint_parameters
from jaxde.api.minima import check_valleys, first_size, points_of
from jaxde.api.minimize import minimize
from jaxde.api.options import Options
from jaxde.contract import Chain, Phase, Task
from jaxde.contract.phases import Composite
from jaxde.operators import Generation
from jaxde.problem import Problem
from jaxde.problem.reading import LogDensity
from jaxde.results.minima import Listing
from jaxde.results.samples import Samples, samples_of
from jaxde.solvers.minima.solver import HillValley, Memory
from jaxde.solvers.sampling.solver import MOST_PEAKS, WARM_UP, Sampler, chains_for

_FOR_SEARCH = 0.15
_LEAST_GENERATIONS = 20
_LEAST_DRAWS = 4


def _is_finding_more(gen: Generation, memory: Memory) -> Array:
    return memory.is_unfinished(gen.population) & (gen.population.size < MOST_PEAKS) & (gen.nfev < 3 * gen.budget)


class Sampling(Composite):
    """A search for the modes, and then the chains."""

    is_default: ClassVar[bool] = True

    first_size: int = static()
    sampler: Sampler = Sampler()

    def bind(self, task: Task) -> Chain | None:
        least = max(_LEAST_GENERATIONS * chains_for(task.batch_size), round(self.first_size / _FOR_SEARCH))
        if task.budget < least:
            raise ValueError(f"budget={task.budget} is too small for sample, which needs at least {least} here")
        # A low mode may be wide enough to matter, and in many dimensions the more so.
        search = HillValley(size=MOST_PEAKS, margin=15.0 + 3 * task.dim, tolerance=0.02, first_size=self.first_size)
        phases = Phase(solver=search, share=_FOR_SEARCH, extend=_is_finding_more), Phase(solver=self.sampler)
        return Chain(phases=phases, strict=False, avoids_bounds=True).bind(task)


@shows_options(minimize)
def sample(
    log_density: Callable | Problem,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    key: Array,
    **options: Unpack[Options],
) -> Samples:
    """Draw from the density whose logarithm is given, inside the bounds and any inequality constraints.

    A search finds the modes, and Markov chains then move by DE-MCzs and by jumps between the modes. It needs no
    gradient and no settings. Check `success` before using the draws. The manual's page "Posteriors" is the guide.

    Args:
        log_density: maps a solution, followed by `args`, to the natural logarithm of the density, up to a constant.
            A log-likelihood gives the posterior under a prior that is uniform between the bounds, and for a `Log`
            parameter uniform in its logarithm. NaN counts as a density of zero.
        options: those of `minimize` and `Problem`. `budget` is by default 20,000 for each parameter, and at least
            100,000. `x0` may be a `Fit` or `Minima` too. It refuses `algorithm`, `polish`, `target`, `patience`,
            `stop`, `implicit`, `noisy` and `equalities`.

    Examples:
        >>> draws = jaxde.sample(lambda x: -((x[0] - 3) ** 2) / 8, [-20], 20, key=jax.random.key(0), budget=20_000)
        >>> print(f"{draws.x.mean():.0f} ± {draws.x.std():.0f} {draws.success}")
        3 ± 2 True
    """
    problem, given = problem_of(sample, log_density, lower, upper, {**options, "x0": points_of(options.get("x0"))})
    check_valleys(sample, problem, given)
    refuse(sample, given, "stop")
    refuse_joint_parameters(problem, "uniform prior")
    if problem.evaluator.functions.has_equalities:
        raise ValueError("no chain can move along equalities=; solve them for some parameters, and sample the others")
    budget = given.get("budget")
    budget = budget_of(max(100_000, 20_000 * problem.dim) if budget is None else budget, None, problem.dim)
    given |= {"budget": budget, "algorithm": Sampling(first_size=first_size(problem, given.get("x0")))}
    result = minimize(problem.read_as(LogDensity()), key=key, **given)

    memory = result.state.memory[-1].memory
    rows, chains, _ = memory.draws.table.shape
    generations = (budget - round(_FOR_SEARCH * budget)) // chains
    count = min(rows, generations - generations // WARM_UP)
    with problem.own_work(), in_precision(problem.dtype):
        if not checks.is_traced(memory):  # the run may have been stopped early
            draws = jax.device_get(memory.draws._replace(table=None))
            count = min(count, int(np.ceil(draws.taken / max(1, draws.stride))))
        return samples_of(result, Listing(problem=problem.outline(), size=max(_LEAST_DRAWS, count)), memory)
