"""What a run is set to do, and the search that each of its solvers makes."""

from __future__ import annotations

from typing import Self

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base.compiling import array_library
from jaxde._base.module import Module, first_difference, once_per_module, static
from jaxde._base.scales import with_sorted_options
from jaxde._base.types import AnyArray, Count
from jaxde.chains.plan import Plan
from jaxde.chains.stopping import Stopping
from jaxde.contract import Solver
from jaxde.engine.engine import Engine, cast
from jaxde.engine.phase import Search
from jaxde.engine.stages import Stage
from jaxde.operators.box import Box
from jaxde.problem import Problem
from jaxde.problem.call import Call, SettledCall
from jaxde.problem.objective import Objective
from jaxde.problem.tracing import Program

# Unoptimised generations are up to ten times as slow. The work is counted as `work_of` counts it.
_WORK_OF_A_BRIEF_RUN = 1e7
WORK_PER_COORDINATE = 100
"""The work of the search itself, for one coordinate of one point."""


def origin_difference(saved: dict[str, str], now: dict[str, str]) -> str | None:
    """Describe a setting on which two origins disagree. The order in which a `Choice` lists its options is none."""
    saved, now = (side | {"space": with_sorted_options(side.get("space", "None"))} for side in (saved, now))
    return first_difference(saved, now)


class Setup(Module):
    """The checked settings of a run.

    Attributes:
        plan: the phases of a chain, or None for a lone algorithm.
        box: the box that the solvers see.
        target: in the sign of the values that the solvers minimise.
        min_saving: the rows that a further stage must save.
        stages: of each solver. They depend on the objective's cost, and are planned when it is traced.
        in_pieces: whether the stepped driver takes the place of those stages: see `Search`.
        revision: None until the user's functions are traced. It then stands for their code in the solvers.
        checksum: the problem's, when the functions were last looked at.
        sampling_mask: the bits in which the key of the first points differs from the run's.
    """

    solvers: tuple[Solver, ...]
    problem: Problem
    box: Box
    x0: AnyArray | None
    target: ArrayLike | None
    patience: Count | None
    stop: Call | Program | None
    plan: Plan | None = static()
    settings: tuple[tuple[str, str], ...] = static()
    history_at: tuple[int, ...] = static()
    budget: int = static()
    padding: float = static()
    batch_size: int | None = static(default=1)
    min_saving: float = static(default=0)
    stages: tuple[tuple[Stage, ...], ...] | None = static(default=None)
    in_pieces: bool = static(default=False)
    trace: bool = static(default=False)
    wants_gradients: bool = static(default=False)
    has_gradients: bool = static(default=False)
    is_brief: bool = static(default=False)
    revision: str | None = static(default=None)
    jacobian: Program | None = None
    sampling_mask: AnyArray | None = None
    checksum: AnyArray | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.problem.dtype

    def in_precision(self) -> Self:
        """Give every number of the search the problem's precision, and let no derivative through."""
        return lax.stop_gradient(self.replace(solvers=cast(self.solvers, self.dtype), box=cast(self.box, self.dtype)))

    @once_per_module
    def outline(self) -> Self:
        """Leave out the problem's functions, so that what is compiled serves every objective."""
        return self.replace(problem=self.problem.outline(), jacobian=None)

    def is_short_for(self, work_per_row: float) -> bool:
        """Say whether the run is too short to repay XLA's optimiser. A lone DE gets it, to keep its last bits."""
        work = self.budget * (WORK_PER_COORDINATE * self.problem.dim + work_per_row)
        return self.plan is not None and work < _WORK_OF_A_BRIEF_RUN

    def engine_for(self, solver: Solver) -> Engine:
        """Return the engine of a solver that runs on this problem's record, with no rules for stopping."""
        problem = self.problem
        return Engine(
            solver=solver,
            box=self.box,
            bias=problem.bias,
            dim=problem.dim,
            dtype=problem.dtype,
            integers=problem.layout.integers,
            is_noisy=problem.noisy,
            has_gradients=self.has_gradients,
            history_at=self.history_at,
            is_brief=self.is_short_for(0),
        )

    @once_per_module
    def searches(self) -> list[Search]:
        """Return the search of each solver."""
        specs = [solver.spec(self.problem.dim) for solver in self.solvers]
        objective = Objective(evaluator=self.problem.evaluator, jacobian=self.jacobian)
        searches = []
        for number, (solver, spec) in enumerate(zip(self.solvers, specs, strict=True)):
            engine = self.engine_for(solver).replace(
                target=self.target,
                patience=self.patience,
                stop=self.stopping(number),
                rules=() if self.plan is None else self.plan.rules_of(number),
                fixed_budget=self.budget if self.plan is None else None,
                revision=self.revision,
            )
            stages = (Stage(),) if self.stages is None else self.stages[number]
            draws_sample = self.plan is not None and spec.sample is not None
            searches.append(
                Search(
                    engine=engine,
                    objective=objective,
                    stages=stages,
                    draws_sample=draws_sample,
                    is_brief=self.is_brief,
                    in_pieces=self.in_pieces,
                )
            )
        return searches

    def is_shown(self, number: int) -> bool:
        """Say whether a solver's population is the one that the user sees: it is a DE, or the chain has none."""
        return self._have_samples()[number] or not any(self._have_samples())

    @once_per_module
    def _have_samples(self) -> list[bool]:
        return [solver.spec(self.problem.dim).sample is not None for solver in self.solvers]

    def stopping(self, number: int) -> Stopping | None:
        """Return the user's `stop` as a solver's engine consults it."""
        if self.stop is None:
            return None
        spec = self.solvers[number].spec(self.problem.dim)
        # A user's rule is traced before any evaluation has told the shapes of outputs and constraint values.
        is_shaped_late = spec.reads_outputs or (spec.reads_constraints and self.problem.constrained)
        shows_memory = not is_shaped_late or type(self.stop) is SettledCall
        return Stopping(
            rule=self.stop, is_alone=self.plan is None, is_shown=self.is_shown(number), shows_memory=shows_memory
        )

    @property
    def first_count(self) -> int:
        """How many of the run's first points are evaluated."""
        spec = self.solvers[0].spec(self.problem.dim)
        return max(min(spec.first_count or spec.pop_size, self.budget), 0 if self.x0 is None else len(self.x0))

    def numbers(self) -> Array:
        """Return the bounds and the solvers' numeric parameters in one vector."""
        xp = array_library()
        leaves = jax.tree.leaves((self.problem.bounds, self.solvers))
        return xp.concatenate([xp.ravel(xp.asarray(leaf, self.dtype)) for leaf in leaves])

    def origin(self) -> tuple[tuple[str, str], ...]:
        """Return the static settings that a saved state depends on, as pairs of text."""
        described = {
            "budget": self.budget,
            "dim": self.problem.dim,
            "dtype": self.problem.dtype,
            "integrality": np.flatnonzero(self.problem.layout.integer_mask).tolist(),
            "history_at": self.history_at,
        }
        if self.trace:
            described["trace"] = True
        if self.problem.sign < 0:
            described["goal"] = "maximize"
        if scales := self.problem.layout.scales:
            described["space"] = [scale.describe() for scale in scales]
        if names := self.problem.layout.describe():
            described["parameters"] = names
        return *self.settings, *((name, str(value)) for name, value in described.items())
