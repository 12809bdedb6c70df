"""What `minimize` does with the last of its budget: polish the best point, or confirm it under noise."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import array_library, in_precision, is_outside_jit
from jaxde._base.module import tree_where
from jaxde._base.programs import compiled
from jaxde._base.types import Count
from jaxde.chains.phases import own_of, with_status
from jaxde.chains.setup import Setup
from jaxde.chains.state import State, state_for_caller
from jaxde.contract import Solver
from jaxde.engine.engine import Engine
from jaxde.engine.phase import Search
from jaxde.engine.record import Own, Record, Slot, Status, Window, newcomer, unevaluated
from jaxde.operators import Points
from jaxde.operators.random import ANY_KEY, key_words
from jaxde.optimizer.binding import task_of
from jaxde.optimizer.halting import end_by
from jaxde.optimizer.last_phases import LastPhases, has_ended_with
from jaxde.problem import Problem
from jaxde.problem.objective import Objective
from jaxde.problem.workers import WorkerDied
from jaxde.solvers.descents.quasi_newton import quasi_newton
from jaxde.solvers.probing.averaging import Averaging

_CANDIDATES = 8
_ENDED_IN_GOOD_ORDER = (Status.BUDGET, Status.STAGNATION, Status.CONVERGED, Status.TIME_LIMIT)


def evaluations_per_iteration(dim: int) -> int:
    """Return the most that a quasi-Newton iteration takes: central differences, and a line search."""
    return 2 * dim + 10


def polishing_budget(polish: bool | int, problem: Problem, budget: int) -> int:
    if isinstance(polish, bool | np.bool_):
        polish = int(polish) and max(1, min(budget // 5, 100 * evaluations_per_iteration(problem.dim)))
    if polish and problem.has_front:
        raise TypeError("polish= needs a single best point, and has no meaning for a front; leave it out")
    reserve = checks.whole_number("polish", polish, 0, budget - 1)
    return 0 if problem.layout.integers and problem.layout.integer_mask.all() else reserve


def confirming_budget(problem: Problem, budget: int, spare: int) -> int:
    """Return a tenth of the budget for a noisy problem, as far as the search can `spare` it."""
    reserve = min(max(2, budget // 10), spare) if problem.noisy else 0
    return reserve if reserve >= 2 else 0


def finish(
    setup: Setup, problem: Problem, state: State, key: Array, polishing: int, confirming: int, deadline: float
) -> State:
    """Spend the evaluations that were set aside. `problem` is the setup's, before its functions were traced.

    The state keeps the search's own memory and its count of generations, so that it can be resumed.
    """
    phases = LastPhases(setup.budget + polishing + confirming)
    record = state.record
    # Under a time limit, confirm with a ninth of the evaluations made so far.
    if deadline < math.inf and int(state.status) != Status.BUDGET:
        confirming = min(confirming, max(2, int(state.nfev) // 9))
    with phases.keeping_interrupts():
        if polishing:
            record = _polished(phases, setup, problem, record, polishing, key, deadline)
        if confirming:
            record = _confirmed(phases, setup, problem, state, record, confirming, key)
    return concluded(phases, setup, state, record)


def concluded(phases: LastPhases, setup: Setup, state: State, record: Record) -> State:
    """Return the state with the record that its last phases have left."""
    if phases.halt is not None and phases.latest is not None:  # the evaluations of unfinished confirming count too
        record = phases.latest.replace(best=record.best, aux=record.aux, status=record.status)
    with in_precision(setup.dtype):
        state = state.with_record(record.replace(nit=state.nit, stalled=state.stalled, traces=state.traces))
    if isinstance(phases.halt, WorkerDied):
        end_by(phases.halt, state)
    if isinstance(phases.halt, KeyboardInterrupt):
        state = with_status(state, Status.INTERRUPTED)
    return state_for_caller(state)


def _search(setup: Setup, problem: Problem, engine: Engine, record: Record, population: Points) -> Search:
    """Return a search with the objective as the run has traced it. A function of batches is traced for its sizes."""
    evaluator = setup.problem.evaluator
    if problem.batched and evaluator.traceable:
        evaluator = problem.evaluator.traced(lambda: [len(_first_trials.shapes(engine, record, population))])
    objective = Objective(evaluator=evaluator, jacobian=setup.jacobian)
    return Search(engine=engine, objective=objective, is_brief=True)


@compiled
def _first_trials(engine: Engine, record: Record, population: Points) -> Array:
    window = Window.between(0, 1)
    own = newcomer(engine.begin(record, population, window, ANY_KEY), record)
    return engine.propose(record, own, window, ANY_KEY).points


def _polished(
    phases: LastPhases, setup: Setup, problem: Problem, record: Record, evaluations: int, key: Array, deadline: float
) -> Record:
    """Go on from the best point with `quasi_newton`, unless the run had a reason to end for good."""
    xp = array_library()
    is_wanted = has_ended_with(record, *_ENDED_IN_GOOD_ORDER)
    solver = quasi_newton().bind(task_of(problem, evaluations, setup.batch_size, has_x0=False))
    if solver is None or (is_outside_jit() and not is_wanted):
        return record
    return from_best(phases, setup, problem, solver, record, xp.where(is_wanted, evaluations, 0), key, deadline)[0]


def from_best(
    phases: LastPhases,
    setup: Setup,
    problem: Problem,
    solver: Solver,
    record: Record,
    evaluations: Count,
    key: Array,
    deadline: float = math.inf,
    is_for_target: bool = True,
) -> tuple[Record, Own]:
    """Run a solver from the best point, with exact gradients if the run may have them."""
    xp = array_library()
    if setup.wants_gradients and not setup.has_gradients:
        evaluator = problem.evaluator if problem.batched else setup.problem.evaluator
        jacobian = evaluator.jacobian(setup.problem.evaluator)
        setup = setup.replace(jacobian=jacobian, has_gradients=jacobian is not None)
    if setup.has_gradients and record.njev is None:
        record = record.replace(njev=xp.zeros((), np.int32))
    engine = _engine(setup, solver).replace(target=setup.target if is_for_target else None)
    start = _incumbent(engine, record.replace(aux=None))
    search = _search(setup, problem, engine, record, start)
    return phases.run(search, record, start, evaluations, key, deadline)


def _engine(setup: Setup, solver: Solver) -> Engine:
    return setup.engine_for(solver).replace(is_brief=True)


@compiled
def _incumbent(engine: Engine, record: Record) -> Points:
    return engine.completed(record.best[None], record)


def _confirmed(
    phases: LastPhases, setup: Setup, problem: Problem, state: State, record: Record, evaluations: int, key: Array
) -> Record:
    """Choose the best point by means of fresh values, and give it the mean of yet others."""
    xp = array_library()
    count = max(1, min(_CANDIDATES, evaluations // 8))
    # A run that was finished once before has spent some of what is set aside now.
    evaluations = xp.minimum(evaluations, phases.budget - xp.asarray(record.nfev))
    is_wanted = has_ended_with(record, *_ENDED_IN_GOOD_ORDER, Status.TARGET) & (evaluations >= 2)
    if is_outside_jit() and not is_wanted:
        return record
    evaluations = xp.where(is_wanted, evaluations, 0)
    engine = _engine(setup, Averaging()).replace(box=problem.box)
    slots = [own_of(state, number).slot for number in range(len(setup.solvers))]
    candidates = _candidates(setup.outline(), record.best, state.members, slots, np.zeros((count, 0)))
    # Another key, since a resumed search will make generations with the same numbers.
    key = xp.asarray(key_words(key)) ^ np.uint32(0x9E3779B9)
    search = _search(setup, problem, engine, record, candidates)
    raced, race = phases.run(search, record, candidates, evaluations - evaluations // 2, key)

    winners = _winners(engine, race.slot.population)
    # With no value for an incumbent, the first that the winner gets makes it one, and brings its aux.
    no_value = jax.tree.map(lambda field: xp.asarray(field)[0], winners)
    measured, last = phases.run(search, raced.replace(best=no_value), winners, evaluations // 2, key)
    best = _mean(engine, last.slot)
    has_mean = xp.asarray(last.slot.memory).sum() > 0
    if is_outside_jit():
        best, aux = (best, measured.aux) if has_mean else (record.best, record.aux)
    else:
        best, aux = tree_where(has_mean, (best, measured.aux), (record.best, record.aux))
    status = record.status
    if setup.target is not None:  # a lucky value may have ended the search
        is_feasible = best.violation is None or xp.asarray(best.violation) == 0
        was_luck = has_ended_with(record, Status.TARGET) & ~((xp.asarray(best.fitness) <= setup.target) & is_feasible)
        status = xp.where(was_luck, Status.STOPPED.value, status)
    return measured.replace(best=best, aux=aux, status=status)


@compiled
def _candidates(setup: Setup, best: Points, members: Points, slots: list[Slot], rows: Array) -> Points:
    """Return the solvers' own estimates of the optimum, the luckiest point, and the best members."""
    specs = [solver.spec(setup.problem.dim) for solver in setup.solvers]
    estimates = [spec.estimates(*slot) for spec, slot in zip(specs, slots, strict=True) if spec.estimates]
    ranked = members.sorted()
    others = jnp.where(ranked.mask[: len(rows), None], ranked.x[: len(rows)], best.x[None])
    x = jnp.concatenate([*reversed(estimates), best.x[None], others])
    x = jnp.resize(jnp.where(jnp.isfinite(x), x, best.x[None]), (len(rows), len(best.x)))
    return unevaluated(jnp.clip(x, *setup.problem.box.against(x)[:2]), setup.problem.constrained)


@compiled
def _winners(engine: Engine, candidates: Points) -> Points:
    """Return the candidate with the best mean in every row, with no value."""
    x = jnp.tile(candidates[candidates.argbest()].x, (len(candidates), 1))
    return unevaluated(x, candidates.violation is not None)


@compiled
def _mean(engine: Engine, slot: Slot) -> Points:
    """Return the point that all members share, with the mean of all their values."""
    members, counts = slot
    return members[members.argbest()].replace(
        fitness=jnp.average(jnp.where(counts > 0, members.fitness, 0), weights=counts)
    )
