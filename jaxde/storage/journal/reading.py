"""A journal's trials, for a reader who has neither its problem nor its lock."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxde.storage.journal.folder import Folder
from jaxde.storage.journal.lines import as_seconds, evaluation_in, outputs_in

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL_TOLERANCE = 1e-4  # of equalities, which a journal does not record
_MAXIMISED = ("maximize", "maximum_likelihood", "sample")


class Trials(NamedTuple):
    """The lines of the evaluations in the order of arrival, and those of a tuner's trials that are still open."""

    run: dict[str, Any]
    entries: list[dict[str, Any]]
    open_entries: list[dict[str, Any]]

    @property
    def sign(self) -> int:
        return -1 if self.run.get("goal") in _MAXIMISED else 1

    @property
    def values(self) -> np.ndarray:
        """A failure is NaN."""
        return np.array([entry["value"] for entry in self.entries], float)

    @property
    def is_feasible(self) -> np.ndarray:
        return np.array([entry["value"] is not None and _holds(outputs_in(entry)) for entry in self.entries], bool)

    @property
    def objectives(self) -> np.ndarray | None:
        """The rows of a search for a front."""
        rows = [outputs_in(entry).get("outputs") for entry in self.entries]
        count = max((len(row) for row in rows if row is not None), default=0)
        if self.run.get("goal") != "pareto" or count < 2:
            return None
        return np.array([np.full(count, np.nan) if row is None else row for row in rows], float)

    @property
    def arrivals(self) -> np.ndarray | None:
        """The seconds from the first start to each end. Lines of format 1 have no times."""
        if not all("started" in entry for entry in self.entries):
            return None
        starts = np.array([as_seconds(entry["started"]) for entry in self.entries])
        return starts - starts.min() + np.array([entry["seconds"] for entry in self.entries])

    def table(self) -> DataFrame:
        import pandas

        rows = []
        for number, entry in enumerate(self.entries):
            state = "failed" if entry["value"] is None else "done"
            rows.append({"trial": number, "state": state} | entry | outputs_in(entry))
        rows += [{"state": "open"} | entry for entry in self.open_entries]
        found = dict.fromkeys(name for row in rows for name in row if name not in ("coordinates", "told"))
        parameters = [name for name in found if is_parameter(name)]
        columns = dict.fromkeys(["trial", "state", "value", *parameters, "started", "seconds", "error", *found])
        table = pandas.DataFrame(rows, columns=list(columns)).astype({"value": float, "seconds": float})
        table["started"] = pandas.to_datetime(table["started"], utc=True, format="ISO8601")
        return table.sort_values("trial", ignore_index=True)


def is_parameter(name: str) -> bool:
    return name == "x" or name.startswith(("x.", "x["))


def _holds(outputs: dict[str, Any]) -> bool:
    holds = [np.all(np.less_equal(leaf, 0)) for leaf in jax.tree.leaves(outputs.get("constraints"))]
    holds += [np.all(np.abs(leaf) <= _USUAL_TOLERANCE) for leaf in jax.tree.leaves(outputs.get("equalities"))]
    return all(holds)


def read_journal(path: Path) -> Trials:
    folder = Folder(path)
    if not path.is_dir() or (header := folder.read_header()) is None:
        raise ValueError(f"{path} is no journal; name the folder that was given as journal=")

    def checked(entry: Any) -> dict[str, Any]:
        evaluation_in(entry, 1)
        if "started" in entry:
            as_seconds(entry["started"])
            float(entry["seconds"])
        return entry

    entries = list(folder.evaluations.read(checked).values())
    told = {entry.get("trial") for entry in entries}
    asked = folder.asked.read(lambda entry: entry | {"trial": int(entry["trial"])})
    return Trials(header["run"], entries, [entry for entry in asked.values() if entry["trial"] not in told])
