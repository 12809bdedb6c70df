"""`assisted_de` one point at a time, from whatever values a tuner has."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Self

import numpy as np
from jax import Array

from jaxde._base.module import Module, static
from jaxde._base.programs import compiled
from jaxde.api.tuning.ledger import Ledger
from jaxde.operators import Box, Generation, Points, Rng, latin_hypercube
from jaxde.optimizer.binding import task_of
from jaxde.problem import Problem
from jaxde.solvers.assisted.model import Shape
from jaxde.solvers.assisted.solver import MOST_PENDING, AssistedDE, Memory

_FURTHER_SAMPLES = 30  # where the candidates are old or infeasible


class _Settings(Module):
    solver: AssistedDE
    box: Box
    integers: bytes = static()
    is_brief: bool = static(default=False)

    @property
    def dtype(self) -> np.dtype:
        return self.box.lower.dtype

    def in_precision(self) -> Self:
        return self

    def generation(self, archive: Points, rng: Rng) -> Generation:
        return Generation(rng, archive, self.box, integers=np.frombuffer(self.integers, bool))


@compiled
def _sample(settings: _Settings, rows: Array, key: Array, number: Array) -> Array:
    return latin_hypercube(Rng(key, number, "sample", settings.dtype), len(rows), settings.box)


@compiled
def _fit(settings: _Settings, archive: Points, key: Array) -> Shape:
    return settings.solver.fit(settings.generation(archive, Rng(key, dtype=settings.dtype)), archive)


@compiled
def _candidates(settings: _Settings, memory: Memory, pending: Array, count: Array, key: Array, number: Array) -> Array:
    gen = settings.generation(memory.archive, Rng(key, number, "trial", settings.dtype))
    return settings.solver.candidates(gen, memory, pending, count)


class Steady:
    """Its points follow from the key and the ledger, so it has nothing to save."""

    def __init__(self, problem: Problem, key: np.ndarray, budget: int, workers: int):
        task = task_of(problem, budget, 1, has_x0=False)
        solver = AssistedDE().bind(task)
        self._design_size = max(solver.first_size, min(workers, budget))
        solver = solver.replace(first_size=0)  # so that one program serves every budget
        self._settings = _Settings(
            solver=solver, box=problem.box.inner(~task.integers), integers=problem.layout.integers
        )
        self._key = key
        self._fitted: tuple[list[int], Shape] | None = None

    def candidates(self, ledger: Ledger) -> Iterator[np.ndarray]:
        """Yield points for the next trial, best first."""
        sample = functools.partial(_sample, self._settings, np.zeros(self._design_size), self._key)
        taken = len(ledger.rows) + len(ledger.open)
        if taken < self._design_size:
            yield np.asarray(sample(np.uint32(0)))[taken]
        elif len(ledger.rows) > 1:
            yield from self._bred(ledger)
        for turn in range(1, _FURTHER_SAMPLES + 1):
            number = (ledger.handed_out * _FURTHER_SAMPLES + turn) % 2**32
            yield from np.asarray(sample(np.uint32(number)))

    def _bred(self, ledger: Ledger) -> np.ndarray:
        if self._fitted is None or self._fitted[0] is not ledger.fitted_archive:
            self._fitted = ledger.fitted_archive, _fit(self._settings, ledger.points(ledger.fitted_archive), self._key)
        memory = Memory(ledger.points(ledger.archive), self._fitted[1])
        pending = np.tile(ledger.rows[0], (MOST_PENDING, 1))
        count = min(len(ledger.open), MOST_PENDING)
        for row, entry in zip(pending, reversed(ledger.open.values()), strict=False):
            row[:] = entry["coordinates"]
        number = np.uint32(ledger.handed_out)
        return np.asarray(_candidates(self._settings, memory, pending, np.int32(count), self._key, number))
