"""The plots of a report. They use no pyplot state and need no display."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxde.study import statistics, tables
from jaxde.study.plan import Place
from jaxde.study.results import Results

STYLE: Any = {
    "text.parse_math": False,  # labels are the user's text
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "jaxde",
}
_PANELS_PER_ROW = 4


class Plot(NamedTuple):
    name: str
    title: str
    note: str
    figure: Figure


def _styles(labels: list[str]) -> dict[str, dict[str, Any]]:
    """A colour per algorithm; an unrestrained form has its twin's, dashed."""
    twins = {label: label[2:] if label[:2].upper() == "U-" and label[2:] in labels else label for label in labels}
    hosts = list(dict.fromkeys(twins.values()))
    colours = (
        mpl.colormaps["tab10"](range(10)) if len(hosts) <= 10 else mpl.colormaps["turbo"](np.linspace(0, 1, len(hosts)))
    )
    return {x: {"color": colours[hosts.index(twins[x])], "linestyle": "-" if twins[x] == x else "--"} for x in labels}


def _panels(results: Results, dim: int, labels: list[str]) -> tuple[Figure, dict[int, Any]]:
    """A panel per function that has a finished cell, above a legend."""
    functions = [f for f in results.functions(dim) if any(Place(x, f, dim) in results.errors for x in labels)]
    columns = min(_PANELS_PER_ROW, len(functions))
    rows, width = math.ceil(len(functions) / columns), max(6.0, 2.9 * columns)
    per_line = max(1, min(len(labels), int(width / (0.7 + 0.07 * max(map(len, labels))))))
    figure = Figure((width, 2.3 * rows + 0.4 + 0.2 * math.ceil(len(labels) / per_line)), layout="constrained")
    handles = [Line2D([], [], **style) for style in _styles(labels).values()]
    figure.legend(handles, labels, loc="outside upper center", ncols=per_line, frameon=False)
    panels = {function: figure.add_subplot(rows, columns, j) for j, function in enumerate(functions, 1)}
    for function, axes in panels.items():
        axes.set_title(f"F{function} {results.manifest['functions'].get(str(function), '')}")
    return figure, panels


def _log_scale(axes: Any, samples: list[np.ndarray], zero: float | None) -> float:
    """Make the axis logarithmic if the values suit that; returns the level at which smaller ones are drawn."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples] or [np.empty(0)])
    positive = values[values > 0]
    if not len(positive) or values.min() < -1e-8:
        return -np.inf
    floor = zero or max(positive.min(), 1e-250)
    if positive.max() < 10 * max(floor, values.min()):
        return -np.inf
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(
        ticker.FuncFormatter(
            lambda value, _: f"{value:.0e}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")
        )
    )
    is_narrow = positive.max() < 200 * max(floor, values.min())
    axes.yaxis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5), numticks=9) if is_narrow else ticker.LogLocator(numticks=6)
    )
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    return floor


def convergence(results: Results, dim: int, mean: bool) -> Plot | None:
    labels = [
        x for x in results.started(dim) if any(Place(x, f, dim) in results.curves for f in results.functions(dim))
    ]
    if not labels:
        return None
    figure, panels = _panels(results, dim, labels)
    for function, axes in panels.items():
        lines = {}
        for label in labels:
            if (place := Place(label, function, dim)) in results.curves:
                counts, curves = results.curves[place]
                low, middle, high = np.quantile(
                    np.nan_to_num(curves, nan=np.inf, posinf=np.inf), [0.25, 0.5, 0.75], axis=0, method="nearest"
                )
                lines[label] = counts, np.array([low, curves.mean(axis=0) if mean else middle, high])
        floor = _log_scale(axes, [line for _, line in lines.values()], results.manifest["settings"]["target"])
        for label, (counts, line) in lines.items():
            (low, middle, high), style = np.maximum(line, floor), _styles(labels)[label]
            axes.fill_between(counts, low, high, color=style["color"], alpha=0.13, linewidth=0)
            axes.plot(counts, middle, linewidth=1.1, **style)
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=4)
    figure.supxlabel("evaluations")
    figure.supylabel("error")
    note = f"The {'mean' if mean else 'median'} of the runs' best error so far, in the band of their middle half."
    note += " Zeros lie on the floor of a logarithmic axis."
    return Plot("convergence", "Convergence", note, figure)


def box_plots(results: Results, dim: int) -> Plot:
    labels = results.started(dim)
    figure, panels = _panels(results, dim, labels)
    for function, axes in panels.items():
        cells = {
            j: results.errors[place]
            for j, x in enumerate(labels)
            if (place := Place(x, function, dim)) in results.errors
        }
        floor = _log_scale(axes, list(cells.values()), results.manifest["settings"]["target"])
        for j, errors in cells.items():
            style = _styles(labels)[labels[j]]
            lines = {"boxprops": style, "whiskerprops": style, "medianprops": {"color": style["color"], "linewidth": 2}}
            dots = {"marker": ".", "markersize": 2, "markeredgecolor": style["color"]}
            axes.boxplot(
                np.maximum(errors[np.isfinite(errors)], floor),
                positions=[j],
                widths=0.7,
                showcaps=False,
                flierprops=dots,
                manage_ticks=False,
                **lines,
            )
        axes.set(xticks=[], xlim=(-0.6, len(labels) - 0.4))
    figure.supylabel("final error")
    return Plot(
        "boxes", "Final errors", "The runs' final errors, with the algorithms in the order of the legend.", figure
    )


def rank_bars(results: Results, dim: int) -> Plot | None:
    labels, test = tables.average_ranks(results, dim)
    if test is None:
        return None
    order = np.argsort(test.ranks, kind="stable")[::-1]
    figure = Figure((6, 0.9 + 0.22 * len(labels)), layout="constrained")
    axes = figure.add_subplot(xlabel="average rank (1 is best)")
    axes.bar_label(
        axes.barh(range(len(labels)), test.ranks[order], tick_label=[labels[j] for j in order]), fmt="%.2f", padding=3
    )
    return Plot("average-ranks", "Average ranks", "Friedman's ranks of the mean errors.", figure)


def _grids(results: Results, labels: list[str]) -> list[dict[tuple[float, float], str]]:
    """Labels by their constant F and CR, for each set of algorithms that differ in nothing else."""
    grids: dict[str, dict] = collections.defaultdict(dict)
    for label in labels:
        entry = results.manifest["algorithms"].get(label, {})
        rest = dict(entry.get("settings", {}))
        point = rest.pop("control.F", None), rest.pop("control.CR", None)
        if all(isinstance(number, int | float) for number in point):
            code = {path: text for path, text in entry.get("ingredients", {}).items() if not path.startswith("control")}
            grids[repr((rest, code))].setdefault(point, label)
    return [grid for grid in grids.values() if all(len(set(axis)) > 1 for axis in zip(*grid, strict=True))]


def heat_maps(results: Results, dim: int) -> Iterator[Plot]:
    """For each grid of F and CR: how it compares with a grid of baselines, or else its algorithms' ranks."""
    grids, tested = _grids(results, results.started(dim)), set(results.pairs)
    matched = [
        (grid, baselines)
        for grid, baselines in itertools.permutations(grids, 2)
        if all((label, baselines.get(point)) in tested for point, label in grid.items())
    ]
    alone = [(grid, None) for grid in grids if not any(grid in pair for pair in matched)]
    maps = filter(None, (_heat_map(results, dim, grid, baselines) for grid, baselines in [*matched, *alone]))
    for number, plot in enumerate(maps, 1):
        yield plot._replace(name=f"{plot.name}-{number}") if number > 1 else plot


