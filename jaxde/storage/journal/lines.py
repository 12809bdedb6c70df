"""One evaluation as a line of JSON. docs/simulators.md describes the format."""

from __future__ import annotations

import json
from typing import Any

import jax
import numpy as np

from jaxde._base.layout import Layout
from jaxde._base.space import ChoiceScale, label_of
from jaxde._base.types import PyTree
from jaxde.problem.failures import Failure
from jaxde.problem.scores import Outputs

_FIELDS = {"constraints": "inequalities", "equalities": "equalities", "aux": "aux", "outputs": "columns"}


def line_of(layout: Layout, sign: int, row: np.ndarray, outcome: Outputs | Failure) -> str:
    entry: dict[str, Any] = {"value": None if isinstance(outcome, Failure) else sign * float(outcome.values)}
    for name, scale, leaf in zip(layout.names, layout.all_scales, layout.split(row), strict=True):
        value = scale.values(leaf, as_objects=True)
        name = "x" + (f".{name}" if name and name[0] != "[" else name)
        entry[name] = label_of(value) if isinstance(scale, ChoiceScale) else np.asarray(value).tolist()
    if isinstance(outcome, Failure):
        entry |= outcome._asdict()
    else:
        parts = {name: getattr(outcome, field) for name, field in _FIELDS.items()}
        entry |= {name: _encoded(part) for name, part in parts.items() if part is not None}
    return json.dumps(entry | {"coordinates": row.tolist()}) + "\n"


def evaluation_in(entry: dict[str, Any], sign: int) -> tuple[tuple[float, ...], Outputs | Failure]:
    """Return the point's coordinates and its outcome, from the JSON of its line."""
    coordinates = tuple(map(float, entry["coordinates"]))
    if entry["value"] is None:
        return coordinates, Failure(entry["error"], entry["traceback"])
    parts = {field: _decoded(entry[name]) for name, field in _FIELDS.items() if name in entry}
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
