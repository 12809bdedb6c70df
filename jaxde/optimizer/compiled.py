"""Driving a run whose objective is part of the compiled program. `turns` has the same functions for the others."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from jaxde._base.compiling import bounded_jit, in_precision
from jaxde._base.module import choose
from jaxde._base.types import Count
from jaxde.optimizer.engine import Engine
from jaxde.state import Result, State

Function = TypeVar("Function", bound=Callable)


def transition(function: Function) -> Function:
    """A function of a `prepared` engine, compiled, and computed in the precision of the engine's problem."""
    jitted = bounded_jit(functools.wraps(function)(lambda engine, *rest: function(engine.prepared(), *rest)))

    @functools.wraps(function)
    def call(engine: Engine, *rest: Any) -> Any:
        with in_precision(engine.problem.dtype):
            return jitted(engine, *rest)

    return call  # type: ignore[return-value]


@transition
def init(engine: Engine, key: Array) -> State:
    return engine.start(key)


@transition
def step(engine: Engine, state: State, key: Array) -> State:
    state = state.replace(proposal=None)
    return choose(state.done, state, engine.advance(state, key))


@transition
def advance(engine: Engine, state: State, key: Array, until: Count) -> State:
    return engine.loop(state.replace(proposal=None), key, until)


@transition
def run(engine: Engine, key: Array) -> Result:
    return engine.run(key)
