"""Calls in a `concurrent.futures` executor, or in a pool's `map`."""

from __future__ import annotations

import pickle
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

from jaxde._base.interrupts import holding_interrupts

_USUAL_WORKERS = 8  # assumed of a pool that does not tell; the number of cores would make the run depend on the machine
_SECONDS_PER_WAIT = 0.1  # Ctrl-C does not end a wait on every system
_GENERATIONS = 14
_MAX_CALLS_PER_WORKER = 16


class WorkerDied(BrokenExecutor):
    """A pool broke during a run. `result` has the best point so far, or is None if no value had arrived."""

    result: Any = None


class OutOfTime(Exception):
    """The deadline has passed."""


def workers_of(pool: Any) -> int:
    """Return the size of an executor, or of the pool whose `map` this is. They tell it only privately."""
    if pool is map:
        return 1
    pool = getattr(getattr(pool, "func", pool), "__self__", pool)
    if threads := getattr(getattr(pool, "_client", None), "nthreads", None):  # Dask's
        return sum(threads().values()) or _USUAL_WORKERS
    sizes = (getattr(pool, name, None) for name in ("_max_workers", "_processes"))
    return next((size for size in sizes if isinstance(size, int)), _USUAL_WORKERS)


def batch_size_for(executor: Executor, budget: int | None) -> int:
    """Workers wait for the slowest call of a generation, so each gets several, as far as enough generations remain."""
    workers = workers_of(executor)
    calls = 2 if budget is None else budget // (_GENERATIONS * workers)
    return workers if workers == 1 else workers * min(max(1, calls), _MAX_CALLS_PER_WORKER)


def check_executor(executor: object, functions: object) -> None:
    if not isinstance(executor, Executor):
        hint = "client.get_executor()" if hasattr(executor, "get_executor") else "a ThreadPoolExecutor; or pass map="
        raise TypeError(f"executor={executor!r} must be a concurrent.futures.Executor, such as {hint}")
    processes = sys.modules.get("concurrent.futures.process")
    if processes is not None and isinstance(executor, processes.ProcessPoolExecutor):
        try:
            pickle.dumps(functions)
        except Exception as error:
            raise TypeError(
                f"the objective or its arguments cannot be pickled for a process pool ({error}); define the functions "
                "at the top level of a module, or use threads, loky or Dask"
            ) from None


def _call(function: Callable, point: Any, token: str) -> Any:
    """The token keeps Dask from taking two calls at one point for the same call."""
    return function(point)


def as_they_arrive(
    executor: Executor, function: Callable, points: dict[int, Any], deadline: float
) -> Iterator[tuple[int, Any]]:
    """Yield each point's number and outcome. An exception is raised once the outcomes that are waiting are yielded.

    Calls that have not begun are cancelled on the way out. Those that have cannot be, and nothing waits for them.
    """
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    numbers: dict[Future, int] = {}
    try:
        try:
            for number, point in points.items():
                future = executor.submit(_call, function, point, uuid.uuid4().hex)
                numbers[future] = number
                future.add_done_callback(finished.put)
            while numbers:
                if time.monotonic() > deadline:
                    raise OutOfTime
                try:
                    future = finished.get(timeout=_SECONDS_PER_WAIT)
                except queue.Empty:
                    continue
                outcome = future.result()
                with holding_interrupts():  # in the caller's code, Ctrl-C would lose the outcomes that are waiting
                    yield numbers.pop(future), outcome
        except (Exception, KeyboardInterrupt) as error:
            for future in [future for future in numbers if not future.cancel() and future.done()]:
                if future.exception() is None:
                    yield numbers.pop(future), future.result()
            if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                raise WorkerDied(
                    "a worker died, so the pool is broken: the objective may have crashed, run out of memory, or not "
                    "be importable there. This error's `result` has the best point so far"
                ) from error
            raise
    finally:
        for future in numbers:
            future.cancel()
