"""Figures of a search: its progress, its last population, its minima and its front."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxde.chains.resuming import recorded_counts
from jaxde.results.minima import Minima
from jaxde.results.plots.panels import (
    BLUE,
    GREY,
    MOST_PARAMETERS,
    ORANGE,
    columns_of,
    layout_of,
    note_omitted,
    panels,
    scale_values,
)
from jaxde.results.result import Result

_MOST_OBJECTIVES = 5


def convergence(result: Result) -> Figure:
    """Draw the history of a run, or of each run of a batch."""
    figure, [axes] = panels(1)
    curves = np.asarray(result.history).reshape(-1, np.shape(result.history)[-1])
    try:
        counts, label = np.array(recorded_counts(result.state)), "evaluations"
    except AttributeError:
        counts, label = np.arange(1, curves.shape[1] + 1), "entry of history_at"
    if len(curves) > 1:
        axes.plot(counts, curves.T, color=GREY, linewidth=0.5)
    median = np.median(curves, axis=0)
    axes.plot(counts, median, color=BLUE, marker="." if len(counts) < 30 else None)
    axes.set(xlabel=label, ylabel="best value", title=f"{len(curves)} runs and their median" * (len(curves) > 1))
    scale_values(axes, curves)
    return figure


def final_values(result: Result) -> Figure:
    figure, [axes] = panels(1)
    values = np.sort(np.ravel(result.fun))
    axes.plot(np.arange(1, len(values) + 1), values, "o", color=BLUE, markersize=4)
    axes.set(xlabel="run, in order of value", ylabel="best value", title="Pass history_at= to see the convergence")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    scale_values(axes, values)
    return figure


def population(result: Result) -> Figure:
    """Draw the last members' values against each parameter, and the best point."""
    state = result.state
    rows = np.concatenate([np.asarray(state.best.x)[None], np.asarray(state.members.x)[np.asarray(state.active)]])
    values = np.append(state.best_fitness, np.asarray(state.fitness)[np.asarray(state.active)])
    columns = columns_of(state.layout, state.layout.unflatten(rows))
    figure, each = panels(min(len(columns), MOST_PARAMETERS))
    for axes, column in zip(each, columns, strict=False):
        axes.plot(column.values[1:], values[1:], ".", color=GREY)
        axes.plot(column.values[0], values[0], "*", color=ORANGE, markersize=10)
        axes.set_ylabel("value")
        column.dress(axes, "x")
        scale_values(axes, values)
    figure.suptitle("The last population and the best point.\nPass history_at= to see the convergence.")
    note_omitted(figure, len(columns))
    return figure


def minima(found: Minima) -> Figure:
    """Draw the minima's values and hits, and where they lie in each pair of parameters."""
    is_found = np.asarray(found.is_found)
    values, hits = np.asarray(found.fun)[is_found], np.asarray(found.hits)[is_found]
    columns = [column._replace(values=column.values[is_found]) for column in columns_of(layout_of(found, 1), found.x)]
    shown = columns[:MOST_PARAMETERS]
    figure, [first, *each] = panels(1 + (len(shown) + 1) // 2)
    ranks = np.arange(1, len(values) + 1)
    sizes = 15 + 100 * hits / max(1, hits.max(initial=0))
    first.scatter(ranks, values, sizes, color=BLUE)
    first.set(xlabel="rank", ylabel="value", title="A larger dot was found more often")
    first.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, across, up in itertools.zip_longest(each, shown[::2], shown[1::2]):
        heights = values if up is None else up.values
        axes.scatter(across.values, heights, sizes, color=np.where(ranks == 1, ORANGE, BLUE))
        for rank, place in zip(ranks[:10], zip(across.values, heights, strict=True), strict=False):
            axes.annotate(str(rank), place, xytext=(6, 4), textcoords="offset points")
        axes.margins(0.12)
        across.dress(axes, "x")
        if up is None:
            axes.set_ylabel("value")
        else:
            up.dress(axes, "y")
    note_omitted(figure, len(columns))
    return figure


def front(objectives: np.ndarray, on_front: np.ndarray) -> Figure:
    """Draw each pair of objectives, or with many a line through the objectives for each point."""
    count = objectives.shape[1]
    best = objectives[on_front]
    if count > _MOST_OBJECTIVES:
        figure, [axes] = panels(1)
        spans = np.ptp(best, axis=0) if len(best) else np.ones(count)
        shares = (best - best.min(axis=0, initial=np.inf)) / np.where(spans > 0, spans, 1)
        axes.plot(np.arange(1, count + 1), shares.T, color=BLUE, linewidth=0.5)
        axes.set(xlabel="objective", ylabel="from the least value to the greatest")
        return figure
    pairs = list(itertools.combinations(range(count), 2))
    figure, each = panels(len(pairs))
    for axes, (i, j) in zip(each, pairs, strict=True):
        axes.plot(*objectives[~on_front][:, [i, j]].T, ".", color=GREY, markersize=3)
        axes.plot(best[:, i], best[:, j], "o", color=BLUE, markersize=3)
        axes.set(xlabel=f"objective {i + 1}", ylabel=f"objective {j + 1}")
    return figure
