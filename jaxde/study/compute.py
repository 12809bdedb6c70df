"""Computing cells on this machine."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import importlib.metadata
import itertools
import math
import platform
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxde import batch
from jaxde.state import Result
from jaxde.study.plan import Cell
from jaxde.study.store import Runs

Finished = tuple[Cell, Runs, dict[str, str]]

# On a CPU, compiling an algorithm can take as long as running it, so this many functions share a program.
_FAMILY_SIZE = 10
_EVALUATIONS_PER_TASK = 500_000


def environment() -> dict[str, str]:
    devices = jax.local_devices()
    versions = {name: importlib.metadata.version(name) for name in ("jaxde", "jax", "jaxlib", "numpy", "scipy")}
    hardware = f"{len(devices)} × {devices[0].device_kind} ({platform.machine()}, {batch.core_count()} cores)"
    return versions | {"python": platform.python_version(), "device": hardware}


def runs_that_fit(cells: list[Cell], memory: int) -> dict[tuple[str, int], int]:
    """By algorithm and dimension. It raises whatever would stop a cell from starting, before any work."""
    fitting = {}
    with jax.enable_x64(True):
        for (label, dim), cell in {(cell.place.algorithm, cell.place.dim): cell for cell in cells}.items():
            try:
                fitting[label, dim] = batch.runs_that_fit(cell.optimizer(), memory)
            except ValueError as error:
                raise ValueError(f"{label} at {dim}D: {error}") from error
    return fitting


def _in_families(cells: list[Cell]) -> list[list[Cell]]:
    """The cells in groups that share a program; groups that differ only in numbers follow one another."""
    groups = []
    for _, column in itertools.groupby(cells, lambda cell: (cell.place.algorithm, cell.place.dim)):
        members = list(column)
        size = _FAMILY_SIZE if members[0].place.dim else 1  # functions of different dimensions share nothing
        for part in np.array_split(np.arange(len(members)), math.ceil(len(members) / size)):
            family = tuple(members[j].place.function for j in part)
            groups.append([dataclasses.replace(members[j], family=family) for j in part])
    alike: dict[Any, list[Cell]] = collections.defaultdict(list)
    for group in groups:
        alike[jax.tree.structure(group[0].algorithm), group[0].family, group[0].place.dim] += group
    return list(alike.values())


def _run(cell: Cell, size: int, keys: np.ndarray) -> list[Result]:
    with jax.enable_x64(True):
        run = batch.compiled(cell.optimizer(), size, jax.local_devices())
        return [run(keys[start : start + size]) for start in range(0, len(keys), size)]


def _gathered(cell: Cell, parts: list[Result]) -> Finished:
    result = jax.tree.map(lambda *fields: np.concatenate(fields), *(part.replace(aux=None) for part in parts))
    errors = np.where(result.violation > 0, np.inf, result.fun)
    solutions = np.concatenate([leaf.reshape(len(errors), -1) for leaf in result.x], axis=1)
    runs = Runs(
        errors, result.nfev, np.array(cell.checkpoints), result.history, cell.keys(), result.violation, solutions
    )
    return cell, runs, environment()


def compute_cell(cell: Cell) -> Finished:
    """One cell, in the calling thread."""
    devices = jax.local_devices()
    [fitting] = runs_that_fit([cell], batch.memory_of(devices)).values()
    return _gathered(cell, _run(cell, batch.division(cell.runs, fitting, devices)[0], cell.keys()))


def compute_cells(
    cells: list[Cell], fitting: dict[tuple[str, int], int], advance: Callable[[int], Any] = lambda _: None
) -> Iterator[Finished]:
    """The cells as they finish, using every core or device. `advance` is told of evaluations dealt with."""
    devices = jax.local_devices()
    groups = _in_families(cells) if batch.is_lone_cpu(devices) else [[cell] for cell in cells]
    with jax.enable_x64(True):
        is_traceable = cells[0].optimizer().is_traceable
    threads = batch.division(1, min(fitting.values()), devices)[1] if is_traceable else 1

    def size_of(cell: Cell) -> int:
        return batch.division(cell.runs, fitting[cell.place.algorithm, cell.place.dim], devices)[0]

    # Compilations go ahead of their runs by one group per thread. A CPU shares its threads between the two.
    runners = ThreadPoolExecutor(threads)
    compilers = runners if threads > 1 else ThreadPoolExecutor(1)

    def submitted() -> Iterator[tuple[Cell, int, Future]]:
        for position, group in enumerate(groups):
            for ahead in groups[position + threads if position else 0 : position + threads + 1]:
                compilers.submit(_run, ahead[0], size_of(ahead[0]), np.empty((0, 2)))
            for cell in group:
                size, keys = size_of(cell), cell.keys()
                stride = size * max(1, _EVALUATIONS_PER_TASK // (size * cell.budget))
                for part in np.split(keys, range(stride, len(keys), stride)):
                    yield cell, len(part), runners.submit(_run, cell, size, part)

    with batch.sharing_cores(threads), contextlib.ExitStack() as on_exit:
        for pool in (runners, compilers):
            on_exit.callback(pool.shutdown, wait=False, cancel_futures=True)
        tasks, parts, done = submitted(), [], 0
        waiting = collections.deque(itertools.islice(tasks, 64 * threads))
        while waiting:
            cell, runs, task = waiting.popleft()
            parts += task.result()
            waiting.extend(itertools.islice(tasks, 1))
            advance(runs * cell.budget)
            done += runs
            if done == cell.runs:
                yield _gathered(cell, parts)
                parts, done = [], 0
