"""Plots that sum up all functions."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde.study.planning.plan import Place
from jaxde.study.reporting import statistics, tables
from jaxde.study.reporting.figures.style import WIDTH, Plot, draw, left_out, styles_of, with_legend, wrapped
from jaxde.study.storing.results import Results


def rank_bars(results: Results, dim: int) -> Plot | None:
    labels, test = tables.average_ranks(results, dim)
    if test is None:
        return None
    order = np.argsort(test.ranks, kind="stable")[::-1]
    figure = Figure((WIDTH, 0.6 + 0.16 * len(labels)), layout="constrained")
    axes = figure.add_subplot(xlabel="average rank (1 is best)")
    bars = axes.barh(range(len(labels)), test.ranks[order], tick_label=[labels[j] for j in order], color="0.6")
    axes.bar_label(bars, fmt="%.2f", padding=3)
    return Plot("average-ranks", "Average ranks", f"Friedman's ranks of the mean {tables.in_plural(results)}.", figure)


def critical_difference(results: Results, dim: int) -> Plot | None:
    """Demšar's diagram: the algorithms on an axis of ranks, with a bar across each group that Nemenyi's test joins."""
    labels, test = tables.average_ranks(results, dim)
    functions = len(results.finished_by_all(dim, labels))
    if test is None or len(labels) < 3 or functions < 2:
        return None
    count = len(labels)
    order = np.argsort(test.ranks, kind="stable")
    ranks = test.ranks[order]
    difference = statistics.critical_difference(count, functions)
    groups = statistics.indistinct_groups(ranks, difference)
    half = math.ceil(count / 2)
    top = 0.8 + 0.45 * len(groups)
    figure = Figure((WIDTH, 0.6 + 0.16 * (top + half)), layout="constrained")
    axes = figure.add_subplot(xlim=(1, count), ylim=(top + half - 0.5, 0), yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.spines["top"].set_visible(True)
    axes.xaxis.set(ticks_position="top", label_position="top", major_locator=ticker.MaxNLocator(15, integer=True))
    axes.set_xlabel(f"average rank (1 is best); the critical difference is {difference:.2f}")
    for place, (j, rank) in enumerate(zip(order, ranks, strict=True)):
        edge, depth, side = (1, top + place, -1) if place < half else (count, top + count - 1 - place, 1)
        axes.plot([rank, rank, edge], [0, depth, depth], color="0.45", linewidth=0.6, clip_on=False)
        text = f"{wrapped(labels[j], 44)} ({rank:.2f})"
        axes.annotate(
            text,
            (edge, depth),
            (4 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
        )
    for row, (first, last) in enumerate(groups):
        axes.plot(ranks[[first, last]], [0.5 + 0.45 * row] * 2, color="black", linewidth=2.2, clip_on=False)
    note = (
        f"Average ranks by mean {results.measure} on {functions} functions. A thick bar joins algorithms that "
        "Nemenyi's test does not tell apart at the 5% level. "
        f"Friedman's test that all are alike gives p = {test.p:.2g}."
    )
    return Plot("critical-difference", "Critical difference", note, figure)


def runtime_distribution(results: Results, dim: int) -> Plot | None:
    labels = [x for x in results.started(dim) if any(place[::2] == (x, dim) for place in results.curves)]
    functions = results.finished_by_all(dim, labels)
    if not (labels and functions):
        return None
    styles = styles_of(results, labels)
    figure = with_legend(WIDTH, 3.4, styles)
    axes = figure.add_subplot(xlabel="evaluations", ylabel="share of targets reached", xscale="log")
    cells = [{label: results.curves[Place(label, function, dim)] for label in labels} for function in functions]
    counts = np.unique(np.concatenate([counts for cell in cells for counts, _ in cell.values()]))
    # Runs that stopped at a target never tried the smaller ones.
    usual = statistics.TARGETS[statistics.TARGETS >= 0.999 * (results.manifest["settings"]["target"] or 0)]
    targets = [usual if results.measure == "error" else _targets_from(cell.values()) for cell in cells]

    def reached(own_counts: np.ndarray, curves: np.ndarray, targets: np.ndarray) -> np.ndarray:
        latest = np.searchsorted(own_counts, counts, side="right") - 1
        return np.where(latest < 0, 0, statistics.targets_reached(curves, targets)[latest])

    by_function = [[reached(*cell[label], own) for label in labels] for cell, own in zip(cells, targets, strict=True)]
    shares = np.mean(by_function, axis=0)
    gains = (shares - shares[:, :1]).max(axis=0)
    first = max(0, int(np.argmax(gains >= gains[-1] / 100)) - 1)  # little happens before
    for label, share in zip(labels, shares, strict=True):
        draw(axes, counts[first:], share[first:], styles[label], drawstyle="steps-post")
    axes.set_xlim(counts[first], 1.05 * counts[-1])
    axes.set_ylim(bottom=0)
    _mark_counts(axes)
    which = f"from 1e2 down to 1e{round(math.log10(usual[-1]))}"
    if results.measure != "error":
        which = "spread evenly through the values that any run recorded"
    note = (
        f"The share of {len(targets[0])} targets, {which}, that the runs have reached, over {len(functions)} "
        f"function{'s' * (len(functions) > 1)}. Each step is at a recorded count.{left_out(results, dim)}"
    )
    return Plot("ecdf", "Runtime distribution", note, figure)


def _targets_from(cell: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Without a least value, or a scale, only the runs can say which values are hard to reach."""
    values = np.unique(np.concatenate([curves[np.isfinite(curves)] for _, curves in cell]))
    levels = np.linspace(0, 1, len(statistics.TARGETS))
    return np.quantile(values, levels, method="nearest") if len(values) else np.full(len(levels), -np.inf)


def _mark_counts(axes: Axes) -> None:
    """Label a logarithmic axis of evaluations at a few round counts, however little of a decade it spans."""
    low, high = axes.get_xlim()
    if high < 10 * low:
        axes.set_xscale("linear")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True))
    else:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,), numticks=20))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
