"""Going on from a state, perhaps with a larger budget or with other solvers."""

from __future__ import annotations

import ast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.arithmetic import round_to_int
from jaxde._base.compiling import array_library
from jaxde._base.module import tree_where
from jaxde._base.programs import compiled, compiled_if_traced
from jaxde._base.types import PyTree
from jaxde.chains.phases import hand_over, own_of, window_of
from jaxde.chains.setup import Setup
from jaxde.chains.starting import reviewed, with_empty_solvers
from jaxde.chains.state import State
from jaxde.contract.inheriting import Heir
from jaxde.engine import ladder
from jaxde.engine.engine import Engine
from jaxde.engine.record import Own, Record, Slot, Status, Window
from jaxde.operators.points import Points, write_over
from jaxde.operators.random import ANY_KEY


def recorded_counts(state: State) -> tuple[int, ...]:
    """Return the `history_at` under which a state was made."""
    return ast.literal_eval(dict(state.origin)["history_at"])


@compiled_if_traced
def take_over(setup: Setup, state: State, key: Array) -> State:
    """Go on from the counts, the history and the incumbent of another algorithm's run, with a new round of a chain."""
    state = with_empty_solvers(setup, state.replace(memory=None, schedule=None, proposal=None), key)
    return hand_over(setup, state.replace(numbers=setup.numbers(), origin=setup.origin()))


@compiled_if_traced
def go_on(setup: Setup, state: State, is_stale: Array, spent: Array) -> State:
    """Put a state under this setup's budget, history and rules. Checking it has `spent` so many evaluations."""
    xp = array_library()
    has_more_budget = int(dict(state.origin)["budget"]) < setup.budget
    if has_more_budget and setup.plan is None and state.members.present is not None:
        engine = ladder.for_any_budget(setup.searches()[0].engine)
        slot = _regrown(engine, state.record.replace(aux=None), own_of(state, 0), window_of(setup, state))
        state = state.replace(members=slot.population, memory=slot.memory)
    state = with_history_at(state, setup.history_at).replace(
        nfev=xp.add(state.nfev, spent),
        numbers=setup.numbers(),
        checksum=setup.checksum,
        origin=setup.origin(),
        proposal=None,
    )
    if (schedule := state.schedule) is not None:
        # A chain spends a larger budget on a new round, and starts one if its solvers have other sizes now.
        anew = with_empty_solvers(setup, state, schedule.key)
        # A chain that had ended is marked as being at the end of a phase, so that `hand_over` ends it again.
        has_ended = xp.asarray(schedule.position) == len(schedule.starts)
        is_over = xp.asarray(schedule.is_over) | has_ended | (state.nfev >= window_of(setup, state).limit)
        are_alike = _shapes(anew.memory) == _shapes(state.memory)
        anew = anew.replace(memory=_with_heirlooms(setup, anew.memory, state.memory))
        state = anew if has_more_budget or not are_alike else state.replace(schedule=schedule._replace(is_over=is_over))
    state = reviewed(setup, state)
    return hand_over(setup, state.replace(status=xp.where(is_stale, Status.STALE.value, state.status)))


def _with_heirlooms(setup: Setup, slots: tuple[Slot, ...], earlier: tuple[Slot, ...]) -> tuple[Slot, ...]:
    """Give each heir its earlier slot to inherit from. A larger budget may have given it more lanes."""

    def carried_over(new: Array, old: Array) -> Array:
        fits = new.ndim == old.ndim and all(np.less_equal(old.shape, new.shape))
        return write_over(new, old) if fits else new

    left = list(earlier)
    found = []
    for solver, slot in zip(setup.solvers, slots, strict=True):
        structure: object = jax.tree.structure(slot)
        alike = [place for place, old in enumerate(left) if structure == jax.tree.structure(old)]
        is_kept = isinstance(solver, Heir) and alike
        found.append(jax.tree.map(carried_over, slot, left.pop(alike[0])) if is_kept else slot)
    return tuple(found)


def with_history_at(state: State, counts: tuple[int, ...]) -> State:
    """Give the history and the traces an entry for each of these counts, and keep those that they have."""
    xp = array_library()
    is_feasible = state.best.violation is None or xp.asarray(state.best.violation) == 0
    best = xp.where(is_feasible, state.sign * xp.asarray(state.best.fitness), np.nan)

    def carried_over(values: Array, so_far: ArrayLike = np.nan) -> Array:
        recorded = dict(zip(recorded_counts(state), xp.asarray(values), strict=True))
        entries = [recorded.get(count, xp.where(count >= xp.asarray(state.nfev), so_far, np.nan)) for count in counts]
        return xp.array(entries, values.dtype)

    origin = tuple((dict(state.origin) | {"history_at": str(counts)}).items())
    traces = jax.tree.map(carried_over, state.traces)
    return state.replace(history=carried_over(state.history, best), traces=traces, origin=origin)


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


@compiled
def _regrown(engine: Engine, record: Record, own: Own, window: Window) -> Slot:
    """The rows that pad a shrunken population are its former members, so they can come back as they are."""
    members = own.slot.population
    gen = engine.generation(
        record, engine.completed(members.replace(present=None), record), own.nit, window, ANY_KEY, "init"
    )
    planned_size = engine.spec.planned_size or (lambda _: 0)
    size = jnp.minimum(round_to_int(planned_size(gen.progress)), gen.rows)

    def cut(node: object) -> object:
        if isinstance(node, Points) and node.present is not None and node.present.shape == (gen.rows,):
            return node.first(jnp.minimum(size, node.size))
        return node

    slot = jax.tree.map(cut, Slot(*engine.solver.init(gen)), is_leaf=lambda node: isinstance(node, Points))
    return tree_where(size > members.size, slot, own.slot)
