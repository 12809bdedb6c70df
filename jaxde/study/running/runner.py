"""Running a study into a folder, from wherever it stopped."""

from __future__ import annotations

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxde._base import checks
from jaxde._base.interrupts import watching_for_interrupts
from jaxde.optimizer import batch
from jaxde.study.planning.blame import explained
from jaxde.study.planning.plan import Cell, Place, Study, labels_among
from jaxde.study.reporting.report import write_summary
from jaxde.study.running.cluster import compute_on_cluster
from jaxde.study.running.compute import Method, compute_cells, runs_that_fit
from jaxde.study.storing.manifest import redo_flags
from jaxde.study.storing.results import Results
from jaxde.study.storing.runs import Runs
from jaxde.study.storing.store import Folder, unless_held_open

_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
# A cluster's workers check their own memory; this only catches sizes that no machine has.
_ANY_MACHINE = 2**42
_MAX_FAILURES_NAMED = 10


def run_study(
    study: Study,
    out: str | PathLike,
    *,
    scheduler: str | None = None,
    progress: bool = True,
    redo: str | Iterable[str] = (),
    side_by_side: bool | None = None,
    cuda_graphs: bool = False,
) -> Results:
    """Compute the runs that the folder `out` lacks, in float64, and return all that it then holds.

    Each cell is stored as it finishes, so after an interruption the same call goes on where it stopped. If a cell
    raises an error, the others are finished and stored first.

    Args:
        study: what to run.
        out: the folder, which may be new or hold earlier runs.
        scheduler: the address of a Dask cluster to compute on.
        progress: show a progress bar.
        redo: labels to compute again, as they now are, on every cell that the folder has for them.
        side_by_side: run many cells as one batched program. That is the default unless the only device is a CPU.
        cuda_graphs: make each batch one CUDA graph: see `run_many`.

    Examples:
        >>> from jaxde.study import Study, run_study
        >>> study = Study(["jDE", "JADE"], "cec2013", functions=[1, 11], dim=5, runs=3, budget=1000)
        >>> run_study(study, "results/example", progress=False).errors["JADE", 11, 5].shape
        (3,)
    """
    redo = [
        label
        for given in ([redo] if isinstance(redo, str) else redo)
        for label in study.labels(given, "label to redo among the study's algorithms")
    ]
    method = _checked(Method(side_by_side, cuda_graphs), scheduler)
    memory = _ANY_MACHINE if scheduler else batch.memory_of(jax.local_devices())
    fitting = runs_that_fit(study.cells(), memory)
    with Folder.claimed(Path(out), study, redo) as folder, watching_for_interrupts() as raise_if_interrupted:
        folder.warn_of_doubts()
        finished = folder.finished()
        failures = dict[Place, Exception]()
        _warn_of_unrecorded_counts(study, finished)
        pending = _pending(study, folder, finished, redo)
        fitting |= runs_that_fit([cell for cell in pending if cell.place[::2] not in fitting], memory)
        work = sum((cell.runs - cell.stored) * cell.budget for cell in pending)
        bar = tqdm(
            total=work, desc=f"0/{len(pending)} cells", bar_format=_BAR, smoothing=0, disable=not (progress and pending)
        )
        started = time.monotonic()
        earlier = folder.manifest["seconds"]
        next_summary = 0.0

        def summarise() -> float:
            """Rewrite the files that are derived from the cells; returns when to do so next."""
            before = time.monotonic()
            folder.manifest["seconds"] = round(earlier + (before - started if pending else 0), 1)
            folder.write_manifest()
            folder.write_results(finished)
            return before + 100 * (time.monotonic() - before)

        def advance(evaluations: int) -> None:
            raise_if_interrupted()
            # The first runs wait for the compiler, so the pace at the start says nothing of the rest.
            if bar.n > work / 5 or (bar.n > work / 100 and time.monotonic() - started > 120):
                bar.bar_format = _BAR.replace("]", ", about {remaining} left]")
            bar.update(evaluations)

        def failed(cell: Cell, error: Exception) -> None:
            failures[cell.place] = error

        source: Any = (
            compute_on_cluster(study, pending, scheduler, advance, failed, method)
            if scheduler
            else compute_cells(pending, fitting, advance, failed, method)
        )
        try:
            with bar, contextlib.closing(source):
                for number, (cell, runs, environment) in enumerate(source if pending else (), 1):
                    if study.suite.zero_below is not None:
                        runs = runs._replace(errors=np.where(runs.errors <= study.suite.zero_below, 0.0, runs.errors))
                    runs = finished[cell.place].followed_by(runs) if cell.stored else runs
                    folder.save(cell.place, runs, environment)
                    finished[cell.place] = runs
                    bar.set_description_str(f"{number}/{len(pending)} cells", refresh=False)
                    if time.monotonic() >= next_summary:
                        next_summary = summarise()
            for label in study.algorithms.keys() - {place.algorithm for place in failures}:
                folder.manifest["algorithms"][label].pop("redoing", None)
        finally:
            summarise()
        results = _summarised(folder)
    if failures:
        raise _first_of(failures)
    return results


