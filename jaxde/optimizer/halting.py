"""How a run ends when its evaluation is cut short: by Ctrl-C, a `StopIteration`, the deadline or a broken pool."""

from __future__ import annotations

import jax
import numpy as np

from jaxde._base.compiling import for_caller, is_beyond_jax, is_outside_jit
from jaxde.chains.phases import with_status
from jaxde.chains.state import State
from jaxde.engine.record import Status
from jaxde.problem.workers import OutOfTime, WorkerDied
from jaxde.results.result import result_for


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a host objective. `state` includes the points whose evaluation had finished."""

    def __init__(self, state: State):
        super().__init__()
        self.state = state


def state_for_caller(state: State) -> State:
    """Return the state in JAX arrays, or in NumPy's if the caller's JAX would round them. The aux stays as it is."""
    dtype = state.best.x.dtype
    if is_beyond_jax(dtype) or not is_outside_jit():
        return for_caller(state, dtype)
    arrays = jax.tree.map(_on_device, state.replace(aux=None))
    return arrays.replace(aux=state.aux)


def _on_device(leaf: object) -> object:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def end_by(halt: BaseException | None, state: State) -> State:
    """Return the state with the status that a halt gives it, or raise the halt with what has been found."""
    if halt is None:
        return state
    if isinstance(halt, KeyboardInterrupt):
        raise Interrupted(state_for_caller(state)) from None
    if isinstance(halt, WorkerDied):
        if int(state.nfev):
            found = for_caller(result_for(with_status(state, Status.INTERRUPTED)), state.best.x.dtype)
            halt.result = found.replace(x=state.layout.solution(found.x))
        raise halt
    if isinstance(halt, OutOfTime):
        return with_status(state, Status.TIME_LIMIT) if int(state.status) == Status.RUNNING else state
    if not int(state.nfev):
        raise RuntimeError("the objective raised StopIteration before it gave any value") from halt
    return with_status(state, Status.STOPPED)
