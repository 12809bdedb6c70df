"""Static sizes for a population that shrinks, so that little of the work is padding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxde.contract import Spec
from jaxde.optimizer.engine import Engine

_SPANS = 200
_SAMPLES_PER_SPAN = 100
_MAX_STAGES = 8
# On a CPU, compiling a generation takes about as long as taking this many coordinates through it.
_COORDINATES_PER_COMPILATION = 1.75e8


class Stage(NamedTuple):
    """The generations that begin with `start` to `end` − 1 evaluations spent fit in `rows` rows."""

    start: int
    end: int
    rows: int
    next_rows: int = 0


def rows_worth_a_stage(dim: int, runs: int) -> float:
    """The rows that a stage must save in each run to pay for compiling it, if the objective is cheap."""
    return _COORDINATES_PER_COMPILATION / (dim * runs)


def stages_of(engine: Engine) -> list[Stage]:
    """Return the stages of the active solver. In a chain, a population that grows again keeps its first size."""
    if engine.plan is None:
        return plan_stages(engine.spec, engine.budget, engine.padding, engine.min_saving)
    window = max(step.window for step in engine.plan.steps if step.solver == engine.active)
    sizes = np.atleast_1d((engine.spec.planned_size or np.ones_like)(np.linspace(0, 1, _SPANS)))
    padding = engine.padding if (np.diff(sizes) <= 0).all() else np.inf
    return plan_stages(engine.spec, max(window, engine.spec.pop_size + 1), padding, engine.min_saving)


def plan_stages(spec: Spec, budget: int, padding: float, min_saving: float = 0) -> list[Stage]:
    """Return the fewest stages that compute at most `padding` rows per counted one.

    Each costs a compilation, so none is added that would save at most `min_saving` rows.
    """
    first = spec.pop_size
    if spec.planned_size is None or padding == np.inf:
        return [Stage(0, budget, first)]
    spent = np.floor(np.linspace(first + 1, max(budget, first + 1), _SPANS * _SAMPLES_PER_SPAN))
    sizes = np.clip(spec.planned_size(np.minimum(spent / budget, 1)), 1, first)
    if np.ndim(sizes) == 0:
        return [Stage(0, budget, first)]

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

    marks = [0, *map(int, spent[starts[1:]]), budget]
    stages: list[Stage] = []
    end = _SPANS
    for cut in [*cuts[::-1], np.zeros(_SPANS + 1, int)]:
        start = cut[end]
        stages.append(Stage(marks[start], marks[end], int(rows[start, end]), stages[-1].rows if stages else 0))
        end = start
    return stages[::-1]
