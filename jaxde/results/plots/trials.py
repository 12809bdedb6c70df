"""The figure of a journal's trials."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde.results.plots.panels import BLUE, GREY, MOST_PARAMETERS, ORANGE, Column, note_omitted, panels, scale_values

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))
_MOST_LABELS = 12
_LONGEST_LABEL = 16


def overview(
    points: list[dict[str, Any]], values: np.ndarray, is_feasible: np.ndarray, sign: int, arrivals: np.ndarray | None
) -> Figure:
    """Draw the best value over time, and the value against each parameter. A failure is NaN."""
    names = sorted({name for point in points for name in point})
    columns = [column for name in names for column in _columns(name, [point.get(name, np.nan) for point in points])]
    figure, [first, *each] = panels(1 + min(len(columns), MOST_PARAMETERS))
    ranked = np.where(is_feasible, sign * values, np.nan)

    times, unit = _in_units(arrivals) if arrivals is not None else (np.arange(1, len(values) + 1), "evaluations")
    order = np.argsort(times, kind="stable")
    _scatter(first, times, values, is_feasible, ranked)
    first.step(times[order], sign * np.fmin.accumulate(ranked[order]), where="post", color=BLUE, label="best so far")
    first.set_xlabel(unit)
    figure.legend(loc="outside upper center", ncols=5)
    for axes, column in zip(each, columns, strict=False):
        # Trials with one label would hide each other.
        spread = 0.3 * (np.arange(len(values)) * 0.618 % 1 - 0.5) * bool(column.labels)
        _scatter(axes, column.values + spread, values, is_feasible, ranked)
        column.dress(axes, "x")
        axes.set_ylim(first.get_ylim())
        if sum(map(len, column.labels)) > 30:
            axes.tick_params("x", labelrotation=45)
    note_omitted(figure, len(columns))
    return figure


def _scatter(axes: Axes, x: np.ndarray, values: np.ndarray, is_feasible: np.ndarray, ranked: np.ndarray) -> None:
    has_failed = np.isnan(values)
    axes.plot(x[is_feasible], values[is_feasible], ".", color=GREY, markersize=3, label="evaluation")
    if (is_infeasible := ~is_feasible & ~has_failed).any():
        axes.plot(x[is_infeasible], values[is_infeasible], "x", color=ORANGE, markersize=3, label="infeasible")
    if has_failed.any():
        at_foot = np.full(has_failed.sum(), 0.02)
        axes.plot(x[has_failed], at_foot, "|", color="black", transform=axes.get_xaxis_transform(), label="failed")
    if not np.isnan(ranked).all():
        best = np.nanargmin(ranked)
        axes.plot(x[best], values[best], "*", color=BLUE, markersize=10, label="best")
    axes.set_ylabel("value")
    scale_values(axes, values)


def _in_units(seconds: np.ndarray) -> tuple[np.ndarray, str]:
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds.max() > 3 * length), ("seconds", 1))
    return seconds / length, unit


def _columns(name: str, entries: list[Any]) -> list[Column]:
    """An entry is NaN where the parameter did not apply."""
    name = name.removeprefix("x.")
    given = [entry for entry in entries if entry == entry]
    if given and all(isinstance(entry, list) for entry in given) and len({np.shape(entry) for entry in given}) == 1:
        shape = np.shape(given[0])
        table = np.array([entry if entry == entry else np.full(shape, np.nan) for entry in entries])
        return [Column(f"{name}{list(index)}", table[:, *index]) for index in np.ndindex(shape)]
    if all(isinstance(entry, numbers.Real) and not isinstance(entry, bool) for entry in given):
        # A journal does not say which parameters inside a `Choice` are logarithmic, so the values must show it.
        is_log = bool(given) and min(given) > 0 and 100 * min(given) < max(given) and _is_spread_by_decades(given)
        return [Column(name, np.array(entries), is_log)]
    labels = sorted(set(map(str, given)))
    places = {label: place for place, label in enumerate(labels)}
    shown = [label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…" for label in labels]
    values = np.array([places[str(entry)] if entry == entry else np.nan for entry in entries])
    return [Column(name, values, labels=tuple(shown) if len(labels) <= _MOST_LABELS else ())]


def _is_spread_by_decades(values: list[float]) -> bool:
    """The first points are spread evenly over the search's range."""
    first = values[:10]
    return bool(np.median(first) < max(first) / 8)
