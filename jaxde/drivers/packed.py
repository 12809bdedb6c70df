"""What the stepped driver carries from turn to turn in a few flat buffers, and how it is read."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxde._base.compiling import ONE_KERNEL_OPTIONS, has_one_kernel, in_precision, one_kernel
from jaxde._base.module import Module, static
from jaxde._base.packing import Packing
from jaxde._base.programs import compiled, options_for
from jaxde.chains.phases import with_own
from jaxde.chains.state import State
from jaxde.drivers.evaluating import Aux
from jaxde.engine.phase import cut_like
from jaxde.engine.record import Own, Proposal, Record, Slot

Value = TypeVar("Value")

_MOST_FOR_ONE_KERNEL = 2**16  # numbers in a solver's state; with more, the cores should share the work


class Carried(NamedTuple):
    """What goes from turn to turn. The first turn of a phase has no generation to finish."""

    record: Record
    own: Own
    proposal: Proposal
    is_proposed: Array | np.bool_


class Form(Module):
    """The first argument of a program that takes packed buffers."""

    carried: Packing = static()
    dtype: np.dtype = static()
    is_brief: bool = static()

    def in_precision(self) -> Self:
        return self

    @property
    def is_one_kernel(self) -> bool:
        return self.carried.size <= _MOST_FOR_ONE_KERNEL and has_one_kernel()


def for_every_generation(function: Callable[..., Value]) -> compiled[Value]:
    """Compile a function of a `Form`, as `one_kernel` if that is quicker."""

    @functools.wraps(function)
    def joined(form: Form, *rest: Any) -> Value:
        return (one_kernel(function) if form.is_one_kernel else function)(form, *rest)

    return compiled(joined, lambda form: ONE_KERNEL_OPTIONS if form.is_one_kernel else options_for(form))


@dataclasses.dataclass(slots=True)
class Packed:
    """A moment's `read`. `unpadded` has the shapes of the slot that it gives."""

    form: Form
    buffers: list
    unpadded: Slot
    aux: Aux

    def __call__(self) -> tuple[Record, Own]:
        with in_precision(self.form.dtype):
            record, own, *_ = self.form.carried.unpack(self.buffers)
            return record.replace(aux=self.aux.read()), own._replace(slot=cut_like(own.slot, self.unpadded))


class _View(Form):
    """`before` is the state at the phase's start, without what stays as it is or would make the program another."""

    before: State
    shapes: tuple[tuple[int, ...], ...] = static()  # of the unpadded slot's leaves
    is_shown: bool = static()


@for_every_generation
def _state_of(view: _View, buffers: list) -> State:
    record, own, *_ = view.carried.unpack(buffers)
    shapes = jax.tree.structure(own.slot).unflatten([jax.ShapeDtypeStruct(shape, view.dtype) for shape in view.shapes])  # type: ignore[attr-defined]
    return with_own(view.before, 0, view.is_shown, record, own._replace(slot=cut_like(own.slot, shapes)))


class Viewer:
    """Makes the states of one phase for a callback, each by one program. A copy of every array would take longer."""

    _UNCHANGED = ("numbers", "checksum", "origin", "layout")

    def __init__(self, before: State, number: int, is_shown: bool):
        self.before = before
        self.number = number
        self.is_shown = is_shown
        self.views: dict[Form, _View] = {}

    def __call__(self, packed: Packed) -> State:
        before = self.before
        if packed.form not in self.views:
            self.views[packed.form] = self._view(packed)
        state = _state_of(self.views[packed.form], packed.buffers)
        memory = state.memory
        if before.schedule is not None:
            memory = (*before.memory[: self.number], *memory, *before.memory[self.number + 1 :])
        unchanged = {name: getattr(before, name) for name in self._UNCHANGED}
        return state.replace(memory=memory, aux=packed.aux.read(), **unchanged)

    def _view(self, packed: Packed) -> _View:
        form = packed.form
        return _View(
            carried=form.carried,
            dtype=form.dtype,
            is_brief=form.is_brief,
            before=self.before.replace(memory=(), aux=None, **dict.fromkeys(self._UNCHANGED)),
            shapes=tuple(np.shape(leaf) for leaf in jax.tree.leaves(packed.unpadded)),
            is_shown=self.is_shown,
        )
