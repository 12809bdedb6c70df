"""One evaluation as a line of JSON. docs/reference/journals.md describes the format."""

from __future__ import annotations

import datetime
import json
from typing import Any

import jax
import numpy as np

from jaxde._base.layout import Layout
from jaxde._base.types import PyTree
from jaxde.problem.failures import Failure
from jaxde.problem.scores import Outputs

_FIELDS = {"constraints": "inequalities", "equalities": "equalities", "aux": "aux", "outputs": "columns"}


def line_of(
    layout: Layout, sign: int, row: np.ndarray, outcome: Outputs | Failure, started: float, seconds: float, **more: Any
) -> str:
    entry = more | {"value": None if isinstance(outcome, Failure) else sign * float(outcome.values)}
    entry |= layout.entries(row)
    if isinstance(outcome, Failure):
        entry |= outcome._asdict()
    else:
        parts = {name: getattr(outcome, field) for name, field in _FIELDS.items()}
        entry |= {name: _encoded(part) for name, part in parts.items() if part is not None}
    entry |= {"started": as_date(started), "seconds": round(seconds, 6)}
    return json.dumps(entry | {"coordinates": row.tolist()}) + "\n"


def as_date(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat(timespec="microseconds")


def as_seconds(date: str) -> float:
    return datetime.datetime.fromisoformat(date).timestamp()


def outputs_in(entry: dict[str, Any]) -> dict[str, Any]:
    """Return by their keys whatever the function gave beside its value."""
    return {name: _decoded(entry[name]) for name in _FIELDS if name in entry}


def evaluation_in(entry: dict[str, Any], sign: int) -> tuple[tuple[float, ...], Outputs | Failure]:
    """Return the point's coordinates and its outcome, from the JSON of its line."""
    coordinates = tuple(map(float, entry["coordinates"]))
    if entry["value"] is None:
        return coordinates, Failure(entry["error"], entry["traceback"])
    parts = {_FIELDS[name]: part for name, part in outputs_in(entry).items()}
    return coordinates, Outputs(sign * float(entry["value"]), **parts)


def _encoded(part: PyTree) -> Any:
    """An array of float64 is a plain list. Other containers are marked, so that they come back as they were."""
    if isinstance(part, np.ndarray | np.generic | jax.Array) and part.dtype.kind in "biufU":
        values = np.asarray(part).tolist()
        return values if part.dtype == np.float64 else {"array": values, "dtype": str(part.dtype)}
    if part is None or type(part) in (bool, int, float, str):
        return part
    if type(part) is dict and all(type(name) is str for name in part):
        return {"dict": {name: _encoded(item) for name, item in part.items()}}
    if type(part) in (list, tuple):
        return {type(part).__name__: [_encoded(item) for item in part]}
    raise TypeError(
        f"a journal cannot hold the {type(part).__name__} that the objective returned; "
        "return real arrays, numbers and text, in lists, tuples and dicts with names for keys"
    )


def _decoded(entry: Any) -> PyTree:
    match entry:
        case list():
            return np.array(entry, float)
        case {"array": values, "dtype": dtype}:
            return np.array(values, dtype)
        case {"dict": items}:
            return {name: _decoded(item) for name, item in items.items()}
        case {"list": items}:
            return [_decoded(item) for item in items]
        case {"tuple": items}:
            return tuple(_decoded(item) for item in items)
    return entry
