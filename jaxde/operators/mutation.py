"""The interface of mutations, and the classical strategies."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import Module, is_ours, static
from jaxde._base.types import PyTree
from jaxde.operators.generation import Generation
from jaxde.operators.selection import Outcome

MutationFunction = Callable[[Generation, Array], Array]


class Mutation(Module):
    """Builds one mutant per target: `mutation(gen, F)`, where F broadcasts against `gen.x`.

    A mutation that learns from its results overrides `init`, `propose` and `update` instead.
    """

    @property
    def reads_archive(self) -> bool:
        """Whether a donor may come from the archive. A mutation of the user's is taken to be able to."""
        return not is_ours(type(self))

    @property
    def least_size(self) -> int:
        """The smallest population with enough distinct donors."""
        return 4

    def __call__(self, gen: Generation, F: Array) -> Array:
        raise TypeError(f"{type(self).__name__} defines no __call__(gen, F); use its propose method")

    def init(self, gen: Generation) -> PyTree:
        """Return the first memory: a pytree of arrays."""
        return ()

    def propose(self, gen: Generation, memory: PyTree, F: Array) -> tuple[Array, PyTree]:
        """Return the mutants, and notes that `update` gets back."""
        return self(gen, F), ()

    def update(self, gen: Generation, memory: PyTree, notes: PyTree, outcome: Outcome) -> PyTree:
        """Return the memory after selection."""
        return memory

    def reorder(self, memory: PyTree, order: Array) -> PyTree:
        """Return the memory after the members have moved to this order."""
        return memory


class FunctionMutation(Mutation):
    """A plain function of `(gen, F)` as a `Mutation`."""

    function: MutationFunction = static()
    reads_archive = True

    def __call__(self, gen: Generation, F: Array) -> Array:
        return self.function(gen, F)


def toward(base: Array, guide: Array, F: ArrayLike) -> Array:
    """Return base + F·(guide − base)."""
    return base + F * (guide - base)


def add_differences(base: Array, F: ArrayLike, *donors: Array) -> Array:
    """Return base + F·(a − b) + F·(c − d) + ... for donors a, b, c, d, ..."""
    for plus, minus in zip(donors[::2], donors[1::2], strict=True):
        base = base + F * (plus - minus)
    return base


class Rand(Mutation):
    """rand/k: v = x_r1 + F(x_r2 − x_r3) + ..., with k `differences`."""

    differences: int = static(default=1)

    @property
    def least_size(self) -> int:
        return 2 * self.differences + 2

    def __call__(self, gen: Generation, F: Array) -> Array:
        base, *others = (gen[r] for r in gen.donors(2 * self.differences + 1))
        return add_differences(base, F, *others)


class CurrentToRand(Mutation):
    """current-to-rand/1: v = x_i + K(x_r1 − x_i) + F(x_r2 − x_r3), with one K = U(0, 1) per target."""

    def __call__(self, gen: Generation, F: Array) -> Array:
        r1, r2, r3 = gen.donors(3)
        return add_differences(toward(gen.x, gen[r1], gen.rng.uniform((gen.rows, 1))), F, gen[r2], gen[r3])


class _GuidedByBest(Mutation):
    """Restrained donors also avoid the best member, as in Wang et al. 2016, unless `exclude_best` is off."""

    differences: int = static(default=1)
    exclude_best: bool = static(default=True)

    def __post_init__(self) -> None:
        checks.flags(exclude_best=self.exclude_best)

    @property
    def _donor_count(self) -> int:
        return 2 * self.differences

    @property
    def least_size(self) -> int:
        return self._donor_count + 1 + self.exclude_best

    def _donors(self, gen: Generation) -> list[Array]:
        return [gen[r] for r in gen.donors(self._donor_count, [gen.index, gen.best] if self.exclude_best else None)]


class Best(_GuidedByBest):
    """best/k: v = x_best + F(x_r1 − x_r2) + ..., with k `differences`. Donors avoid x_best if `exclude_best`."""

    def __call__(self, gen: Generation, F: Array) -> Array:
        return add_differences(gen[gen.best][None], F, *self._donors(gen))


class CurrentToBest(_GuidedByBest):
    """current-to-best/k: v = x_i + F(x_best − x_i) + F(x_r1 − x_r2) + ...; options as for `Best`."""

    def __call__(self, gen: Generation, F: Array) -> Array:
        return add_differences(toward(gen.x, gen[gen.best][None], F), F, *self._donors(gen))


class RandToBest(_GuidedByBest):
    """rand-to-best/k: v = x_r1 + F(x_best − x_r1) + F(x_r2 − x_r3) + ...; options as for `Best`."""

    @property
    def _donor_count(self) -> int:
        return 2 * self.differences + 1

    def __call__(self, gen: Generation, F: Array) -> Array:
        base, *others = self._donors(gen)
        return add_differences(toward(base, gen[gen.best][None], F), F, *others)


STRATEGIES: dict[str, Mutation] = {
    "rand/1": Rand(),
    "rand/2": Rand(differences=2),
    "best/1": Best(),
    "best/2": Best(differences=2),
    "current-to-best/1": CurrentToBest(),
    "target-to-best/1": CurrentToBest(),
    "current-to-rand/1": CurrentToRand(),
    "rand-to-best/1": RandToBest(),
}


def as_mutation(given: Mutation | MutationFunction | str) -> Mutation:
    """Make a `Mutation` of whatever an algorithm takes for one: itself, a function or a classical name."""
    found = checks.function_or_name("mutation", given, STRATEGIES)
    return found if isinstance(found, Mutation) else FunctionMutation(function=found)


def mutants_of(mutation: Mutation, gen: Generation, memory: PyTree, F: Array) -> tuple[Array, PyTree]:
    """Call `mutation.propose` with a row of F per target, and check its answer."""
    mutants, notes = mutation.propose(gen, memory, F.reshape(gen.rows, -1))
    if jnp.shape(mutants) != gen.x.shape:
        raise ValueError(f"mutation gave shape {jnp.shape(mutants)}; it must give one mutant per row, {gen.x.shape}")
    return mutants, notes
