"""Relay, the algorithm that `minimize` uses unless it is told otherwise."""

from __future__ import annotations

import dataclasses
from typing import Any, Self, Unpack

from jax import Array

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.module import replace_unchecked, static
from jaxde._base.signatures import shows_options
from jaxde.algorithms.default_recipe import recipe
from jaxde.algorithms.jso import jso
from jaxde.algorithms.options import with_defaults
from jaxde.algorithms.rdex import rdex
from jaxde.algorithms.sizes import round_size
from jaxde.algorithms.typed_options import DefaultOptions, RelayOptions
from jaxde.contract import Algorithm, Chain, Task
from jaxde.contract.phases import Composite

_RDEX_FROM = 20


class Relay(Composite, Algorithm):
    """See `relay`. It is an `Algorithm` for the sake of its DE's options, and runs as the chain of its `recipe`."""

    search: Algorithm | None = None
    is_search_ours: bool | None = static(default=None)  # whether `search_for` chose it, and may choose again

    def __post_init__(self) -> None:
        if not isinstance(self.search, Algorithm | None) or isinstance(self.search, Relay):
            raise TypeError(f"search={self.search!r} must be a DE algorithm, such as jaxde.lshade()")
        super().__post_init__()

    def replace(self, **changes: Any) -> Self:
        given = {"is_search_ours": None} | _options_of(changes["search"]) if "search" in changes else {}
        return super().replace(**given | changes)

    @property
    def least_size(self) -> int:
        return 4 if self.search is None else max(4, self.search.least_size)

    def sized(self, dim: int, budget: int) -> Self:
        sized = super().sized(dim, budget)
        search = search_for(dim) if self.search is None else self.search
        is_ours = self.search is None or self.is_search_ours
        return replace_unchecked(sized, search=search.replace(**sized.shared_fields), is_search_ours=is_ours)

    def bind(self, task: Task) -> Chain | None:
        sized: Any = self.sized(task.dim, task.budget)
        search = sized.search
        if task.is_constrained and sized.is_search_ours:  # RDEx is too greedy for local minima along a constraint
            repair = ops.midpoint if sized.repair is own_repair else sized.repair
            search = jso(**sized.shared_fields | {"repair": repair})
        return recipe(search, task).bind(task)


def own_repair(rng: ops.Rng, points: Array, targets: Array, box: ops.Box) -> Array:
    """Repair as the DE that `search_for` chooses does."""
    return (ops.midpoint if points.shape[-1] < _RDEX_FROM else ops.redraw)(rng, points, targets, box)


def search_for(dim: int, **options: Any) -> Algorithm:
    """Return the DE of a `relay`: jSO below 20 dimensions, and RDEx from there on."""
    return (jso if dim < _RDEX_FROM else rdex)(**options)


def _options_of(search: object) -> dict[str, Any]:
    if not isinstance(search, Algorithm):
        return {}
    return search.shared_fields | {"constraint_handling": search.constraint_handling or ops.EpsilonLevel()}


@shows_options()
def relay(**options: Unpack[RelayOptions]) -> Relay:
    """Relay, jaxde's default: a `chain` in which four searches take the budget in turn, in growing rounds.

    1. `multi_start` descends from the best point so far, and then from new points, for a tenth of the round.
    2. From five dimensions on, `coordinate_search` tests whether the function is separable, and solves it if so.
    3. `cma_es` gets up to 1,200·D evaluations, and more while it leads. Above 100 dimensions it is diagonal. If it
       finds nothing better and there are exact gradients, the descents get another turn.
    4. The DE `search` is planned for nearly all that is left of the round, and a last descent follows. By default it
       is jSO, or RDEx from 20 dimensions on if there are no constraints.

    There are no descents for a noisy or wholly integer problem. With noise and 30 dimensions or more, a diagonal CMA-ES
    with many samples gets most of a budget below 20·D², and starts beside any `x0`. With a `Choice`, the best point
    tries its other options after CMA-ES, which then goes on close to it. With a `Permutation`, the DE is followed by
    simulated annealing, and steps 1 to 3 are left out. With `x0`, CMA-ES first searches close to the best point, and
    the DE has that as a member. No search touches a bound, unless there are both constraints and integers.

    `pop_size` (by default `sizes.round_size`, and rounded up to whole batches), `restrained`, `repair`, `sampling` and
    `constraint_handling` (`operators.EpsilonLevel`) are the DE's. A `search` brings its own, and those given here
    override them.

    Examples:
        >>> algorithm = jaxde.relay(search=jaxde.lshade())
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    defaults: dict[str, Any] = {"pop_size": round_size, "repair": own_repair, "constraint_handling": True}
    return with_defaults(Relay, **defaults | _options_of(options.get("search")))(**options)


@shows_options()
def default_algorithm(dim: int, **options: Unpack[DefaultOptions]) -> Algorithm:
    """`relay`, with its DE chosen for the dimension. Options that a relay does not have go to that DE.

    The manual's page "Choosing an algorithm" has the experiments behind it. A later release may choose another.

    Examples:
        >>> jaxde.default_algorithm(10, repair="clip").repair
        'clip'
    """
    names = {field.name for field in dataclasses.fields(Relay)}  # type: ignore[arg-type]
    own: dict[str, Any] = {name: value for name, value in options.items() if name in names}
    for_search = {name: value for name, value in options.items() if name not in names}
    if for_search and "search" in own:
        raise ValueError(f"{next(iter(for_search))} would go to the DE that search= replaces; give it to that one")
    search = search_for(checks.whole_number("dim", dim), pop_size=round_size, repair=own_repair, **for_search)
    is_ours = not (for_search or "search" in own)
    return with_defaults(relay, search=search, is_search_ours=is_ours or None)(**own)
