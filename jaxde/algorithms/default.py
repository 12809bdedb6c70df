"""Relay, the algorithm that `minimize` uses unless it is told otherwise."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.module import replace_unchecked
from jaxde.algorithms.jso import jso
from jaxde.algorithms.rdex import rdex
from jaxde.algorithms.sizes import budget_size
from jaxde.contract import Algorithm, Chain, Task
from jaxde.hybrids import multi_start as starts
from jaxde.hybrids.chain import phase
from jaxde.operators import Generation
from jaxde.solvers import cma_es as cma

_MAX_CMA_DIMENSIONS = 100
_RDEX_FROM = 20


def recipe(de: Algorithm, task: Task) -> Chain:
    """Return the phases that `relay` describes."""
    descents = starts.multi_start(candidates=min(max(4, task.dim), 20, de.first_size))
    has_descents = not (task.is_noisy or task.integers.all())
    has_cma = 1 < task.dim <= _MAX_CMA_DIMENSIONS
    # From about 5,000·D evaluations on, the DE makes better use of them, unless noise misleads its selection.
    cma_limit = task.dim * (1200 if task.budget < 5000 * task.dim or task.is_noisy else 400)
    cma_share = 0.54 if has_descents else 0.6
    cma_budget = min(cma_limit, 0.6 * task.budget)
    # It gets as many samples as still leave it the generations that it needs to converge.
    samples = max(cma.hansen_size(task.dim, task.budget), int(cma_budget // (100 + 20 * task.dim)))
    cma_es = cma.cma_es(pop_size=max(4, min(samples, de.first_size)))
    second_share = 0.3 * (0.9 - min(cma_share, cma_limit / task.budget))

    first_descents = phase(descents, share=0.1, until=_differences_are_spent, extend=_descent_goes_on)
    adaptation = phase(cma_es, share=cma_share, evaluations=cma_limit, fresh=True, until=_cma_lags, extend=_cma_gains)
    more_descents = phase(descents, share=second_share, evaluations=max(1, task.budget // 4), when=_descents_lead)
    evolution = phase(de, fresh=True)
    last_descent = phase(descents, share=0.011, evaluations=100 * task.dim)

    legs = [
        (0, first_descents, has_descents),
        (1, adaptation, has_cma),
        (0, more_descents, has_descents and has_cma),
        (2, evolution, True),
        (0, last_descent, has_descents),
    ]
    phases = tuple(each.replace(labels=(("leg", leg),)) for leg, each, applies in legs if applies)
    return Chain(phases=phases, repeat=True, strict=False)


def _differences_are_spent(gen: Generation, memory: starts.Memory) -> Array | bool:
    """Descents are dear without gradients. They still go on under constraints, which need them most."""
    if gen.has_gradients or gen.incumbent.violation is not None:
        return False
    has_had_enough = memory.is_between_descents & (gen.nfev >= 200 * gen.dim)
    return has_had_enough | (gen.nfev >= min((400 + 6 * gen.dim) * gen.dim, 2**31 - 1))


def _descent_goes_on(gen: Generation, memory: starts.Memory) -> Array:
    """A descent that has begun may finish, within a quarter of the round."""
    return ~memory.is_between_descents & (gen.nfev < gen.evaluations_left // 3)


def _cma_lags(gen: Generation, memory: cma.Memory) -> Array:
    scatter = jnp.ptp(gen.population.fitness[: gen.rows // 2])
    gap = memory.distribution.median - gen.incumbent.fitness
    cannot_catch_up = (gap > starts.ITERATIONS_TO_CATCH_UP * scatter) & gen.incumbent.is_feasible
    return memory.distribution.is_degenerate | cannot_catch_up


def _cma_gains(gen: Generation, memory: cma.Memory) -> Array:
    gap = memory.distribution.median - gen.incumbent.fitness
    return gen.leads & (starts.ITERATIONS_TO_CATCH_UP * memory.distribution.rate_of_improvement > gap)


def _descents_lead(gen: Generation) -> Array:
    """Where descents have beaten CMA-ES, the problem's basins are wide, and more descents pay best."""
    return ~gen.leads & gen.has_gradients


class Relay(Algorithm):
    """See `relay`. It is an `Algorithm` for the sake of its DE's options, and runs as the chain of its `recipe`."""

    search: Algorithm | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.search, Algorithm | None) or isinstance(self.search, Relay):
            raise TypeError(f"search={self.search!r} must be a DE algorithm, such as jaxde.lshade()")
        super().__post_init__()

    def replace(self, **changes: Any) -> Self:
        return super().replace(**_options_of(changes.get("search")) | changes)

    @property
    def least_size(self) -> int:
        return 4 if self.search is None else max(4, self.search.least_size)

    def sized(self, dim: int, budget: int) -> Self:
        sized = super().sized(dim, budget)
        search = search_for(dim) if self.search is None else self.search
        return replace_unchecked(sized, search=search.replace(**sized.shared_fields))

    def bind(self, task: Task) -> Chain | None:
        return recipe(self.sized(task.dim, task.budget).search, task).bind(task)  # type: ignore[arg-type]

    spec = ask = tell = Chain.spec  # type: ignore[assignment]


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


def relay(**options: Any) -> Relay:
    """Relay, jaxde's default: a `chain` in which three searches take the budget in turn, round after round.

    1. `multi_start` descends from the best point so far, and then from new points, for a tenth of the round.
    2. `cma_es` starts afresh, for up to 1,200·D evaluations, and longer while it leads. If it finds nothing better and
       there are exact gradients, the descents get up to another quarter of the round.
    3. The DE `search` starts afresh, planned for nearly all that is left, and a last descent follows. By default it is
       jSO below 20 dimensions and RDEx from there on. If it converges sooner, the next round begins.

    There are no descents for a noisy or wholly integer problem, and there is no CMA-ES above 100 dimensions.
    `pop_size` (by default `sizes.budget_size`), `restrained`, `repair`, `sampling` and `constraint_handling`
    (`operators.EpsilonLevel`) are the DE's. A `search` brings its own, and those given here override them.

    Examples:
        >>> algorithm = jaxde.relay(search=jaxde.lshade())
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    defaults: dict[str, Any] = {"pop_size": budget_size, "repair": own_repair, "constraint_handling": True}
    return Relay(**defaults | _options_of(options.get("search")) | options)


def default_algorithm(dim: int, **options: Any) -> Algorithm:
    """`relay`, with its DE chosen for the dimension. Options that a relay does not have go to that DE.

    The manual's page "Choosing an algorithm" has the experiments behind it. A later release may choose another.

    Examples:
        >>> jaxde.default_algorithm(10, repair="clip").repair
        'clip'
    """
    names = {field.name for field in dataclasses.fields(Relay)}  # type: ignore[arg-type]
    own = {name: options.pop(name) for name in names & set(options)}
    if options and "search" in own:
        raise ValueError(f"{next(iter(options))} would go to the DE that search= replaces; give it to that one")
    search = search_for(checks.whole_number("dim", dim), pop_size=budget_size, repair=own_repair, **options)
    return relay(**{"search": search} | own)
