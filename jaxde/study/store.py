"""The study folder: a manifest, one file per finished cell, and results.csv made from those."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from jaxde._base.files import PARTIAL, atomically, write_text
from jaxde.study import legacy
from jaxde.study.manifest import FORMAT_VERSION, Manifest, check, doubts, manifest_of, merged
from jaxde.study.plan import Place, Study
from jaxde.study.text import csv_text, read_text, slug

COLUMNS = ("algorithm", "suite", "function", "dim", "run", "error", "evaluations")
_MANIFEST, _LOCK = "manifest.json", ".lock"
_FIELDS = {"settings", "algorithms", "cells", "functions", "title", "published", "compare", "environments", "seconds"}


class Runs(NamedTuple):
    """The runs of a cell. `curves[r, k]` is run r's least error after `checkpoints[k]` evaluations.

    An infeasible run has an infinite error. Format 1 kept neither `violations` nor the flat `solutions`.
    """

    errors: np.ndarray
    evaluations: np.ndarray
    checkpoints: np.ndarray
    curves: np.ndarray
    keys: np.ndarray
    violations: np.ndarray | None = None
    solutions: np.ndarray | None = None


class Folder:
    """A study folder. Reading takes no lock, since every file in it is replaced atomically."""

    def __init__(self, path: Path, manifest: Manifest):
        self.path, self.manifest = path, manifest

    @classmethod
    def open(cls, path: Path) -> Folder:
        file = path / _MANIFEST
        if not file.is_file():
            raise ValueError(f"{path} is not a study folder: it has no {_MANIFEST}")
        try:
            manifest = json.loads(read_text(file))
            version = int(manifest["format_version"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{file} is damaged, or was not written by jaxde ({error})") from None
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this jaxde reads up to {FORMAT_VERSION}; upgrade it"
            )
        if missing := _FIELDS - set(manifest):
            raise ValueError(f"{file} is damaged: it lacks {', '.join(sorted(missing))}")
        folder = cls(path, manifest)
        if version == 1:
            folder.manifest = legacy.upgraded(manifest, folder.started())
        return folder

    def warn_of_doubts(self) -> None:
        for doubt in doubts(self.manifest):
            warnings.warn(f"{self.path}: {doubt}", stacklevel=3)

    @classmethod
    @contextlib.contextmanager
    def claimed(cls, path: Path, study: Study, redo: Collection[str] = ()) -> Iterator[Folder]:
        """The folder, locked, with the study's cells added to its plan. One that conflicts is left untouched.

        The labels to `redo` lose their cells, and so may have changed.
        """
        wanted = manifest_of(study)
        if not (path / _MANIFEST).exists() and (path.is_file() or any(path.glob("[!.]*"))):
            raise ValueError(f"{path} holds something other than a study; choose a new or empty folder")
        path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"{path} is in use by another process; wait for it, or choose another folder") from None
        try:
            folder = cls.open(path) if (path / _MANIFEST).exists() else cls(path, wanted)
            folder._extend(wanted, study, redo)
            folder.write_manifest()
            (path / "cells").mkdir(exist_ok=True)
            for leftover in [*path.glob(f".*{PARTIAL}"), *path.glob(f"cells/.*{PARTIAL}")]:
                leftover.unlink()
            yield folder
        finally:
            lock.release()

    def _extend(self, wanted: Manifest, study: Study, redo: Collection[str]) -> None:
        saved, started = self.manifest, self.started()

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
        # The old cells go first: a crash must not leave them under the new settings.
        for place in self.places:
            if place.algorithm in started and place.algorithm not in kept:
                self._file(place).unlink(missing_ok=True)
        self.manifest = merged(saved, wanted, kept)
        for label in redo:
            self.manifest["algorithms"][label]["redoing"] = True

    def started(self) -> list[str]:
        """The labels that have a finished cell."""
        return list(dict.fromkeys(place.algorithm for place in self.places if self._file(place).exists()))

    def write_manifest(self) -> None:
        write_text(self.path / _MANIFEST, json.dumps(self.manifest, indent=1) + "\n")

    @property
    def places(self) -> list[Place]:
        """Every cell that a command has asked for, finished or not."""
        return [Place(*entry) for entry in self.manifest["cells"]]

    def _file(self, place: Place) -> Path:
        digest = hashlib.sha256(place.algorithm.encode()).hexdigest()[:12]
        return self.path / "cells" / f"{slug(place.algorithm)}-{digest}-f{place.function}-d{place.dim}.npz"

    def finished(self) -> dict[Place, Runs]:
        return {place: self._read(file) for place in self.places if (file := self._file(place)).exists()}

    @staticmethod
    def _read(file: Path) -> Runs:
        try:
            with np.load(io.BytesIO(file.read_bytes())) as arrays:
                return Runs(**{name: arrays[name] for name in Runs._fields if name in arrays})
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{file} is damaged ({error}); delete it and run the study again to recompute that cell"
            ) from None

    def save(self, place: Place, runs: Runs, environment: dict[str, str]) -> None:
        if environment not in self.manifest["environments"]:
            self.manifest["environments"].append(environment)
            self.write_manifest()
        with atomically(self._file(place)) as file:
            np.savez(file, **{name: array for name, array in runs._asdict().items() if array is not None})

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
        write_text(self.path / "results.csv", csv_text(rows))
