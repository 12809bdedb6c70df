"""What `Optimizer`'s methods do. Under `jit` each is one program, and outside it a loop in Python over the phases."""

from __future__ import annotations

from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import is_outside_jit
from jaxde._base.programs import compiled
from jaxde._base.types import Count
from jaxde.chains import starting
from jaxde.chains.phases import hand_over
from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.drivers import fused, running, stepped
from jaxde.optimizer.halting import end_by
from jaxde.problem.scores import Scores
from jaxde.results.result import Result, result_for, result_of

_NOT_UNDER_JIT = "a problem with host=True cannot be run under jit, vmap or scan; call it plainly"


def whole_run(setup: Setup, key: Array, first: tuple[Array, Scores] | None = None) -> Result:
    """Make a run of a traced objective, for use inside one program. `first` is as for `fused.start`."""
    setup = setup.in_precision()
    return result_of(fused.advance(setup, fused.start(setup, key, first), key, setup.budget))


_whole_run = compiled(whole_run)
_start = compiled(fused.start)
_step = compiled(fused.step)
_advance = compiled(fused.advance)


def init(setup: Setup, key: Array) -> State:
    evaluator = setup.problem.evaluator
    if not evaluator.evaluates:
        return starting.blank(setup.outline(), starting.first_points(setup, key), key)
    if is_outside_jit():
        state, halt = running.start(setup, key)
        return end_by(halt, state)
    if not evaluator.traceable:
        raise TypeError(_NOT_UNDER_JIT)
    return hand_over(setup.outline(), _start(setup, key))


def step(setup: Setup, state: State, key: Array) -> State:
    if setup.problem.evaluator.traceable and (setup.plan is None or not is_outside_jit()):
        return _step(setup, state, key)
    return advance(setup, state, key, None)


def advance(setup: Setup, state: State, key: Array, until: Count | None) -> State:
    """Make generations until so many evaluations are spent, or with None a single one."""
    evaluator = setup.problem.evaluator
    if not evaluator.evaluates:
        raise TypeError("this problem has no objective (fun=None); use ask and tell")
    if evaluator.traceable and not is_outside_jit():
        return _advance(setup, state, key, until)
    if checks.is_traced((state.status, key, until)):
        raise TypeError(_NOT_UNDER_JIT)
    last = min(int(state.nfev) + 1, setup.budget) if until is None else int(until)
    if int(state.nfev) >= last:
        return state.replace(proposal=None)
    driver = fused.moments if evaluator.traceable else stepped.moments
    for moment in running.moments(setup, state, key, driver, lambda _: last):
        if until is None or moment.nfev >= last or not moment.is_going or moment.halt is not None:
            return end_by(moment.halt, moment.read())
    return state.replace(proposal=None)


def run(setup: Setup, key: Array) -> Result:
    if setup.problem.evaluator.traceable:
        return _whole_run(setup, key)
    return result_for(advance(setup, init(setup, key), key, setup.budget))
