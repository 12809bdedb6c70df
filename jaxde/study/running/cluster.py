"""Computing cells on a Dask cluster. Cells travel to the workers and results travel back, so no disk is shared."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.metadata
import importlib.util
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import jax

from jaxde.study.planning import problems, specs
from jaxde.study.planning.blame import blame
from jaxde.study.planning.plan import Cell, Study
from jaxde.study.running.compute import USUAL, Finished, Method, OnFailure, compute_cell, reraise

_CONNECT_SECONDS = 15
_SECONDS_BETWEEN_LOOKS = 5
_HOW_TO_RESUME = "Finished cells are kept, and the same command goes on from there."


def compute_on_cluster(
    study: Study,
    cells: list[Cell],
    scheduler: str,
    advance: Callable[[int], object],
    failed: OnFailure = reraise,
    method: Method = USUAL,
) -> Iterator[Finished]:
    """The cells as they finish. Dask gives a dead worker's unfinished cells to the others."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask; install jaxde with its extra 'cluster'") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler} ({error}); is `dask scheduler` running?") from None
    with client:
        for versions in client.run(
            lambda: {name: importlib.metadata.version(name) for name in ("jaxde", "jax")}
        ).values():
            _check_versions(versions)
        modules = dict(
            filter(None, map(specs.user_module, [*problems.references_in(study.source), *study.specs.values()]))
        )
        for file in modules.values():
            # A package has to be installed on the workers; a lone file can be sent.
            if not (Path(file).parent / "__init__.py").exists():
                client.upload_file(file, load=False)
        send = functools.partial(client.submit, _compute_sent, pure=False, retries=2)
        token = uuid.uuid4().hex
        futures = {send(cloudpickle.dumps(cell), list(modules), token, _dtype_of(cell), method): cell for cell in cells}
        for future in _as_done(client, list(futures), lambda: advance(0)):
            cell = futures.pop(future)
            advance((cell.runs - cell.stored) * cell.budget)
            try:
                _, runs, environment = future.result()
            except CancelledError:
                raise _scheduler_lost(scheduler) from None
            except distributed.KilledWorker:
                failed(
                    cell, RuntimeError(f"every worker that took {cell.place} died; did they run out of memory or time?")
                )
            except Exception as error:
                blame(error, str(cell.place))
                failed(cell, error)
            else:
                _check_versions(environment)  # a worker may have joined later
                yield cell, runs, environment
            future.release()  # or Dask would compute it again if the worker that holds it died


def _as_done(client: Any, futures: list, meanwhile: Callable[[], object]) -> Iterator[Any]:
    """The futures as they end. It does not wait in silence for a scheduler or for workers that are gone."""

    def worker_states(dask_scheduler: Any) -> dict[str, tuple[str, int]]:
        return {name: (worker.status.name, worker.memory_limit) for name, worker in dask_scheduler.workers.items()}

    address = client.scheduler.address
    next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
    while futures:
        for future in [future for future in futures if future.done()]:
            futures.remove(future)
            yield future
        meanwhile()
        time.sleep(0.05)
        if client.status != "running":
            raise _scheduler_lost(address)
        if futures and time.monotonic() > next_look:
            next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
            try:
                workers = client.run_on_scheduler(worker_states)
            except OSError:
                raise _scheduler_lost(address) from None
            if not workers:
                warnings.warn(
                    f"the cluster at {address} has no worker, and the study waits for one. {_HOW_TO_RESUME}",
                    stacklevel=1,
                )
            for worker, limit in ((worker, limit) for worker, (status, limit) in workers.items() if status == "paused"):
                warnings.warn(
                    f"Dask has paused the worker at {worker}, since it uses most of its memory limit of "
                    f"{(limit or 0) / 2**30:.2g} GiB, and the study may wait for it for ever. Start it with a higher "
                    f"--memory-limit. {_HOW_TO_RESUME}",
                    stacklevel=1,
                )


def _scheduler_lost(address: str) -> ConnectionError:
    return ConnectionError(f"the Dask scheduler at {address} is gone; start it and its workers again. {_HOW_TO_RESUME}")


def _check_versions(worker: dict[str, str]) -> None:
    ours = {name: importlib.metadata.version(name) for name in ("jaxde", "jax")}
    if worker["jaxde"] != ours["jaxde"]:
        raise ValueError(
            f"a worker has jaxde {worker['jaxde']} and this machine {ours['jaxde']}; install the same on all"
        )
    if worker["jax"] != ours["jax"]:
        warnings.warn(
            f"a worker has JAX {worker['jax']} and this machine {ours['jax']}, so its runs round differently",
            stacklevel=1,
        )


def _dtype_of(cell: Cell) -> str:
    with jax.enable_x64(True):
        return str(cell.optimizer().problem.dtype) if problems.is_own(cell.source) else "float64"


_loading = threading.Lock()
_loaded_for: dict[str, str] = {}


def _compute_sent(pickled: bytes, modules: list[str], token: str, dtype: str, method: Method) -> Finished:
    """On a worker. Whatever makes arrays, an import or unpickling included, happens in 64-bit mode."""
    with jax.enable_x64(True):
        with _loading:
            for name in modules:
                if _loaded_for.get(name) != token:
                    _import_afresh(name)
                    _loaded_for[name] = token
        cell = pickle.loads(pickled)
    if _dtype_of(cell) != dtype:
        raise ValueError(
            f"the problem is in {dtype} here and in {_dtype_of(cell)} on a worker, which imported it earlier; "
            "start the workers with JAX_ENABLE_X64=1"
        )
    return compute_cell(cell, method)


def _import_afresh(name: str) -> None:
    """A worker outlives a study, and may hold the module as it was for an earlier one."""
    importlib.invalidate_caches()
    spec = importlib.util.find_spec(name)
    if spec is not None and spec.cached:  # Python would trust it after an edit within the same second
        with contextlib.suppress(OSError):
            Path(spec.cached).unlink()
    if name in sys.modules:
        importlib.reload(sys.modules[name])
    else:
        importlib.import_module(name)
