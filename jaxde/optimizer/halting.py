"""How a run ends when its evaluation is cut short: by Ctrl-C, a `StopIteration`, the deadline or a broken pool."""

from __future__ import annotations

from jaxde._base.compiling import for_caller
from jaxde.chains.phases import with_status
from jaxde.chains.state import State, state_for_caller
from jaxde.engine.record import Status
from jaxde.problem.workers import OutOfTime, WorkerDied
from jaxde.results.result import result_for


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a host objective. `state` includes the points whose evaluation had finished."""

    def __init__(self, state: State):
        super().__init__()
        self.state = state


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
