"""Running from Python under a watch: a callback, a progress bar, a deadline and Ctrl-C."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import Array

from jaxde._base.compiling import is_outside_jit
from jaxde._base.interrupts import watching_for_interrupts
from jaxde._base.module import replace_unchecked
from jaxde._base.surroundings import users_turn
from jaxde.chains.phases import with_status
from jaxde.chains.setup import Setup
from jaxde.chains.state import State, state_for_caller
from jaxde.chains.timing import TimeShares
from jaxde.drivers import running, stepped
from jaxde.drivers.ahead import CompilingAhead
from jaxde.drivers.moment import Moment
from jaxde.engine.record import Status, is_unlimited
from jaxde.optimizer import routes
from jaxde.optimizer.halting import Interrupted, end_by
from jaxde.optimizer.progress import progress_bar
from jaxde.problem.objective import Scorer
from jaxde.problem.workers import OutOfTime

Whole = TypeVar("Whole")

_SECONDS_PER_CALL = 0.2
_BLAME_THE_GRADIENT = "This run takes gradients too, which can fail where values do not; if so, pass gradient=False."


@dataclasses.dataclass
class Watch:
    """Ctrl-C ends a run with what has been found, and so does the `deadline`, which is a time of `time.monotonic`."""

    callback: Callable[[State], object] | None = None
    progress: bool = False
    deadline: float = math.inf
    has_ended_a_phase: bool = False  # by its share of the time, which no later run could repeat

    def run(self, setup: Setup, key: Array, state: State | None = None) -> State:
        """Return the final state of a run, whose functions are already traced. A traced run is left to itself."""
        if not is_outside_jit():
            if self.callback is not None or self.progress:
                raise TypeError(
                    "callback= and progress= work only outside jit and vmap; there, use stop= and history_at="
                )
            return routes.advance(setup, routes.init(setup, key) if state is None else state, key, setup.budget)
        evaluator = setup.problem.evaluator.until(self.deadline)
        setup = setup.replace(problem=replace_unchecked(setup.problem, evaluator=evaluator))
        try:
            return state_for_caller(self._run(setup, key, state))
        except Interrupted as interruption:
            if not interruption.state.nfev:
                raise
            return with_status(interruption.state, Status.INTERRUPTED)

    def _run(self, setup: Setup, key: Array, state: State | None) -> State:
        problem = setup.problem
        with contextlib.ExitStack() as stack:
            is_watched = self.callback is not None
            driver = running.driver_for(setup, is_watched)
            ahead = stack.enter_context(CompilingAhead(setup, key, is_wanted=driver is stepped.moments))
            ahead.start(state)
            raise_if_interrupted = stack.enter_context(watching_for_interrupts())
            first = routes.init(setup, key) if state is None else state
            show = stack.enter_context(progress_bar(setup, first, self.deadline)) if self.progress else None
            ahead.start(first)

            def asks_to_stop(moment: Moment[State]) -> bool:
                if show is not None:
                    show(moment)
                verdict = self.callback is not None and _asks(self.callback, moment.read())
                raise_if_interrupted()
                return bool(verdict)

            moments = running.moments(
                setup, first, key, driver, self.pace(setup.budget), self._time_shares(setup), is_watched
            )
            try:
                last, halt = self.follow(moments, first, problem.evaluator, asks_to_stop)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if setup.has_gradients and "callback" in str(error).lower():
                    error.add_note(_BLAME_THE_GRADIENT)
                raise
            if halt is None:
                ahead.finish()
        return end_by(halt, last)

    def follow(
        self,
        moments: Iterator[Moment[Whole]],
        first: Whole,
        evaluator: Scorer,
        asks_to_stop: Callable[[Moment[Whole]], bool] = lambda _: False,
    ) -> tuple[Whole, BaseException | None]:
        """Return what the last moment holds, and the halt if the moments did not come to their own end."""
        moment = Moment(lambda: first, 0, is_going=True)
        try:
            with watching_for_interrupts() as raise_if_interrupted:
                for moment in moments:
                    if moment.halt is not None:
                        break
                    if asks_to_stop(moment) and moment.is_going:
                        return moment.read(), StopIteration()
                    raise_if_interrupted()
                    if moment.is_going and time.monotonic() > self.deadline and not evaluator.is_replaying:
                        return moment.read(), OutOfTime()
        except KeyboardInterrupt as interrupt:
            return moment.read(), interrupt
        return moment.read(), moment.halt

    def pace(self, budget: int) -> Callable[[int], int]:
        return _Pace(budget, self.deadline) if self.callback is None else lambda nfev: nfev + 1

    def _time_shares(self, setup: Setup) -> Callable[[int], bool] | None:
        """With a time limit and no budget, the shares of a chain are shares of the time."""
        if setup.plan is None or not is_unlimited(setup.budget) or self.deadline == math.inf:
            return None
        shares = TimeShares(setup.plan, self.deadline)

        def is_late(position: int) -> bool:
            verdict = not setup.problem.evaluator.is_replaying and shares.is_spent(position, time.monotonic())
            self.has_ended_a_phase |= verdict
            return verdict

        return is_late


def _asks(callback: Callable[[State], object], state: State) -> object:
    with users_turn():
        return callback(state)


class _Pace:
    """Gives the evaluation count at which each call of the fused driver ends, so that it takes a fifth of a second."""

    def __init__(self, budget: int, deadline: float):
        self.budget = budget
        self.deadline = deadline
        self.nfev: int | None = None
        self.started = 0.0

    def __call__(self, nfev: int) -> int:
        now = time.monotonic()
        growth = min(8, min(_SECONDS_PER_CALL, self.deadline - now) / max(now - self.started, 1e-6))
        chunk = 1 if self.nfev is None else max(1, int((nfev - self.nfev) * growth))
        self.nfev = nfev
        self.started = now
        return min(nfev + chunk, self.budget)
