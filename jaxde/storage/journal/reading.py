"""A journal's values, for a reader who has neither its problem nor its lock."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.problem.failures import Failure
from jaxde.storage.journal.folder import Folder
from jaxde.storage.journal.lines import evaluation_in

_USUAL_TOLERANCE = 1e-4  # of equalities, which a journal does not record


class Values(NamedTuple):
    """A row for each evaluation, in the order of arrival. A failure is NaN, and `objectives` is for a front."""

    values: np.ndarray
    is_feasible: np.ndarray
    objectives: np.ndarray | None
    sign: int


def values_in(path: Path) -> Values:
    folder = Folder(path)
    if not path.is_dir() or (header := folder.read_header()) is None:
        raise ValueError(f"{path} is no journal; name the folder that was given as journal=")
    goal = header["run"].get("goal")

    def parse(entry: Any) -> tuple[float, bool, Any]:
        outcome = evaluation_in(entry, 1)[1]
        if isinstance(outcome, Failure):
            return np.nan, False, None
        holds = [np.all(np.less_equal(leaf, 0)) for leaf in jax.tree.leaves(outcome.inequalities)]
        holds += [np.all(np.abs(leaf) <= _USUAL_TOLERANCE) for leaf in jax.tree.leaves(outcome.equalities)]
        return float(outcome.values), all(holds), outcome.columns

    if not (rows := list(folder.read_lines(parse).values())):
        raise ValueError(f"the journal {path} has no evaluation yet")
    values, is_feasible, columns = zip(*rows, strict=True)
    objectives = None
    if goal == "pareto" and (count := max(np.size(row) for row in columns)) > 1:
        objectives = np.array([np.full(count, np.nan) if row is None else row for row in columns], float)
    sign = -1 if goal in ("maximize", "maximum_likelihood", "sample") else 1
    return Values(np.array(values), np.array(is_feasible), objectives, sign)
