"""The state of a run, and its result."""

from __future__ import annotations

import enum
import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.checks import is_traced
from jaxde._base.layout import Layout
from jaxde._base.module import Module, replace_unchecked, static
from jaxde._base.types import AnyArray, Count, PyTree
from jaxde.operators.dominance import is_on_front, violations_of
from jaxde.operators.points import Points


class Status(enum.IntEnum):
    """Why a run ended. `BUDGET`, `TARGET`, `STAGNATION`, `STOPPED`, `CONVERGED` and `TIME_LIMIT` are successes."""

    RUNNING = 0
    BUDGET = 1
    TARGET = 2
    STAGNATION = 3
    STOPPED = 4
    INTERRUPTED = 5
    NOT_FINITE = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    NAN_TRIALS = 9
    CONVERGED = 10
    TIME_LIMIT = 11
    UNDERFLOW = 12
    STALE = 13


_SUCCESSES = (Status.BUDGET, Status.TARGET, Status.STAGNATION, Status.STOPPED, Status.CONVERGED, Status.TIME_LIMIT)


_MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.BUDGET: "The budget of evaluations is spent.",
    Status.TARGET: "The target value was reached.",
    Status.STAGNATION: "The run stagnated: the best point did not improve within `patience` generations.",
    Status.STOPPED: "The stopping rule, the callback or the objective stopped the run.",
    Status.CONVERGED: "The search converged, or its last phase ended, before the budget was spent.",
    Status.TIME_LIMIT: "The time that `max_time` allows is spent.",
    Status.INTERRUPTED: "The run was interrupted; this is the best point so far.",
    Status.NOT_FINITE: "No finite value of the objective was found.",
    Status.INFEASIBLE: "No feasible point was found; this is the one with the least violation.",
    Status.UNDERFLOW: "The squared residuals vanish in this precision; give their size as sigma, or use float64.",
    Status.STALE: "The values in `state` are not those of this problem, so the run cannot go on; start anew with x0=.",
    Status.UNBOUNDED: "The objective returned -inf, or inf to `maximize`.",
    Status.NAN_TRIALS: "Every trial of a generation held NaN; check the F and the mutants that your own parts return.",
}


_LOST = (
    "which only minimize and its kin attach, and which jit, vmap, jax.device_get and jax.tree.map do not carry; "
    "read it from the original result, or under jit return it separately"
)


def in_words(codes: Array, messages: Mapping[Any, str]) -> str | list:
    """Return the message for a code, or nested lists of them for a batch."""
    return np.vectorize(messages.__getitem__, otypes=[object])(np.asarray(codes)).tolist()


def _library_of(array: Array) -> ModuleType:
    """A float64 state is in NumPy arrays while JAX's 64-bit mode is off, and must stay in them."""
    return jnp if isinstance(array, jax.Array) else np


@functools.partial(jax.jit, static_argnums=1)
def _leading(count: Array, rows: int) -> Array:
    return jnp.arange(rows, dtype=jnp.int32) < count[..., None]


class Proposal(NamedTuple):
    """What `ask` leaves for `tell`."""

    points: Array
    size: Array  # how many of the first points count
    notes: PyTree
    key: Array
    exposed: dict[str, Array] | None = None  # for the traces
    is_nan: Array | None = None  # whether a user's part has spoilt every trial


class Schedule(NamedTuple):
    """Where a chain stands. Positions are those of its flattened plan, and `starts` and `ends` count evaluations."""

    position: Array
    starts: Array  # by position: of a phase, or of a chain's present round
    ends: Array
    start_nit: Array  # the generations before the present phase
    improved_at: Array  # the evaluations spent when the incumbent was found
    own_best: Points  # the present phase's best value, without its point
    stalled: Array  # the generations since that improved
    is_starting: Array  # whether the phase has yet to make a generation
    is_over: Array
    has_stagnated: Array  # whether `patience` has ended the chain
    key: Array  # for the solvers that start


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


