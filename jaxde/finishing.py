"""What `minimize` does with the last of its budget: polish the best point, or confirm it under noise."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import for_caller, in_precision
from jaxde._base.module import replace_unchecked, static, tree_where
from jaxde._base.types import PyTree
from jaxde.contract import Algorithm, Chain
from jaxde.hybrids.chain import phase
from jaxde.interruptible import run_interruptibly
from jaxde.operators import Generation, Points
from jaxde.optimizer import Interrupted, Optimizer, with_status
from jaxde.optimizer.engine import Engine
from jaxde.optimizer.resuming import take_over
from jaxde.problem import Problem
from jaxde.solvers.quasi_newton import quasi_newton
from jaxde.state import State, Status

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


def _has_ended_with(state: State, *statuses: Status) -> Array:
    return jnp.isin(state.status, np.array(statuses, np.int32))


def finish(
    search: Optimizer,
    problem: Problem,
    state: State,
    key: Array,
    polishing: int,
    confirming: int,
    history_at: list[int],
    deadline: float,
) -> State:
    """Spend the evaluations that were set aside. The history counts them as the last of the budget."""
    set_aside = confirming
    if deadline < math.inf and state.status != Status.BUDGET:  # the budget may be no measure of what time allows
        confirming = min(confirming, max(2, int(state.nfev) // 9))
    state = polish(search, problem, state, key, polishing, history_at, deadline)
    # A run that was finished once before has spent some of what is set aside now.
    room = search.budget + polishing + set_aside - state.nfev
    confirming = confirming if checks.is_traced(room) else min(confirming, int(room))
    if confirming >= 2:
        state = confirm(search.engine, problem, state, key, confirming, is_affordable=confirming <= room)
    origin = dict(state.origin) | {"history_at": str(tuple(map(int, history_at)))}
    return state.replace(origin=tuple(origin.items()))


def with_history_for(state: State, entries: int) -> State:
    """Give the history so many entries, of which the new ones are for counts that are not yet reached."""
    with in_precision(state.history.dtype):
        later = jnp.where(state.best_violation == 0, state.best_fitness, jnp.nan)
        later = jnp.full(entries - len(state.history), later, state.history.dtype)
        traces = jax.tree.map(lambda values: jnp.concatenate([values, jnp.full_like(later, jnp.nan)]), state.traces)
        return state.replace(history=jnp.concatenate([state.history, later]), traces=traces)


def polish(
    search: Optimizer, problem: Problem, state: State, key: Array, reserve: int, history_at: list[int], deadline: float
) -> State:
    """Go on with `quasi_newton` as a last phase, unless the run had a reason to end for good.

    The state keeps the search's own memory, so that it can be resumed. The history counts the phase as the last of the
    budget, and has entries for all of `history_at` afterwards.
    """
    budget = search.budget + max(1, reserve)
    engine = search.engine
    last_phase = Chain(
        phases=(phase(quasi_newton(), evaluations=max(1, reserve)),),
        strict=False,
        avoids_bounds=engine.plan is not None and engine.plan.avoids_bounds,
    )
    options = {"target": engine.target, "gradient": engine.wants_gradients, "batch_size": engine.batch_size}
    wanted = _has_ended_with(state, *_ENDED_IN_GOOD_ORDER) & (state.nfev < budget)
    state = with_history_for(state, len(history_at))
    if not reserve or not (checks.is_traced(wanted) or wanted):
        return for_caller(state, problem.dtype)

    counts = [min(count, budget) for count in history_at]
    opt = Optimizer(last_phase, problem, budget, history_at=counts, **options).traced()  # type: ignore[arg-type]
    status = jnp.where(wanted, Status.RUNNING.value, state.status)
    start = state.replace(nfev=jnp.maximum(state.nfev, search.budget), status=status, traces=None)
    after = run_interruptibly(opt, key, take_over(opt.engine, start, key), deadline=deadline)
    state = state.replace(
        best=after.best,
        aux=after.aux,
        history=after.history,
        nfev=state.nfev + (after.nfev - start.nfev),
        njev=after.njev if search.engine.wants_gradients else state.njev,
        status=jnp.where(_has_ended_with(after, Status.TARGET, Status.INTERRUPTED), after.status, state.status),
    )
    return for_caller(state, problem.dtype)


class Averaging(Algorithm):
    """Evaluates its members again and again. Their fitness is the mean of their values, and the memory counts those.

    A NaN is no value, so a failed evaluation changes no mean.
    """

    repair: str = static(default="clip")

    @property
    def least_size(self) -> int:
        return 1

    def init(self, gen: Generation) -> tuple[Points, Array]:
        return gen.population, (~jnp.isnan(gen.population.fitness)).astype(gen.x.dtype)

    def ask(self, gen: Generation, memory: Array) -> tuple[Array, PyTree]:
        return gen.x, ()

    def tell(self, gen: Generation, memory: Array, trials: Points, notes: PyTree) -> tuple[Points, Array]:
        counts = trials.mask & ~jnp.isnan(trials.fitness)
        means = (memory * gen.population.fitness + trials.fitness) / (memory + 1)
        members = gen.population.where(counts & (memory == 0), trials)
        members = members.replace(fitness=jnp.where(counts & (memory > 0), means, members.fitness))
        return members, jnp.where(counts, memory + 1, memory)


def _average(problem: Problem, budget: int, rows: Array, key: Array) -> State:
    """Evaluate these rows, which need not be rounded to solutions, until the budget is spent."""
    opt = Optimizer(Averaging(pop_size=len(rows)), problem, budget)
    try:
        return run_interruptibly(replace_unchecked(opt, engine=opt.engine.replace(x0=rows)), key)
    except Interrupted as interruption:  # before any value had arrived
        return with_status(interruption.state, Status.INTERRUPTED)


def _add_evaluations(state: State, after: State, wanted: Array) -> State:
    status = jnp.where(wanted & _has_ended_with(after, Status.INTERRUPTED), after.status, state.status)
    return state.replace(nfev=state.nfev + jnp.where(wanted, after.nfev, 0), status=status)


def confirm(engine: Engine, problem: Problem, state: State, key: Array, reserve: int, is_affordable: Array) -> State:
    """Choose the best point by means of fresh values, and give it the mean of yet others."""
    wanted = _has_ended_with(state, *_ENDED_IN_GOOD_ORDER, Status.TARGET) & is_affordable
    if not (checks.is_traced(wanted) or wanted):
        return state
    count = max(1, min(_CANDIDATES, reserve // 8))
    with in_precision(problem.dtype):
        rows = _candidates(engine, jax.tree.map(jnp.asarray, state.replace(aux=None)), count)
        rows = jnp.clip(rows, *problem.box.against(rows)[:2])
    race = _average(problem, reserve - reserve // 2, rows, jax.random.fold_in(key, 1))
    with in_precision(problem.dtype):
        winner = jax.tree.map(jnp.asarray, race.members).sorted()[0]
        rows = jnp.tile(winner.x, (count, 1))
    if checks.is_traced(race.status) or race.status == Status.BUDGET:
        last = _average(problem, reserve // 2, rows, jax.random.fold_in(key, 2))
        with in_precision(problem.dtype):
            winner = winner.replace(
                fitness=jnp.average(jnp.where(last.memory > 0, last.members.fitness, 0), weights=last.memory)
            )
            # The host's aux may be any object, which no array operation can choose between.
            aux = tree_where(wanted, last.aux, state.aux) if checks.is_traced(wanted) else last.aux
            if checks.is_traced(last.nfev) or last.nfev:
                state = state.replace(best=tree_where(wanted, winner, state.best), aux=aux)
            state = _add_evaluations(state, last, wanted)
    with in_precision(problem.dtype):
        state = _add_evaluations(state, race, wanted)
        if engine.target is not None:  # a lucky value may have ended the search
            was_luck = (state.status == Status.TARGET.value) & ~engine.is_on_target(state)
            state = state.replace(status=jnp.where(was_luck, Status.STOPPED.value, state.status))
    return for_caller(state, problem.dtype)


def _candidates(engine: Engine, state: State, count: int) -> Array:
    """Return the solvers' own estimates of the optimum, the luckiest point, and the best members."""
    each_solver = reversed(engine.for_each_solver())
    estimates = [each.spec.estimates(*each.slot(state)) for each in each_solver if each.spec.estimates]
    ranked = state.members.sorted()
    others = jnp.where(ranked.mask[:count, None], ranked.x[:count], state.best.x[None])
    rows = jnp.concatenate([*estimates, state.best.x[None], others])
    return jnp.resize(jnp.where(jnp.isfinite(rows), rows, state.best.x[None]), (count, len(state.best.x)))
