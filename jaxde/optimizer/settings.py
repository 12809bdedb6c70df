"""What a run is set to do, and where in a state each of its solvers keeps its own."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base.module import Module, first_difference, once_per_module, replace_unchecked, static
from jaxde._base.space import with_sorted_options
from jaxde._base.types import AnyArray, Count, PyTree
from jaxde.contract import Solver, Spec
from jaxde.operators.box import Box
from jaxde.operators.points import Points
from jaxde.optimizer.schedule import Plan
from jaxde.problem import Problem
from jaxde.problem.call import Call
from jaxde.problem.tracing import Program
from jaxde.state import State


class Slot(NamedTuple):
    """What one solver keeps between generations."""

    population: Points
    memory: PyTree


def origin_difference(saved: dict[str, str], now: dict[str, str]) -> str | None:
    """Describe a setting on which two origins disagree. The order in which a `Choice` lists its options is none."""
    saved, now = (side | {"space": with_sorted_options(side.get("space", "None"))} for side in (saved, now))
    return first_difference(saved, now)


class Settings(Module):
    """The checked settings of a run.

    Attributes:
        plan: the phases of a chain, or None for a lone algorithm, whose state has no schedule.
        box: the box that the solvers see.
        active, is_starting: the solver whose generation the methods make, and whether that evaluates its first sample.
        min_saving: the rows that a further stage must save.
        is_brief: whether this is a chain's run that is too short to repay XLA's optimiser.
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
    trace: bool = static(default=False)
    wants_gradients: bool = static(default=False)
    active: int = static(default=0)
    is_starting: bool = static(default=False)
    is_brief: bool = static(default=False)
    revision: str | None = static(default=None)
    jacobian: Program | None = None
    sampling_mask: AnyArray | None = None
    checksum: AnyArray | None = None

    @property
    def solver(self) -> Solver:
        return self.solvers[self.active]

    @property
    def spec(self) -> Spec:
        return self.solver.spec(self.problem.dim)

    @property
    def is_shown(self) -> bool:
        """Whether the solver's population is the one that the user sees: it is a DE, or the chain has none."""
        return self.spec.sample is not None or all(each.spec.sample is None for each in self.for_each_solver())

    @once_per_module
    def for_each_solver(self) -> list[Self]:
        return [replace_unchecked(self, active=number, is_starting=False) for number in range(len(self.solvers))]

    def for_solver_of(self, state: State) -> Self:
        """Return the engine for the solver whose turn it is. The state must not be traced."""
        if self.plan is None or state.schedule is None:
            return self
        return self.for_each_solver()[self.plan.steps[int(state.schedule.position)].solver]

    @once_per_module
    def moves(self) -> list[Self]:
        """Return an engine for each kind of generation that this solver makes."""
        has_start = self.plan is not None and self.spec.sample is not None
        return [replace_unchecked(self, is_starting=True)] * has_start + [replace_unchecked(self)]

    @once_per_module
    def outline(self) -> Self:
        """Leave out the problem's functions, so that what is compiled serves every objective."""
        return replace_unchecked(self, problem=self.problem.outline())

    def in_precision(self) -> Self:
        """Give every number of the search the problem's precision, and let no derivative through."""

        def cast(leaf: ArrayLike) -> Array:
            array = jnp.asarray(leaf)
            return array.astype(self.problem.dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

        solvers, box = jax.tree.map(cast, (self.solvers, self.box))
        return lax.stop_gradient(replace_unchecked(self, solvers=solvers, box=box))

    def numbers(self) -> Array:
        """Return the bounds and the solvers' numeric parameters in one vector."""
        leaves = jax.tree.leaves((self.problem.bounds, self.solvers))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.problem.dtype)) for leaf in leaves])

    def origin(self) -> tuple[tuple[str, str], ...]:
        """Return the static settings that a saved state depends on, as pairs of text."""
        described = {
            "budget": self.budget,
            "dim": self.problem.dim,
            "dtype": self.problem.dtype,
            "integrality": np.flatnonzero(self.problem.layout.integer_mask).tolist(),
            "history_at": self.history_at,
        } | ({"trace": True} if self.trace else {})
        described |= {"goal": "maximize"} if self.problem.sign < 0 else {}
        described |= {"space": [scale.describe() for scale in scales]} if (scales := self.problem.layout.scales) else {}
        described |= {"parameters": names} if (names := self.problem.layout.describe()) else {}
        return *self.settings, *((name, str(value)) for name, value in described.items())

    def slot(self, state: State) -> Slot:
        return Slot(state.members, state.memory) if self.plan is None else state.memory[self.active]

    def with_slot(self, state: State, slot: tuple[Points, PyTree]) -> State:
        if self.plan is None:
            return state.replace(members=slot[0], memory=slot[1])
        return state.replace(memory=(*state.memory[: self.active], Slot(*slot), *state.memory[self.active + 1 :]))

    def own_part(self, state: State) -> State:
        """Leave out the other solvers' slots, so that this one's loop does not carry them."""
        if self.plan is None:
            return state
        return replace_unchecked(
            state, memory=tuple(slot if j == self.active else None for j, slot in enumerate(state.memory))
        )

    def with_own_part(self, state: State, own: State) -> State:
        if self.plan is None:
            return own
        return replace_unchecked(
            own, memory=tuple(new or old for new, old in zip(own.memory, state.memory, strict=True))
        )
