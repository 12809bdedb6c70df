"""What an operator can see and draw while one generation is built."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaxde._base.arithmetic import round_to_int
from jaxde._base.types import Count
from jaxde.operators.box import Box
from jaxde.operators.donors import distinct_indices, free_indices
from jaxde.operators.points import Points, inverse, take
from jaxde.operators.random import Rng
from jaxde.operators.selection import sort_places

GRADIENT_COST = 3
"""The evaluations that a gradient is charged to the budget, those of the constraints included."""


def _once_per_trace(compute: Callable[[Generation], Any]) -> Any:
    """Cache a property. A value from inside a branch or a loop is valid only there, so each trace has its own."""

    @functools.wraps(compute)
    def read(gen: Generation) -> Any:
        trace = get_opaque_trace_state()
        (owner, value) = gen._derived.get(compute.__name__, (None, None))
        if owner is None or owner != trace:
            value = compute(gen)
            gen._derived[compute.__name__] = trace, value
        return value

    return property(read)


class Exposed(dict[str, Array]):
    """The numbers that the parts have shown to the traces."""

    def __init__(self) -> None:
        self.owner = get_opaque_trace_state()


@dataclasses.dataclass(frozen=True)
class Generation:
    """The population at the start of a generation, with its randomness and its place in the run.

    `gen[indices]` gives those members' coordinates. Derived values are computed once, and only if used.

    Attributes:
        nit, nfev, budget: the generations and evaluations so far, and the evaluations allowed. In a chain they are
            those of the present phase.
        incumbent: the best point of the whole run. In `tell` it may be one of the trials.
        leads: whether the present phase found the incumbent.
        jacobians: in `tell`, a matrix for each of the leading trials, which is zero unless it was requested. Its
            rows are the gradients of the value, of the `constraint_values` and of the `outputs`. It is None unless
            `has_gradients`.
        chain_end: the `nfev` at which the chain that holds this phase ends, or None outside a chain.
    """

    rng: Rng
    population: Points
    box: Box
    nit: Count = 0
    nfev: Count = 0
    budget: Any = 1
    bias: ArrayLike = 0.0
    restrained: bool = True
    is_sorted: bool = False
    archive: Points | None = None
    final_size: int | None = None
    integers: np.ndarray | None = None
    is_noisy: bool = False
    has_gradients: bool = False
    jacobians: Array | None = None
    exposed: Exposed | None = None  # None unless the run records traces
    incumbent: Points = None  # type: ignore[assignment]
    leads: Any = True
    chain_end: Count | None = None
    true_size: Count | None = None  # None unless the solver is `padded`
    _derived: dict[str, tuple] = dataclasses.field(default_factory=dict, init=False, repr=False, compare=False)

    def __getitem__(self, index: Array) -> Array:
        return take(self.x, index)

    def replace(self, **changes: Any) -> Generation:
        """Return a copy with some fields changed; it goes on drawing from the same `rng`."""
        if "slopes" in changes:
            slopes = changes.pop("slopes")
            changes["jacobians"] = None if slopes is None else slopes[None]
        return dataclasses.replace(self, **changes)

    def expose(self, **values: ArrayLike) -> None:
        """Show numbers to the run's traces, under these names. It costs nothing unless the run has `trace=True`.

        An array is averaged; if it has a row per member, padding is left out.
        """
        if self.exposed is None:
            return
        if self.exposed.owner != get_opaque_trace_state():
            raise ValueError(f"{', '.join(values)} cannot be exposed inside jit, a branch or a loop; do it outside")
        for name, value in values.items():
            array = jnp.atleast_1d(jnp.asarray(value)).astype(self.x.dtype)
            rows = jnp.mean(array.reshape(len(array), -1), axis=1)
            self.exposed[name] = jnp.mean(rows, where=self.population.mask if len(rows) == self.rows else None)

    @property
    def slopes(self) -> Array | None:
        """The first of the `jacobians`, under the name that it had in release 0.2.0."""
        return None if self.jacobians is None else self.jacobians[0]

    @property
    def x(self) -> Array:
        """The targets' coordinates, of shape (rows, dim)."""
        return self.population.x

    @property
    def rows(self) -> int:
        """The number of rows, padding included."""
        return len(self.population)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.x.shape[1]

    @_once_per_trace
    def size(self) -> Count:
        """The number of members, NP. They fill the first rows."""
        return self.population.size

    @property
    def continuous(self) -> np.ndarray:
        """True for the coordinates that are not integers."""
        return np.ones(self.dim, bool) if self.integers is None or not self.integers.size else ~self.integers

    @property
    def index(self) -> Array:
        """Each target's own index, i."""
        return jnp.arange(self.rows, dtype=jnp.int32)

    @property
    def progress(self) -> Array:
        """The fraction of the budget that is spent."""
        return self.progress_after(0)

    def progress_after(self, evaluations: Count) -> Array:
        """Return the fraction of the budget that is spent once these further evaluations are."""
        spent = jnp.asarray(self.nfev + evaluations, self.x.dtype)
        budget = jnp.asarray(self.budget, self.x.dtype)
        if self.chain_end is not None:
            return jnp.minimum(spent / budget, 1)  # a phase may be extended
        # XLA divides by a constant in this way, so the bits are the same whether or not the budget is one.
        return spent * (1 / budget)

    @property
    def evaluations_left(self) -> Count:
        """The evaluations that the run has left, or in a phase those that its chain has."""
        return (self.budget if self.chain_end is None else self.chain_end) - self.nfev

    @_once_per_trace
    def order(self) -> Array:
        """Member indices from best to worst."""
        return self.index if self.is_sorted else self.population.order()

    @_once_per_trace
    def ranks(self) -> Array:
        """Each member's rank; the best has 0."""
        return self.index if self.is_sorted else inverse(self.order)

    @_once_per_trace
    def best(self) -> Array:
        """The index of the best member."""
        return jnp.int32(0) if self.is_sorted else self.population.argbest()

    def at_rank(self, rank: Array) -> Array:
        """Return the indices of the members with these ranks."""
        return rank if self.is_sorted else take(self.order, rank)

    def draw(self, sizes: Sequence[Count], avoid: Sequence[Array] = ()) -> list[Array]:
        """Draw an index per target below each of `sizes`: distinct and not in `avoid` if restrained, else free."""
        if self.restrained:
            return distinct_indices(self.rng, self.rows, sizes, avoid)
        return free_indices(self.rng, self.rows, sizes)

    def donors(self, count: int, avoid: Sequence[Array] | None = None, archive: bool = False) -> list[Array]:
        """Draw indices r1..r`count` for each target, which by default avoid the target itself.

        With `archive`, the last one ranges over the population followed by the archive: see `pooled`.
        """
        avoid = [self.index] if avoid is None else avoid
        needed = count + len(avoid)
        least = self.final_size or self.rows
        if self.restrained and least < needed:
            raise ValueError(f"a population of {least} is too small for {count} donors; use pop_size >= {needed}")
        sizes = [self.size] * count
        if archive and self.archive is not None:
            sizes[-1] = self.size + self.archive.size
        return self.draw(sizes, avoid)

    def pooled(self, index: Array) -> Points:
        """Return the points at indices into the population followed by the archive."""
        if self.archive is None:
            return self.population[index]
        return self.population[index].where(index >= self.size, self.archive[index - self.size])

    def share(self, fraction: ArrayLike) -> Array:
        """Return that fraction of the number of members, rounded."""
        return round_to_int(fraction * jnp.asarray(self.size, self.x.dtype))

    def pbest(self, p: ArrayLike, avoid: Sequence[Array] = ()) -> Array:
        """Draw for each target one of the max(2, round(p·NP)) best members, other than those to `avoid`."""
        pool = jnp.clip(self.share(p), 2, self.size)
        return self.at_rank(self.draw([pool], [take(self.ranks, index) for index in avoid])[0])

    def sort_indices(self, *indices: Array) -> list[Array]:
        """Sort each target's member indices from best to worst. Equals keep their order."""
        # Sorting the indices in place of the coordinates saves moving whole rows at every exchange.
        places = sort_places(*(self.population[index].replace(x=index) for index in indices))
        return lax.optimization_barrier([place.x for place in places])
