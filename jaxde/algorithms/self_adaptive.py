"""rand/1 variants whose members carry their own F and CR."""

from __future__ import annotations

from typing import Unpack

from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base.signatures import shows_options
from jaxde.algorithms.options import configures, with_defaults
from jaxde.algorithms.recipe import Recipe
from jaxde.algorithms.typed_options import RecipeOptions


@shows_options()
@configures(control=("tau_F", "tau_CR", "unconditional", "random_start"))
def jde(
    *,
    tau_F: ArrayLike = 0.1,
    tau_CR: ArrayLike = 0.1,
    unconditional: bool = False,
    random_start: bool = False,
    **options: Unpack[RecipeOptions],
) -> Recipe:
    """jDE (Brest et al. 2006): rand/1/bin under `operators.SelfAdaptive`.

    Defaults: NP = 100; only a better trial replaces, and repair is reflect, as in J. Zhang's program.
    `unconditional=True` is the "jDE" of Guan, and `random_start=True` that of Li and Gong 2021.

    Examples:
        >>> algorithm = jaxde.jde(tau_F=0.2)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    control = ops.SelfAdaptive(tau_F=tau_F, tau_CR=tau_CR, unconditional=unconditional, random_start=random_start)
    return with_defaults(Recipe, pop_size=100, mutation=ops.Rand(), control=control, accept_ties=False)(**options)


@shows_options()
@configures(control=("tau_F", "tau_CR"))
def dim_jde(*, tau_F: ArrayLike = 0.1, tau_CR: ArrayLike = 0.1, **options: Unpack[RecipeOptions]) -> Recipe:
    """Dim-jDE (Guan): v_j = x_r1,j + F_j(x_r2,j − x_r3,j) with `operators.PerDimensionF`, on jDE's CR.

    Defaults: NP = 30, wrap repair, ties replace. As the paper prints it, and as its table needs, parameters
    change regardless of success. The paper redraws them after selection and this does so before mutation,
    which differs in the first generation only.

    Examples:
        >>> algorithm = jaxde.dim_jde(tau_F=0.2)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    control = ops.PerDimensionF(host=ops.SelfAdaptive(tau_CR=tau_CR, unconditional=True), tau=tau_F)
    return with_defaults(Recipe, pop_size=30, mutation=ops.Rand(), control=control, repair="wrap")(**options)


@shows_options()
@configures(eigenvector=("pb", "ps"))
def cobide(*, pb: ArrayLike = 0.4, ps: float = 0.5, **options: Unpack[RecipeOptions]) -> Recipe:
    """CoBiDE (Wang, Li, Huang and Li 2014): rand/1 under `operators.Bimodal`.

    With probability `pb` a whole generation crosses over in the principal axes of the best `ps`·NP members.
    Defaults: NP = 60, ties replace, mutants and trials are reflected, as in the authors' program.

    Examples:
        >>> algorithm = jaxde.cobide(pop_size=40)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    eigenvector = ops.Eigenvector(probability=pb, elite=ps, per_member=False)
    recipe = with_defaults(
        Recipe, pop_size=60, eigenvector=eigenvector, mutation=ops.Rand(), control=ops.Bimodal(), repair_mutants=True
    )
    return recipe(**options)
