"""Engines whose programs serve every budget of about the same size.

The budget reaches a program as data, in the window. So do the sizes that follow from the budget: a population lies in
the first rows of arrays whose length comes from a short ladder. The other rows are padding, which changes no run.
"""

from __future__ import annotations

import jax
import numpy as np

from jaxde._base.compiling import is_outside_jit
from jaxde._base.identity import has_users_code
from jaxde._base.module import once_per_module
from jaxde.contract import padding
from jaxde.engine.engine import Engine
from jaxde.engine.phase import empty_slot, slot_shapes
from jaxde.engine.record import Own, Record, Slot
from jaxde.operators.points import write_over


def for_any_budget(engine: Engine) -> Engine:
    """Let the solver read its budget from the window. A user's own solver keeps its Python number."""
    return _for_any_budget(engine) if is_outside_jit() else engine


@once_per_module
def _for_any_budget(engine: Engine) -> Engine:
    return engine.replace(fixed_budget=engine.fixed_budget if has_users_code(engine.solver) else None)


def padded(engine: Engine) -> Engine:
    """As `for_any_budget`, with the solver on the ladder. A lone DE is not padded, and so keeps its last bits."""
    return _padded(engine) if is_outside_jit() else engine


@once_per_module
def _padded(engine: Engine) -> Engine:
    if engine.fixed_budget is not None or has_users_code((engine.solver, engine.rules)):
        return for_any_budget(engine)
    solver = padding.padded(engine.solver, engine.dim)
    return engine.replace() if solver is None else engine.replace(solver=solver, true_size=_size(engine))


def _size(engine: Engine) -> int:
    """Return the number of a solver's members, or of its descents. Its trials are a multiple of that."""
    return max(engine.spec.pop_size, engine.spec.jacobian_rows)


def padded_slot(engine: Engine, record: Record, own: Own) -> Slot:
    """Return a slot for `padded(engine)`. Its padding is what the solver's `init` makes of rows with no values."""
    larger = padded(engine)
    if larger.true_size is None:
        return own.slot
    shapes = slot_shapes(larger, record)
    if own.is_starting or engine.spec.sample is None:  # nothing reads the padding before it is written
        empty = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)
    else:
        empty = empty_slot(larger, record.replace(aux=None), np.zeros(shapes.population.x.shape, engine.dtype))
    return jax.tree.map(write_over, *jax.device_get((empty, own.slot)))


def unpadded_rows(engine: Engine, rows: int) -> int:
    """Return how many of so many trials of `padded(engine)` can count."""
    return rows * _size(engine) // _size(padded(engine))
