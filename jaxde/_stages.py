"""Static sizes for a population that shrinks, so that little of the work is padding."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxde.contract import Algorithm

_MOST_SAMPLES = 300
# The plan rests on a sampled schedule, so it aims a little below the limit.
_MARGIN = 0.97


class Stage(NamedTuple):
    """From `start` evaluations on, the population fits in `rows` rows."""

    start: int
    rows: int


def plan_stages(algorithm: Algorithm, dim: int, budget: int, padding: float) -> list[Stage]:
    """The fewest stages that compute at most `padding` rows per counted one. Each costs a compilation."""
    spent = size = algorithm.first_size
    starts, sizes, generations = [], [], []
    while spent < budget:
        repeats = max(1, budget // (_MOST_SAMPLES * size))
        starts.append(spent), sizes.append(size), generations.append(repeats)  # type: ignore[func-returns-value]
        spent += repeats * size
        size = math.floor(algorithm.planned_size(np.float64(min(spent / budget, 1)), dim) + 0.5)
    if len(set(sizes)) <= 1:
        return [Stage(0, algorithm.first_size)]
    rows = np.maximum.accumulate(sizes[::-1])[::-1]
    # A size that jumps up does so between two samples, and can be larger there than at either.
    rows = np.minimum(np.where(rows > sizes, np.ceil(1.1 * rows).astype(int), rows), algorithm.first_size)
    rows = np.maximum.accumulate(rows[::-1])[::-1]
    done = np.concatenate([[0], np.cumsum(generations)])
    # span[a, b]: the rows computed by one stage that covers samples a to b − 1.
    span = np.where(done > done[:-1, None], rows[:, None] * (done - done[:-1, None]), np.inf)
    allowed = _MARGIN * padding * budget - algorithm.first_size
    cost, cuts = span[0], []
    while cost[-1] > allowed:
        options = cost[:-1, None] + span
        if options[:, -1].min() >= cost[-1]:
            break
        cuts.append(options.argmin(axis=0))
        cost = options.min(axis=0)
    stages, end = [], len(sizes)
    for cut in reversed(cuts):
        end = cut[end]
        stages.append(Stage(starts[end], int(rows[end])))
    return [Stage(0, algorithm.first_size), *reversed(stages)]
