"""Tracing the user's functions as they are now, for every shape that a run will call them with."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision
from jaxde._base.identity import bytecode_digest, digest, has_users_code, ingredients
from jaxde._base.module import replace_unchecked
from jaxde._base.programs import compiled
from jaxde.chains import starting
from jaxde.chains.phases import own_of, window_of
from jaxde.chains.setup import WORK_PER_COORDINATE, Setup
from jaxde.chains.state import State
from jaxde.drivers.told import trial_batches
from jaxde.engine.phase import cut
from jaxde.engine.record import Own
from jaxde.engine.stages import Stage, plan_stages, stages_by_size
from jaxde.operators.random import ANY_KEY
from jaxde.problem.call import Call, SettledCall
from jaxde.problem.tracing import Program


def trace_functions(setup: Setup) -> Setup:
    """Return a setup whose structure differs from an earlier one's whenever it must be compiled again."""
    if setup.revision is not None:
        return setup
    problem = setup.problem
    setup = with_revision(setup).replace(checksum=problem.checksum())
    with in_precision(problem.dtype):
        # One trace serves every number of rows, unless the functions take whole batches.
        traced = problem.evaluator.traced(lambda: [setup.first_count])
        reads_jacobians = any(solver.spec(problem.dim).jacobian_rows for solver in setup.solvers)
        jacobian = problem.evaluator.jacobian(traced) if setup.wants_gradients and reads_jacobians else None
        setup = setup.replace(
            jacobian=jacobian,
            has_gradients=jacobian is not None,
            stages=_stages(setup, traced.work_per_row),
            is_brief=setup.is_short_for(traced.work_per_row),
        )
        setup = setup.replace(in_pieces=_prefers_pieces(setup))
        if problem.batched and traced.traceable:
            traced = problem.evaluator.traced(lambda: _batch_sizes(setup))
        stop = setup.stop
        if stop is not None and type(stop) is not SettledCall:
            stop = Program.of(
                Call.__call__, stop, [(view,) for view in _views_for_stop.shapes(setup.outline().replace(stop=()))]
            )
    return setup.replace(problem=replace_unchecked(problem, evaluator=traced), stop=stop)


def with_revision(setup: Setup) -> Setup:
    """Mark the setup with the user's code in its solvers. Their numbers are arguments, and so are no part of that."""
    code = jax.tree.map(lambda _: None, setup.solvers), setup.plan and setup.plan.steps
    return setup.replace(
        revision=digest(ingredients(code, "algorithm", bytecode_digest)) if has_users_code(code) else ""
    )


def _stages(setup: Setup, work_per_row: float) -> tuple[tuple[Stage, ...], ...] | None:
    """Plan each solver's stages. A costly objective makes a smaller saving of rows worth a compilation."""
    if not setup.problem.evaluator.traceable:  # it computes no padding
        return None
    dim = setup.problem.dim
    cost = 1 + work_per_row / (WORK_PER_COORDINATE * dim)
    # A power of two, so that objectives of about the same cost have the same stages.
    min_saving = setup.min_saving / float(2 ** np.floor(np.log2(cost)))
    specs = [solver.spec(dim) for solver in setup.solvers]
    if setup.plan is None:
        return (plan_stages(specs[0], setup.budget, setup.padding, min_saving),)
    windows = [max(step.window for step in setup.plan.steps if step.solver == j) for j in range(len(specs))]
    return tuple(stages_by_size(*each, setup.padding, min_saving) for each in zip(specs, windows, strict=True))


def _prefers_pieces(setup: Setup) -> bool:
    """Say whether a costly objective should get its points a few at a time, and not be compiled into each stage.

    That spares as much padding, and one program of the objective then serves all of a chain's solvers.
    """
    is_costly = setup.min_saving > 0 and any(len(stages) > 1 for stages in setup.stages or ())
    return is_costly and setup.plan is not None and not (setup.problem.batched or setup.problem.noisy)


def _batch_sizes(setup: Setup) -> set[int]:
    """Return every number of rows that the run may evaluate at once."""
    outline = setup.outline().replace(stop=None)
    return {len(rows) for rows in (*trial_batches.shapes(outline), *_batches_of_stages.shapes(outline))}


def _at_each_stage(setup: Setup) -> tuple[State, list[tuple[int, Stage, Own]]]:
    """Return a new state, and what each solver keeps in each of its stages."""
    state = starting.blank(setup, starting.first_points(setup, ANY_KEY), ANY_KEY)
    found = []
    for number, search in enumerate(setup.searches()):
        own = own_of(state, number)
        for stage in dict.fromkeys((Stage(), *search.stages)):
            found.append((number, stage, own._replace(slot=cut(search.engine, state.record, own.slot, stage))))
    return state, found


@compiled
def _batches_of_stages(setup: Setup) -> list[Array]:
    state, found = _at_each_stage(setup)
    engines = [search.engine for search in setup.searches()]
    window = window_of(setup, state)
    return [engines[j].propose(state.record, own, window, ANY_KEY).points for j, stage, own in found if stage.rows]


@compiled
def _views_for_stop(setup: Setup) -> list[State]:
    state, found = _at_each_stage(setup)
    rules = [setup.stopping(number) for number in range(len(setup.solvers))]
    window = window_of(setup, state)
    return [rule.view(state.record, own, window) for j, _, own in found if (rule := rules[j]) is not None]
