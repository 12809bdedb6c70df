"""The study folder: a manifest, one file per finished cell, and results.csv made from those."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxde._base.files import PARTIAL, write_text
from jaxde._base.text import csv_text, slug
from jaxde.study.planning.plan import Place, Study
from jaxde.study.storing import migrations
from jaxde.study.storing.manifest import FORMAT_VERSION, Manifest, check, doubts, manifest_of, merged, without
from jaxde.study.storing.records import lock, read_record
from jaxde.study.storing.runs import Runs

COLUMNS = ("algorithm", "suite", "function", "dim", "run", "error", "evaluations")
_MANIFEST = "manifest.json"
_SPARE = ".manifest-copy.json"
_FIELDS = {"settings", "algorithms", "cells", "functions", "title", "published", "compare", "environments", "seconds"}
_ADOPTED = "the folder had lost its record of them, so only their seed and their budget could be checked"


class _NoManifest(ValueError):
    """It is missing or damaged."""


class Folder:
    """A study folder. Reading takes no lock, since every file in it is replaced atomically."""

    def __init__(self, path: Path, manifest: Manifest):
        self.path = path
        self.manifest = manifest

    @classmethod
    def open(cls, path: Path) -> Folder:
        try:
            manifest = _read_manifest(path / _MANIFEST)
        except _NoManifest as error:
            if not _has_cells(path):
                raise
            try:
                manifest = _read_manifest(path / _SPARE)
            except _NoManifest:
                raise _NoManifest(f"{error}; run the study's command again, which takes over its cells") from None
            warnings.warn(f"{error}, so its spare copy is used", stacklevel=2)
        folder = cls(path, manifest)
        if manifest["format_version"] < FORMAT_VERSION:
            folder.manifest = migrations.upgrade(
                manifest, [place for place in folder.places if folder._file(place).exists()]
            )
        return folder

    def warn_of_doubts(self) -> None:
        for doubt in doubts(self.manifest):
            warnings.warn(f"{self.path}: {doubt}", stacklevel=3)

    @classmethod
    @contextlib.contextmanager
    def locked(cls, path: Path) -> Iterator[Folder]:
        """An existing folder, for changing it."""
        if not (path / _MANIFEST).exists() and not _has_cells(path):
            cls.open(path)  # refuses it before a lock is left there
        with lock(path):
            yield cls.open(path)

    @classmethod
    @contextlib.contextmanager
    def claimed(cls, path: Path, study: Study, redo: Collection[str] = ()) -> Iterator[Folder]:
        """The folder, locked, with the study's cells added to its plan. One that conflicts is left untouched.

        The labels to `redo` lose their cells, and so may have changed.
        """
        wanted = manifest_of(study)
        if not ((path / _MANIFEST).exists() or _has_cells(path)) and (path.is_file() or any(path.glob("[!.]*"))):
            raise ValueError(f"{path} holds something other than a study; choose a new or empty folder")
        path.mkdir(parents=True, exist_ok=True)
        with lock(path):
            try:
                folder = cls.open(path)
            except _NoManifest:
                if (path / _MANIFEST).exists() and not _has_cells(path):
                    raise
                folder = cls(path, wanted | {"cells": []})
            folder._extend(wanted, study, redo)
            folder.write_manifest()
            (path / "cells").mkdir(exist_ok=True)
            for leftover in [*path.glob(f".*{PARTIAL}"), *path.glob(f"cells/.*{PARTIAL}")]:
                leftover.unlink()
            yield folder

    def _extend(self, wanted: Manifest, study: Study, redo: Collection[str]) -> None:
        saved = self.manifest
        started = self.started()

        def conflicts(kept: list[str]) -> bool:
            try:
                check(self.path, saved, wanted, study, kept)
            except ValueError:
                return True
            return False

        # A redo that was interrupted goes on, so that the same command can be repeated.
        resumed = [x for x in redo if x in started and saved["algorithms"][x].get("redoing") and not conflicts([x])]
        kept = [label for label in started if label not in redo or label in resumed]
        check(self.path, saved, wanted, study, kept)
        adopted = self._unrecorded(study, redo)
        self.manifest = merged(saved, wanted, kept)
        # The old cells go before the new manifest is written: a crash must not leave them under the new settings.
        self._delete([label for label in redo if label not in resumed])
        for label in redo:
            self.manifest["algorithms"][label]["redoing"] = True
        for label in adopted:
            self.manifest["algorithms"][label]["doubt"] = _ADOPTED

    def _unrecorded(self, study: Study, redo: Collection[str]) -> set[str]:
        """The labels of the study's cells that have a file and no place in the manifest."""
        known = set(self.places)
        labels = set()
        for cell in study.cells():
            if cell.place not in known and cell.place.algorithm not in redo and (runs := self.read(cell.place)):
                keys = dataclasses.replace(cell, runs=len(runs.keys)).keys()
                if not (np.array_equal(runs.keys, keys) and runs.checkpoints[-1] == cell.budget):
                    raise ValueError(
                        f"{self._file(cell.place)} has runs with another suite, seed or budget; "
                        "give the settings that it was made with, or choose another folder"
                    )
                labels.add(cell.place.algorithm)
        return labels

    def _delete(self, labels: Collection[str]) -> None:
        for place in self.places:
            if place.algorithm in labels:
                self._file(place).unlink(missing_ok=True)

    def remove(self, labels: Collection[str]) -> None:
        self._delete(labels)
        self.manifest = without(self.manifest, labels)
        self.write_manifest()
        self.write_results(self.finished())

    def started(self) -> list[str]:
        """The labels that have a finished cell."""
        return list(dict.fromkeys(place.algorithm for place in self.places if self._file(place).exists()))

    def write_manifest(self) -> None:
        for name in (_SPARE, _MANIFEST):
            write_text(self.path / name, json.dumps(self.manifest, indent=1) + "\n")

    @property
    def places(self) -> list[Place]:
        """Every cell that a command has asked for, finished or not."""
        return [Place(*entry) for entry in self.manifest["cells"]]

    def _file(self, place: Place) -> Path:
        digest = hashlib.sha256(place.algorithm.encode()).hexdigest()[:12]
        return self.path / "cells" / f"{slug(place.algorithm)}-{digest}-f{place.function}-d{place.dim}.npz"

    def read(self, place: Place) -> Runs | None:
        return Runs.read(file) if (file := self._file(place)).exists() else None

    def finished(self) -> dict[Place, Runs]:
        return {place: runs for place in self.places if (runs := self.read(place))}

    def save(self, place: Place, runs: Runs, environment: dict[str, str]) -> None:
        if environment not in self.manifest["environments"]:
            self.manifest["environments"].append(environment)
            self.write_manifest()
        runs.write(self._file(place))

    def write_results(self, finished: dict[Place, Runs]) -> None:
        rows: list[Any] = [COLUMNS]
        for place in filter(finished.__contains__, self.places):
            runs = zip(finished[place].errors.tolist(), finished[place].evaluations.tolist(), strict=True)
            solutions = finished[place].solutions
            dim = place.dim if solutions is None else solutions.shape[1]
            rows += [
                (place.algorithm, self.manifest["settings"]["suite"], place.function, dim, r, *run)
                for r, run in enumerate(runs, 1)
            ]
        with unless_held_open(self.path / "results.csv"):
            write_text(self.path / "results.csv", csv_text(rows))


@contextlib.contextmanager
def unless_held_open(path: Path) -> Iterator[None]:
    """For writing a file that is derived from the cells. Windows cannot replace one that Excel has open."""
    try:
        yield
    except PermissionError:
        warnings.warn(
            f"{path} is out of date, since it cannot be replaced. The runs are safe; close the program that has it "
            "open, and repeat the command",
            stacklevel=1,
        )


def _has_cells(path: Path) -> bool:
    return any(path.glob("cells/*-f*-d*.npz"))


def _read_manifest(file: Path) -> Manifest:
    if not file.is_file():
        raise _NoManifest(f"{file.parent} is not a whole study folder: it has no {file.name}")
    manifest = read_record(file, FORMAT_VERSION, damaged=_NoManifest)
    if missing := _FIELDS - set(manifest):
        raise _NoManifest(f"{file} is damaged: it lacks {', '.join(sorted(missing))}")
    return manifest
