"""Driving a run whose objective is compiled into it. `python_loop` has the same functions for the others."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.checks import is_traced
from jaxde._base.compiling import BoundedJit, in_precision, is_outside_jit
from jaxde._base.layout import namespace
from jaxde._base.module import once_per_module, replace_unchecked, tree_where
from jaxde._base.types import Count
from jaxde.optimizer import loop, starting
from jaxde.optimizer.engine import Engine
from jaxde.state import State, Status


class Transition:
    """A compiled function of an engine, which is computed in the precision of the engine's problem."""

    def __init__(self, function: Callable):
        self._jitted = BoundedJit(
            functools.wraps(function)(lambda engine, *rest: function(engine.in_precision(), *rest))
        )
        self._ready = once_per_module(self._bind)

    def _bind(self, engine: Engine) -> Callable:
        return self._jitted.bind(engine, quickly=engine.is_brief, placed=True)

    def __call__(self, engine: Engine, *rest: Any) -> Any:
        with in_precision(engine.problem.dtype):
            return self._ready(engine)(*rest) if is_outside_jit() else self._jitted(engine, *rest)


class Progress(NamedTuple):
    """A state, with what Python needs to know of it."""

    state: State
    nfev: int
    is_running: bool


run = Transition(loop.run)
_start = Transition(loop.start)
_hand_over = Transition(starting.hand_over)
_run_phases = Transition(loop.run_phases)


def init(engine: Engine, key: Array) -> State:
    return hand_over(engine, _start(engine, key))


def hand_over(engine: Engine, state: State) -> State:
    """Go on to a chain's next phase, if the present one is over. The program is the same for every objective."""
    if state.schedule is None or not (is_traced(state.schedule.is_over) or state.schedule.is_over):
        return state
    return replace_unchecked(_hand_over(without_functions(engine), replace_unchecked(state, aux=None)), aux=state.aux)


@once_per_module
def without_functions(engine: Engine) -> Engine:
    """Leave out every function of the user's. Only whether there are gradients remains."""
    return replace_unchecked(engine.outline(), stop=None, jacobian=engine.jacobian and ())


def step(engine: Engine, state: State, key: Array) -> State:
    if engine.plan is not None:
        nfev = int(state.nfev) if is_outside_jit() else state.nfev
        return advance(engine, state, key, namespace(nfev).minimum(nfev, engine.budget - 1) + 1)
    return _step(engine, state, key)


@Transition
def _step(engine: Engine, state: State, key: Array) -> State:
    state = state.replace(proposal=None)
    return tree_where(state.done, state, engine.advance(state, key))


def advance(engine: Engine, state: State, key: Array, until: Count) -> State:
    if not is_outside_jit():
        return _run_phases(engine, replace_unchecked(state, proposal=None), key, until)
    for progress in chunks(engine, state, key, lambda _: int(until)):
        state = progress.state
        if progress.nfev >= until:
            break
    return state


def chunks(engine: Engine, state: State, key: Array, until: Callable[[int], int]) -> Iterator[Progress]:
    """Yield the state whenever a phase ends, or `until(nfev)` evaluations are spent.

    Each solver is a program of its own, which is compiled when its phase begins.
    """
    state = replace_unchecked(state, proposal=None)
    nfev = int(state.nfev)
    while int(state.status) == Status.RUNNING:
        active = engine.for_solver_of(state)
        own = active.own_part(state)
        is_due = True
        while is_due:
            own, report = _run_solver(active, own, key, np.int32(until(nfev)))
            nfev, is_due = np.asarray(report).tolist()
            state = active.with_own_part(state, own)
            state = state if is_due else hand_over(engine, state)
            yield Progress(state, nfev, bool(is_due) or int(state.status) == Status.RUNNING)


@Transition
def _run_solver(engine: Engine, state: State, key: Array, until: Count) -> tuple[State, Array]:
    state = loop.run_solver(engine, state, key, until)
    is_due = ~state.done if state.schedule is None else ~state.done & ~state.schedule.is_over
    return state, jnp.stack([state.nfev, jnp.int32(is_due)])
