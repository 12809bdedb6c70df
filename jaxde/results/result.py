"""The outcome of a run."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.checks import is_traced
from jaxde._base.compiling import BoundedJit, in_precision, quick_options
from jaxde._base.layout import Layout, namespace
from jaxde._base.module import Module, replace_unchecked
from jaxde._base.types import Count, PyTree
from jaxde.chains.state import State
from jaxde.engine.record import Status
from jaxde.operators.dominance import is_on_front, violations_of
from jaxde.operators.points import Points

Kind = TypeVar("Kind", bound="Result")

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
    Status.UNCONVERGED: "No local search has converged, so the best point may be no minimum; raise the budget.",
    Status.UNMIXED: "The chains disagree or have too few independent draws, as rhat and ess show; raise the budget.",
    Status.TOO_MANY_MODES: "Some modes are unknown or out of reach; raise the budget, or narrow the bounds.",
    Status.NAN_TRIALS: "Every trial of a generation held NaN; check the F and the mutants that your own parts return.",
}


_LOST = (
    "which only minimize and its kin attach, and which jit, vmap, jax.device_get and jax.tree.map do not carry; "
    "read it from the original result, or under jit return it separately"
)


def in_words(codes: Array, messages: Mapping[Any, str]) -> str | list:
    """Return the message for a code, or nested lists of them for a batch."""
    return np.vectorize(messages.__getitem__, otypes=[object])(np.asarray(codes)).tolist()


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
    traces: dict[str, Array] | Any = None  # not `| None`, which would make every reader check for it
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
        return super().replace(**changes).with_attachments_of(self)

    def with_attachments_of(self, other: Result) -> Self:
        """Return this result with another's `state` and `traceback`."""
        return replace_unchecked(self, _state=other._state, _traceback=other._traceback)

    def extended(self, kind: type[Kind], **fields: Any) -> Kind:
        """Return this result as one of a subclass, with further or other fields."""
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Result)}  # type: ignore[arg-type]
        return kind(**own | fields).with_attachments_of(self)

    def failing(self, holds: ArrayLike, status: Status) -> Self:
        """Return this result with another status and no success, if that holds and it has no other fault."""
        xp = namespace(self.success, holds)
        fails = xp.asarray(self.success) & xp.asarray(holds)
        changed = xp.where(fails, status.value, self.status).astype(np.int32), xp.asarray(self.success) & ~fails
        status_now, success = (
            jax.device_put(changed) if isinstance(self.status, jax.Array) else map(np.asarray, changed)
        )
        return self.replace(status=status_now, success=success)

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
    order = Points(
        x=members.x, fitness=members.fitness, violation=violations_of(members) + (~on_front).astype(members.x.dtype)
    ).order()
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


_compiled_result = BoundedJit(result_of)


def result_for(state: State) -> Result:
    """As `result_of`, by a program that serves every solver and every budget."""
    members = state.members if state.has_front else None
    absent = dict.fromkeys(("aux", "memory", "schedule", "proposal", "numbers", "checksum"))
    with in_precision(state.best.x.dtype):
        result = _compiled_result.bind(state.replace(members=members, origin=(), **absent), quick_options())()
    return result.replace(aux=state.aux)
