"""Figures of how sure an answer is: a fit's residuals and profiles, and a corner plot of draws."""

from __future__ import annotations

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde.results.fitting.fit import Fit
from jaxde.results.plots.panels import (
    BLUE,
    GREY,
    MOST_PARAMETERS,
    ORANGE,
    Column,
    columns_of,
    new_figure,
    note_omitted,
    panels,
    spans_a_decade,
)
from jaxde.results.samples import Samples

_BINS = 50
_MOST_DOTS = 20_000


def fit(found: Fit) -> Figure:
    """Draw the residuals, and for each parameter its profile beside the straight lines that its error bar implies."""
    layout = found.layout
    columns = columns_of(layout, found.x)
    errors = np.concatenate([np.ravel(leaf) for leaf in layout.as_given("the fit", found.stderr)])
    rivals = [column.values[np.asarray(found.others.is_found)] for column in columns_of(layout, found.others.x)]
    shown = np.flatnonzero((errors > 0) & ~layout.is_integer)
    has_residuals = found.residuals is not None
    figure, each = panels(max(1, has_residuals + min(len(shown), MOST_PARAMETERS)))
    if has_residuals:
        _residuals(each.pop(0), found)
    for axes, j in zip(each, shown, strict=False):
        _profile(axes, found, int(j), columns[j], errors[j], rivals[j])
    labelled = {str(line.get_label()): line for axes in each for line in axes.lines}
    handles = {label: line for label, line in labelled.items() if not label.startswith("_")}
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=4)
    note_omitted(figure, len(shown))
    return figure


def _residuals(axes: Axes, found: Fit) -> None:
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(found.residuals)]
    parts = [part for leaf in leaves for part in ((leaf.real, leaf.imag) if np.iscomplexobj(leaf) else (leaf,))]
    start = 0
    for number, part in enumerate(parts):
        style = {"color": (BLUE, ORANGE)[number % 2], "rasterized": len(part) > _MOST_DOTS}
        axes.plot(start + np.arange(len(part)), part, ".", **style)  # type: ignore[arg-type]
        start += len(part)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="point", ylabel="residual")


def _profile(axes: Axes, found: Fit, j: int, column: Column, error: float, rivals: np.ndarray) -> None:
    [centre] = column.values
    height = 2.0 if found.profile is None else float(found.profile.quantile)
    if np.isfinite(error):
        steps = np.linspace(-1.2, 1.2, 49) * height
        x = centre + steps * error
        is_shown = (x > centre / 10) | (not column.is_log)
        axes.plot(x[is_shown], np.abs(steps)[is_shown], "--", color=GREY, label="by the error bar")
    else:
        axes.set_title("The error bar is infinite")
    if found.profile is not None:
        # The two sides may start from different minima, between which nothing is known.
        sides = zip(*(np.split(np.asarray(field[j]), 2) for field in found.profile[:2]), strict=True)
        for x, sigmas in sides:
            order = np.argsort(x)
            axes.plot(x[order], sigmas[order], ".-", color=BLUE, label="profile")
        axes.axhline(height, color="black", linewidth=0.8, label="end of the interval")
    axes.plot(centre, 0, "o", color=BLUE, clip_on=False)
    if len(rivals):
        axes.plot(rivals, np.zeros(len(rivals)), "D", color=ORANGE, clip_on=False, label="another minimum")
    axes.set(ylabel="standard errors", ylim=(0, 1.4 * height))
    column.dress(axes, "x")


def corner(draws: Samples) -> Figure:
    """Draw each parameter's histogram on the diagonal, and that of each pair below it."""
    varied = [column for column in columns_of(draws.layout, draws.x) if np.ptp(column.values) > 0]
    columns = varied[:MOST_PARAMETERS] or columns_of(draws.layout, draws.x)[:1]
    count = len(columns)
    figure = new_figure(max(4.5, 1.7 * count), max(3.4, 1.7 * count))
    edges = [_edges(column) for column in columns]
    for row, up in enumerate(columns):
        for place, across in enumerate(columns[: row + 1]):
            axes = figure.add_subplot(count, count, row * count + place + 1)
            if place == row:
                axes.stairs(np.histogram(up.values, edges[row])[0], edges[row], fill=True, color=BLUE)
                axes.yaxis.set_visible(False)
                axes.spines["left"].set_visible(False)
            else:
                counts = np.histogram2d(across.values, up.values, (edges[place], edges[row]))[0]
                axes.pcolormesh(edges[place], edges[row], np.sqrt(counts.T), cmap="Blues", rasterized=True)
                axis = up.dress(axes, "y")
                axis.set_tick_params(labelleft=place == 0)
                axis.label.set_visible(place == 0)
            axis = across.dress(axes, "x")
            axes.set_xlim(edges[place][0], edges[place][-1])
            axis.set_tick_params(labelbottom=row == count - 1, labelrotation=45)
            axis.label.set_visible(row == count - 1)
    if not draws.success:
        figure.suptitle("No success: these draws are not to be trusted")
    note_omitted(figure, len(varied))
    return figure


def _edges(column: Column) -> np.ndarray:
    values = column.values.astype(float)
    low, high = np.quantile(values, [0.0005, 0.9995])
    if low == high or ((values == np.round(values)).all() and high - low <= _BINS):
        return np.arange(values.min() - 0.5, values.max() + 1)
    is_log = column.is_log and spans_a_decade(np.array([low, high]))
    return (np.geomspace if is_log else np.linspace)(low, high, _BINS + 1)
