"""The optimizer behind `differential_evolution`: SciPy's stopping rule, and the choice of whether to compile."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.api.scipy_compat.functions import Functions
from jaxde.chains.state import State
from jaxde.optimizer import Optimizer
from jaxde.optimizer.watching import Watch
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall


def _has_converged(state: State, tol: Array, atol: Array) -> Array:
    size = len(state.members)
    is_between_generations = (state.nfev > size) & (state.nfev % size == 0)
    return is_between_generations & (jnp.std(state.fitness) <= atol + tol * jnp.abs(jnp.mean(state.fitness)))


class Search:
    """One run, whose functions are compiled if they are JAX code, and are otherwise called from Python."""

    def __init__(self, functions: Functions, key: Array, problem: dict[str, Any], tolerances: tuple, **options: Any):
        self.functions = functions
        self.key = key
        self.problem: dict[str, Any] = problem | {"constraints": bool(functions.constraints), "batched": True}
        self.options: dict[str, Any] = options | {"stop": SettledCall(_has_converged, tuple(map(float, tolerances)))}

    def _optimizer(self, host: bool) -> Optimizer:
        # `noisy`, since SciPy calls the function at every point, even one that it has seen.
        problem = Problem(self.functions, host=host, noisy=host, **self.problem)
        return Optimizer(problem=problem, padding=math.inf, **self.options).traced()

    def start(self, host: bool | None) -> State:
        """The state with the first population evaluated.

        With `host=None`, that population is evaluated by real calls. The rest is compiled only if they returned JAX
        arrays, and the compiled functions then give the same values.
        """
        self.opt = self._optimizer(host is None or bool(host))
        state = self._attempt(lambda opt: opt.init(self.key))
        if host is None and self.functions.are_jax:
            # Whatever keeps it from compiling, the function has just worked as it is.
            with contextlib.suppress(Exception):
                compiled = self._optimizer(host=False)
                if _agree(compiled.init(self.key), state):
                    self.opt = compiled
        return state

    def step(self, state: State) -> State:
        return self._attempt(lambda opt: opt.step(state, self.key))

    def finish(self, state: State) -> State:
        with self.opt.problem.own_work():
            return self._attempt(lambda opt: Watch().run(opt.setup, self.key, state))

    def _attempt(self, work: Callable[[Optimizer], State]) -> State:
        """Compiled code may run a callback on a thread that lacks our 64-bit mode. Real calls then take over."""
        try:
            return jax.block_until_ready(work(self.opt))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not self.opt.is_traceable or self.options["devices"] or "callback" not in str(error).lower():
                raise
        self.opt = self._optimizer(host=True)
        return work(self.opt)


def _agree(compiled: State, called: State) -> bool:
    close: Callable = functools.partial(np.allclose, rtol=1e-9, atol=0, equal_nan=True)
    ours = compiled.members
    theirs = called.members
    return close(ours.fitness, theirs.fitness) and (ours.violation is None or close(ours.violation, theirs.violation))
