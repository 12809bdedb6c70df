"""The contract between the optimizer and any search."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxde._base.module import Module
from jaxde._base.types import Count, PyTree
from jaxde.operators import Box, Generation, Points, Rng
from jaxde.operators.generation import GRADIENT_COST


class Task(NamedTuple):
    """What `Solver.bind` is told.

    Attributes:
        budget: the solver's own share.
        integers: has an entry per coordinate.
        batch_size: how many evaluations cost no more than one. It is None for a traced function of which the user
            has not said it, and the solver may then take as many as suit it.
        has_x0: whether the user gave points to start from.
        options: in a space, for each coordinate the number of options of its `Choice`, or 0. They count from 0.
        wants_ends: whether the result names the other minima at which descents have ended, as a fit does.
        orders: the first coordinate and the size of each `Permutation`. Its things go in order of those coordinates.
        conditions: if a `Choice` holds parameters, for each coordinate the one that decides whether it applies, or −1,
            and the value at which it does.
    """

    dim: int
    budget: int
    integers: np.ndarray
    is_noisy: bool = False
    is_constrained: bool = False
    batch_size: int | None = 1
    has_x0: bool = False
    options: tuple[int, ...] = ()
    wants_ends: bool = False
    orders: tuple[tuple[int, int], ...] = ()
    conditions: tuple[tuple[int, int], ...] = ()

    @property
    def width(self) -> int:
        """The batch that a generation should fill."""
        return self.batch_size or 1

    @property
    def has_switches(self) -> bool:
        """Whether integers may gate real variables. A switch that is off may allow one nothing but its very bound."""
        return self.is_constrained and bool(self.integers.any())

    def in_whole_batches(self, count: int) -> int:
        """Round a number of points up to a multiple of the `width`."""
        return -(-count // self.width) * self.width


class Spec(NamedTuple):
    """What the optimizer must know of a solver before it compiles it.

    Attributes:
        pop_size: the rows of the population that `init` and `tell` return.
        sample: draws that many points, which are evaluated before `init`. Without it, `init` gets a single point.
        first_count: how many points are evaluated before `init`, if not `pop_size`. A solver without `sample` starts
            from the best of this many, provided that it begins the run.
        min_evaluations: the least budget with which the solver can do anything.
        planned_size: gives the unrounded size of a shrinking population at a fraction of the budget.
        estimates: gives, for a population and a memory, rows that may be near the optimum of a noisy problem.
        restrained: whether `gen.donors` are distinct.
        keeps_sorted: whether the population is always in order of merit.
        keeps_to_box: whether trials outside the box are moved onto its faces.
        reads_constraints, reads_outputs: whether the points come with `constraint_values`, and with `outputs`.
        jacobian_rows: the most Jacobians that one generation may request.
        jacobian_cost: the evaluations that a Jacobian is charged, on top of its point's own.
        chunk_size: the most points to evaluate at once.
        finds_front: whether it is for several objectives, so that its population is the result.
        reports_members: whether the result rests on its population's values, and not only on the best one.
    """

    pop_size: int = 1
    sample: Callable[[Rng, Box], Array] | None = None
    first_count: int | None = None
    min_evaluations: int = 1
    planned_size: Callable[[Any], Any] | None = None
    estimates: Callable[[Points, PyTree], Array] | None = None
    restrained: bool = True
    keeps_sorted: bool = False
    keeps_to_box: bool = True
    reads_constraints: bool = False
    reads_outputs: bool = False
    jacobian_rows: int = 0
    jacobian_cost: int = GRADIENT_COST - 1
    chunk_size: int | None = None
    finds_front: bool = False
    reports_members: bool = False


class Request(NamedTuple):
    """How many of the leading trials count, or None for all, and how many of those need a Jacobian."""

    count: Count | None = None  # type: ignore[assignment]
    jacobians: Count = 0


class Solver(Module, abc.ABC):
    """A search that proposes trials and learns from their values.

    The optimizer owns the budget, the box, the best point and stopping. A solver needs only `ask` and `tell`, and a
    wrapper that forwards these seven methods loses nothing. The manual's page "Write a hybrid" has an example.
    """

    def bind(self, task: Task) -> Solver | None:
        """Return this solver with its sizes settled for the task, or None if it does not apply there."""
        return self

    def spec(self, dim: int) -> Spec:
        """Describe this solver, once it is bound."""
        return Spec()

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        """Return the first population and memory, given the evaluated `Spec.sample` or else the starting point.

        The memory is a pytree of arrays. In one whose length follows `gen.rows`, the rows in use come first.
        """
        return gen.population, ()

    @abc.abstractmethod
    def ask(self, gen: Generation, memory: PyTree) -> tuple[Array, PyTree]:
        """Return the trials as rows, and notes that `tell` gets back."""

    def request(self, gen: Generation, memory: PyTree) -> Request:
        """Say which of this generation's trials are to be evaluated. The others are padding."""
        return Request()

    @abc.abstractmethod
    def tell(self, gen: Generation, memory: PyTree, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        """Return the next population and memory. Trials past the budget are padding, and lose to any member."""

    def done(self, gen: Generation, memory: PyTree) -> Array | bool:
        """Say whether the search has converged or given up, which ends its phase."""
        return False
