"""Running a study into a folder, from wherever it stopped."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxde import batch
from jaxde._base.interrupts import watching_for_interrupts
from jaxde.study.cluster import compute_on_cluster
from jaxde.study.compute import compute_cells, runs_that_fit
from jaxde.study.plan import Study
from jaxde.study.report import write_summary
from jaxde.study.results import Results
from jaxde.study.store import Folder

_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"
# A cluster's workers check their own memory; this only catches sizes that no machine has.
_ANY_MACHINE = 2**42


def run_study(
    study: Study,
    out: str | PathLike,
    *,
    scheduler: str | None = None,
    progress: bool = True,
    redo: str | Iterable[str] = (),
) -> Results:
    """Compute the cells that the folder `out` lacks, in float64, here or on the Dask cluster at `scheduler`.

    Each cell is stored as it finishes, so after an interruption the same call goes on where it stopped.
    The labels to `redo` are computed again, as they now are, on every cell that the folder has for them.
    """
    labels = [redo] if isinstance(redo, str) else redo
    redo = [study.label(label, "label to redo among the study's algorithms") for label in labels]
    cells, memory = study.cells(), _ANY_MACHINE if scheduler else batch.memory_of(jax.local_devices())
    fitting = runs_that_fit(cells, memory)
    with Folder.claimed(Path(out), study, redo) as folder, watching_for_interrupts() as raise_if_interrupted:
        folder.warn_of_doubts()
        finished, planned = folder.finished(), {cell.place for cell in cells}
        elsewhere = [place for place in folder.places if place.algorithm in redo and place not in planned]
        others = [study.cell(place, folder.manifest["settings"][f"budget at {place.dim}D"]) for place in elsewhere]
        cells, fitting = cells + others, fitting | runs_that_fit(others, memory)
        pending = [cell for cell in cells if cell.place not in finished]
        work = sum(cell.runs * cell.budget for cell in pending)
        bar = tqdm(
            total=work, desc=f"0/{len(pending)} cells", bar_format=_BAR, smoothing=0, disable=not (progress and pending)
        )
        started, earlier, next_summary = time.monotonic(), folder.manifest["seconds"], 0.0

        def summarise() -> float:
            """Rewrite the files that are derived from the cells; returns when to do so next."""
            before = time.monotonic()
            folder.manifest["seconds"] = round(earlier + (before - started if pending else 0), 1)
            folder.write_manifest()
            folder.write_results(finished)
            return before + 100 * (time.monotonic() - before)

        def advance(evaluations: int) -> None:
            raise_if_interrupted()
            bar.update(evaluations)

        source: Any = (
            compute_on_cluster(study, pending, scheduler, advance)
            if scheduler
            else compute_cells(pending, fitting, advance)
        )
        try:
            with bar, contextlib.closing(source):
                for number, (cell, runs, environment) in enumerate(source if pending else (), 1):
                    if study.suite.zero_below is not None:
                        runs = runs._replace(errors=np.where(runs.errors <= study.suite.zero_below, 0.0, runs.errors))
                    folder.save(cell.place, runs, environment)
                    finished[cell.place] = runs
                    bar.set_description_str(f"{number}/{len(pending)} cells", refresh=False)
                    if time.monotonic() >= next_summary:
                        next_summary = summarise()
            for label in study.algorithms:
                folder.manifest["algorithms"][label].pop("redoing", None)
        finally:
            summarise()
        results = Results.of(folder)
        write_summary(results, folder.path / "summary.csv")
    return results
