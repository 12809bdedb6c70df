"""Reading the user's functions as they are now, for every shape that a run will call them with."""

from __future__ import annotations

import math

import jax
import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision
from jaxde._base.identity import bytecode_digest, digest, has_users_code, ingredients
from jaxde._base.module import evolve
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer.compiled import transition
from jaxde.optimizer.engine import Engine
from jaxde.problem.call import Call, SettledCall
from jaxde.problem.tracing import Program
from jaxde.state import State

_LEAST_CHUNK = 8
_WORK_PER_COORDINATE = 100  # of the search itself, in the units of `work_of`


def read(engine: Engine, for_vmap: bool = False) -> Engine:
    """An engine whose structure differs from an earlier one's whenever it must be compiled again.

    `for_vmap` does without chunks, since `vmap` would compute those that one run skips.
    """
    if engine.revision is not None:
        return engine
    revision = ""
    if has_users_code(engine.algorithm):
        without_numbers = jax.tree.map(lambda _: None, engine.algorithm)  # those are arguments of the program
        revision = digest(ingredients(without_numbers, "algorithm", bytecode_digest))
    if engine.wants_gradients and engine.algorithm.reads_gradients:
        engine = evolve(engine, gradients=engine.problem.evaluator.gradients())
    engine = _weighed(engine)
    # Chunks take much less compiling than a stage does, and save several times the budget in rows.
    chunks_pay = engine.padding < math.inf and engine.least_saving < 10 * engine.budget
    if engine.algorithm.skips_padding and chunks_pay and not for_vmap:
        # A population that shrinks to a few members wastes half a chunk in about 5 generations per first size.
        size = max(_LEAST_CHUNK, math.ceil(engine.algorithm.first_size * (engine.padding - 1) / 2.5))
        engine = evolve(engine, problem=evolve(engine.problem, evaluator=engine.problem.evaluator.in_chunks(size)))
    shaping = evolve(engine.outline(), revision=revision, stop=None)
    with in_precision(engine.problem.dtype):
        problem = engine.problem.current(lambda: {len(rows) for rows in jax.eval_shape(lambda: _batches(shaping))})
        stop = engine.stop
        if type(stop) is not SettledCall and stop is not None:
            stop = Program.of(
                Call.__call__,
                stop,
                [(engine.shown_to_stop(state),) for state in jax.eval_shape(lambda: _states(shaping))],
            )
    return evolve(engine, problem=problem, stop=stop, revision=revision)


def _weighed(engine: Engine) -> Engine:
    """A costly objective makes a smaller saving of rows worth a compilation."""
    algorithm, problem = engine.algorithm, engine.problem
    shrinks = algorithm.skips_padding or algorithm.planned_size(np.ones(()), problem.dim) < algorithm.first_size
    if not (shrinks and engine.least_saving):
        return engine
    evaluator = problem.evaluator.current(lambda: [engine.first_count])
    if not problem.batched:  # then this reading serves every shape
        problem = evolve(problem, evaluator=evaluator)
    cost = 1 + evaluator.work_per_row / (_WORK_PER_COORDINATE * problem.dim)
    # A power of two, so that most objectives share the programs that do not contain them.
    return evolve(engine, problem=problem, least_saving=engine.least_saving / float(2 ** np.floor(np.log2(cost))))


def _at_each_stage(engine: Engine) -> list[State]:
    blank = engine.blank(ANY_KEY)
    return [blank, *(engine.cut(blank, stage) for stage in engine.stages())]


_states = transition(_at_each_stage)


@transition
def _batches(engine: Engine) -> list[Array]:
    states = {len(state.members): state for state in _at_each_stage(engine)}
    engines = [engine, *modes] if (modes := engine.modes(states[engine.algorithm.first_size]))[1:] else [engine]
    proposals = [each.propose(state, ANY_KEY).points for each in engines for state in states.values()]
    return [states[engine.algorithm.first_size].members.x[: engine.first_count], *proposals]
