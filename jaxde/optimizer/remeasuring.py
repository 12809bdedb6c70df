"""Whether the values in a state are still those of the problem under which it is to go on.

Nothing can list all that a value depends on: the data, a loss, a tolerance, a constraint, or the function's code. So
the points that may end up in the result are measured again. A traced function does that without being counted. A host
function is called only if its checksum has changed, and those calls count.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.compiling import in_precision
from jaxde._base.layout import namespace
from jaxde._base.types import AnyArray
from jaxde.chains.setup import Setup
from jaxde.chains.state import State
from jaxde.operators import Points
from jaxde.problem.evaluator import Halted
from jaxde.problem.scores import Scores

_REMEDY = "repeat the earlier arguments, or start a new run from the best point with x0="


def remeasure(setup: Setup, state: State) -> tuple[Array | bool, int]:
    """Refuse a state whose values have changed. Return whether they have, if that is traced, and the calls made."""
    problem = setup.problem
    _check_kinds(setup, state)
    if not checks.is_traced(state.nfev) and not state.nfev:
        return False, 0
    kept = state.members if state.has_front else _reported(setup, state)
    with in_precision(problem.dtype):
        if setup.checksum is None:
            return _in_program(setup, state, kept), 0
        if state.checksum is None or checks.is_traced(state.checksum) or state.checksum == setup.checksum:
            return False, 0
        room = setup.budget - int(state.nfev) if problem.host and not problem.noisy else 0
        if room < len(kept) or not problem.evaluator.evaluates:
            checks.warn(
                "the functions, their data or a tolerance have changed since this state was made, and its values "
                f"cannot be measured again; if those are different now, the result is wrong, so {_REMEDY}",
                UserWarning,
            )
            return False, 0
        return False, _on_host(setup, state, kept, room)


def _reported(setup: Setup, state: State) -> Points:
    """Return the best point, and the members of each solver whose result rests on them."""
    xp = namespace(state.best)
    slots = [(state.members, None)] if state.schedule is None else state.memory
    parts = [jax.tree.map(lambda field: field[None], state.best.bare())]
    for solver, (members, _) in zip(setup.solvers, slots, strict=False):
        if solver.spec(setup.problem.dim).reports_members and members.present is not None:
            parts.append(members.bare().replace(fitness=xp.where(members.present, members.fitness, np.nan)))
    return jax.tree.map(lambda *each: xp.concatenate(each), *parts) if parts[1:] else parts[0]


def _check_kinds(setup: Setup, state: State) -> None:
    problem = setup.problem
    kinds = {"constraints": (state.best.violation is not None, problem.constrained)}
    if problem.evaluator.traceable:
        kinds["an aux"] = state.aux is not None, "aux" in problem.evaluator.functions.joint
    for name, (was, now) in kinds.items():
        if was != now:
            raise ValueError(
                f"state comes from a run {'with' if was else 'without'} {name}, unlike this one; {_REMEDY}"
            )


def _in_program(setup: Setup, state: State, kept: Points) -> Array | bool:
    """Another program rounds differently, so points to each side show how much of a difference may mean nothing.

    A change in the last digits of x shows the usual rounding errors. Terms that cancel can make larger ones, of which
    only a rough limit is known: a difference within that limit gets a warning, and no refusal.
    """
    problem = setup.problem
    box = setup.box
    eps = _precision_of(kept)
    is_integer = problem.layout.is_integer
    xp = namespace(kept, box)
    x = xp.asarray(kept.x)
    widths = xp.asarray(box.widths)[None]
    # Unequal steps, since a function may be constant along a diagonal.
    direction = (np.cos(np.arange(problem.dim)) * ~is_integer).astype(problem.dtype)[None]
    last_digits = 16 * eps * direction * xp.maximum(xp.abs(x), 1e-3 * widths)
    slight = eps**0.4 * direction * xp.minimum(xp.maximum(xp.abs(x), 0.03 * widths), widths)
    steps = [sign * step for step in (last_digits, slight, is_integer.astype(problem.dtype)[None]) for sign in (1, -1)]
    sides = [xp.clip(x + step, box.lower[None], box.upper[None]) for step in steps]
    scores = _scores(setup, xp.concatenate([x, *sides]))
    _check_counts(state, scores)

    xp = namespace(scores)
    here, *beside = xp.split(_table(state, scores), 1 + len(steps))
    with np.errstate(invalid="ignore"):
        changes = xp.nan_to_num(xp.abs(xp.stack(beside) - here[None]), posinf=0)
    # At a minimum, a slight step changes the value by about eps**0.8 of its terms, and a whole step by all of them.
    to_neighbour = xp.nan_to_num(xp.where(changes[4:] > 0, changes[4:], np.inf).min(axis=0), posinf=0)
    limit = 16 * eps**0.2 * changes[2:4].max(axis=0) + 100 * eps * to_neighbour
    is_stale = _refuse_if_changed(state, kept, here, [*beside[:2], here + limit])
    if not checks.is_traced(is_stale) and (change := _first_change(state, kept, here, beside[:2])):
        checks.warn(f"{change} has changed, unless that is rounding; if it has, {_REMEDY}", UserWarning)
    return is_stale


def _scores(setup: Setup, rows: AnyArray) -> Scores:
    """A function of batches is traced only for the sizes that the run uses."""
    size = setup.first_count if setup.problem.batched else len(rows)
    xp = namespace(rows)
    batches = xp.pad(rows, ((0, -len(rows) % size), (0, 0)), mode="edge").reshape(-1, size, rows.shape[1])
    parts = [jax.lax.stop_gradient(setup.problem.evaluator.scores(batch)._replace(aux=None)) for batch in batches]
    return jax.tree.map(lambda *each: namespace(each).concatenate(each)[: len(rows)], *parts)


def _on_host(setup: Setup, state: State, kept: Points, room: int) -> int:
    evaluator = setup.problem.evaluator

    def measure() -> AnyArray:
        try:
            scores = evaluator.scored(evaluator.outputs(np.asarray(kept.x)))
        except Halted as halted:
            raise halted.__cause__ or halted from None
        _check_counts(state, scores)
        return _table(state, scores)

    first = measure()
    if not _first_change(state, kept, first, []):
        return len(kept)
    # A function may be noisy without being declared so. A second measurement shows that.
    _refuse_if_changed(state, kept, first, [measure()] if room >= 2 * len(kept) else [])
    return 2 * len(kept)


def _check_counts(state: State, scores: Scores) -> None:
    """A count of 1 or 0 in the state may stand for one that was not known."""
    if scores.values.size and not checks.is_traced(scores) and np.isnan(scores.values).all():
        return  # a call that failed tells no counts
    counts = {
        "constraint values": (state.constraint_count, scores.constraint_values),
        "residuals or objectives": (state.output_count, scores.outputs),
    }
    for name, (was, columns) in counts.items():
        if columns is not None and was > 1 and was != columns.shape[1]:
            raise ValueError(
                f"state comes from a run with {was} {name}, and this one has {columns.shape[1]}; {_REMEDY}"
            )


def _table(state: State, scores: Scores) -> AnyArray:
    """Return a row for each point, with its value or its objectives, and then its violation."""
    xp = namespace(scores)
    values = xp.asarray(scores.outputs if state.has_front else scores.values[:, None])
    return values if scores.violations is None else xp.concatenate([values, scores.violations[:, None]], axis=1)


def _stored(state: State, kept: Points) -> AnyArray:
    return _table(state, Scores(kept.fitness, kept.violation, outputs=kept.outputs))


def _precision_of(kept: Points) -> float:
    """A state that was saved in float32 may go on in float64."""
    with np.errstate(over="ignore"):
        was_float32 = not checks.is_traced(kept) and all(
            np.array_equal(field, np.asarray(field).astype(np.float32)) for field in (kept.x, kept.fitness)
        )
    return float(jnp.finfo(np.float32 if was_float32 else kept.x.dtype).eps)


def _differences(state: State, kept: Points, now: AnyArray, beside: list[AnyArray]) -> AnyArray:
    """Say which of the stored numbers differ from those of `now` by more than the ones `beside` them do."""
    xp = namespace(kept, now)
    was = _stored(state, kept)
    with np.errstate(all="ignore"):
        tolerance = 100 * _precision_of(kept) * xp.nan_to_num(xp.abs(was), posinf=0)
        for other in beside:
            tolerance = tolerance + 4 * xp.nan_to_num(xp.abs(other - now), posinf=0)
        agrees = [(xp.abs(each - was) <= tolerance) | (each == was) for each in (now, *beside)]
    # A point that had no value is in no result, so it may have gained one.
    return ~xp.stack(agrees).any(axis=0) & ~xp.isnan(was).any(axis=1, keepdims=True)


def _refuse_if_changed(state: State, kept: Points, now: AnyArray, beside: list[AnyArray]) -> Array | bool:
    if checks.is_traced((kept, now)):
        return _differences(state, kept, now, beside).any() & (state.nfev > 0)
    if change := _first_change(state, kept, now, beside):
        raise ValueError(f"{change} has changed; {_REMEDY}")
    return False


def _first_change(state: State, kept: Points, now: AnyArray, beside: list[AnyArray]) -> str | None:
    """Describe a stored number that differs, and what it depends on."""
    differs = _differences(state, kept, now, beside)
    if not differs.any():
        return None
    row, column = np.argwhere(differs)[0]
    is_violation = kept.violation is not None and column == differs.shape[1] - 1
    sign = 1 if is_violation else state.sign
    name = "constraint violation" if is_violation else "value"
    cause = "a constraint or its tolerance" if is_violation else "the function, its data, or a fit's sigma or loss"
    was = sign * _stored(state, kept)[row, column]
    return f"state holds a point whose {name} was {was:.9g} and is now {sign * now[row, column]:.9g}, so {cause}"