def _checked(method: Method, scheduler: str | None) -> Method:
    checks.flags(side_by_side=method.side_by_side or False, cuda_graphs=method.cuda_graphs)
    if method.cuda_graphs and method.side_by_side is False:
        raise ValueError("CUDA graphs are for cells that run side by side; leave one of the two options out")
    if not scheduler:
        batch.compile_options(jax.local_devices(), method.cuda_graphs)
    return method


def _pending(study: Study, folder: Folder, finished: dict[Place, Runs], redo: list[str]) -> list[Cell]:
    """The cells that lack runs. A label that has traces gets them in its new runs too."""
    cells = {cell.place: cell for cell in study.cells()}
    for place in folder.places:
        if place.algorithm in redo and place not in cells:
            cells[place] = study.cell(place, folder.manifest["settings"][f"budget at {place.dim}D"])
    pending = []
    for place, cell in cells.items():
        if place in finished:  # its new runs are recorded at the counts of its old ones
            runs = finished[place]
            cell = dataclasses.replace(cell, stored=len(runs.errors), checkpoints=tuple(runs.checkpoints.tolist()))
        if cell.stored < cell.runs:
            pending.append(dataclasses.replace(cell, trace="traced" in folder.manifest["algorithms"][place.algorithm]))
    return pending


def _warn_of_unrecorded_counts(study: Study, finished: dict[Place, Runs]) -> None:
    stored = [cell.place for cell in study.cells() if cell.place in finished]
    for count in study.record_at:
        if labels := dict.fromkeys(place.algorithm for place in stored if count not in finished[place].checkpoints):
            warnings.warn(
                f"some stored runs did not record their errors after {count:,} evaluations; "
                f"to compute them again with that record, add {redo_flags(labels)}",
                stacklevel=3,
            )


def _summarised(folder: Folder) -> Results:
    results = Results.of(folder)
    with unless_held_open(folder.path / "summary.csv"):
        write_summary(results, folder.path / "summary.csv")
    return results


def _first_of(failures: dict[Place, Exception]) -> Exception:
    (_, first), *others = failures.items()
    lines = {place: explained(error).splitlines()[0] for place, error in others[:_MAX_FAILURES_NAMED]}
    for place, line in lines.items():
        first.add_note(f"Also failed: {place if failures[place] is first else line}")
    first.add_note(f"Failed cells: {len(failures)}. The others are stored, and the same command tries these again.")
    return first


def remove_algorithms(folder: str | PathLike, labels: str | Iterable[str]) -> Results:
    """Delete all runs of these algorithms from a study folder, and return what is left."""
    with Folder.locked(Path(folder)) as opened:
        known = list(opened.manifest["algorithms"])
        texts = [labels] if isinstance(labels, str) else labels
        opened.remove([label for text in texts for label in labels_among(known, text)])
        return _summarised(opened)
