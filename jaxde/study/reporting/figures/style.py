"""What the plots share: their size, the look of each algorithm, and their scales."""

from __future__ import annotations

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxde.study.storing.results import Results, twins_among

STYLE: Any = {
    "text.parse_math": False,  # labels are the user's text
    "font.size": 7,
    "axes.titlesize": 7,
    "figure.labelsize": 8,
    "xtick.labelsize": 6,
    "ytick.labelsize": 6,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.handlelength": 3.5,
    "lines.linewidth": 0.9,
    "lines.markeredgewidth": 0.7,
    "pdf.fonttype": 42,
    "svg.hashsalt": "jaxde",
}
WIDTH = 7.2
MOST_HEIGHT = 9.5
"""In inches: the text of a page with two columns."""

# Okabe and Ito's colours for colour-blind readers, less their yellow, which is too pale on paper.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv*P<>Xphd8"
_MARKERS_PER_CURVE = 5
_LINES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))


class Plot(NamedTuple):
    name: str
    title: str
    note: str
    figure: Figure


def line_styles(labels: list[str], twins: dict[str, str] | None = None) -> dict[str, dict[str, Any]]:
    """No two look alike, even in grey. An unrestrained form has its twin's look, dashed and with hollow markers."""
    twins = dict(twins_among(labels)) if twins is None else twins
    twins = {label: twin for label, twin in twins.items() if twin not in twins}
    firsts = [label for label in labels if label not in twins]
    styles = {}
    for label in labels:
        j = firsts.index(twins.get(label, label))
        colour = _COLOURS[j % len(_COLOURS)]
        line = 2 * (j // len(_COLOURS)) + (label in twins) if twins else j + j // 28
        is_hollow = label in twins if twins else j // len(_COLOURS) % 2
        styles[label] = {
            "color": colour,
            "linestyle": _LINES[line % len(_LINES)],
            "marker": _MARKERS[j % len(_MARKERS)],
            "markersize": 5 if _MARKERS[j % len(_MARKERS)] in "P*X" else 3.5,  # those are thin
            "markerfacecolor": "white" if is_hollow else colour,
        }
    return styles


def styles_of(results: Results, labels: list[str]) -> dict[str, dict[str, Any]]:
    """The `line_styles` of algorithms, the same in every plot, with markers that take turns along the curves."""
    present = {results.former_labels.get(label, label): label for label in results.algorithms}
    styles = line_styles(results.algorithms, {present[a]: present[b] for a, b in twins_among(list(present))})
    return {x: styles[x] | {"markevery": (j + 0.5) / len(labels)} for j, x in enumerate(labels)}


def draw(axes: Axes, x: np.ndarray, y: np.ndarray, style: dict[str, Any], **options: Any) -> None:
    """A curve with about five markers, which lie above all lines. The style's "markevery" shifts them along it."""
    style = dict(style)
    shift = style.pop("markevery")
    lines: dict[str, Any] = style | {"marker": ""}
    markers: dict[str, Any] = style | {"linestyle": "", "zorder": 3}
    axes.plot(x, y, **lines, **options)
    marked = np.arange(len(x))
    if len(x) > _MARKERS_PER_CURVE:
        places = np.log(x) if axes.get_xscale() == "log" else x
        fractions = (np.arange(_MARKERS_PER_CURVE) + shift) / _MARKERS_PER_CURVE
        marked = np.unique(np.searchsorted(places, places[0] + fractions * (places[-1] - places[0])))
    axes.plot(x[marked], y[marked], **markers)


def left_out(results: Results, dim: int) -> str:
    """A sentence for a plot of curves, if some algorithms have none."""
    shown = {place.algorithm for place in results.curves if place.dim == dim}
    lacking = [label for label in results.started(dim) if label not in shown]
    return f" Left out, since only final errors were read: {', '.join(lacking)}." * bool(lacking)


def wrapped(label: str, width: int = 30) -> str:
    return textwrap.fill(label.replace(",", ", "), width).replace(", ", ",") if len(label) > width else label


def _unspaced(style: dict[str, Any]) -> dict[str, Any]:
    return style | {"markevery": None}


def with_legend(width: float, height: float, styles: dict[str, dict[str, Any]]) -> Figure:
    """A figure with this much room below a legend."""
    labels = [wrapped(label, 80) for label in styles]
    per_line = max(1, int(width / (0.62 + 0.055 * min(80, max(map(len, labels))))))
    lines = math.ceil(len(labels) / per_line)
    figure = Figure((width, height + 0.1 + 0.16 * lines), layout="constrained")
    handles = [Line2D([], [], **_unspaced(style)) for style in styles.values()]
    figure.legend(handles, labels, loc="outside upper center", ncols=math.ceil(len(labels) / lines), columnspacing=1.2)
    return figure


def log_scale(axes: Axes, samples: list[np.ndarray], zero: float | None, along: str = "y") -> float:
    """Make the axis logarithmic if the values suit that; returns the level at which smaller ones are drawn."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples] or [np.empty(0)])
    positive = values[values > 0]
    axis = getattr(axes, f"{along}axis")
    floor = zero or max(positive.min(initial=np.inf), 1e-250)
    if not len(positive) or values.min() < -1e-8 or positive.max() < 10 * max(floor, values.min()):
        axis.set_major_locator(ticker.MaxNLocator(4 if along == "y" else 3))
        axes.ticklabel_format(axis=along, useOffset=False)  # type: ignore[arg-type]
        return -np.inf
    axes.set(**{f"{along}scale": "log"})
    axis.set_major_formatter(ticker.FuncFormatter(_power))
    is_narrow = positive.max() < 100 * max(floor, values.min())
    axis.set_major_locator(
        ticker.LogLocator(subs=(1, 3) if is_narrow else (1,), numticks=5 if along == "y" or is_narrow else 4)
    )
    axis.set_minor_locator(ticker.NullLocator())
    return floor


def _power(value: float, _: object) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}e{int(exponent)}".replace("-", "−")
