"""What the figures share: their look, their panels, and the parameters as columns of numbers."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from jaxde._base.layout import Layout
from jaxde._base.scales import ChoiceScale, LogScale, label_of
from jaxde._base.types import PyTree

STYLE: Any = {
    "text.parse_math": False,  # names are the user's text
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#999999"
MOST_PARAMETERS = 8


class Column(NamedTuple):
    """The values of one parameter. Those of a `Choice` are places among its `labels`."""

    name: str
    values: np.ndarray
    is_log: bool = False
    labels: tuple[str, ...] = ()

    def dress(self, axes: Axes, side: str) -> Axis:
        """Give the axis "x" or "y" this parameter's name and scale. Call it once the data are drawn."""
        axis: Axis = getattr(axes, f"{side}axis")
        axis.set_label_text(self.name)
        if self.labels:
            axis.set_ticks(range(len(self.labels)), self.labels)
        elif self.is_log and spans_a_decade(np.array(axis.get_data_interval())):
            make_logarithmic(axes, side)
        else:
            is_whole = np.array_equal(self.values, np.round(self.values), equal_nan=True)
            axis.set_major_locator(ticker.MaxNLocator(4, integer=is_whole))
        return axis


def spans_a_decade(values: np.ndarray) -> bool:
    return bool(np.nanmax(values) > 10 * np.nanmin(values))


def make_logarithmic(axes: Axes, side: str) -> None:
    """Matplotlib's own labels for such an axis are formulas, which the style switches off."""
    getattr(axes, f"set_{side}scale")("log")
    axis = getattr(axes, f"{side}axis")
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


def scale_values(axes: Axes, values: np.ndarray) -> None:
    """Values that fall towards zero over several decades are shown on a logarithmic scale."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    if positive.size and finite.min() >= 0 and positive.max() > 100 * positive.min():
        make_logarithmic(axes, "y")


def columns_of(layout: Layout, solutions: PyTree) -> list[Column]:
    """Return a column for each coordinate of solutions that are stacked along any leading axes."""
    columns = []
    leaves = layout.as_given("the result", solutions)
    for name, scale, shape, leaf in zip(layout.names, layout.all_scales, layout.shapes, leaves, strict=True):
        values = np.asarray(leaf)
        if isinstance(scale, ChoiceScale):
            texts = np.array([str(label_of(value)) for value in values.ravel().tolist()])
            labels, places = np.unique(texts, return_inverse=True)
            columns.append(Column(name, places, labels=tuple(labels.tolist())))
            continue
        for index in np.ndindex(shape):
            place = str(list(index)) if index else ""
            columns.append(Column((name or "x") + place, values[..., *index].ravel(), isinstance(scale, LogScale)))
    return columns


def layout_of(result: Any, leading: int) -> Layout:
    """A result that has passed through `jit` has no state, so its arrays must show the layout."""
    try:
        return result.state.layout
    except AttributeError:
        one = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)[leading:]), result.x)
        return Layout.of(one, one)


def new_figure(width: float, height: float) -> Figure:
    """Through pyplot, so that `plt.show()` and notebooks display it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height))


def panels(count: int, per_row: int = 3) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, per_row)
    down = math.ceil(count / across)
    figure = new_figure(max(5.5, 3.2 * across), 3.4 if count == 1 else 2.6 * down)
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def note_omitted(figure: Figure, count: int) -> None:
    if count > MOST_PARAMETERS:
        figure.supxlabel(f"The first {MOST_PARAMETERS} of {count} parameters are shown.", fontsize="medium")
