"""The user's `stop`, which reads a `State`, as a rule that the engine can consult."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxde._base.module import Module, static
from jaxde.chains.state import State, with_best
from jaxde.engine.record import Own, Record, Window
from jaxde.operators.points import write_over


class Stopping(Module):
    """`is_shown` says whether the solver's population is the one that the user sees."""

    rule: Callable[[State], Array]
    is_alone: bool = static()
    is_shown: bool = static()
    shows_memory: bool = static()

    def __call__(self, record: Record, own: Own | None, window: Window) -> Array:
        verdict = jnp.asarray(self.rule(self.view(record, own, window)))
        if verdict.shape:
            raise ValueError(f"stop returned shape {verdict.shape}; it must return one boolean")
        return verdict

    def view(self, record: Record, own: Own | None, window: Window) -> State:
        """Return the state, without the parts whose shapes only an evaluation can tell."""
        state = window.surroundings.with_record(record)
        state = state.replace(aux=None, njev=jnp.int32(0) if record.njev is None else record.njev)
        if own is None:
            return state
        population = own.slot.population.replace(constraint_values=None, outputs=None)
        if self.is_alone:
            return state.replace(members=population, memory=own.slot.memory if self.shows_memory else None)
        members = state.members
        if self.is_shown:
            members = write_over(members.first(0), population.bare(keep_mask=True)[: len(members)])
        return state.replace(members=with_best(members, record.best))


def surroundings(state: State) -> State:
    """Return what a `Stopping` needs of a state, beside the record and the solver's own."""
    members = state.members.replace(constraint_values=None, outputs=None)
    absent = dict.fromkeys(("memory", "aux", "proposal", "schedule", "checksum"))
    return state.replace(members=members, origin=(), constraint_count=1, output_count=0, **absent)
