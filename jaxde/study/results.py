"""The finished cells of a study, ready for statistics."""

from __future__ import annotations

import dataclasses
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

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
    """

    errors: dict[Place, np.ndarray]
    curves: dict[Place, tuple[np.ndarray, np.ndarray]]
    planned: list[Place]
    manifest: dict[str, Any]

    @classmethod
    def load(cls, folder: str | PathLike) -> Results:
        """Read a study folder, which may be unfinished or still running."""
        opened = Folder.open(Path(folder))
        finished = opened.finished()
        curves = {place: (runs.checkpoints, runs.curves) for place, runs in finished.items()}
        return cls({place: runs.errors for place, runs in finished.items()}, curves, opened.places, opened.manifest)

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

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs (algorithm, baseline) to test."""
        labels = self.algorithms
        twins = [(label, twin) for label in labels for twin in labels if label.lower() == f"u-{twin.lower()}"]
        pairs = [(algorithm, baseline) for algorithm, baseline in self.manifest["compare"]] or twins
        paired = {label for pair in pairs for label in pair}
        return pairs + [(label, labels[0]) for label in labels[1:] if label not in paired]
