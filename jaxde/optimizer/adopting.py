"""Starting a run from evaluations that another search made."""

from __future__ import annotations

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
from jaxde.problem.scores import Scores


def adopt(setup: Setup, key: Array, rows: np.ndarray, scores: Scores) -> State:
    """Return a state that has spent these evaluations, and has the best of them for its first points."""
    with in_precision(setup.problem.dtype):
        points = Points(x=jnp.asarray(rows), fitness=scores.values, violation=scores.violations, outputs=scores.outputs)
        chosen = np.asarray(setup.problem.evaluator.functions.reading.best_of(points, setup.first_count))
    x = np.array(starting.first_points(setup, key))
    x[: len(chosen)] = rows[chosen]
    state = running.begin(setup, x, key, jax.tree.map(lambda part: part[chosen], scores))

    values = scores.values if scores.violations is None else np.where(scores.violations == 0, scores.values, np.nan)
    history = np.fmin.accumulate(values)[np.minimum(np.array(setup.history_at, int), len(rows)) - 1]
    state = state.replace(nfev=np.int32(len(rows)), history=setup.problem.sign * history)
    return state if setup.plan is None else take_over(setup, state, key)
