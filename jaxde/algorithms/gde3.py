"""GDE3, the DE for several objectives."""

from __future__ import annotations

from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.module import field, replace_unchecked, static
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.algorithms.options import configures, preset, with_defaults
from jaxde.algorithms.recipe import Memory, Recipe
from jaxde.algorithms.typed_options import FrontOptions
from jaxde.contract import Solver, Spec, Task
from jaxde.contract.algorithm import as_handling
from jaxde.contract.epsilon_level import UnderEpsilonLevel
from jaxde.operators import EpsilonLevel, Generation, Outcome, Points
from jaxde.operators.dominance import Pruning
from jaxde.operators.pruning import PRUNINGS
from jaxde.solvers.onto_constraints import OntoConstraints

MOST_MEMBERS = 2000


def _for_a_front(given: EpsilonLevel | bool | None) -> EpsilonLevel | None:
    """Every trial takes Newton steps. The ε level is off, since it would let feasible members give way to others."""
    return EpsilonLevel(newton=1.0, until=0.0) if given is True else as_handling(given)


class Gde3(Recipe):
    """A `Recipe` whose selection keeps a front: see `gde3`."""

    pruning: str | Pruning = static(default="crowding")
    constraint_handling: EpsilonLevel | None = field(default=None, converter=_for_a_front)

    def __post_init__(self) -> None:
        checks.function_or_name("pruning", self.pruning, PRUNINGS)
        for name in ("final_size", "archive"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} has no meaning for a front; leave it out")
        if isinstance(self.pop_size, int) and self.pop_size > MOST_MEMBERS:
            raise ValueError(
                f"pop_size={self.pop_size:,} is too many to compare in pairs; at most {MOST_MEMBERS:,} fit"
            )
        super().__post_init__()

    def bind(self, task: Task) -> Solver | None:
        bound = super().bind(task)
        if not isinstance(bound, UnderEpsilonLevel):
            return bound
        # The Newton steps of the ε level assume that the population is close together, which a front is not.
        inner = OntoConstraints(inner=bound.inner, share=bound.part.newton) if bound.part.newton else bound.inner
        return bound.replace(inner=inner, part=replace_unchecked(bound.part, newton=0.0))

    def spec(self, dim: int) -> Spec:
        return super().spec(dim)._replace(reads_outputs=True, finds_front=True)

    def ask(self, gen: Generation, memory: Memory) -> tuple[Array, PyTree]:
        # To a mutation, the best members are those that the fewest dominate, in a random order.
        members = gen.population
        merit = ops.dominance_table(members).sum(axis=0).astype(gen.x.dtype) + gen.rng.uniform(gen.rows)
        return super().ask(gen.replace(population=Points(x=members.x, fitness=merit)), memory)

    def tell(self, gen: Generation, memory: Memory, trials: Points, notes: PyTree) -> tuple[Points, PyTree]:
        parents = gen.population
        parent_dies = ops.dominates(trials, parents, on_tie=self.accept_ties)
        trial_dies = ops.dominates(parents, trials, on_tie=True) | (ops.violations_of(trials) > 0)
        pool = parents.join(trials).replace(present=jnp.concatenate([~parent_dies, parent_dies | ~trial_dies]))
        kept = ops.survivors(pool, gen.rows, checks.function_or_name("pruning", self.pruning, PRUNINGS))

        has_survived = jnp.zeros(len(pool), bool).at[kept].set(True)[gen.rows :]
        outcome = Outcome(has_survived, has_survived, has_survived.astype(gen.x.dtype))
        control = self.control.update(gen, memory.control, notes[0], outcome)
        mutation = self.mutation.update(gen, memory.mutation, notes[1], outcome)
        memory = self.reordered(memory._replace(control=control, mutation=mutation), kept % gen.rows)
        return pool[kept].replace(present=None), memory


@shows_options()
@configures(control=("F", "CR"))
def gde3(
    *, F: ArrayLike | tuple[ArrayLike, ArrayLike] = 0.5, CR: ArrayLike = 0.5, **options: Unpack[FrontOptions]
) -> Gde3:
    """GDE3 (Kukkonen and Lampinen 2005): rand/1/bin for `pareto`, with NP = 100 and midpoint repair.

    A trial that dominates its parent replaces it, and one that is dominated or infeasible is dropped. Otherwise both
    stay, and `operators.survivors` cuts the population back to NP. `pruning` is "crowding" as in the paper, "area",
    "indicator", "auto" or such a function. Any `mutation` and `control` fit in; a trial that survives is a success to
    them. Unlike in the paper, infeasible points compare by their total violation. With `constraint_handling=True`, each
    trial is moved onto the constraints that it would break, which a front under an equality needs.

    Examples:
        >>> def both(x):
        ...     return [x @ x, (x - 1) @ (x - 1)]
        >>> front = jaxde.pareto(both, [-5, -5], 5, algorithm=jaxde.gde3(pop_size=20), key=jax.random.key(0))
        >>> print(front.on_front.sum())
        20
    """
    recipe = with_defaults(Gde3, pop_size=100, repair="midpoint", mutation=ops.Rand(), control=ops.Constant(F=F, CR=CR))
    return recipe(**options)


def onto_or_near_bound(rng: ops.Rng, points: Array, targets: Array, box: ops.Box) -> Array:
    """Repair mostly by clipping, since fronts often lie along bounds. It stops a rounding error short of them."""
    inner = box.inner()
    is_clipped = rng.bernoulli(points.shape, 0.75)
    return jnp.where(is_clipped, ops.clip(rng, points, targets, inner), ops.midpoint(rng, points, targets, inner))


@shows_options()
def front_algorithm(**options: Unpack[FrontOptions]) -> Gde3:
    """The `gde3` that `pareto` uses unless it is told otherwise. A later release may choose another.

    It adapts F and CR as jDE does, and prunes by area for two objectives and by the indicator for more.

    Examples:
        >>> jaxde.front_algorithm(pop_size=40).pruning
        'auto'
    """
    recipe = preset(gde3, control=ops.SelfAdaptive(random_start=True), pruning="auto", repair=onto_or_near_bound)
    return recipe(**options)
