"""The success-history family."""

from __future__ import annotations

from typing import Unpack

from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.signatures import shows_options
from jaxde.algorithms.jade import pbest_mutation
from jaxde.algorithms.options import configures, preset, with_defaults
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.sizes import eighteen_per_dimension
from jaxde.algorithms.typed_options import HistoryOptions, RecipeOptions


@shows_options()
@configures(mutation=("p", "strategy"), control=("slots",))
def shade(
    *, slots: int = 100, p: ArrayLike = 0.2, strategy: str = "current-to-pbest/1", **options: Unpack[RecipeOptions]
) -> Recipe:
    """SHADE (Tanabe and Fukunaga 2013): JADE's mutation under `operators.SuccessHistory` with H = `slots`.

    Each target draws its pbest fraction from U(2/NP, `p`). Defaults: NP = 100, an archive of NP, midpoint
    repair; ties replace but are no successes. SHADE1 to SHADE4 of Li and Gong 2021 are "rand-to-pbest/1"
    (1, 3) or "current-to-pbest/1" (2, 4), without (1, 2) or with (3, 4) the archive.

    Examples:
        >>> algorithm = jaxde.shade(pop_size=50)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(
        Recipe,
        pop_size=100,
        repair="midpoint",
        archive=Archive(),
        mutation=pbest_mutation(strategy, p, vary_p=True),
        control=ops.SuccessHistory(slots=slots),
    )
    return recipe(**options)


@shows_options()
@configures(mutation=("p",), control=("slots",), archive=("archive_rate", "archive_trials"))
def lshade(
    *,
    slots: int = 6,
    p: ArrayLike = 0.11,
    archive_rate: float = 2.6,
    archive_trials: bool = False,
    **options: Unpack[RecipeOptions],
) -> Recipe:
    """L-SHADE (Tanabe and Fukunaga 2014): SHADE with NP = round(N0 + (4 − N0)·evaluations/budget).

    Defaults are the paper's: N0 = 18·D, a fixed `p`, Lehmer means for CR with a permanent terminal value.
    Release 1.0.1 of the authors' program has `slots=5, archive_rate=1.4`; the contest entry had
    `archive_trials=True`. A shrinking archive loses its last slots, as in that program.

    Examples:
        >>> algorithm = jaxde.lshade(final_size=6)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(
        Recipe,
        pop_size=eighteen_per_dimension,
        final_size=4,
        repair="midpoint",
        mutation=ops.CurrentToPBest(p=p),
        control=ops.SuccessHistory(slots=slots, lehmer_CR=True),
        archive=Archive(rate=archive_rate, store_trials=archive_trials),
    )
    return recipe(**options)


@shows_options()
@configures(mutation=("ordering", "p"))
def orshade(*, ordering: str = "ord_pbest", p: ArrayLike = 0.2, **options: Unpack[HistoryOptions]) -> Recipe:
    """OrSHADE: `shade` with v = x_i + F(x_b − x_i) + F(x_m − x_w) (Mohamed et al. 2019), and no archive.

    Li and Gong 2021, who use the name, do not say which `ordering` they ran: "ord_pbest" or "ord_best".

    Examples:
        >>> algorithm = jaxde.orshade(pop_size=50)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    mutations = {"ord_pbest": ops.OrderedPBest(p=p, vary_p=True), "ord_best": ops.OrderedBest()}
    mutation = checks.look_up("ordering", ordering, mutations)
    if isinstance(mutation, ops.OrderedBest) and checks.differs(p, 0.2):
        raise ValueError(f"p={p!r} has no effect with ordering='ord_best', which has no pbest member; leave it out")
    return preset(shade, mutation=mutation, archive=False)(**options)
