"""Static sizes for a population that shrinks, so that little of the work is padding."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxde._base.types import Count
from jaxde.contract import Spec

_SPANS = 200
_SAMPLES_PER_SPAN = 100
_MAX_STAGES = 8
# On a CPU, compiling a generation takes about as long as taking this many coordinates through it.
_COORDINATES_PER_COMPILATION = 1.75e8


class Stage(NamedTuple):
    """Generations whose population fits in `rows` rows, or with None in the solver's own.

    They are those that begin with `start` to `end` − 1 evaluations spent. Where no `end` is known before the run, they
    are those whose population is still larger than `next_rows`.
    """

    rows: int | None = None
    start: int = 0
    end: int | None = None
    next_rows: int = 0

    def limit(self, nfev: Count, size: Count, until: Count) -> Count:
        """Return the count up to which the stage runs, or 0 if it is not yet due."""
        if self.end is not None:
            return jnp.where(self.start <= nfev, jnp.minimum(until, self.end), 0)
        return until if self.rows is None else jnp.where(size <= self.rows, until, 0)


def rows_worth_a_stage(dim: int, runs: int) -> float:
    """The rows that a stage must save in each run to pay for compiling it, if the objective is cheap."""
    return _COORDINATES_PER_COMPILATION / (dim * runs)


def stages_by_size(spec: Spec, window: int, padding: float, min_saving: float) -> tuple[Stage, ...]:
    """Return stages for a window of about this length. A population that grows again keeps its first size."""
    sizes = np.atleast_1d((spec.planned_size or np.ones_like)(np.linspace(0, 1, _SPANS)))
    padding = padding if (np.diff(sizes) <= 0).all() else np.inf
    rows = [stage.rows for stage in plan_stages(spec, max(window, spec.pop_size + 1), padding, min_saving)]
    following = [each or spec.pop_size for each in rows[1:]]
    return tuple(Stage(own, next_rows=after) for own, after in zip(rows, [*following, 0], strict=True))


def plan_stages(spec: Spec, budget: int, padding: float, min_saving: float = 0) -> tuple[Stage, ...]:
    """Return the fewest stages that compute at most `padding` rows per counted one.

    Each costs a compilation, so none is added that would save at most `min_saving` rows.
    """
    first = spec.pop_size
    if spec.planned_size is None or padding == np.inf:
        return (Stage(),)
    spent = np.floor(np.linspace(first + 1, max(budget, first + 1), _SPANS * _SAMPLES_PER_SPAN))
    sizes = np.clip(spec.planned_size(np.minimum(spent / budget, 1)), 1, first)
    if np.ndim(sizes) == 0:
        return (Stage(),)

    # A span needs room for its own sizes, and for the one that its last generation leaves behind.
    starts = np.arange(_SPANS) * _SAMPLES_PER_SPAN
    ends = np.searchsorted(spent, (spent + sizes + 1)[starts + _SAMPLES_PER_SPAN - 1]) + 1
    needs = np.ceil([first, *(sizes[start:end].max() for start, end in zip(starts[1:], ends[1:], strict=True))])
    generations = np.cumsum([0, *((budget - first) / len(spent) / sizes).reshape(_SPANS, -1).sum(axis=1)])

    # rows[a, b] and work[a, b] describe one stage that covers the spans a to b − 1.
    covers = np.arange(_SPANS + 1) > np.arange(_SPANS)[:, None]
    rows = np.maximum.accumulate(np.where(covers, [0, *needs], 0), axis=1)
    work = np.where(covers, rows * (generations - generations[:-1, None]), np.inf)
    # Left out of `work`: the first population, and generations that reach past the end of their stage.
    allowed = 0.98 * padding * budget - 2 * first
    least = work[0]
    cuts: list[np.ndarray] = []
    while least[-1] > allowed and len(cuts) + 1 < _MAX_STAGES:
        options = least[:-1, None] + work
        if least[-1] - options[:, -1].min() <= min_saving:
            break
        cuts.append(options.argmin(axis=0))
        least = options.min(axis=0)

    if not cuts:
        return (Stage(),)

    marks = [0, *map(int, spent[starts[1:]]), budget]
    stages: list[Stage] = []
    end = _SPANS
    for cut in [*cuts[::-1], np.zeros(_SPANS + 1, int)]:
        start = cut[end]
        size = int(rows[start, end])
        stages.append(Stage(size if size < first else None, marks[start], marks[end]))
        end = start
    return tuple(stages[::-1])
