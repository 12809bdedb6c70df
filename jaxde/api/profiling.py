"""The phases that give a fit its intervals: a first look at the valley, and then the profiles."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.compiling import array_library, in_precision, is_outside_jit
from jaxde.api.examining import Examiner
from jaxde.chains.state import State
from jaxde.operators.generation import GRADIENT_COST
from jaxde.optimizer import Optimizer, finishing
from jaxde.optimizer.last_phases import LastPhases
from jaxde.problem import Problem
from jaxde.results.fitting.findings import unknown
from jaxde.results.fitting.intervals import Intervals, intervals_of, quantile_at, quantiles
from jaxde.solvers.descents.ends import ends_in
from jaxde.solvers.probing.profiles import Profiles

_MOST_PARAMETERS = 100
_ITERATIONS_PER_END = 100


def level_of(intervals: float | bool | None, dim: int) -> float | None:
    """Check the user's `intervals`."""
    if intervals is None or isinstance(intervals, bool | np.bool_):
        intervals = 0.95 if intervals else None
    if intervals is None:
        return None
    if checks.is_traced(intervals):
        raise TypeError("intervals cannot be traced; pass a Python number, such as 0.95")
    checks.number("intervals", intervals)
    if not 0 < intervals < 1:
        raise ValueError(f"intervals={intervals!r} must be a probability between 0 and 1, such as 0.95")
    if dim > _MOST_PARAMETERS:
        raise ValueError(f"intervals= takes up to {_MOST_PARAMETERS} parameters, and this has {dim:,}; use stderr")
    return float(intervals)


def reserve_for(examiner: Examiner, budget: int) -> int:
    """Return the evaluations to set aside: between a fifth and a half of the budget."""
    count = len(examiner.model.coordinates)
    per_iteration = count + 2 if examiner.exact_jacobian is None else GRADIENT_COST + 1
    return examiner.evaluations + min(max(2 * count * _ITERATIONS_PER_END * per_iteration, budget // 5), budget // 2)


@dataclasses.dataclass(frozen=True)
class Profiler:
    """The `Sequel` of a fit with intervals. It may spend so many `evaluations` past the search's budget."""

    examiner: Examiner
    level: float
    evaluations: int

    def __call__(
        self, opt: Optimizer, problem: Problem, state: State, key: Array, budget: int
    ) -> tuple[State, Intervals]:
        xp = array_library()
        model = self.examiner.model
        phases = LastPhases(budget + self.evaluations)
        record = state.record
        found = unknown(model, record.best.x)
        with phases.keeping_interrupts():
            _, found = self.examiner.measure(phases, state, opt.result(state))
        record = record.replace(nfev=(phases.latest or record).nfev)
        phases.latest = record

        with in_precision(model.dtype):
            solver = Profiles(
                valley=found.valley,
                ends=ends_in(state.memory, record.best.x),
                quantile=quantile_at(model, quantiles(self.level), found.valley.dof),
                coordinates=model.coordinates,
            )
            solver = solver if is_outside_jit() else lax.stop_gradient(solver)
            is_wanted = xp.asarray(found.valley.unit) > 0
        memory = None
        if model.coordinates and (not is_outside_jit() or (is_wanted and phases.halt is None)):
            with phases.keeping_interrupts():
                evaluations = xp.where(is_wanted, self.evaluations, 0)
                record, own = finishing.from_best(
                    phases, opt.setup, problem, solver, record, evaluations, key, is_for_target=False
                )
                memory = own.slot.memory
        intervals = intervals_of(model, solver, memory if is_outside_jit() else jax.lax.stop_gradient(memory))
        return finishing.concluded(phases, opt.setup, state, record), intervals
