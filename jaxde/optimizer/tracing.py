"""Tracing the user's functions as they are now, for every shape that a run will call them with."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision
from jaxde._base.identity import bytecode_digest, digest, has_users_code, ingredients
from jaxde._base.module import replace_unchecked
from jaxde.operators.random import ANY_KEY
from jaxde.optimizer import loop, starting
from jaxde.optimizer.compiled import Transition, without_functions
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.stages import stages_of
from jaxde.problem.call import Call, SettledCall
from jaxde.problem.evaluator import Evaluator
from jaxde.problem.tracing import Program
from jaxde.state import State

_WORK_PER_COORDINATE = 100  # of the search itself, in the units of `work_of`
_WORK_OF_A_BRIEF_RUN = 1e7  # unoptimised generations are up to ten times as slow


def trace_functions(engine: Engine) -> Engine:
    """Return an engine whose structure differs from an earlier one's whenever it must be compiled again."""
    if engine.revision is not None:
        return engine
    engine = replace_unchecked(with_revision(engine), checksum=engine.problem.checksum())
    if engine.wants_gradients and any(each.spec.jacobian_rows for each in engine.for_each_solver()):
        engine = _with_jacobian(engine)
    engine = _weigh_objective(engine)
    with in_precision(engine.problem.dtype):
        problem = engine.problem.traced(lambda: batch_sizes(engine))
        stop = engine.stop
        if type(stop) is not SettledCall and stop is not None:
            states = jax.eval_shape(lambda: _states(without_functions(engine)))
            stop = Program.of(Call.__call__, stop, [(engine.view_for_stop(state),) for state in states])
    work = engine.budget * (_WORK_PER_COORDINATE * problem.dim + problem.evaluator.work_per_row)
    # A lone solver is always optimised, so that a seeded run of a named algorithm keeps its last bits.
    is_brief = engine.plan is not None and work < _WORK_OF_A_BRIEF_RUN
    return replace_unchecked(engine, problem=problem, stop=stop, is_brief=is_brief)


def with_revision(engine: Engine) -> Engine:
    """Mark the engine with the user's code in its solvers. Their numbers are arguments, and so are no part of that."""
    code = jax.tree.map(lambda _: None, engine.solvers), engine.plan and engine.plan.steps
    revision = digest(ingredients(code, "algorithm", bytecode_digest)) if has_users_code(code) else ""
    return replace_unchecked(engine, revision=revision)


def _with_jacobian(engine: Engine) -> Engine:
    problem = engine.problem
    if not problem.evaluator.traceable:
        return engine
    traced = problem.evaluator.traced(lambda: [starting.first_count(engine)])
    engine = replace_unchecked(engine, jacobian=problem.evaluator.jacobian(traced))
    return _keeping(engine, traced)


def _keeping(engine: Engine, traced: Evaluator) -> Engine:
    """A trace serves every number of rows, unless the functions take whole batches."""
    if engine.problem.batched:
        return engine
    return replace_unchecked(engine, problem=replace_unchecked(engine.problem, evaluator=traced))


def _weigh_objective(engine: Engine) -> Engine:
    """A costly objective makes a smaller saving of rows worth a compilation."""
    specs = [each.spec for each in engine.for_each_solver()]
    shrinks = any(spec.planned_size and spec.planned_size(np.ones(())) < spec.pop_size for spec in specs)
    if not (shrinks and engine.min_saving):
        return engine
    problem = engine.problem
    evaluator = problem.evaluator.traced(lambda: [starting.first_count(engine)])
    cost = 1 + evaluator.work_per_row / (_WORK_PER_COORDINATE * problem.dim)
    # A power of two, so that most objectives share the programs that do not contain them.
    min_saving = engine.min_saving / float(2 ** np.floor(np.log2(cost)))
    return replace_unchecked(_keeping(engine, evaluator), min_saving=min_saving)


def batch_sizes(engine: Engine) -> set[int]:
    """Return every number of rows that the run may evaluate at once."""
    return {len(rows) for rows in jax.eval_shape(lambda: _batches(without_functions(engine)))}


def _at_each_stage(engine: Engine) -> list[tuple[Engine, State]]:
    blank = starting.blank(engine, starting.first_points(engine, ANY_KEY), ANY_KEY)
    cuts = [
        (each, stage)
        for each in engine.for_each_solver()
        for stage in stages_of(each)
        if stage.rows < each.spec.pop_size
    ]
    whole = [(move, blank) for each in engine.for_each_solver() for move in each.moves()]
    return whole + [(each, loop.cut(each, blank, stage)) for each, stage in cuts]


@Transition
def _states(engine: Engine) -> list[State]:
    return [state for _, state in _at_each_stage(engine)]


@Transition
def _batches(engine: Engine) -> list[Array]:
    first = starting.first_points(engine, ANY_KEY)[: starting.first_count(engine)]
    return [first, *(move.propose(state, ANY_KEY).points for move, state in _at_each_stage(engine))]
