"""Calls in a `concurrent.futures` executor, or in a pool's `map`."""

from __future__ import annotations

import collections
import contextlib
import pickle
import queue
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from jaxde._base.interrupts import holding_interrupts
from jaxde.problem.clocks import has_failed
from jaxde.problem.failures import Failure

_USUAL_WORKERS = 8  # assumed of a pool that does not tell; the number of cores would make the run depend on the machine
_SECONDS_PER_WAIT = 0.1  # Ctrl-C does not end a wait on every system
_GENERATIONS = 14
_MAX_CALLS_PER_WORKER = 16
_RAISED_BY_CALL = "_raised_by_call"  # marks an exception that is not the executor's own
_DASKS_DEATHS = ("KilledWorker", "CommClosedError", "ClosedClientError", "FutureCancelledError")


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
    return _fixed_size_of(pool) or _USUAL_WORKERS


def _fixed_size_of(pool: object) -> int | None:
    sizes = (getattr(pool, name, None) for name in ("_max_workers", "_processes"))
    return next((size for size in sizes if isinstance(size, int)), None)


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
    try:
        return function(point)
    except Exception as error:
        vars(error)[_RAISED_BY_CALL] = True
        raise


def as_mapped(pools_map: Callable, function: Callable, points: dict[int, Any]) -> Iterator[tuple[int, Any]]:
    """Yield each point's number and outcome. No deadline ends this early, since a pool would make the calls anyway."""
    outcomes = pools_map(function, list(points.values()))
    remaining = iter(outcomes)
    count = 0
    # A list is complete, and Ctrl-C would lose the rest of it.
    with holding_interrupts() if isinstance(outcomes, list) else contextlib.nullcontext():
        for arrival in zip(points, remaining, strict=False):
            count += 1
            yield arrival
    count += sum(1 for _ in remaining)
    if count != len(points):
        raise ValueError(f"map gave {count} results for {len(points)} points; it must give one each")


def as_they_arrive(
    executor: Executor, function: Callable, points: dict[int, Any], deadline: float, caught: tuple
) -> Iterator[tuple[int, Any]]:
    """Yield each point's number and outcome. An exception is raised once the outcomes that are waiting are yielded.

    A process pool cannot cancel a call that it has queued, so a pool of known size gets a call only when a worker is
    free. Calls that have not begun are cancelled on the way out. Those that have cannot be, and nothing waits for them.
    """
    waiting = collections.deque(points.items())
    most = _fixed_size_of(executor) or len(points)
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    numbers: dict[Future, int] = {}
    try:
        try:
            while waiting or numbers:
                if time.monotonic() > deadline:
                    raise OutOfTime
                while waiting and len(numbers) < most:
                    number, point = waiting.popleft()
                    with holding_interrupts():  # or the call would run, and nothing would know of it
                        future = _submit(executor, function, point)
                        numbers[future] = number
                    future.add_done_callback(finished.put)
                try:
                    future = finished.get(timeout=_SECONDS_PER_WAIT)
                except queue.Empty:
                    continue
                outcome = _outcome_of(future, caught)
                with holding_interrupts():  # in the caller's code, Ctrl-C would lose the outcomes that are waiting
                    yield numbers.pop(future), outcome
        except (Exception, KeyboardInterrupt) as error:
            _cancel(numbers)
            for future in [each for each in numbers if each.done() and not each.cancelled() and not each.exception()]:
                # A terminal sends Ctrl-C to the programs that the calls run too, and those then fail for no fault.
                if not (isinstance(error, KeyboardInterrupt) and has_failed(future.result())):
                    yield numbers.pop(future), future.result()
            raise
    finally:
        _cancel(numbers)


def _submit(executor: Executor, function: Callable, point: Any) -> Future:
    try:
        return executor.submit(_call, function, point, uuid.uuid4().hex)
    except Exception as error:
        if _is_broken(error):
            raise _death(error) from error
        raise


def _outcome_of(future: Future, caught: tuple) -> Any:
    """An executor may fail a call itself, as one with a time limit does. That too is a failure if it is `caught`."""
    try:
        return future.result()
    except Exception as error:
        if getattr(error, _RAISED_BY_CALL, False):
            raise
        if _is_broken(error):
            raise _death(error) from error
        if isinstance(error, caught):
            return Failure.of(error)
        raise


def _is_broken(error: Exception) -> bool:
    return isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ in _DASKS_DEATHS


def _death(error: Exception) -> WorkerDied:
    cause = "the pool cancelled a call, or lost its scheduler"
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        cause = (
            "a worker died, so the pool is broken: the objective may have crashed, run out of memory, or not be "
            "importable there"
        )
    return WorkerDied(f"{cause}. This error's `result` has the best point so far")


def _cancel(futures: Iterable[Future]) -> None:
    for future in futures:
        with contextlib.suppress(Exception):  # some executors, such as Parsl's, cannot cancel and say so by raising
            future.cancel()
