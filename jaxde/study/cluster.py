"""Computing cells on a Dask cluster. Cells travel to the workers and results travel back, so no disk is shared."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxde.study import specs
from jaxde.study.compute import Finished, compute_cell
from jaxde.study.plan import Cell, Study

_CONNECT_SECONDS = 15


def compute_on_cluster(
    study: Study, cells: list[Cell], scheduler: str, advance: Callable[[int], Any]
) -> Iterator[Finished]:
    """The cells as they finish. Dask gives a dead worker's cells to the others."""
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask; install jaxde with its extra 'cluster'") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler} ({error}); is `dask scheduler` running?") from None
    with client:
        for file in set(filter(None, map(specs.user_module, [study.source, *study.specs.values()]))):
            # A package has to be installed on the workers; a lone file can be sent.
            if not (Path(file).parent / "__init__.py").exists():
                client.upload_file(file)
        futures = [client.submit(compute_cell, cell, pure=False, retries=2) for cell in cells]
        for _, finished in distributed.as_completed(futures, with_results=True, loop=client.loop):
            advance(finished[0].runs * finished[0].budget)
            yield finished
