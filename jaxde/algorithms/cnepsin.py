"""LSHADE-cnEpSin."""

from __future__ import annotations

from typing import Unpack

from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base.signatures import shows_options
from jaxde.algorithms.options import configures, with_defaults
from jaxde.algorithms.recipe import Archive, Recipe
from jaxde.algorithms.sizes import eighteen_per_dimension
from jaxde.algorithms.typed_options import RecipeOptions


@shows_options()
@configures(mutation=("p",))
def lshade_cnepsin(*, p: ArrayLike = 0.11, **options: Unpack[RecipeOptions]) -> Recipe:
    """LSHADE-cnEpSin (Awad, Ali and Suganthan 2017): `lshade` with a sinusoidal F and a rotated crossover.

    `operators.Sinusoidal` chooses F. In 40% of the generations, crossover takes place in the principal axes of the
    half of the members that is nearest to the best. The archive holds 1.4·NP points, and a tie keeps the target.

    Near the end of a run that half has at most D members, so rounding chooses some of the axes. Two programs for one
    run, such as one with `vmap` and one without, may part ways there.

    Examples:
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=jaxde.lshade_cnepsin(), key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    recipe = with_defaults(
        Recipe,
        pop_size=eighteen_per_dimension,
        final_size=4,
        repair="midpoint",
        mutation=ops.CurrentToPBest(p=p),
        control=ops.Sinusoidal(),
        eigenvector=ops.Eigenvector(probability=0.4, elite=0.5, per_member=False, nearest=True),
        archive=Archive(rate=1.4),
        accept_ties=False,
    )
    return recipe(**options)
