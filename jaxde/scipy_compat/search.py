"""The optimizer behind `differential_evolution`: SciPy's stopping rule, and the choice of whether to compile."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.optimizer import Optimizer
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall
from jaxde.scipy_compat.functions import Functions
from jaxde.state import State


def _has_converged(state: State, tol: Array, atol: Array) -> Array:
    size = len(state.members)
    is_between_generations = (state.nfev > size) & (state.nfev % size == 0)
    return is_between_generations & (jnp.std(state.fitness) <= atol + tol * jnp.abs(jnp.mean(state.fitness)))


def started(
    functions: Functions, host: bool | None, key: Array, problem: dict[str, Any], tolerances: tuple, **search: Any
) -> tuple[Optimizer, State]:
    """The optimizer, and its state with the first population evaluated.

    With `host=None`, that population is evaluated by real calls. The rest is compiled only if they returned JAX
    arrays, and the compiled functions then give the same values.
    """
    stop = SettledCall(_has_converged, tuple(map(float, tolerances)))

    def optimizer(host: bool) -> Optimizer:
        options: dict[str, Any] = {"constraints": bool(functions.constraints), "batched": True, "host": host}
        options["noisy"] = host  # SciPy calls the function at every point, even one that it has seen
        return Optimizer(problem=Problem(functions, **problem, **options), stop=stop, **search)

    opt = optimizer(host is None or bool(host)).current()
    state = opt.init(key)
    if host is None and functions.are_jax:
        # Whatever keeps it from compiling, the function has just worked as it is.
        with contextlib.suppress(Exception):
            compiled = optimizer(False).current()
            if _agree(compiled.init(key), state):
                return compiled, state
    return opt, state


def _agree(compiled: State, called: State) -> bool:
    close: Callable = functools.partial(np.allclose, rtol=1e-9, atol=0, equal_nan=True)
    ours, theirs = compiled.members, called.members
    return close(ours.fitness, theirs.fitness) and (ours.violation is None or close(ours.violation, theirs.violation))
