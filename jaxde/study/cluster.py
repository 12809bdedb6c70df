"""Computing cells on a Dask cluster. Cells travel to the workers and results travel back, so no disk is shared."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jaxde.study import problems, specs
from jaxde.study.compute import Finished, compute_cell
from jaxde.study.plan import Cell, Study

_CONNECT_SECONDS = 15


def compute_on_cluster(
    study: Study, cells: list[Cell], scheduler: str, advance: Callable[[int], Any]
) -> Iterator[Finished]:
    """The cells as they finish. Dask gives a dead worker's cells to the others."""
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
        modules = dict(filter(None, map(specs.user_module, [study.source, *study.specs.values()])))
        for file in modules.values():
            # A package has to be installed on the workers; a lone file can be sent.
            if not (Path(file).parent / "__init__.py").exists():
                client.upload_file(file, load=False)
        token = uuid.uuid4().hex
        futures = [
            client.submit(
                _compute_sent, cloudpickle.dumps(cell), list(modules), token, _dtype_of(cell), pure=False, retries=2
            )
            for cell in cells
        ]
        for _, finished in distributed.as_completed(futures, with_results=True, loop=client.loop):
            advance(finished[0].runs * finished[0].budget)
            yield finished


def _dtype_of(cell: Cell) -> str:
    with jax.enable_x64(True):
        return str(cell.optimizer().problem.dtype) if problems.is_own(cell.source) else "float64"


_loading = threading.Lock()
_loaded_for: dict[str, str] = {}


def _compute_sent(pickled: bytes, modules: list[str], token: str, dtype: str) -> Finished:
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
    return compute_cell(cell)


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