def heat_map(results: Results, dim: int) -> Plot | None:
    """The first of the `heat_maps`."""
    return next(heat_maps(results, dim), None)


def _heat_map(results: Results, dim: int, grid: dict, baselines: dict | None) -> Plot | None:
    Fs, CRs = (sorted(set(axis)) for axis in zip(*grid, strict=True))
    means = tables.mean_table(results, dim, list(grid.values()))
    if not len(means):
        return None
    ranks = dict(zip(grid, statistics.friedman(means).ranks, strict=True))
    figure = Figure((2 + 0.9 * len(CRs), 1 + 0.6 * len(Fs)), layout="constrained")
    axes, values = figure.add_subplot(xlabel="CR", ylabel="F"), np.full((len(Fs), len(CRs)), np.nan)
    for (F, CR), label in grid.items():
        value, text = ranks[F, CR], f"{ranks[F, CR]:.1f}"
        if baselines:
            marks = [test.mark for test in tables.verdicts(results, dim, (label, baselines[F, CR])).values()]
            value, text = marks.count("+") - marks.count("-"), tables.tally(marks)
        values[Fs.index(F), CRs.index(CR)] = value
        axes.text(
            CRs.index(CR), Fs.index(F), text, ha="center", va="center", bbox={"color": "white", "alpha": 0.7, "pad": 2}
        )
    reach = max(1, np.nanmax(np.abs(values)))
    colours: Any = {"cmap": "RdBu", "vmin": -reach, "vmax": reach} if baselines else {"cmap": "viridis_r"}
    mesh = axes.pcolormesh(range(len(CRs)), range(len(Fs)), values, **colours)
    figure.colorbar(mesh, label="better − worse" if baselines else "average rank")
    axes.set_xticks(range(len(CRs)), [f"{CR:g}" for CR in CRs])
    axes.set_yticks(range(len(Fs)), [f"{F:g}" for F in Fs])
    point, label = next(iter(grid.items()))
    note = f"{label} and the algorithms that differ from it only in F and CR. "
    if baselines:
        note += f"The functions on which each is better/worse/no different from its twin of {baselines[point]}."
    else:
        note += "Their average ranks among themselves."
    return Plot("heat-map", "F × CR", note, figure)


def plots(results: Results, mean: bool = False) -> Iterator[Plot]:
    """Every plot that the finished cells allow. Make and save them under `matplotlib.rc_context(STYLE)`."""
    for dim in filter(results.started, results.dims):
        made = (
            convergence(results, dim, mean),
            box_plots(results, dim),
            rank_bars(results, dim),
            *heat_maps(results, dim),
        )
        for plot in filter(None, made):
            yield tables.at_dim(plot, dim)
