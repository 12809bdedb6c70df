"""The state of a run, as its user sees it and as a checkpoint holds it."""

from __future__ import annotations

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.aliases import earlier_names
from jaxde._base.compiling import array_library, for_caller, is_beyond_jax, is_outside_jit
from jaxde._base.layout import Layout
from jaxde._base.module import Module, static
from jaxde._base.types import AnyArray, PyTree
from jaxde.engine.record import Proposal, Record, Status
from jaxde.operators.points import Points

# The fields that a `State` and its `Record` hold alike.
_SHARED = ("best", "nfev", "nit", "stalled", "status", "njev", "aux", "traces")


def _library_of(array: Array) -> ModuleType:
    """A float64 state is in NumPy arrays while JAX's 64-bit mode is off, and must stay in them."""
    return jnp if isinstance(array, jax.Array) else np


@functools.partial(jax.jit, static_argnums=1)
def _leading(count: Array, rows: int) -> Array:
    return jnp.arange(rows, dtype=jnp.int32) < count[..., None]


class Schedule(NamedTuple):
    """Where a chain stands. Positions are those of its flattened plan, and `starts` and `ends` count evaluations."""

    position: Array
    starts: Array  # by position: of a phase, or of a chain's present round
    ends: Array
    start_nit: Array  # the generations before the present phase
    improved_at: Array  # the evaluations spent when the incumbent was found
    own_best: Points  # the present phase's best value, without its point
    stalled: Array  # the generations since that improved
    is_starting: Array | np.bool_  # whether the phase has yet to make a generation
    is_over: Array
    has_stagnated: Array  # whether `patience` has ended the chain
    key: Array  # for the solvers that start


@earlier_names(limit_count="constraint_count")
class State(Module):
    """Everything about a run between two generations.

    Attributes:
        nfev: the points evaluated so far, the first population included.
        nit: the generations completed after the first population.
        history: the best feasible value after each of the optimizer's `history_at` evaluation counts, or
            after all so far for a count not yet reached; NaN until there is one.
        traces: with the optimizer's `trace`, an array like `history` for each of "F", "CR", "success_rate",
            "pop_size", "diversity" and whatever else the parts `expose`. An entry describes the generation in
            which its count was reached, and is NaN if there was none.
        stalled: the generations since the best point last improved.
        status: a `Status`, as an integer.
        memory: the algorithm's own state, such as its archive and adapted parameters. A chain has one per solver.
        aux: with `has_aux`, what the objective returned beside its value at the best point.
    """

    members: Points
    best: Points
    memory: PyTree
    nfev: Array
    nit: Array
    history: Array
    stalled: Array
    status: Array
    proposal: Proposal | None = None
    aux: PyTree = None
    traces: dict[str, Array] | None = None
    njev: Array | None = None  # None unless the algorithm reads gradients
    schedule: Schedule | None = None  # None for a lone algorithm
    constraint_count: int = static(default=1)
    output_count: int = static(default=0)
    has_front: bool = static(default=False)
    sign: int = static(default=1)  # of the user's values, against those in `members` and `best`
    # The numeric and the structural settings that made this state, by which `load` knows a mismatch.
    numbers: Array
    checksum: AnyArray | None = None  # see `Problem.checksum`
    origin: tuple[tuple[str, str], ...] = static()
    layout: Layout = static()

    @property
    def population(self) -> PyTree:
        """The members, stacked. A population that has shrunk is followed by padding: see `active`.

        In a chain they are those of the latest DE, whose best member gives way to a better point from another phase.
        """
        return self.layout.unflatten(self.members.x)

    @property
    def fitness(self) -> Array:
        """The members' objective values; for padding the worst there is. With several objectives each has a row."""
        if self.has_front and self.members.outputs is None:
            raise TypeError("stop= cannot read the objectives of a front; use callback=")
        if self.members.outputs is not None and self.has_front:
            return self.members.outputs
        fitness = self.members.fitness
        present = self.members.present
        fitness = fitness if present is None else _library_of(fitness).where(present, fitness, np.inf)
        return fitness if self.sign > 0 else -fitness

    @property
    def active(self) -> Array:
        """True for the rows of `population` that are members."""
        return self.members.mask

    @property
    def best_x(self) -> PyTree:
        """The best solution ever counted."""
        return self.layout.unflatten(self.best.x)

    @property
    def best_fitness(self) -> Array:
        """The objective value of `best_x`."""
        return self.best.fitness if self.sign > 0 else -self.best.fitness

    @property
    def best_violation(self) -> Array:
        """The total constraint violation of `best_x`; 0 if it is feasible."""
        fitness = self.best.fitness
        violation = self.best.violation
        return _library_of(fitness).zeros_like(fitness) if violation is None else violation

    @property
    def done(self) -> Array:
        """Whether the run has ended, so that further steps change nothing."""
        return self.status != Status.RUNNING.value

    @property
    def counted(self) -> Array:
        """After `ask`: True for the candidates that count. They come first; the rest need no evaluation."""
        if self.proposal is None:
            raise ValueError("no candidates are waiting; read `counted` from the state that ask returned")
        return _leading(self.proposal.size, self.proposal.points.shape[-2])

    @property
    def record(self) -> Record:
        """What the engine keeps of the run, whichever solver's turn it is."""
        return Record(
            **{name: getattr(self, name) for name in _SHARED},
            history=self._signed(self.history),
            improved_at=self.nfev if self.schedule is None else self.schedule.improved_at,
            constraint_count=self.constraint_count,
            output_count=self.output_count,
        )

    def with_record(self, record: Record) -> State:
        return self.replace(
            **{name: getattr(record, name) for name in _SHARED},
            history=self._signed(record.history),
            schedule=self.schedule and self.schedule._replace(improved_at=record.improved_at),
        )

    def _signed(self, values: Array) -> Array:
        return values if self.sign > 0 else array_library().negative(values)


@jax.jit
def with_best(members: Points, best: Points) -> Points:
    """Let the best member give way to a better point, which another phase of a chain has found."""
    row = members.argbest()
    is_replaced = (jnp.arange(len(members), dtype=jnp.int32) == row) & best.beats(members[row])
    return members.where(is_replaced, best[None])


def state_for_caller(state: State, is_repeated: bool = False) -> State:
    """Return the state in JAX arrays, or in NumPy's if the caller's JAX would round them. The aux stays as it is.

    If this `is_repeated` for every generation, a program moves the arrays, which is many times quicker once compiled.
    """
    dtype = state.best.x.dtype
    if is_beyond_jax(dtype) or not is_outside_jit():
        return for_caller(state, dtype)
    leaves, structure = jax.tree.flatten(state.replace(aux=None))
    places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    if not places:
        return state
    moved = (_moved if is_repeated else jax.device_put)([leaves[place] for place in places])
    for place, array in zip(places, moved, strict=True):
        leaves[place] = array
    return jax.tree.unflatten(structure, leaves).replace(aux=state.aux)


_moved = jax.jit(lambda arrays: arrays)
