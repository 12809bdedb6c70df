"""The solver for differential evolution."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.arithmetic import joins_constant_factors, round_to_int
from jaxde._base.module import field, replace_unchecked, static
from jaxde._base.types import Count, PyTree
from jaxde.contract.earlier_hooks import EarlierHooks
from jaxde.contract.epsilon_level import UnderEpsilonLevel
from jaxde.contract.solver import Request, Solver, Spec, Task
from jaxde.operators.box import SAMPLINGS, Box
from jaxde.operators.constraints import EpsilonLevel
from jaxde.operators.generation import Generation
from jaxde.operators.points import Points
from jaxde.operators.random import Rng
from jaxde.operators.repair import REPAIRS, Repair, no_repair

PopSize = int | Callable[[int, int], int]


def _as_pop_size(given: PopSize) -> PopSize:
    return given if callable(given) else checks.whole_number("pop_size", given)


def as_handling(given: EpsilonLevel | bool | None) -> EpsilonLevel | None:
    if not isinstance(given, EpsilonLevel | bool | None):
        raise TypeError(f"constraint_handling={given!r} must be operators.EpsilonLevel(...), True or None")
    return EpsilonLevel() if given is True else given or None


def none_as_text(given: object) -> object:
    """The operator called "none" may be asked for with None or False, as a specification's "none" is read."""
    return "none" if given is None or given is False else given


class Algorithm(EarlierHooks, Solver):
    """A `Solver` with a population: `ask` proposes at least a trial per member, and `tell` chooses the survivors.

    Attributes:
        pop_size: NP at the start, or a function of the dimension and the budget that gives it.
        restrained: whether donor indices are distinct and avoid the target, or are all drawn freely.
        repair: "reflect", "midpoint", "clip", "redraw", "redraw-near", "wrap", "none", or such a function.
        sampling: "uniform", "latin-hypercube", or such a function, for the first population.
        constraint_handling: `operators.EpsilonLevel(...)`, or True for its defaults. Without it, constraints count
            by their total violation alone.
    """

    pop_size: PopSize = static(converter=_as_pop_size)
    restrained: bool = static(default=True)
    repair: str | Repair = static(default="reflect", converter=none_as_text)
    sampling: str | Callable[[Rng, int, Box], Array] = static(default="uniform")
    constraint_handling: EpsilonLevel | None = field(default=None, converter=as_handling)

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
    def shared_fields(self) -> dict[str, Any]:
        """The fields that every algorithm has, for one that wraps another."""
        return {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(Algorithm)}  # type: ignore[arg-type]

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

    def bind(self, task: Task) -> Solver | None:
        """Settle the population's size, and put the algorithm under its `constraint_handling`."""
        sized = self.sized(task.dim, task.budget)
        if not task.is_constrained or sized.constraint_handling is None or sized.spec(task.dim).reads_constraints:
            return sized
        inner = replace_unchecked(sized, constraint_handling=None)
        return UnderEpsilonLevel(inner=inner, part=sized.constraint_handling, pop_size=sized.first_size)

    def spec(self, dim: int) -> Spec:
        """Describe the algorithm from its fields and its other methods."""
        spec = Spec(
            pop_size=self.first_size,
            sample=self.sampled,
            min_evaluations=self.first_size,
            planned_size=lambda progress: self.planned_size(progress, dim),
            estimates=self.estimates,
            restrained=self.restrained,
            keeps_sorted=self.keeps_sorted,
            keeps_to_box=checks.function_or_name("repair", self.repair, REPAIRS) is not no_repair,
        )
        return self.spec_with_hooks(spec, dim)

    def request(self, gen: Generation, memory: PyTree) -> Request:
        """Ask for the first `count` trials."""
        jacobians = jnp.int32(self.wants_gradient(memory)) if self.reads_gradients else 0
        return Request(count=self.count(gen, memory), jacobians=jacobians)

    def done(self, gen: Generation, memory: PyTree) -> Array | bool:
        """Say whether all members are equally good, in a chain. A lone algorithm spends its whole budget."""
        if gen.chain_end is None:
            return False
        members = gen.population
        return ~(members[gen.best][None].beats(members) & members.mask).any() & (gen.progress > 0.1)

    def planned_size(self, progress: Any, dim: int) -> Any:
        """The unrounded NP at a fraction of the budget, which is a NumPy or a JAX number."""
        return self.first_size

    def next_size(self, gen: Generation, evaluations: Count) -> Array:
        """The NP of a linear `planned_size`, once this generation's evaluations are spent."""
        dtype = gen.x.dtype
        true = self if gen.true_size is None else replace_unchecked(self, pop_size=jnp.asarray(gen.true_size, dtype))
        planned = functools.partial(true.planned_size, dim=gen.dim)
        if gen.chain_end is not None or isinstance(gen.budget, int) or not joins_constant_factors():
            return round_to_int(planned(gen.progress_after(evaluations)))
        # In float32 the order of the products decides how a half rounds, so keep the one that a constant budget gets.
        first, slope = jax.jvp(planned, (jnp.zeros((), dtype),), (jnp.ones((), dtype),))
        per_evaluation = lax.optimization_barrier(slope * (1 / gen.budget.astype(dtype)))
        return round_to_int(first + jnp.asarray(gen.nfev + evaluations, dtype) * per_evaluation)

    def count(self, gen: Generation, memory: PyTree) -> Count:
        """How many of the leading trials are meant to be evaluated; the others are padding."""
        return gen.size

    def estimates(self, population: Points, memory: PyTree) -> Array:
        """Rows that may be nearer the optimum of a noisy problem than the point with the luckiest value."""
        return jnp.mean(population.x, axis=0, keepdims=True, where=population.mask[:, None])

    def sampled(self, rng: Rng, box: Box) -> Array:
        """A new population by this algorithm's `sampling`."""
        return checks.function_or_name("sampling", self.sampling, SAMPLINGS)(rng, self.first_size, box)

    def repaired(self, gen: Generation, points: Array, targets: Array | None = None) -> Array:
        """`points` after this algorithm's repair."""
        repair = checks.function_or_name("repair", self.repair, REPAIRS)
        return repair(gen.rng, points, gen.x if targets is None else targets, gen.box)
