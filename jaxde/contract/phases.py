"""Solvers that follow one another. `jaxde.chain` and `jaxde.phase` make these, and describe their fields."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from typing import NoReturn

from jax import Array

from jaxde._base import checks
from jaxde._base.module import Module, replace_unchecked, static
from jaxde._base.types import PyTree
from jaxde.contract.solver import Solver, Task
from jaxde.operators import Generation, Points

Rule = Callable[[Generation, PyTree], Array | bool]

_NO_GENERATIONS = "a chain has no generations of its own, so it cannot be wrapped; wrap its phases' solvers"
_FIRST_ROUND_PER_DIMENSION = 2500
_FIRST_ROUND_IN_BATCHES = 200
STRETCH = 5
"""A round takes all of the evaluations that are left if they are at most this many times its own length."""


def longest_single_round(task: Task, fixed: int = 0) -> int:
    """Return the most evaluations that a repeating chain makes one round of, if its phases claim `fixed` ones."""
    first = max(_FIRST_ROUND_PER_DIMENSION * task.dim, _FIRST_ROUND_IN_BATCHES * task.width, 2 * fixed)
    return min(task.budget, STRETCH * first)


class Phase(Module):
    """A solver with its share of a round. `labels` are constants that it shows in the traces."""

    solver: Solver
    share: float | None = static(default=None)
    evaluations: int | None = static(default=None)
    fresh: bool = static(default=False)
    when: Callable[[Generation], Array | bool] | None = static(default=None)
    until: Rule | None = static(default=None)
    extend: Rule | None = static(default=None)
    labels: tuple[tuple[str, float], ...] = static(default=())

    def claim(self, length: int) -> int | None:
        """Return the evaluations that this phase is owed of a round, or None if it takes the rest."""
        if self.share is None:
            return self.evaluations
        return min(max(1, round(self.share * length)), self.evaluations or length)


class Composite(Solver):
    """A solver that `bind` makes a chain of. It has no generations of its own, since its phases run one by one."""

    def spec(self, dim: int) -> NoReturn:
        raise TypeError(_NO_GENERATIONS)

    def ask(self, gen: Generation, memory: PyTree) -> NoReturn:
        raise TypeError(_NO_GENERATIONS)

    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> NoReturn:
        raise TypeError(_NO_GENERATIONS)


class Chain(Composite):
    """Phases in order.

    Attributes:
        strict: refuse a phase that is too short for its solver. Otherwise it does what it can.
        first_round: the evaluations of the first round, where `bind` finds the budget too large for a single one.
        batch_size: make the windows whole batches. This and the next field count only in the outermost chain.
        avoids_bounds: keep every solver a rounding error away from the bounds.
    """

    phases: tuple[Phase, ...]
    repeat: bool = static(default=False)
    strict: bool = static(default=True)
    first_round: int | None = static(default=None)
    batch_size: int | None = static(default=None)
    avoids_bounds: bool | None = static(default=None)

    def __post_init__(self) -> None:
        checks.flags(repeat=self.repeat, strict=self.strict)
        if not self.phases:
            raise ValueError("a chain needs at least one phase, as in jaxde.chain(jaxde.phase(jaxde.jade()))")
        total = 0.0
        for number, phase in enumerate(self.phases):
            total += phase.share or 0
            if total > 1 + 1e-9:
                raise ValueError(f"{self._name(number)} brings the shares to {total:g}; they must add up to at most 1")

    def _name(self, number: int) -> str:
        return f"phase {number + 1} ({type(self.phases[number].solver).__name__})"

    def windows(self, length: int) -> list[int]:
        """Return each phase's evaluations in a round of this length, if no phase leaves any unspent."""
        claims = [phase.claim(length) for phase in self.phases]
        rest = max(0, length - sum(claim or 0 for claim in claims))
        return [math.ceil(rest / claims.count(None)) if claim is None else claim for claim in claims]

    def bind(self, task: Task) -> Chain | None:
        """Bind each solver to its own window, and leave out those that do not apply."""
        chain = self._with_last_as_rest()
        fixed = sum(phase.evaluations or 0 for phase in self.phases if phase.share is None)
        length = longest_single_round(task, fixed) if self.repeat else task.budget
        phases = []
        room = length
        for number, (phase, window) in enumerate(zip(chain.phases, chain.windows(length), strict=True)):
            try:
                solver = phase.solver.bind(task._replace(budget=max(1, window)))
                if solver is not None and self.strict:
                    _check_window(
                        solver, task.dim, window, room if phase.share is None and phase.evaluations else window
                    )
            except ValueError as error:
                raise ValueError(f"{self._name(number)}: {error}") from None
            if solver is not None:
                phases.append(replace_unchecked(phase, solver=solver))
                room -= phase.claim(length) or 0
            elif self.strict:
                warnings.warn(f"{self._name(number)} does not apply to this problem, and is left out", stacklevel=3)
        first_round = length // STRETCH if length < task.budget else None
        return replace_unchecked(self, phases=tuple(phases), first_round=first_round) if phases else None

    def _with_last_as_rest(self) -> Chain:
        """Where the shares add up to 1, rounding must not leave an evaluation over."""
        is_shared_out = math.isclose(sum(phase.share or 0 for phase in self.phases), 1)
        if not is_shared_out or any(phase.share is None or phase.evaluations for phase in self.phases):
            return self
        return replace_unchecked(self, phases=(*self.phases[:-1], replace_unchecked(self.phases[-1], share=None)))


def default_chain(phases: Iterable[Phase], task: Task, *, repeat: bool) -> Chain:
    """Return the chain of a search that the user has not chosen, and which must therefore suit any budget and box."""
    # A switch that is off may allow a variable nothing but its bound.
    avoids_bounds = not task.has_switches
    return Chain(phases=tuple(phases), repeat=repeat, strict=False, batch_size=task.width, avoids_bounds=avoids_bounds)


def _check_window(solver: Solver, dim: int, window: int, room: int) -> None:
    needed = 1 if isinstance(solver, Chain) else solver.spec(dim).min_evaluations
    if window > room:
        raise ValueError(f"it asks for {window:,} evaluations, and the budget has {max(0, room):,} left for it")
    if window < needed:
        raise ValueError(f"it gets {window:,} evaluations and needs {needed:,}; raise its share or the budget")
