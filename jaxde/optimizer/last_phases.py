"""Phases that follow a run's search, on the same record and under the same budget."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxde._base.compiling import array_library, in_precision, is_outside_jit
from jaxde._base.programs import compiled
from jaxde._base.types import Count
from jaxde.drivers import stepped
from jaxde.engine.engine import Engine
from jaxde.engine.phase import Search, run_phase
from jaxde.engine.record import Own, Record, Status, Window, newcomer
from jaxde.operators import Points
from jaxde.optimizer.watching import Watch

_begin = compiled(Engine.begin)
_run_phase = compiled(run_phase)


@dataclasses.dataclass
class LastPhases:
    """Runs such phases in turn. After a `halt`, which is as for `Halted`, it runs no more."""

    budget: int
    halt: BaseException | None = None
    latest: Record | None = None  # as the last phase left it

    @contextlib.contextmanager
    def keeping_interrupts(self) -> Iterator[None]:
        """Make a Ctrl-C between two phases a halt too, so that it does not cost the run its result."""
        try:
            yield
        except KeyboardInterrupt as interrupt:
            if not is_outside_jit():
                raise
            self.halt = interrupt

    def run(
        self,
        search: Search,
        record: Record,
        population: Points,
        evaluations: Count,
        key: Array,
        deadline: float = math.inf,
    ) -> tuple[Record, Own]:
        """Start a solver from a population, and give it so many evaluations, as far as the budget has them.

        The record keeps the status of the search, unless the phase reaches the target.
        """
        xp = array_library()
        nfev = xp.asarray(record.nfev)
        room = xp.maximum(0, xp.minimum(self.budget - nfev, evaluations if self.halt is None else 0))
        window = Window.between(nfev, nfev + room)
        with in_precision(search.dtype):
            own = newcomer(_begin(search.engine, record.replace(aux=None), population, window, key), record)
            going = record.replace(
                status=xp.where(room > 0, Status.RUNNING.value, Status.BUDGET.value).astype(np.int32)
            )
        if not is_outside_jit():
            after, own = _run_phase(search, going, own, window, key, window.end)
        elif room:
            search = search.replace(objective=search.objective.until(deadline))
            moments = stepped.moments(search, going, own, window, key)
            (after, own), self.halt = Watch(deadline=deadline).follow(moments, (going, own), search.objective.evaluator)
        else:
            return record, own
        status = xp.where(xp.asarray(after.status) == Status.TARGET.value, after.status, record.status)
        self.latest = after.replace(status=status)
        return self.latest, own


def has_ended_with(record: Record, *statuses: Status) -> Array:
    return array_library().isin(record.status, np.array(statuses, np.int32))
