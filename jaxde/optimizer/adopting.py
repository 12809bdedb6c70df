"""Starting a run from evaluations that another search made."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision
from jaxde.chains import starting
from jaxde.chains.resuming import take_over
from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.drivers import running
from jaxde.operators import Points
from jaxde.problem.evaluator import Evaluator, Halted
from jaxde.problem.scores import Outputs, Scores


class Evaluations(NamedTuple):
    """Points with what the objective gave there. A failure has NaN."""

    rows: np.ndarray
    outputs: Outputs

    def scores(self, evaluator: Evaluator) -> Scores:
        with in_precision(evaluator.dtype):
            return evaluator.scored(self.outputs)


def scores_at_x0(setup: Setup, key: Array) -> Scores:
    rows = np.asarray(setup.x0)
    try:
        with in_precision(setup.dtype):
            return setup.problem.evaluator.traced(lambda: [len(rows)]).scores(rows, key)
    except Halted as halted:
        raise halted.__cause__ or halted from None


def adopt(setup: Setup, key: Array, parts: list[tuple[np.ndarray, Scores]], free: int = 0) -> State:
    """Return a state that has the best of these evaluations for its first points. It has spent all but the `free`."""
    rows, scores = jax.tree.map(_joined, *parts)
    with in_precision(setup.problem.dtype):
        points = Points(x=jnp.asarray(rows), fitness=scores.values, violation=scores.violations, outputs=scores.outputs)
        chosen = np.asarray(setup.problem.evaluator.functions.reading.best_of(points, setup.first_count))
    x = np.array(starting.first_points(setup, key))
    x[: len(chosen)] = rows[chosen]
    state = running.begin(setup, x, key, jax.tree.map(lambda part: part[chosen], scores))

    values = scores.values if scores.violations is None else np.where(scores.violations == 0, scores.values, np.nan)
    history = np.fmin.accumulate(values)[np.minimum(free + np.array(setup.history_at, int), len(rows)) - 1]
    state = state.replace(nfev=np.int32(len(rows) - free), history=setup.problem.sign * history)
    state = starting.reviewed(setup, state.replace(status=np.int32(0)))
    return state if setup.plan is None else take_over(setup, state, key)


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Where all calls of a part have failed, it has one column of NaN, however many the others have."""
    shape = max(part.shape[1:] for part in parts)
    return np.concatenate([np.broadcast_to(part, (len(part), *shape)) for part in parts])
