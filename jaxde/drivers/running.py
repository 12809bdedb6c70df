"""A run from Python: the choice of its driver, its first points, and a plain loop over its phases."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from jaxde._base.compiling import in_precision, is_beyond_jax
from jaxde._base.types import AnyArray
from jaxde.chains import starting
from jaxde.chains.phases import hand_over, own_of, solver_number, window_of, with_phase
from jaxde.chains.setup import Setup
from jaxde.chains.state import State, state_for_caller
from jaxde.drivers import fused, stepped
from jaxde.drivers.evaluating import Report, evaluation
from jaxde.drivers.moment import Driver, Moment, Pace, known
from jaxde.drivers.packed import Packed, Viewer
from jaxde.engine.record import Own, Record, Status
from jaxde.operators.random import key_words
from jaxde.problem.scores import Scores, padded

# A stepped generation costs about 0.5 ms more than a fused one, and compiling a fused search half a second or more.
_MOST_STEPPED_GENERATIONS = 2000
_LEAST_POPULATION = 20  # solvers with smaller generations take longer to compile


def driver_for(setup: Setup, is_watched: bool) -> Driver:
    """Return the driver of a plain call. The choice depends on the call's arguments alone.

    A traced objective is fused into the search only where that should repay its compilation: the budget is for more
    than 2,000 generations of the largest population, or a costly objective makes it worth shrinking the arrays with
    the population. A run that `is_watched` by a callback returns to Python after every generation anyway.
    With `devices`, every process must make the same calls, and the clock has a say in the fused driver's.
    """
    searches = setup.searches()
    size = max(_LEAST_POPULATION, *(search.engine.spec.pop_size for search in searches))
    is_long = setup.budget > _MOST_STEPPED_GENERATIONS * size and not is_watched
    needs_stages = any(len(search.stages) > 1 for search in searches) and not setup.in_pieces
    evaluator = setup.problem.evaluator
    may_fuse = evaluator.traceable and not evaluator.devices
    return fused.moments if may_fuse and (is_long or needs_stages) else stepped.moments


def start(setup: Setup, key: Array) -> tuple[State, BaseException | None]:
    """Return the state after the first points, and whatever cut their evaluation short."""
    x: AnyArray = starting.first_points(setup, key)
    count = setup.first_count
    points = x if count == len(x) else np.asarray(x)[:count]
    evaluate = evaluation(setup.searches()[0], count, setup.problem.evaluator.with_outputs)
    batch = evaluate(points, key_words(key), np.array(Report(count), np.int32))
    if batch.scores is None:
        return starting.blank(setup, x, key), batch.halt
    x = x if batch.halt is None else np.concatenate([batch.points, np.asarray(x)[count:]])
    return hand_over(setup, begin(setup, x, key, batch.scores)), batch.halt


def begin(setup: Setup, x: AnyArray, key: Array, scores: Scores) -> State:
    """Return the state after those of the first points that have scores."""
    count = len(scores.values)
    return keep_objects(lambda _, scores: starting.begin(setup, x, key, scores, count), None, scores, len(x))


def keep_objects(update: Callable[..., State], state: State | None, scores: Scores, rows: int) -> State:
    """Call `update` with a score for each row. An aux of Python objects stays outside, and its row's number goes in."""
    if getattr(scores.aux, "dtype", None) != np.dtype(object):
        return update(state, padded(scores, rows))
    numbered = padded(scores._replace(aux=None), rows)._replace(aux=np.arange(rows, dtype=np.int32))
    after = update(state and state.replace(aux=np.int32(-1)), numbered)
    return after.replace(aux=scores.aux[int(after.aux)] if int(after.aux) >= 0 else state and state.aux)


def moments(
    setup: Setup,
    state: State,
    key: Array,
    driver: Driver,
    pace: Pace,
    is_late: Callable[[int], bool] | None = None,
    is_watched: bool = False,
) -> Iterator[Moment[State]]:
    """Run a state to its end, or to a halt. `is_late` says whether the phase at a position has had its time.

    A run that `is_watched` gives its states as `state_for_caller` does.
    """
    state = state.replace(proposal=None)
    state = state_for_caller(state) if is_watched else state
    while int(state.status) == Status.RUNNING:
        number = int(solver_number(setup, state))
        position = 0 if state.schedule is None else int(state.schedule.position)
        read = functools.partial(_state_at, setup, state, number)
        viewer = Viewer(state, number, setup.is_shown(number))
        show: Callable = functools.partial(_for_callback, viewer, read) if is_watched else read
        search = setup.searches()[number]
        for moment in driver(search, state.record, own_of(state, number), window_of(setup, state), key, pace):
            if moment.is_going and moment.halt is None and not (is_late and is_late(position)):
                yield Moment(functools.partial(show, moment.read), moment.nfev, is_going=True)
                continue
            state = hand_over(setup, read(moment.read, is_cut_short=moment.is_going and moment.halt is None))
            # Every state that a callback gets holds the other solvers' arrays, so they go to the device once.
            state = state_for_caller(state) if is_watched else state
            is_going = int(state.status) == Status.RUNNING
            yield Moment(known(state), moment.nfev, is_going, moment.halt)
            if moment.halt is not None:
                return
            break


def _for_callback(viewer: Viewer, state_at: Callable[..., State], read: Callable[[], tuple[Record, Own]]) -> State:
    if isinstance(read, Packed) and not is_beyond_jax(read.form.dtype):
        return viewer(read)
    return state_for_caller(state_at(read), is_repeated=True)


def _state_at(
    setup: Setup, before: State, number: int, read: Callable[[], tuple[Record, Own]], is_cut_short: bool = False
) -> State:
    with in_precision(setup.dtype):
        record, own = read()
        if is_cut_short:
            own = own._replace(outcome=jax.device_put(np.int32(Status.TIME_LIMIT)))
        return with_phase(setup, before, number, record, own)
