"""Timing a call, and giving up on one that takes too long. Both happen in the worker, which knows when it began."""

from __future__ import annotations

import contextvars
import ctypes
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from jaxde.problem.failures import Failure


class Timed(NamedTuple):
    """An outcome, with the start of its call in seconds since 1970, and its duration."""

    outcome: Any
    started: float
    seconds: float


def timed(function: Callable, point: Any) -> Timed:
    started = time.time()
    counter = time.perf_counter()
    outcome = function(point)
    return Timed(outcome, started, time.perf_counter() - counter)


def has_failed(outcome: object) -> bool:
    return isinstance(outcome.outcome if isinstance(outcome, Timed) else outcome, Failure)


def within(seconds: float, function: Callable, point: Any) -> Any:
    """Return the outcome, or a failure once the time is up. The call has its own thread, which frees the worker."""
    future: Future = Future()

    def call() -> None:
        try:
            future.set_result(function(point))
        except BaseException as error:
            if not future.done():
                future.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    deadline = time.monotonic() + seconds
    thread.start()
    thread.join(min(seconds, threading.TIMEOUT_MAX))
    # Compiled code that keeps Python's lock lets the wait end only when it has returned.
    if future.done() and time.monotonic() <= deadline:
        return future.result()
    frame = sys._current_frames().get(thread.ident or 0)
    error = f"TimeoutError: the call took longer than timeout={seconds:g} seconds"
    place = "".join(traceback.format_stack(frame)) if frame else ""
    _end(thread)
    return Failure(error, f"{place}{error}\n")


def _end(thread: threading.Thread) -> None:
    """Raise `SystemExit` in a thread at its next line of Python, so that its `finally` blocks run."""
    if thread.is_alive() and hasattr(ctypes, "pythonapi"):
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
