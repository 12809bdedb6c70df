"""JADE, and AGDE, which also adapts to the successes of the whole population."""

from __future__ import annotations

from typing import Any, Unpack

from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.signatures import shows_options
from jaxde.algorithms.options import configures, preset, with_defaults
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.typed_options import JadeOptions, RecipeOptions

_STRATEGIES: dict[str, Any] = {
    "current-to-pbest/1": ops.CurrentToPBest,
    "rand-to-pbest/1": ops.RandToPBest,
    "current-to-pbest": ops.CurrentToPBest,
    "rand-to-pbest": ops.RandToPBest,
}


def pbest_mutation(strategy: str, p: ArrayLike, vary_p: bool = False) -> ops.Mutation:
    return checks.look_up("strategy", strategy, _STRATEGIES)(p=p, vary_p=vary_p)


@shows_options()
@configures(mutation=("p", "strategy"), control=("c",))
def jade(
    *, p: ArrayLike = 0.05, c: ArrayLike = 0.1, strategy: str = "current-to-pbest/1", **options: Unpack[RecipeOptions]
) -> Recipe:
    """JADE (Zhang and Sanderson 2009): v = x_i + F(x_pbest − x_i) + F(x_r1 − x_r2) under `operators.RunningMeans`.

    Defaults: NP = 100, an archive of NP beaten parents for x_r2 (`archive=False` drops it), midpoint repair,
    and only a better trial replaces. `strategy` may be "rand-to-pbest/1". Unlike the authors' program, the
    archive is not searched for exact duplicates.

    Examples:
        >>> algorithm = jaxde.jade(p=0.1, archive=False)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(
        Recipe,
        pop_size=100,
        repair="midpoint",
        accept_ties=False,
        mutation=pbest_mutation(strategy, p),
        control=ops.RunningMeans(c=c),
        archive=Archive(),
    )
    return recipe(**options)


@shows_options()
@configures(eigenvector=("probability",))
def jade_eig(*, probability: ArrayLike = 0.5, **options: Unpack[JadeOptions]) -> Recipe:
    """JADE/eig (Guo and Yang 2015): `jade`, where each target uses `operators.Eigenvector` with this probability.

    Trials are repaired after rotating back. JADE is otherwise unchanged; Yang's program archives trials
    instead of parents and lets r2 equal i.

    Examples:
        >>> algorithm = jaxde.jade_eig(probability=0.3)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return preset(jade, eigenvector=ops.Eigenvector(probability=probability))(**options)


@shows_options()
@configures(mutation=("p",))
def agde(*, p: ArrayLike = 0.1, **options: Unpack[RecipeOptions]) -> Recipe:
    """AGDE (Mohamed et al. 2019): `operators.RankBands` mutation under `operators.TwoRanges`.

    Defaults: NP = 50, redraw repair, ties replace. The original replaces a target at once and ranks again
    for the next; here a generation is synchronous.

    Examples:
        >>> algorithm = jaxde.agde(p=0.2)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(Recipe, pop_size=50, mutation=ops.RankBands(p=p), control=ops.TwoRanges(), repair="redraw")
    return recipe(**options)
