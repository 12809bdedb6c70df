"""A figure for any result."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxde._base import checks
from jaxde.api.tuning.tuner import Tuner
from jaxde.results.fitting.fit import Fit
from jaxde.results.minima import Minima
from jaxde.results.result import Front, Result
from jaxde.results.samples import Samples
from jaxde.storage.journal.reading import is_parameter, read_journal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Result | Tuner | str | PathLike) -> Figure:
    """Return a Matplotlib figure that suits a result, or a journal's folder. It shows up to eight parameters.

    A `Fit` gives its residuals and profiles, `Samples` a corner plot, `Minima` their values and places, and a `Front`
    its objectives. Another result, or a batch of those, gives its convergence if the run had `history_at`, and
    otherwise its last population or values. A journal or a `Tuner` gives the best value over time, and the value
    against each parameter, even while its run goes on.

    Examples:
        >>> result = jaxde.minimize(lambda x: x @ x, [-5, -5], 5, key=jax.random.key(0), history_at=range(1, 100))
        >>> jaxde.plot(result).savefig("convergence.png")
    """
    if not isinstance(result, Result | Tuner | str | PathLike):
        raise TypeError(
            f"result is a {type(result).__name__}; pass what minimize or its kin gave, a Tuner, or a journal's folder"
        )
    if checks.is_traced(result):
        raise TypeError("a traced result cannot be drawn; call plot outside jit, vmap and scan")
    import matplotlib

    from jaxde.results.plots.panels import STYLE

    with matplotlib.rc_context(STYLE), np.errstate(all="ignore"):
        figure = _of_result(result) if isinstance(result, Result) else _of_trials(result)
        figure.draw_without_rendering()  # ticks are made on demand, and must be made in this style
    return figure


def _of_result(result: Result) -> Figure:
    from jaxde.results.plots import searches, uncertainty

    is_batch = np.ndim(result.status) > 0
    if is_batch and type(result) is not Result:
        raise ValueError("this is a batch of results; pick one with jax.tree.map(lambda field: field[0], results)")
    if isinstance(result, Fit):
        return uncertainty.fit(result)
    if isinstance(result, Samples):
        return uncertainty.corner(result)
    if isinstance(result, Minima):
        return searches.minima(result)
    if isinstance(result, Front):
        return searches.front(np.asarray(result.fun), np.asarray(result.on_front))
    if np.size(result.history):
        return searches.convergence(result)
    return searches.population(result) if hasattr(result, "state") else searches.final_values(result)


def _of_trials(source: Tuner | str | PathLike) -> Figure:
    from jaxde.results.plots import searches, trials

    record = source.record() if isinstance(source, Tuner) else read_journal(Path(source))
    if not record.entries:
        raise ValueError(f"{source} has no evaluation yet")
    if (objectives := record.objectives) is None:
        points = [{name: entry[name] for name in entry if is_parameter(name)} for entry in record.entries]
        return trials.overview(points, record.values, record.is_feasible, record.sign, record.arrivals)
    objectives = objectives[record.is_feasible & np.isfinite(objectives).all(axis=1)]
    on_front = np.ones(len(objectives), bool)
    for row, point in enumerate(objectives):
        if on_front[row]:
            on_front &= (objectives < point).any(axis=1) | (objectives == point).all(axis=1)
    return searches.front(objectives, on_front)
