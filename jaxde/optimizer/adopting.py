"""Starting a run from evaluations that another search made."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision
from jaxde.operators import Points
from jaxde.optimizer import python_loop, starting
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.resuming import take_over
from jaxde.problem.scores import Scores
from jaxde.state import State


def adopt(engine: Engine, key: Array, rows: np.ndarray, scores: Scores) -> State:
    """Return a state that has spent these evaluations, and has the best of them for its first points."""
    with in_precision(engine.problem.dtype):
        points = Points(x=jnp.asarray(rows), fitness=scores.values, violation=scores.violations, outputs=scores.outputs)
        chosen = np.asarray(engine.problem.evaluator.functions.reading.best_of(points, starting.first_count(engine)))
    x = np.array(python_loop.first_points(engine.outline(), key))
    x[: len(chosen)] = rows[chosen]
    state = python_loop.begin(engine, x, key, jax.tree.map(lambda part: part[chosen], scores))

    values = scores.values if scores.violations is None else np.where(scores.violations == 0, scores.values, np.nan)
    history = np.fmin.accumulate(values)[np.minimum(np.array(engine.history_at, int), len(rows)) - 1]
    state = state.replace(nfev=np.int32(len(rows)), history=engine.problem.sign * history)
    return state if engine.plan is None else take_over(engine, state, key)
