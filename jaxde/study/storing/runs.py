"""The runs of one cell, and their file."""

from __future__ import annotations

import io
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxde._base.files import atomically

_TRACE = "trace."


class Runs(NamedTuple):
    """The runs of a cell. `curves[r, k]` is run r's least error after `checkpoints[k]` evaluations.

    An infeasible run has an infinite error. Format 1 kept neither `violations` nor the flat `solutions`.
    Each of the `traces` is indexed like `curves`.
    """

    errors: np.ndarray
    evaluations: np.ndarray
    checkpoints: np.ndarray
    curves: np.ndarray
    keys: np.ndarray
    violations: np.ndarray | None = None
    solutions: np.ndarray | None = None
    traces: dict[str, np.ndarray] | None = None

    def followed_by(self, later: Runs) -> Runs:
        """These runs and further ones. What only one side recorded is NaN for the other."""
        sides = [(len(runs.errors), runs._arrays()) for runs in (self, later)]
        arrays = {
            name: np.concatenate([own.get(name, np.full((count, *like.shape[1:]), np.nan)) for count, own in sides])
            for name, like in (sides[0][1] | sides[1][1]).items()
        }
        return self._of(arrays | {"checkpoints": self.checkpoints})

    def _arrays(self) -> dict[str, np.ndarray]:
        plain = {name: array for name, array in self._asdict().items() if isinstance(array, np.ndarray)}
        return plain | {_TRACE + name: array for name, array in (self.traces or {}).items()}

    @classmethod
    def _of(cls, arrays: dict[str, np.ndarray]) -> Runs:
        traces = {name.removeprefix(_TRACE): array for name, array in arrays.items() if name.startswith(_TRACE)}
        return cls(**{name: arrays[name] for name in cls._fields if name in arrays})._replace(traces=traces or None)  # type: ignore[arg-type]

    def write(self, path: Path) -> None:
        with atomically(path) as file:
            np.savez(file, **self._arrays())  # type: ignore[arg-type]

    @classmethod
    def read(cls, path: Path) -> Runs:
        try:
            with np.load(io.BytesIO(path.read_bytes())) as arrays:
                return cls._of(dict(arrays))
        except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is damaged ({error}); delete it and run the study again to recompute that cell"
            ) from None
