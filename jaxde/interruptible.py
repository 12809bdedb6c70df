"""Running in short chunks from Python, so that a run can be watched and interrupted."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

import jax
from jax import Array

from jaxde._base.compiling import for_caller, is_outside_jit
from jaxde._base.interrupts import watching_for_interrupts
from jaxde._base.module import replace_unchecked
from jaxde.optimizer import compiled, python_loop
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.optimizer import Optimizer
from jaxde.optimizer.python_loop import Interrupted, with_status
from jaxde.progress import progress_bar
from jaxde.state import State, Status

_SECONDS_PER_CHUNK = 0.2
_BLAME_THE_GRADIENT = "This run takes gradients too, which can fail where values do not; if so, pass gradient=False."


def run_interruptibly(
    opt: Optimizer,
    key: Array,
    state: State | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    deadline: float = math.inf,
) -> State:
    """Return the final state of a run. A traced run is left to itself.

    Ctrl-C ends it with what has been found, and so does the `deadline`, which is a time of `time.monotonic`.
    """
    opt = opt.traced()
    if deadline < math.inf:
        problem = replace_unchecked(opt.problem, evaluator=opt.problem.evaluator.until(deadline))
        opt = replace_unchecked(opt, engine=replace_unchecked(opt.engine, problem=problem))
    with contextlib.ExitStack() as stack:
        raise_if_interrupted = stack.enter_context(watching_for_interrupts())
        # Only an evaluation can tell how many constraints and outputs a state must hold.
        is_plain = not (opt.problem.constrained or opt.problem.evaluator.with_outputs)
        compiling = _compile_ahead(stack, opt.engine, state, key) if is_plain else []
        try:
            state = opt.init(key) if state is None else state
        except Interrupted as interruption:
            if not interruption.state.nfev:
                raise
            return with_status(interruption.state, Status.INTERRUPTED)
        if not is_outside_jit():
            if callback is not None or progress:
                raise TypeError(
                    "callback= and progress= work only outside jit and vmap; there, use stop= and history_at="
                )
            return opt.advance(state, key)
        show = stack.enter_context(progress_bar(opt, state, deadline)) if progress else None
        evaluator = opt.problem.evaluator
        compiling = compiling or _compile_ahead(stack, opt.engine, state, key)

        driver = compiled if opt.is_traceable else python_loop
        pace = _Pace(opt.budget, deadline) if callback is None else lambda nfev: nfev + 1
        try:
            if compiling and not state.done:
                wait(compiling[:1])  # or the first phase would be compiled twice
            for state, _, is_running in driver.chunks(opt.engine, state, key, pace):  # noqa: B020
                if show is not None:
                    show(state)
                if callback is not None and callback(for_caller(state, opt.problem.dtype)) and is_running:
                    state = with_status(state, Status.STOPPED)
                    break
                raise_if_interrupted()
                if is_running and time.monotonic() > deadline and not evaluator.is_replaying:
                    state = with_status(state, Status.TIME_LIMIT)
                    break
        except KeyboardInterrupt as interruption:
            state = interruption.state if isinstance(interruption, Interrupted) else state
            state = with_status(state, Status.INTERRUPTED)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if opt.engine.jacobian is not None and "callback" in str(error).lower():
                error.add_note(_BLAME_THE_GRADIENT)
            raise
    return for_caller(state, opt.problem.dtype)


def _compile_ahead(stack: contextlib.ExitStack, engine: Engine, state: State | None, key: Array) -> list[Future]:
    """Compile a chain's phases in a thread while a pool works, so that it need not wait for them."""
    if engine.plan is None or not engine.problem.evaluator.has_pool:
        return []
    x64 = jax.enable_x64.value

    def submit(thread: ThreadPoolExecutor, task: Callable, *arguments: object) -> Future:
        # The caller's setting may be local to their thread.
        return thread.submit(jax.enable_x64(x64)(task), *arguments)

    for_start, for_turns = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
    for thread in (for_start, for_turns):
        stack.callback(thread.shutdown, wait=False, cancel_futures=True)
    if state is None:
        submit(for_start, python_loop.compile_start, engine, key)
    moves = [move for each in engine.outline().for_each_solver() for move in each.moves()]
    return [submit(for_turns, python_loop.compile_turn, move, state, key) for move in moves]


class _Pace:
    """Gives the evaluation count at which each chunk ends, so that a chunk takes about a fifth of a second."""

    def __init__(self, budget: int, deadline: float):
        self.budget = budget
        self.deadline = deadline
        self.nfev: int | None = None
        self.started = 0.0

    def __call__(self, nfev: int) -> int:
        now = time.monotonic()
        growth = min(8, min(_SECONDS_PER_CHUNK, self.deadline - now) / max(now - self.started, 1e-6))
        chunk = 1 if self.nfev is None else max(1, int((nfev - self.nfev) * growth))
        self.nfev = nfev
        self.started = now
        return min(nfev + chunk, self.budget)
