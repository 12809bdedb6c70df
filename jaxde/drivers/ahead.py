"""Compiling the later phases of a stepped run on other cores, while the first one runs or a pool works."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision
from jaxde._base.machine import core_count
from jaxde._base.surroundings import for_another_thread
from jaxde.chains import starting
from jaxde.chains.phases import begin_at_best, hand_over, own_of, window_of
from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.drivers import running, stepped
from jaxde.engine import ladder
from jaxde.engine.record import Status
from jaxde.operators.random import ANY_KEY
from jaxde.problem.scores import Scores

_MOST_THREADS = 4  # tracing holds Python's lock, so more would only wait


class CompilingAhead:
    """A context in which threads prepare programs. The run waits for one that it needs, and meets any error itself."""

    def __init__(self, setup: Setup, key: Array, is_wanted: bool):
        self.setup = setup
        self.key = key
        # A user's solver is traced on the caller's thread, unless a pool would be kept waiting for that.
        has_pool = setup.problem.evaluator.has_pool
        self.is_due = is_wanted and (has_pool or (core_count() > 1 and not setup.revision))
        self.threads = ThreadPoolExecutor(min(core_count(), _MOST_THREADS))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.threads.shutdown(wait=False, cancel_futures=True)

    def finish(self) -> None:
        """Wait for what is under way, so that nothing goes on after the run."""
        with contextlib.suppress(KeyboardInterrupt):  # the run has its result
            self.threads.shutdown(cancel_futures=True)

    def start(self, state: State | None) -> None:
        """Begin, for a run that has this state, or with None for a new one."""
        setup = self.setup
        problem = setup.problem
        # Only an evaluation can tell how many constraints and outputs a state must hold.
        if not self.is_due or (state is None and (problem.constrained or problem.evaluator.with_outputs)):
            return
        self.is_due = False
        if state is not None and int(state.status) != Status.RUNNING:
            return
        if state is None and problem.evaluator.has_pool:
            self._submit(self._start)
        state = state or starting.blank(setup, np.zeros((setup.first_count, problem.dim), setup.dtype), self.key)
        window = window_of(setup, state)
        for number, search in enumerate(setup.searches()):
            for kind in range(len(search.kinds)):
                self._submit(stepped.compile_kind, search, kind, state.record, own_of(state, number), window, self.key)
            if search.engine.spec.sample is None:
                arguments = state.record.replace(aux=None), window._replace(surroundings=None), ANY_KEY
                self._submit(begin_at_best.prepare, ladder.padded(search.engine), *arguments)

    def _start(self) -> None:
        x = np.asarray(starting.first_points(self.setup, self.key))
        hand_over(self.setup, running.begin(self.setup, x, self.key, Scores(np.zeros(self.setup.first_count, x.dtype))))

    def _submit(self, task: Callable, *arguments: object) -> None:
        with in_precision(self.setup.dtype):
            self.threads.submit(for_another_thread(task), *arguments)
