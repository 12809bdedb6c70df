"""Plots with a panel for each function."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Iterator

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde._base.text import slug
from jaxde.study.planning.plan import Place
from jaxde.study.reporting.figures.style import (
    MOST_HEIGHT,
    WIDTH,
    Plot,
    draw,
    left_out,
    log_scale,
    styles_of,
    with_legend,
    wrapped,
)
from jaxde.study.reporting.tables import in_plural, which_error
from jaxde.study.storing.results import Results

_PANELS_PER_ROW = 4
_MAX_BANDS = 4


def _panel_height(results: Results, dim: int, for_boxes: bool) -> float:
    lines = sum(wrapped(label).count("\n") + 1 for label in results.started(dim))
    return 0.45 + 0.105 * max(lines, 5) if for_boxes else 1.25 if len(results.started(dim)) <= _MAX_BANDS else 1.7


def _begun(results: Results, dim: int) -> list[int]:
    return sorted({place.function for place in results.errors if place.dim == dim})


def pages(results: Results, dim: int, for_boxes: bool = False) -> list[list[int]]:
    """The functions that have a finished cell, in groups whose panels fit on a page."""
    functions = _begun(results, dim)
    rows = math.ceil(len(functions) / _PANELS_PER_ROW)
    count = math.ceil(rows / max(1, int((MOST_HEIGHT - 0.7) / _panel_height(results, dim, for_boxes))))
    size = _PANELS_PER_ROW * math.ceil(rows / count)
    return [functions[start : start + size] for start in range(0, len(functions), size)]


def _height(results: Results, dim: int, functions: list[int], for_boxes: bool = False) -> float:
    height = _panel_height(results, dim, for_boxes)
    return 0.3 + height * math.ceil(len(functions) / _PANELS_PER_ROW) if functions[2:] or for_boxes else 2.6


def _panels(results: Results, figure: Figure, functions: list[int]) -> dict[int, Axes]:
    columns = min(_PANELS_PER_ROW, len(functions))
    panels = {
        f: figure.add_subplot(math.ceil(len(functions) / columns), columns, j) for j, f in enumerate(functions, 1)
    }
    for function, axes in panels.items():
        title = f"F{function} {results.manifest['functions'].get(str(function), '')}"
        axes.set_title(textwrap.fill(title, 100 // columns), pad=3)
    return panels


def _curves(results: Results, dim: int, functions: list[int], lines: dict[Place, np.ndarray], name: str) -> Figure:
    """Each of the `lines` has rows for a band's lower edge, the curve and the upper edge."""
    labels = [x for x in results.started(dim) if any(place.algorithm == x for place in lines)]
    styles = styles_of(results, labels)
    figure = with_legend(WIDTH, _height(results, dim, functions), styles)
    for function, axes in _panels(results, figure, functions).items():
        own = {place: line for place, line in lines.items() if place.function == function}
        shown = [line if len(labels) <= _MAX_BANDS else line[1] for line in own.values()]
        zero = results.manifest["settings"]["target"] if name == results.measure else None
        floor = log_scale(axes, shown, zero) if name in (results.measure, "diversity") else -np.inf
        for place, line in own.items():
            (low, middle, high) = np.maximum(line, floor)
            counts = results.curves[place][0]
            if len(labels) <= _MAX_BANDS:
                axes.fill_between(counts, low, high, color=styles[place.algorithm]["color"], alpha=0.13, linewidth=0)
            is_known = np.isfinite(middle)
            draw(axes, counts[is_known], middle[is_known], styles[place.algorithm])
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=4)
        if not any(np.isfinite(line[1]).any() for line in own.values()):
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "no finite value", ha="center", transform=axes.transAxes)
    figure.supxlabel("evaluations")
    figure.supylabel(name)
    return figure


def _band_note(lines: dict[Place, np.ndarray]) -> str:
    return " A band holds their middle half." * (len({place.algorithm for place in lines}) <= _MAX_BANDS)


