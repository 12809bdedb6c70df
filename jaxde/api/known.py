"""The option `known`: earlier evaluations, from lists, tables or a journal, as points of the present space."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde._base import checks
from jaxde._base.compiling import in_precision, is_outside_jit
from jaxde._base.labels import columns_of, is_named, is_pandas, joined
from jaxde._base.layout import Layout, Leaves
from jaxde._base.module import replace_unchecked
from jaxde._base.scales import Outside
from jaxde.optimizer.adopting import Evaluations
from jaxde.problem import Problem
from jaxde.problem.failures import Failure, Failures
from jaxde.problem.functions import ARGUMENTS
from jaxde.problem.scores import Outputs
from jaxde.storage.journal.description import check_same_values
from jaxde.storage.journal.lines import outputs_in
from jaxde.storage.journal.reading import is_parameter, read_journal

_FAILURE = Failure("", "")
_FORMS = "a pair (points, values), a table with a column 'value', or a journal's folder"


def known_for_search(problem: Problem, known: Any, state: object, journal: Any) -> tuple[Problem, Evaluations | None]:
    """Return also the problem, which will not call its function at those points."""
    if not is_outside_jit() or checks.is_traced((problem.bounds, known if isinstance(known, tuple) else ())):
        raise TypeError("known= works only outside jit, vmap and grad; there, pass the best of the points as x0=")
    if state is not None:
        raise TypeError("known= starts a run, and state= goes on with one; pass known= to the first call only")
    found = read_known(problem, known, journal)
    if found is not None and np.isnan(found.outputs.values).all():
        raise ValueError("all known points in this space are failures, so none can be a start; leave known= out")
    if problem.host and found is not None:
        problem = replace_unchecked(problem, evaluator=replace_unchecked(problem.evaluator, has_known_points=True))
    return problem, found


def read_known(problem: Problem, known: Any, journal: str | PathLike | None) -> Evaluations | None:
    """Return those of the points that lie in the space, or None if none does."""
    if isinstance(known, str | PathLike):
        if journal is not None and Path(known).resolve() == Path(journal).resolve():
            raise ValueError("known= and journal= name the same folder; to go on with its run, leave known= out")
        rows, outcomes = _of_journal(problem, Path(known))
    elif isinstance(known, tuple | list) and len(known) == 2 and not all(isinstance(each, Mapping) for each in known):
        rows, outcomes = _of_pair(problem, *known)
    elif is_pandas(known) or (isinstance(known, list | tuple) and all(isinstance(each, Mapping) for each in known)):
        rows, outcomes = _of_table(problem, _records(known))
    else:
        raise TypeError(f"known is a {type(known).__name__}; it must be {_FORMS}")

    kept = [number for number, row in enumerate(rows) if row is not None and _is_inside(problem, row)]
    if rows and not kept:
        checks.warn(f"none of the {len(rows)} known points lies in this space, so they are not used", UserWarning)
    elif len(kept) < len(rows) and not isinstance(known, str | PathLike):  # it may be a slip of the pen
        first = min(set(range(len(rows))) - set(kept))
        left_out = f"{len(rows) - len(kept)} of the {len(rows)} known points"
        checks.warn(f"{left_out} lie outside this space and are left out; the first is point {first}", UserWarning)
    if not kept:
        return None
    points = np.array([rows[number] for number in kept], problem.dtype)
    return Evaluations(points, stacked_outputs(problem, points, [outcomes[number] for number in kept]))


def _is_inside(problem: Problem, row: np.ndarray) -> bool:
    lower, upper = problem.bounds
    row = row.astype(problem.dtype)
    return bool(((lower <= row) & (row <= upper)).all() and not (row[problem.layout.is_integer] % 1).any())


def _records(table: Any) -> list[Mapping]:
    if not is_pandas(table):
        return list(table)
    columns = columns_of(table) if table.ndim == 2 else None
    if columns is None:
        raise ValueError(f"known has no named columns; it must be {_FORMS}")
    return [dict(zip(columns, entries, strict=True)) for entries in zip(*columns.values(), strict=True)]


def _of_pair(problem: Problem, points: Any, values: Any) -> tuple[list, list]:
    layout = problem.layout
    if isinstance(values, str | Mapping) or not hasattr(values, "__iter__") or getattr(values, "ndim", 1) == 0:
        raise TypeError(f"known has the values {values!r}; give a list with a value for each point")
    if is_pandas(points) and is_pandas(values) and not points.index.equals(values.index):
        raise ValueError("the points and the values of known have different indices; take both from one table")
    values = list(values.to_numpy() if is_pandas(values) else values)
    is_by_name = bool(layout.names[0]) and (is_pandas(points) or is_named(layout.structure))
    if is_by_name and (is_pandas(points) or isinstance(points, list | tuple)):
        rows = [_row_of(layout, point, number) for number, point in enumerate(_records(points))]
    elif isinstance(points, list | tuple):
        rows = [_flat(layout, point, number) for number, point in enumerate(points)]
    else:
        rows = list(layout.flatten("known", points, float))
    if len(rows) != len(values):
        raise ValueError(f"known has {len(rows)} points and {len(values)} values; give a value for each point")
    return rows, [outcome_of(problem, value, f"known value {number}") for number, value in enumerate(values)]


def _of_table(problem: Problem, records: list[Mapping]) -> tuple[list, list]:
    for name in {"value", "state"} & set(problem.layout.names):
        if any(f"x.{name}" not in record for record in records):
            raise ValueError(f"a parameter is called {name!r}, as a column of known is; pass the pair (points, values)")
    records = [record for record in records if record.get("state") != "open"]
    if any("value" not in record for record in records):
        raise ValueError(f"known has no column 'value'; it must be {_FORMS}")
    rows = [_row_of(problem.layout, record, number) for number, record in enumerate(records)]
    return rows, [_outcome_in(problem, record) for record in records]


def _of_journal(problem: Problem, path: Path) -> tuple[list, list]:
    layout = problem.layout
    journal = read_journal(path)
    check_same_values(path, journal.run, problem)
    rows = [_recorded_row(layout, entry, number) for number, entry in enumerate(journal.entries)]
    records = [entry | outputs_in(entry) for entry in journal.entries]
    return rows, [_outcome_in(problem, record, is_recorded=True) for record in records]


def _recorded_row(layout: Layout, entry: dict[str, Any], number: int) -> np.ndarray | None:
    """Where the recorded coordinates still mean the same point, they spare it a rounding error."""
    row = _row_of(layout, entry, number)
    recorded = np.array(entry["coordinates"], float)
    if row is not None and recorded.shape == row.shape and np.allclose(recorded, row, rtol=1e-14, atol=1e-14):
        return recorded
    return row


def _row_of(layout: Layout, record: Mapping, number: int) -> np.ndarray | None:
    """Return the coordinates of a solution, or of entries by name. None says that it is outside the space."""
    if not isinstance(record, Mapping) and not is_pandas(record):
        raise TypeError(f"known point {number} is {record!r}; it must be a dict with the names of the parameters")
    # A journal has "x.seconds" where a user's table has "seconds", and then means something else by that.
    entries = {joined("x", str(name)): entry for name, entry in record.items()}
    entries |= {name: entry for name, entry in record.items() if is_parameter(str(name))}
    if any(isinstance(entry, Mapping) for entry in entries.values()):
        with contextlib.suppress(ValueError):
            solution = {name: record[name] for name in layout.structure.node_data()[1] or () if name in record}
            layout.as_given("known", solution)
            return _flat(layout, solution, number)
    try:
        scales = zip(layout.names, layout.all_scales, strict=True)
        solution = layout.assemble([scale.parse(joined("x", name), entries) for name, scale in scales])
    except KeyError as error:
        lacking = error.args[0].removeprefix("x.")
        raise ValueError(f"known point {number} has no {lacking!r}; it has {list(record)[:20]}") from None
    except Outside:
        return None
    return _flat(layout, solution, number)


def _flat(layout: Layout, solution: Any, number: int) -> np.ndarray | None:
    name = f"known point {number}"
    try:
        leaves = layout.leaves(name, solution)
    except Outside:
        return None
    rows = layout.flatten(name, Leaves(leaves), float)
    if len(rows) != 1:
        raise ValueError(f"{name} is {solution!r}, which is not one point of the space")
    return rows[0]


def outcome_of(problem: Problem, returned: Any, name: str) -> Outputs | Failure:
    """Read what the objective returned at one point."""
    functions = problem.evaluator.functions
    if returned is None or isinstance(returned, BaseException):
        return _FAILURE
    if functions.joint == ("aux",) and problem.host and not isinstance(returned, tuple):
        returned = returned, None
    try:
        found = Outputs(**functions.unpacked(returned))
        values, columns = functions.reading(found.values, (), np)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be what the function returns: {error}") from None
    return found._replace(values=float(values), columns=columns)


def _outcome_in(problem: Problem, record: Mapping, is_recorded: bool = False) -> Outputs | Failure:
    functions = problem.evaluator.functions
    value = record["value"]
    if value is None or record.get("state") == "failed":
        return _FAILURE
    needed = [ARGUMENTS[name].removeprefix("has_") for name in functions.joint]
    needed += ["outputs"] * functions.reading.has_columns
    for name in needed:
        if name not in record and not (name == "aux" and problem.host):
            raise ValueError(f"known has no {name!r}, which this problem needs with each value; pass (points, values)")
    joint = [record.get(name) for name in needed[: len(functions.joint)]]
    if is_recorded and functions.reading.has_columns:  # a fit's residuals are weighted already
        return Outputs(float(value), **dict(zip(functions.joint, joint, strict=True)), columns=record["outputs"])
    if functions.reading.has_columns and not problem.has_front:
        raise ValueError("a fit needs the residuals at each known point; pass (points, residuals), or a journal")
    value = record["outputs"] if functions.reading.has_columns else value
    return outcome_of(problem, (value, *joint) if joint else value, "a known value")


def stacked_outputs(problem: Problem, rows: np.ndarray, outcomes: list[Outputs | Failure]) -> Outputs:
    """Return the outputs with a row per point. Constraints that have functions of their own are evaluated."""
    functions = problem.evaluator.functions
    auxes = [getattr(outcome, "aux", None) for outcome in outcomes]
    bare = [outcome if isinstance(outcome, Failure) else outcome._replace(aux=None) for outcome in outcomes]
    bare = [each if isinstance(each, Failure) else Outputs(*map(_as_arrays, each)) for each in bare]
    least = Outputs(0.0, **dict.fromkeys(set(functions.joint) - {"aux"}, 0.0))
    if functions.reading.has_columns and all(isinstance(outcome, Failure) for outcome in outcomes):
        raise ValueError("all known points are failures, which say nothing of the function; leave known= out")
    try:
        outputs = jax.tree.map(lambda *leaves: np.array(leaves), *Failures().settle(bare, [()] * len(rows), least))
    except ValueError:
        raise ValueError("the known values differ in shape; each must be what the function returns") from None
    if "aux" in functions.joint:
        outputs = outputs._replace(aux=np.fromiter(auxes, object, len(auxes)) if problem.host else _stacked(auxes))
    with in_precision(problem.dtype):
        own = jax.tree.map(np.asarray, problem.evaluator.constraint_outputs(rows, len(rows)))
    return Outputs(*(given if ours is None else ours for ours, given in zip(own, outputs, strict=True)))


def _as_arrays(part: Any) -> Any:
    return jax.tree.map(np.asarray, part)


def _stacked(auxes: list[Any]) -> Any:
    example = next((aux for aux in auxes if aux is not None), None)
    if example is None:
        raise ValueError("with has_aux=True, a known value must be the pair (value, aux)")
    filled = [jax.tree.map(np.zeros_like, example) if aux is None else aux for aux in auxes]
    return jax.tree.map(lambda *leaves: np.array(leaves), *filled)