class Result(Module):
    """The outcome of a run. Under `vmap` every field gains a leading axis.

    Attributes:
        x: the best solution ever counted.
        fun: its objective value.
        violation: its total constraint violation; 0 if it is feasible.
        nfev, nit, history, traces, aux: as in `State`.
        njev: the gradients computed. Each is also charged to `nfev`, as three evaluations.
        failures: how many evaluations of this call raised an exception that `catch` lists.
        status: a `Status`, as an integer.
        success: whether the run ended in an orderly way, with a finite value at a feasible point.
    """

    x: PyTree
    fun: Array
    violation: Array
    nfev: Array
    nit: Array
    njev: Count = 0
    failures: Count = 0
    status: Array
    success: Array
    history: Array
    traces: dict[str, Array] | None = None
    aux: PyTree = None
    # No fields, so that results from every route have one structure and a batch of them stays small.
    _state = None
    _traceback = None

    @property
    def traceback(self) -> str | None:
        """The traceback of the first failure, as text."""
        if self._traceback is None and np.any(self.failures):
            raise AttributeError(f"this result has lost its traceback, {_LOST}")
        return self._traceback

    @property
    def state(self) -> State:
        """The last state of a `minimize`, from which it can go on."""
        if self._state is None:
            raise AttributeError(f"this result has no state, {_LOST}")
        return self._state

    def replace(self, **changes: Any) -> Self:
        return replace_unchecked(super().replace(**changes), _state=self._state, _traceback=self._traceback)

    def __repr__(self) -> str:
        shown = self._shown() | {name: getattr(self, name) for name in ("nfev", "nit", "success")}
        if self._is_one_run:
            shown["message"] = self.message
        return f"{type(self).__name__}(\n" + "".join(f"    {name}={value}\n" for name, value in shown.items()) + ")"

    @property
    def _is_one_run(self) -> bool:
        return isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status) and not self.status.ndim

    def _shown(self) -> dict[str, object]:
        return {"x": self.x, "fun": self.fun, "violation": self.violation}

    @property
    def message(self) -> str | list:
        """The status in words; for a batch, nested lists of them."""
        return in_words(self.status, _MESSAGES)


class Front(Result):
    """The outcome of a run with several objectives. It has a row for each member, in order of the first objective.

    Attributes:
        x, fun, violation: the solutions, their objectives and their total violations, stacked.
        on_front: True for the rows that count, which come first. They are feasible and finite, no other row is better
            in one objective without being worse in another, and no two are equal.
    """

    on_front: Array

    __repr__ = Result.__repr__

    def _shown(self) -> dict[str, object]:
        if not self._is_one_run:
            return {"fun": self.fun, "on_front": self.on_front}
        rows = np.asarray(self.fun)[np.asarray(self.on_front)]
        ranges = {"fun": f"from {rows.min(axis=0)} to {rows.max(axis=0)}"} if len(rows) else {}
        return {"on_front": f"{len(rows)} of {len(self.fun)} rows", **ranges}


def _front_of(layout: Layout, members: Points, result: Result) -> Front:
    on_front = is_on_front(members)
    order = Points(x=members.x, fitness=members.fitness, violation=violations_of(members) + ~on_front).order()
    members = members[order]
    violation = jnp.zeros_like(members.fitness) if members.violation is None else members.violation
    rows = {"x": layout.split(members.x), "fun": members.outputs, "violation": violation, "on_front": on_front[order]}
    return Front(**vars(result) | rows)  # type: ignore[arg-type]


def result_of(state: State) -> Result:
    """The outcome, with a list of arrays for `x`: `Layout.assemble` makes a solution of it, outside compiled code."""
    value = state.best.fitness
    status = state.status
    failures = [
        (value == -jnp.inf, Status.UNBOUNDED),
        (value == jnp.inf, Status.NOT_FINITE),
        (state.best_violation > 0, Status.INFEASIBLE),
        (jnp.isnan(value), Status.NOT_FINITE),
    ]
    for holds, failure in failures:
        status = jnp.where(holds & state.done & (state.status != Status.INTERRUPTED.value), failure.value, status)
    result = Result(
        x=state.layout.split(state.best.x),
        fun=state.best_fitness,
        violation=state.best_violation,
        nfev=state.nfev,
        nit=state.nit,
        njev=jnp.zeros_like(state.nit) if state.njev is None else state.njev,
        failures=jnp.zeros_like(state.nit),
        status=status,
        success=functools.reduce(jnp.logical_or, [status == each.value for each in _SUCCESSES]),
        history=state.history,
        traces=state.traces,
        aux=state.aux,
    )
    if not state.has_front:
        return result
    front_of = functools.reduce(
        lambda each, _: jax.vmap(each), state.nfev.shape, functools.partial(_front_of, state.layout)
    )
    return front_of(state.members, result)
