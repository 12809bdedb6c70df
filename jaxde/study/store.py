"""The study folder: a manifest, one file per finished cell, and results.csv made from those."""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np

from jaxde._base.files import PARTIAL, atomically, write_text
from jaxde._base.module import first_difference, settings
from jaxde.study import problems
from jaxde.study.plan import Place, Study
from jaxde.study.text import csv_text, read_text, slug

FORMAT_VERSION = 1
COLUMNS = ("algorithm", "suite", "function", "dim", "run", "error", "evaluations")
_MANIFEST, _LOCK = "manifest.json", ".lock"
_FIELDS = {"settings", "algorithms", "cells", "functions", "title", "published", "compare", "environments", "seconds"}


class Runs(NamedTuple):
    """The runs of a cell. `curves[r, k]` is run r's least error after `checkpoints[k]` evaluations."""

    errors: np.ndarray
    evaluations: np.ndarray
    checkpoints: np.ndarray
    curves: np.ndarray
    keys: np.ndarray


def _manifest_of(study: Study) -> dict[str, Any]:
    fixed = {"suite": study.suite.name, "runs": study.runs, "seed": study.seed, "target": study.target}
    for dim, budget in study.budgets.items():
        fixed[f"budget at {dim}D"] = budget
        with jax.enable_x64(True):
            if own := problems.fingerprint(study.source, dim):
                fixed[f"problem at {dim}D"] = own
    return {
        "format_version": FORMAT_VERSION,
        "title": study.title,
        "published": study.published,
        "settings": fixed,
        "key_derivation": "the first 8 bytes of SHA-256 of the JSON list [seed, suite, algorithm, function, dim, run]",
        "algorithms": {
            label: {"spec": spec if isinstance(spec, str) else None, "settings": settings(study.algorithms[label])}
            for label, spec in study.specs.items()
        },
        "functions": {str(number): study.suite.functions[number] for number in study.functions},
        "compare": study.compare,
        "cells": [list(cell.place) for cell in study.cells()],
        "environments": [],
        "seconds": 0.0,
    }


class Folder:
    """A study folder. Reading takes no lock, since every file in it is replaced atomically."""

    def __init__(self, path: Path, manifest: dict[str, Any]):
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
        return cls(path, manifest)

    @classmethod
    @contextlib.contextmanager
    def claimed(cls, path: Path, study: Study) -> Iterator[Folder]:
        """The folder, locked, with the study's cells added to its plan. One that conflicts is left untouched."""
        wanted = json.loads(json.dumps(_manifest_of(study)))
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
            folder._extend(wanted)
            folder.write_manifest()
            (path / "cells").mkdir(exist_ok=True)
            for leftover in [*path.glob(f".*{PARTIAL}"), *path.glob(f"cells/.*{PARTIAL}")]:
                leftover.unlink()
            yield folder
        finally:
            lock.release()

    def _extend(self, wanted: dict[str, Any]) -> None:
        manifest = self.manifest
        conflicts = [first_difference(manifest["settings"], wanted["settings"])]
        for label, entry in wanted["algorithms"].items():
            if difference := first_difference(manifest["algorithms"].get(label, entry)["settings"], entry["settings"]):
                conflicts.append(f"for {label}, {difference}")
        for conflict in filter(None, conflicts):
            raise ValueError(f"{self.path} holds a study with other settings ({conflict}); choose another folder")
        for name in ("settings", "algorithms", "functions"):
            manifest[name] = manifest[name] | wanted[name]
        for name in ("cells", "compare"):
            manifest[name] = [list(entry) for entry in dict.fromkeys(map(tuple, manifest[name] + wanted[name]))]
        for name in ("title", "published"):
            manifest[name] = wanted[name] or manifest[name]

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
                return Runs(*(arrays[name] for name in Runs._fields))
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{file} is damaged ({error}); delete it and run the study again to recompute that cell"
            ) from None

    def save(self, place: Place, runs: Runs, environment: dict[str, str]) -> None:
        if environment not in self.manifest["environments"]:
            self.manifest["environments"].append(environment)
            self.write_manifest()
        with atomically(self._file(place)) as file:
            np.savez(file, **runs._asdict())

    def write_results(self, finished: dict[Place, Runs]) -> None:
        rows: list[Any] = [COLUMNS]
        for place in filter(finished.__contains__, self.places):
            runs = zip(finished[place].errors.tolist(), finished[place].evaluations.tolist(), strict=True)
            rows += [
                (place.algorithm, self.manifest["settings"]["suite"], *place[1:], r, *run)
                for r, run in enumerate(runs, 1)
            ]
        write_text(self.path / "results.csv", csv_text(rows))
