"""What the optimizer asks of an algorithm."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, Self

from jax import Array

from jaxde._base import checks
from jaxde._base.module import Module, static
from jaxde.operators.box import SAMPLINGS, Box
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points
from jaxde.operators.random import Rng
from jaxde.operators.repair import REPAIRS, Repair

PopSize = int | Callable[[int, int], int]


def _as_pop_size(given: PopSize) -> PopSize:
    return given if callable(given) else checks.whole_number("pop_size", given)


def none_as_text(given: Any) -> Any:
    """The operator called "none" may be asked for with None or False, as a specification's "none" is read."""
    return "none" if given is None or given is False else given


class Algorithm(Module, abc.ABC):
    """A rule for proposing trials and choosing survivors. The optimizer adds budget, best so far and stopping.

    Attributes:
        pop_size: NP at the start, or a function of the dimension and the budget that gives it.
        restrained: whether donor indices are distinct and avoid the target, or are all drawn freely.
        repair: "reflect", "midpoint", "clip", "redraw", "redraw-near", "wrap", "none", or such a function.
        sampling: "uniform", "latin-hypercube", or such a function, for the first population.
    """

    pop_size: PopSize = static(converter=_as_pop_size)
    restrained: bool = static(default=True)
    repair: str | Repair = static(default="reflect", converter=none_as_text)
    sampling: str | Callable[[Rng, int, Box], Array] = static(default="uniform")

    def __post_init__(self) -> None:
        checks.flags(restrained=self.restrained)
        checks.function_or_name("repair", self.repair, REPAIRS)
        checks.function_or_name("sampling", self.sampling, SAMPLINGS)
        if not callable(self.pop_size) and self.pop_size < self.least_size:
            raise ValueError(
                f"pop_size={self.pop_size} is too small for this algorithm; use pop_size >= {self.least_size}"
            )

    def sized(self, dim: int, budget: int) -> Self:
        """This algorithm with a number for `pop_size`. A computed size is cut to the budget."""
        if not callable(self.pop_size):
            return self
        return self.replace(pop_size=max(self.least_size, min(self.pop_size(dim, budget), budget)))

    @property
    def first_size(self) -> int:
        """`pop_size`, once `sized` has made it a number."""
        if callable(self.pop_size):
            raise TypeError("pop_size still depends on the problem; call sized(dim, budget) first")
        return self.pop_size

    @property
    def least_size(self) -> int:
        """The smallest population that the algorithm can work with."""
        return 4

    @property
    def keeps_sorted(self) -> bool:
        """Whether `init` and `tell` leave the members in order of merit, which saves ranking them again."""
        return False

    def planned_size(self, progress: Any, dim: int) -> Any:
        """The unrounded NP at a fraction of the budget, which is a NumPy or a JAX number."""
        return self.first_size

    def init(self, gen: Generation) -> tuple[Points, Any]:
        """Given the evaluated first population: the population to go on with, and the first memory.

        The memory is a pytree of arrays. In one whose length follows `gen.rows`, the rows in use come first.
        """
        return gen.population, ()

    @abc.abstractmethod
    def ask(self, gen: Generation, memory: Any) -> tuple[Array, Any]:
        """The trials, and notes that `tell` gets back. There are at least as many trials as `gen.rows`."""

    def count(self, gen: Generation, memory: Any) -> Any:
        """How many of the leading trials are meant to be evaluated; the others are padding."""
        return gen.size

    @abc.abstractmethod
    def tell(self, gen: Generation, memory: Any, trials: Points, notes: Any) -> tuple[Points, Any]:
        """The next population and memory. Trials past the budget are padding, and lose to any member."""

    def repaired(self, gen: Generation, points: Array, targets: Array | None = None) -> Array:
        """`points` after this algorithm's repair."""
        repair = checks.function_or_name("repair", self.repair, REPAIRS)
        return repair(gen.rng, points, gen.x if targets is None else targets, gen.box)
