"""The finished cells of a study, ready for statistics."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxde.study.foreign import read_results
from jaxde.study.plan import Place
from jaxde.study.store import Folder


@dataclasses.dataclass(frozen=True)
class Results:
    """What a study folder holds.

    Attributes:
        errors: each run's final error, by (algorithm, function, dim).
        curves: by the same keys, the evaluation counts and each run's least error at them.
        planned: every cell that was asked for, finished or not.
        manifest: the folder's settings, versions and devices.
        violations, solutions: by the same keys, each run's total violation and its best point as a flat row.
            Cells from a folder of format 1 have neither.
    """

    errors: dict[Place, np.ndarray]
    curves: dict[Place, tuple[np.ndarray, np.ndarray]]
    planned: list[Place]
    manifest: dict[str, Any]
    violations: dict[Place, np.ndarray] = dataclasses.field(default_factory=dict)
    solutions: dict[Place, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def load(cls, folder: str | PathLike) -> Results:
        """Read a study folder, which may be unfinished or still running."""
        opened = Folder.open(Path(folder))
        opened.warn_of_doubts()
        return cls.of(opened)

    @classmethod
    def of(cls, opened: Folder) -> Results:
        finished = opened.finished()
        curves = {place: (runs.checkpoints, runs.curves) for place, runs in finished.items()}
        errors, violations, solutions = (
            {place: getattr(runs, name) for place, runs in finished.items() if getattr(runs, name) is not None}
            for name in ("errors", "violations", "solutions")
        )
        return cls(errors, curves, opened.places, opened.manifest, violations, solutions)

    def with_csv(self, path: str | PathLike, *, encoding: str | None = None, decimal: str | None = None) -> Results:
        """These results and another program's, from a file with the columns of results.csv.

        An algorithm whose name is taken gets the file's name after it. `encoding` and `decimal` are needed
        only where the file is ambiguous.
        """
        file, taken = Path(path), self.algorithms
        theirs = read_results(file, self.manifest["settings"]["suite"], self.dims, encoding, decimal)
        added = {}
        for place, errors in theirs.items():
            while place.algorithm in taken:
                place = place._replace(algorithm=f"{place.algorithm} ({file.stem})")
            added[place] = errors
        return dataclasses.replace(self, errors=self.errors | added, planned=[*self.planned, *added])

    @property
    def algorithms(self) -> list[str]:
        """The labels, in the order in which they were first given."""
        return list(dict.fromkeys(place.algorithm for place in self.planned))

    @property
    def dims(self) -> list[int]:
        """The dimensions, ascending."""
        return sorted({place.dim for place in self.planned})

    def functions(self, dim: int) -> list[int]:
        """The numbers of the functions at a dimension, ascending."""
        return sorted({place.function for place in self.planned if place.dim == dim})

    def started(self, dim: int) -> list[str]:
        """The algorithms with a finished cell at a dimension."""
        labels = {place.algorithm for place in self.errors if place.dim == dim}
        return [label for label in self.algorithms if label in labels]

    def finished_by_all(self, dim: int, labels: Sequence[str]) -> list[int]:
        """The functions at a dimension that all of these algorithms have finished."""
        return [f for f in self.functions(dim) if all(Place(label, f, dim) in self.errors for label in labels)]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs (algorithm, baseline) to test."""
        labels = self.algorithms
        twins = [(label, twin) for label in labels for twin in labels if label.lower() == f"u-{twin.lower()}"]
        pairs = [(algorithm, baseline) for algorithm, baseline in self.manifest["compare"]] or twins
        paired = {label for pair in pairs for label in pair}
        return pairs + [(label, labels[0]) for label in labels[1:] if label not in paired]
