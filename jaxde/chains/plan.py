"""A chain, with any chains inside it, as a flat list of steps that a `Schedule` moves through."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxde._base.compiling import array_library
from jaxde._base.types import Count
from jaxde.contract import Chain, Solver
from jaxde.contract.phases import STRETCH, Rule


class Step(NamedTuple):
    """A phase, or the end of a round of a chain that repeats. Positions are those in the plan."""

    chain: int  # the position of the chain that holds this step
    is_phase: bool = False
    solver: int = -1  # the number of a phase's solver, unless that is a chain
    following: int = 0  # the position after this step and all that it holds
    window: int = 0  # the evaluations planned for it in the first round
    first_round: int = 0  # of the chain that holds this step, if its rounds grow
    # The rest are the fields of a `Phase`.
    share: float | None = None
    evaluations: int | None = None
    fresh: bool = False
    when: Callable | None = None
    until: Rule | None = None
    extend: Rule | None = None
    labels: tuple[tuple[str, float], ...] = ()

    @property
    def has_options(self) -> bool:
        return any((self.share, self.evaluations, self.fresh, self.when, self.until, self.extend, self.labels))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Position 0 stands for the whole run, and the position after the last step for its end."""

    steps: tuple[Step, ...]
    batch_size: int = 1
    avoids_bounds: bool = False

    @property
    def end(self) -> int:
        return len(self.steps)

    @functools.cached_property
    def phases(self) -> list[int]:
        """The positions at which a solver runs."""
        return [position for position, step in enumerate(self.steps) if step.solver >= 0]

    def column(self, entry: Callable[[Step], Any], dtype: Any = np.int32) -> Array:
        """Return an entry for each step."""
        return array_library().asarray(np.array([entry(step) for step in self.steps], dtype))

    def at(self, position: Count, entry: Callable[[Step], Any], dtype: Any = np.int32) -> Array:
        """Return an entry of the step at a position. Outside every phase it is that of the first."""
        first = self.steps[self.phases[0]]
        entries = [entry(step if step.solver >= 0 else first) for step in (*self.steps, first)]
        return array_library().asarray(np.array(entries, dtype))[position]

    def rules_of(self, solver: int) -> tuple[tuple[Rule | None, Rule | None], ...]:
        """Return the distinct pairs of `until` and `extend` under which a solver runs."""
        pairs = [(step.until, step.extend) for step in self.steps if step.solver == solver]
        return tuple(dict.fromkeys(pairs))


def flatten(chain: Chain, budget: int) -> tuple[tuple[Solver, ...], Plan]:
    """Return the distinct solvers of a bound chain, and its plan."""
    solvers: list[Solver] = []
    steps = [Step(chain=0)]

    def number_of(solver: Solver) -> int:
        for number, other in enumerate(solvers):
            if _are_equal(solver, other):
                return number
        solvers.append(solver)
        return len(solvers) - 1

    def add(chain: Chain, own_position: int, length: int) -> None:
        length = STRETCH * chain.first_round if chain.first_round else length
        for phase, window in zip(chain.phases, chain.windows(length), strict=True):
            position = len(steps)
            options = {name: value for name, value in vars(phase).items() if name != "solver"}
            step = Step(own_position, is_phase=True, window=window, first_round=chain.first_round or 0, **options)
            steps.append(step)
            if not isinstance(phase.solver, Chain):
                step = step._replace(solver=number_of(phase.solver))
            elif phase.fresh or phase.until or phase.extend:
                raise ValueError(
                    "fresh, until and extend are for a solver, and not for a chain; give them to its phases"
                )
            else:
                add(phase.solver, position, window)
            steps[position] = step._replace(following=len(steps))
        if chain.repeat:
            steps.append(Step(chain=own_position, following=len(steps) + 1))

    add(chain, 0, budget)
    return tuple(solvers), Plan(tuple(steps), chain.batch_size or 1, bool(chain.avoids_bounds))


def _are_equal(a: Solver, b: Solver) -> bool:
    structures = {jax.tree.structure(solver) for solver in (a, b)}
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=False)
    return len(structures) == 1 and all(x is y or (type(x) is type(y) is float and x == y) for x, y in pairs)
