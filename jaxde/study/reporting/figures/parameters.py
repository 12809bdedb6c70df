"""Plots of what an algorithm's numbers do."""

from __future__ import annotations

import collections
import itertools
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde.study.planning import specs
from jaxde.study.reporting import tables
from jaxde.study.reporting.figures.style import WIDTH, Plot, line_styles
from jaxde.study.storing.results import Results

_MAX_LINES = 8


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


def _ranks(results: Results, dim: int) -> dict[str, float]:
    """The average ranks among all algorithms, which the report's table shows too."""
    labels, test = tables.average_ranks(results, dim)
    return {} if test is None else dict(zip(labels, test.ranks, strict=True))


def heat_maps(results: Results, dim: int) -> Iterator[Plot]:
    """For each grid of F and CR: how it compares with a grid of baselines, or else its algorithms' ranks."""
    grids = _grids(results, results.started(dim))
    tested = set(results.pairs)
    matched = [
        (grid, baselines)
        for grid, baselines in itertools.permutations(grids, 2)
        if all((label, baselines.get(point)) in tested for point, label in grid.items())
    ]
    alone = [(grid, None) for grid in grids if not any(grid in pair for pair in matched)]
    return filter(None, (_heat_map(results, dim, grid, baselines) for grid, baselines in [*matched, *alone]))


def heat_map(results: Results, dim: int) -> Plot | None:
    """The first of the `heat_maps`."""
    return next(heat_maps(results, dim), None)


def _heat_map(results: Results, dim: int, grid: dict, baselines: dict | None) -> Plot | None:
    Fs, CRs = (sorted(set(axis)) for axis in zip(*grid, strict=True))
    if not (ranks := _ranks(results, dim)):
        return None
    figure = Figure((2 + 0.9 * len(CRs), 1 + 0.6 * len(Fs)), layout="constrained")
    axes = figure.add_subplot(xlabel="CR", ylabel="F")
    values = np.full((len(Fs), len(CRs)), np.nan)
    for (F, CR), label in grid.items():
        value = ranks[label]
        text = f"{ranks[label]:.2f}"
        if baselines:
            marks = [test.mark for test in tables.verdicts(results, dim, (label, baselines[F, CR])).values()]
            value = marks.count("+") - marks.count("-")
            text = tables.tally(marks)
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
        note += f"The functions on which each is better/worse/no different from its twin of {baselines[point]}"
        note += " (rank-sum test, 5%)."
    else:
        note += "Their average ranks, as in the table of ranks."
    return Plot("heat-map", "F × CR", note, figure)


def sweep_plots(results: Results, dim: int) -> Iterator[Plot]:
    """For each set of algorithms whose specifications differ only in values: what each number does to their rank."""
    sweeps: dict[tuple, dict[str, dict[str, str]]] = collections.defaultdict(dict)
    for label in results.started(dim):
        if spec := results.manifest["algorithms"].get(label, {}).get("spec"):
            name, options = specs.name_and_options(spec)
            sweeps[name, *sorted(options)][label] = options
    for (name, *keys), members in sweeps.items():
        values = {key: {options[key] for options in members.values()} for key in keys}
        varied = [key for key in keys if len(values[key]) > 1]
        numeric = [key for key in varied if all(type(specs.parse_value(text)) in (int, float) for text in values[key])]
        if numeric and (ranks := _ranks(results, dim)):
            points = [{key: options[key] for key in varied} for options in members.values()]
            others = {label: rank for label, rank in ranks.items() if label not in members}
            columns = min(3, len(numeric))
            rows = math.ceil(len(numeric) / columns)
            figure = Figure((min(WIDTH, 3.6 * columns), 2.9 * rows), layout="constrained")
            for j, key in enumerate(numeric, 1):
                axes = figure.add_subplot(rows, columns, j)
                _effect(axes, key, points, np.array([ranks[label] for label in members]))
                _mark_others(axes, others)
            note = (
                f"The average rank of the {len(members)} forms of {name}, as in the table of ranks; lower is better. "
                "Along a thin line the other options are fixed."
            ) + " A level dotted line is the rank of an algorithm outside the sweep." * bool(others)
            yield Plot("sweep", f"Sweep of {name}", note, figure)


def _mark_others(axes: Axes, ranks: dict[str, float]) -> None:
    for rank in ranks.values():
        axes.axhline(rank, color="0.3", linestyle=":", linewidth=0.8)
    # Ranks that lie within a line of text share a label.
    low, high = axes.get_ylim()
    labels: dict[float, list[str]] = {}
    for label, rank in sorted(ranks.items(), key=lambda entry: entry[1]):
        labels.setdefault(next((near for near in labels if rank - near < (high - low) / 8), rank), []).append(label)
    for rank, own in labels.items():
        text = textwrap.fill(textwrap.shorten(", ".join(own), 32, placeholder=" …"), 16)
        axes.annotate(
            text, (1, rank), (3, 0), xycoords=("axes fraction", "data"), textcoords="offset points", va="center"
        )


def _effect(axes: Axes, key: str, points: list[dict[str, str]], ranks: np.ndarray) -> None:
    values = np.array([specs.parse_value(point[key]) for point in points], float)
    others = np.array([",".join(f"{name}={text}" for name, text in point.items() if name != key) for point in points])
    levels = np.unique(values)
    styles = line_styles(list(dict.fromkeys(others.tolist())))
    for label, style in styles.items():
        own = np.flatnonzero(others == label)[np.argsort(values[others == label])]
        is_named = len(styles) <= _MAX_LINES
        axes.plot(values[own], ranks[own], **style | {"label": label} if is_named else {"color": "0.8"})
    if len(styles) > 1:
        axes.plot(levels, [ranks[values == level].mean() for level in levels], color="0.4", linewidth=2.5, label="mean")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, columnspacing=1)
    axes.set(xlabel=key, ylabel="average rank", xscale="log" if levels[-1] > 20 * levels[0] > 0 else "linear")
    axes.set_xticks(levels, [f"{level:g}" for level in levels])
    axes.minorticks_off()
