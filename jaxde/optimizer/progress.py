"""The progress bar."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.drivers.moment import Moment
from jaxde.engine.record import is_unlimited

_SECONDS_PER_UPDATE = 0.1


@contextlib.contextmanager
def progress_bar(setup: Setup, state: State, deadline: float) -> Iterator[Callable[[Moment[State]], None]]:
    """Gives a function that shows a moment: its evaluations, the time left, its best value and the failures."""
    from tqdm import tqdm

    first = int(state.nfev)
    started = time.monotonic()
    failures = setup.problem.evaluator.caught
    total = None if is_unlimited(setup.budget) else setup.budget
    layout = "{n_fmt} evaluations" if total is None else "{l_bar}{bar}| {n_fmt}/{total_fmt}"

    def describe(state: State) -> str:
        now = time.monotonic()
        nfev = int(state.nfev)
        left = (now - started) / (nfev - first) * (setup.budget - nfev) if nfev > first else math.inf
        left = 0 if state.done else max(0, min(left, deadline - now))
        parts = [f"{tqdm.format_interval(left) if left < math.inf else '?'} left"]
        parts += [] if state.has_front else [f"best {state.best_fitness:.6g}"]
        return ", ".join(parts + ([] if failures is None or not failures.caught else [f"{failures.count} failed"]))

    with tqdm(total=total, initial=first, bar_format=layout + " [{elapsed}{postfix}]", postfix=describe(state)) as bar:
        shown = started

        def show(moment: Moment[State]) -> None:
            nonlocal shown
            if time.monotonic() > shown + _SECONDS_PER_UPDATE or not moment.is_going:
                bar.n = moment.nfev
                bar.set_postfix_str(describe(moment.read()))
                shown = time.monotonic()

        yield show