def _scale_note(functions: list[int], scales: list[str]) -> str:
    linear = [f"F{function}" for function, scale in zip(functions, scales, strict=True) if scale == "linear"]
    if len(linear) == len(functions):
        return " The scale is linear."
    note = " The scale is logarithmic, with zeros on its floor."
    if linear:
        note += f" It is linear for {', '.join(linear)}, whose values span less than a decade or are negative."
    return note


def convergence(results: Results, dim: int, mean: bool, functions: list[int] | None = None) -> Plot | None:
    functions = functions or _begun(results, dim)
    lines = {}
    for place, (_, curves) in results.curves.items():
        if place.dim == dim and place.function in functions:
            ordered = np.nan_to_num(curves, nan=np.inf, posinf=np.inf)
            low, middle, high = np.quantile(ordered, [0.25, 0.5, 0.75], axis=0, method="nearest")
            lines[place] = np.array([low, curves.mean(axis=0) if mean else middle, high])
    if not lines:
        return None
    note = f"The {'mean' if mean else 'median'} of the runs' best {results.measure} so far.{_band_note(lines)}"
    figure = _curves(results, dim, functions, lines, results.measure)
    note += _scale_note(functions, [axes.get_yscale() for axes in figure.axes]) + left_out(results, dim)
    return Plot("convergence", "Convergence", note, figure)


def trace_plots(results: Results, dim: int, functions: list[int]) -> Iterator[Plot | None]:
    """One for each name in the study's traces; None if these functions have no values under it."""
    names = sorted({name for traces in results.traces.values() for name in traces})
    for name in names:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where every run has ended
            lines = {
                place: np.nanquantile(traces[name], [0.25, 0.5, 0.75], axis=0)
                for place, traces in results.traces.items()
                if place.dim == dim and place.function in functions and np.isfinite(traces.get(name, np.nan)).any()
            }
        alike = [other for other in names if slug(other) == slug(name)]
        file = f"trace-{slug(name)}" + "-x" * alike.index(name)
        note = f"The median of {name} over the runs that are still going.{_band_note(lines)}"
        yield Plot(file, f"Trace of {name}", note, _curves(results, dim, functions, lines, name)) if lines else None


def box_plots(results: Results, dim: int, functions: list[int] | None = None) -> Plot:
    labels = results.started(dim)
    functions = functions or _begun(results, dim)
    figure = Figure((WIDTH, _height(results, dim, functions, for_boxes=True)), layout="constrained")
    styles = styles_of(results, labels)
    for position, (function, axes) in enumerate(_panels(results, figure, functions).items()):
        cells = {
            j: results.errors[place]
            for j, x in enumerate(labels)
            if (place := Place(x, function, dim)) in results.errors
        }
        floor = log_scale(axes, list(cells.values()), results.manifest["settings"]["target"], along="x")
        for j, errors in cells.items():
            colour = styles[labels[j]]["color"]
            line = {"color": colour, "linewidth": 0.7}
            axes.boxplot(
                np.maximum(errors[np.isfinite(errors)], floor),
                positions=[j],
                orientation="horizontal",
                widths=0.7,
                showcaps=False,
                manage_ticks=False,
                boxprops=line,
                whiskerprops=line,
                medianprops={"color": "black", "linewidth": 1.2},
                flierprops={"marker": ".", "markersize": 1.5, "markeredgecolor": colour},
            )
        axes.set_yticks(range(len(labels)), [wrapped(x) * (position % _PANELS_PER_ROW == 0) for x in labels])
        axes.set_ylim(len(labels) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="y", color="0.9", linewidth=0.4)
    figure.supxlabel(results.measure if results.counts else f"final {results.measure}")
    note = f"For each run, {which_error(results)}. A box holds their middle half, and its black line is the median."
    note += _scale_note(functions, [axes.get_xscale() for axes in figure.axes])
    return Plot(
        "boxes", in_plural(results).capitalize() if results.counts else f"Final {in_plural(results)}", note, figure
    )
