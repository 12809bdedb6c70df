"""The shape that most variants share: control, mutation, crossover, repair, one-to-one selection."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jaxde._base import checks
from jaxde._base.arithmetic import round_to_int
from jaxde._base.module import Module, field, static
from jaxde._base.types import Count, PyTree
from jaxde.contract import Algorithm, none_as_text
from jaxde.contract.padding import Paddable, rows_for
from jaxde.operators.archive import add_to_archive, empty_archive
from jaxde.operators.control import Constant, Control, Parameters, parameters_of
from jaxde.operators.crossover import CROSSOVERS, Crossover, crossover_in
from jaxde.operators.eigenvector import Eigenvector
from jaxde.operators.generation import Generation
from jaxde.operators.mutation import Mutation, as_mutation, mutants_of
from jaxde.operators.points import Points
from jaxde.operators.selection import select

if TYPE_CHECKING:
    from jaxde.algorithms.typed_options import RecipeOptions


class Archive(Module):
    """An external archive of `rate`·NP beaten parents, from which a mutation may take a donor.

    When it is full, a random subset of old and new points stays, or with `overwrite` each newcomer takes a
    random slot. `store_trials` keeps the winning trials instead, as L-SHADE's contest program did by mistake.
    """

    rate: float = static(default=1.0)
    overwrite: bool = static(default=False)
    store_trials: bool = static(default=False)

    def __post_init__(self) -> None:
        if checks.is_traced(self.rate):
            raise TypeError("an archive's rate cannot be traced, since it sets the size of an array; pass a number")
        checks.number("archive rate", self.rate, 0, 100)
        checks.flags(overwrite=self.overwrite, store_trials=self.store_trials)

    def capacity(self, size: Count) -> Count:
        """How many points it holds beside a population of this size."""
        if isinstance(size, int):
            return max(1, math.floor(self.rate * size + 0.5))
        return round_to_int(self.rate * size.astype(float))


def _as_archive(given: Any) -> Archive | None:
    if isinstance(given, Archive):
        return given
    return Archive(rate=1.0 if given is True else given) if checks.is_traced(given) or given else None


class Memory(NamedTuple):
    control: PyTree
    mutation: PyTree
    archive: Points | None


class Recipe(Algorithm, Paddable):
    """A variant put together from parts. It also has the fields of `Algorithm`.

    Attributes:
        mutation: a `Mutation`, a function `(gen, F) -> mutants`, or a classical name such as "rand/1".
        control: how F and CR are chosen.
        crossover: "bin", "exp", "none", or such a function.
        eigenvector: if given, the crossover is sometimes done in the population's principal axes.
        archive: an `Archive`; or its rate, so that True is one of NP points and False is none.
        accept_ties: whether a trial as good as its target replaces it.
        repair_mutants: repair before crossover as well as after; this matters only with `eigenvector`.
        final_size: if given, NP falls to it linearly over the budget, and the worst members leave.

    Examples:
        >>> def towards_best(gen, F):
        ...     r1, r2 = gen.donors(2)
        ...     return gen.x + F * (gen[gen.best] - gen.x) + F * (gen[r1] - gen[r2])
        >>> algorithm = jaxde.Recipe(pop_size=30, mutation=towards_best, control=jaxde.operators.SuccessHistory())
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """

    mutation: Mutation = field(converter=as_mutation)
    control: Control = Constant()
    crossover: str | Crossover = static(default="bin", converter=none_as_text)
    eigenvector: Eigenvector | None = None
    archive: Archive | None = field(default=None, converter=_as_archive)
    accept_ties: bool = static(default=True)
    repair_mutants: bool = static(default=False)
    final_size: int | None = static(default=None, converter=checks.optional_count("final_size"))

    if TYPE_CHECKING:  # the converters take more kinds of value than the fields hold

        def __init__(self, **options: Unpack[RecipeOptions]): ...

    def __post_init__(self) -> None:
        if not isinstance(self.control, Control):
            raise TypeError(f"control={self.control!r} is not a Control; use a part such as operators.Constant()")
        if not isinstance(self.eigenvector, Eigenvector | None):
            raise TypeError(f"eigenvector={self.eigenvector!r} must be operators.Eigenvector(...) or None")
        checks.function_or_name("crossover", self.crossover, CROSSOVERS)
        checks.flags(accept_ties=self.accept_ties, repair_mutants=self.repair_mutants)
        if self.final_size is not None:
            checks.whole_number("final_size", self.final_size, self._donors_need)
        super().__post_init__()

    @property
    def _donors_need(self) -> int:
        return self.mutation.least_size if self.restrained else min(3, self.mutation.least_size)

    @property
    def least_size(self) -> int:
        return self.final_size or self._donors_need

    @property
    def keeps_sorted(self) -> bool:
        return self.final_size is not None

    def planned_size(self, progress: Any, dim: int) -> Any:
        return self.first_size + ((self.final_size or self.first_size) - self.first_size) * progress

    def padded(self, dim: int) -> Recipe | None:
        # Only a population that shrinks copes with padding, and other samples depend on their number of rows.
        is_fit = self.final_size is not None and self.sampling == "uniform"
        return self.replace(pop_size=rows_for(self.first_size, dim)) if is_fit else None

    def init(self, gen: Generation) -> tuple[Points, PyTree]:
        if self.keeps_sorted:
            gen = gen.replace(population=gen.population.sorted().first(gen.size), is_sorted=True)
        archive = None if self.archive is None else empty_archive(gen.population, int(self.archive.capacity(gen.rows)))
        return gen.population, Memory(self.control.init(gen), self.mutation.init(gen), archive)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        gen = gen.replace(archive=memory.archive, final_size=self.final_size)
        # Without the barrier XLA would redraw F and CR for every coordinate that they act on.
        F, CR, control_notes = lax.optimization_barrier(parameters_of(self.control, gen, memory.control))
        gen.expose(F=F, CR=CR)
        mutants, mutation_notes = mutants_of(self.mutation, gen, memory.mutation, F)
        if self.repair_mutants:
            mutants = self.repaired(gen, mutants)
        crossover = crossover_in(gen, checks.function_or_name("crossover", self.crossover, CROSSOVERS))
        if self.eigenvector is None:
            trials = crossover(gen.rng, gen.x, mutants, CR)
        else:
            trials = self.eigenvector(gen, crossover, mutants, CR)
        return self.repaired(gen, trials), (Parameters(F, CR, control_notes), mutation_notes)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        population, outcome = select(gen.population, trials, self.accept_ties)
        control = self.control.update(gen, memory.control, notes[0], outcome)
        mutation = self.mutation.update(gen, memory.mutation, notes[1], outcome)
        memory, size = memory._replace(control=control, mutation=mutation), gen.size
        if self.final_size is not None:
            size = self.next_size(gen, trials.size)
            order = population.order()
            population = population[order].first(size)
            memory = self.reordered(memory, order)
        archive = memory.archive
        if self.archive is not None and archive is not None:
            leavers = trials if self.archive.store_trials else gen.population
            room = self.archive.capacity(gen.size)
            archive = add_to_archive(
                gen.rng, archive, leavers, outcome.improved, room, overwrite=self.archive.overwrite
            )
            if self.final_size is not None:
                archive = archive.first(jnp.minimum(archive.size, self.archive.capacity(size)))
        return population, memory._replace(archive=archive)

    def reordered(self, memory: Memory, order: Array) -> Memory:
        """The memory after the members have moved to this order, so that what each carries follows it."""
        return memory._replace(
            control=self.control.reorder(memory.control, order), mutation=self.mutation.reorder(memory.mutation, order)
        )
