"""Running in short chunks from Python, so that a run can be watched and interrupted."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

import jax
from jax import Array

from jaxde._base import checks
from jaxde._base.interrupts import watching_for_interrupts
from jaxde.optimizer.optimizer import Optimizer
from jaxde.optimizer.python_loop import Interrupted, with_status
from jaxde.state import State, Status

_SECONDS_PER_CHUNK = 0.2


def run_interruptibly(
    opt: Optimizer,
    key: Array,
    state: State | None = None,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
) -> State:
    """Return the final state of a run. Ctrl-C ends it with what has been found. A traced run is left to itself."""
    opt = opt.traced()
    with contextlib.ExitStack() as stack:
        raise_if_interrupted = stack.enter_context(watching_for_interrupts())
        try:
            state = opt.init(key) if state is None else state
        except Interrupted as interruption:
            if not interruption.state.nfev:
                raise
            return with_status(interruption.state, Status.INTERRUPTED)
        # Inside jit even constants give a traced result.
        if checks.is_traced((opt, key, state, opt.result(state))):
            if callback is not None or progress:
                raise TypeError(
                    "callback= and progress= work only outside jit and vmap; there, use stop= and history_at="
                )
            return opt.advance(state, key)

        if progress:
            from tqdm import tqdm

            bar = stack.enter_context(tqdm(total=opt.budget, initial=int(state.nfev), unit="eval", unit_scale=True))
        chunk = 1
        try:
            while int(state.status) == Status.RUNNING:
                raise_if_interrupted()
                spent, started = int(state.nfev), time.perf_counter()
                state = jax.block_until_ready(opt.advance(state, key, spent + chunk))
                if callback is None:
                    growth = _SECONDS_PER_CHUNK / max(time.perf_counter() - started, 1e-6)
                    chunk = max(1, int((int(state.nfev) - spent) * min(growth, 8)))
                elif callback(state) and int(state.status) == Status.RUNNING:
                    state = with_status(state, Status.STOPPED)
                if progress:
                    bar.set_postfix_str(f"best {float(state.best_fitness):.6g}", refresh=False)
                    bar.update(int(state.nfev) - spent)
        except KeyboardInterrupt as interruption:
            state = with_status(
                interruption.state if isinstance(interruption, Interrupted) else state, Status.INTERRUPTED
            )
    return state
