"""Driving a run whose objective is compiled into it. `python_loop` has the same functions for the others."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxde._base.checks import is_traced
from jaxde._base.compiling import bounded_jit, in_precision
from jaxde._base.module import replace_unchecked, tree_where
from jaxde._base.types import Count
from jaxde.optimizer import loop, starting
from jaxde.optimizer.engine import Engine
from jaxde.state import State, Status

Function = TypeVar("Function", bound=Callable)


def transition(function: Function) -> Function:
    """Compile a function of an engine, and compute it in the precision of the engine's problem."""
    jitted = bounded_jit(functools.wraps(function)(lambda engine, *rest: function(engine.in_precision(), *rest)))

    @functools.wraps(function)
    def call(engine: Engine, *rest: Any) -> Any:
        with in_precision(engine.problem.dtype):
            return jitted(engine, *rest)

    return call  # type: ignore[return-value]


run = transition(loop.run)
_start = transition(loop.start)
_hand_over = transition(starting.hand_over)
_run_phases = transition(loop.run_phases)
_run_solver = transition(loop.run_solver)


def init(engine: Engine, key: Array) -> State:
    return hand_over(engine, _start(engine, key))


def hand_over(engine: Engine, state: State) -> State:
    """Go on to a chain's next phase, if the present one is over. The program is the same for every objective."""
    if state.schedule is None or not (is_traced(state.schedule.is_over) or state.schedule.is_over):
        return state
    engine = replace_unchecked(engine.outline(), stop=None, jacobian=engine.jacobian and ())
    return replace_unchecked(_hand_over(engine, replace_unchecked(state, aux=None)), aux=state.aux)


def step(engine: Engine, state: State, key: Array) -> State:
    if engine.plan is not None:
        return advance(engine, state, key, state.nfev.clip(max=engine.budget - 1) + 1)
    return _step(engine, state, key)


@transition
def _step(engine: Engine, state: State, key: Array) -> State:
    state = state.replace(proposal=None)
    return tree_where(state.done, state, engine.advance(state, key))


def advance(engine: Engine, state: State, key: Array, until: Count) -> State:
    """Outside `jit`, each solver of a chain is a program of its own, which is compiled when its phase begins."""
    state = replace_unchecked(state, proposal=None)
    if engine.plan is None or is_traced((engine, state, key, until, _probe())):
        return _run_phases(engine, state, key, until)
    while int(state.status) == Status.RUNNING and int(state.nfev) < until:
        step = engine.plan.steps[int(state.schedule.position)]  # type: ignore[union-attr]
        state = hand_over(engine, _run_solver(replace_unchecked(engine, active=step.solver), state, key, until))
    return state


@jax.jit
def _probe() -> Array:
    """Return a value that is traced inside any `jit`, even one in which every argument is a constant."""
    return jax.numpy.int32(0)
