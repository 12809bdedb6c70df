"""Computing cells on this machine."""

from __future__ import annotations

import collections
import contextlib
import functools
import importlib.metadata
import itertools
import platform
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from jaxde._base.machine import core_count
from jaxde.engine.record import Status
from jaxde.optimizer import batch
from jaxde.results.result import Result
from jaxde.study.planning.blame import blaming
from jaxde.study.planning.plan import Cell, Place
from jaxde.study.planning.problems import is_own
from jaxde.study.running.side_by_side import side_by_side
from jaxde.study.running.tasks import Fitting, Task, joined, one_by_one
from jaxde.study.storing.runs import Runs

Finished = tuple[Cell, Runs, dict[str, str]]
OnFailure = Callable[[Cell, Exception], object]


class Method(NamedTuple):
    """How to compute: see `run_study`."""

    side_by_side: bool | None = None
    cuda_graphs: bool = False


USUAL = Method()


@functools.cache
def _versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in ("jaxde", "jax", "jaxlib", "numpy", "scipy")}


def environment() -> dict[str, str]:
    devices = jax.local_devices()
    hardware = f"{len(devices)} × {devices[0].device_kind} ({platform.machine()}, {core_count()} cores)"
    return _versions() | {"python": platform.python_version(), "device": hardware}


def runs_that_fit(cells: list[Cell], memory: int) -> Fitting:
    """By algorithm and dimension. It raises whatever would stop a cell from starting, before any work."""
    fitting: Fitting = {}
    devices = jax.local_devices()
    device = None if batch.is_lone_cpu(devices) else devices[0]
    with jax.enable_x64(True):
        # One function of a suite stands for all, but each of the user's problems may have any size.
        kinds = {(*cell.place[::2], is_own(cell.source) and cell.place.function): cell for cell in cells}
        for (label, dim, _), cell in kinds.items():
            with blaming(f"{label} at {dim}D" if dim else label, cell.algorithm):
                runs = batch.runs_that_fit(cell.optimizer(), memory, device)
            fitting[label, dim] = min(runs, fitting.get((label, dim), runs))
    return fitting


def _gathered(cell: Cell, parts: list[Result]) -> Finished:
    result: Any = joined(parts)  # of NumPy arrays
    if Status.NAN_TRIALS in result.status:
        run = np.argmax(result.status == Status.NAN_TRIALS)
        raise ValueError(f"run {cell.stored + run + 1} ended in generation {result.nit[run]}. {result.message[run]}")
    with jax.enable_x64(True):
        least = cell.least
    errors = np.where(result.violation > 0, np.inf, result.fun - least)
    if least and errors.min() < -1e-6 * abs(least):
        warnings.warn(
            f"{cell.place} found {errors.min() + least:.10g}, below its least value of {least:.10g}", stacklevel=1
        )
    solutions = np.concatenate([leaf.reshape(len(errors), -1) for leaf in result.x], axis=1)
    counts = np.array(cell.checkpoints)
    curves = result.history - least
    runs = Runs(errors, result.nfev, counts, curves, cell.keys(), result.violation, solutions, result.traces)
    return cell, runs, environment()


def reraise(cell: Cell, error: Exception) -> NoReturn:
    raise error


def compute_cell(cell: Cell, method: Method = USUAL) -> Finished:
    """One cell, in the calling thread."""
    groups, _ = _divided([cell], runs_that_fit([cell], batch.memory_of(jax.local_devices())), method)
    with blaming(str(cell.place), cell.algorithm):
        return _gathered(cell, [result for task in itertools.chain(*groups) for result in _in_float64(task.run)])


def _in_float64(work: Callable[[], list[Result]]) -> list[Result]:
    with jax.enable_x64(True):
        return work()


def _divided(cells: list[Cell], fitting: Fitting, method: Method) -> tuple[list[list[Task]], int]:
    """Tasks in groups that share a program, and how many tasks to run at a time."""
    devices = jax.local_devices()
    options = batch.compile_options(devices, method.cuda_graphs)
    is_batched = bool(options) or not batch.is_lone_cpu(devices) if method.side_by_side is None else method.side_by_side
    with jax.enable_x64(True):
        if not all(cell.optimizer().is_traceable for cell in (cells if is_own(cells[0].source) else cells[:1])):
            if options or method.side_by_side:
                raise ValueError("a problem with host=True can neither run side by side nor be a CUDA graph")
            return one_by_one(cells, devices), 1
        if is_batched:
            return side_by_side(cells, fitting, devices, options), 1
    _, threads = batch.division(1, min(fitting.values()), devices)
    return one_by_one(cells, devices, on_one_core=threads > 1), threads


def compute_cells(
    cells: list[Cell],
    fitting: Fitting,
    advance: Callable[[int], object] = lambda _: None,
    failed: OnFailure = reraise,
    method: Method = USUAL,
) -> Iterator[Finished]:
    """The cells as they finish, using every core or device.

    `advance` is told of evaluations dealt with, and `failed` of each cell that raises an error.
    """
    groups, threads = _divided(cells, fitting, method)
    # Compilations go ahead of their runs by a group per core. A CPU shares its threads between the two.
    runners = ThreadPoolExecutor(threads)
    cores = core_count()
    compilers = runners if threads > 1 else ThreadPoolExecutor(cores)
    lead = threads if threads > 1 else cores

    def submitted() -> Iterator[tuple[Task, Future]]:
        for position, group in enumerate(groups):
            for ahead in groups[position + lead if position else 0 : position + lead + 1]:
                compilers.submit(_in_float64, ahead[0].compile)  # type: ignore[arg-type]
            for task in group:
                yield task, runners.submit(_in_float64, task.run)

    with batch.sharing_cores(threads), contextlib.ExitStack() as on_exit:
        for pool in (runners, compilers):
            on_exit.callback(pool.shutdown, wait=False, cancel_futures=True)
        tasks = submitted()
        lost = set[Place]()
        parts: dict[Place, list[Result]] = collections.defaultdict(list)
        waiting = collections.deque(itertools.islice(tasks, 64 * threads if threads > 1 else 2))
        while waiting:
            task, future = waiting.popleft()
            future.exception()  # waits
            waiting.extend(itertools.islice(tasks, 1))
            for share, (cell, runs) in enumerate(task.shares):
                advance(runs * cell.budget)
                if cell.place in lost:
                    continue
                try:
                    with blaming(str(cell.place), cell.algorithm):
                        parts[cell.place].append(future.result()[share])
                        is_whole = sum(len(part.nfev) for part in parts[cell.place]) == cell.runs - cell.stored
                        finished = [_gathered(cell, parts.pop(cell.place))] if is_whole else []
                except Exception as error:
                    lost.add(cell.place)
                    failed(cell, error)
                else:
                    yield from finished
