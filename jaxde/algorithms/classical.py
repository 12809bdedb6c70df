"""Classical DE, and variants that change only its mutation."""

from __future__ import annotations

from typing import Unpack

from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base import checks
from jaxde._base.signatures import shows_options
from jaxde.algorithms.options import configures, preset, with_defaults
from jaxde.algorithms.recipe import Recipe
from jaxde.algorithms.sizes import ten_per_dimension
from jaxde.algorithms.typed_options import ConstantOptions, RecipeOptions
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.mutation import STRATEGIES


@shows_options()
@configures(mutation=("exclude_best",), control=("F", "CR", "jitter", "dither_each"))
def de(
    strategy: str = "rand/1/bin",
    *,
    F: ArrayLike | tuple[ArrayLike, ArrayLike] = 0.5,
    CR: ArrayLike = 0.9,
    jitter: ArrayLike | None = None,
    dither_each: bool = False,
    exclude_best: bool = True,
    **options: Unpack[RecipeOptions],
) -> Recipe:
    """Classical DE (Storn and Price 1997), with the strategies as Wang et al. 2016 define them.

    `strategy` is rand/1, rand/2, best/1, best/2, current-to-best/1 (or target-to-best/1), current-to-rand/1
    or rand-to-best/1, followed by /bin, /exp, or nothing for no crossover. The mutations in
    `jaxde.operators` give the equations, and `operators.Constant` explains dither and jitter. Restrained
    donors avoid the best member in the strategies that use it, unless `exclude_best` is off.

    Defaults: NP = 10·D, F = 0.5, CR = 0.9, ties replace, reflect repair (the sources name none).
    Like every factory it passes further `options` on to `Recipe`: `restrained`, `repair`, `sampling`, ...

    Examples:
        >>> algorithm = jaxde.de("rand/2/exp", pop_size=30, F=(0.5, 1), CR=0.7)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    checks.flags(exclude_best=exclude_best)
    name = str(strategy).strip().lower().removeprefix("de/")
    stem, _, crossover = name.rpartition("/")
    if crossover not in CROSSOVERS:
        stem, crossover = name, "none"
    if stem not in STRATEGIES:
        raise checks.unknown(
            "strategy", strategy, [f"{known}/{kind}" for known in STRATEGIES for kind in ("bin", "exp")]
        )
    if "mutation" in options and stem != "rand/1":
        raise ValueError(
            f"strategy={strategy!r} names a mutation, which is replaced by {options['mutation']!r}; "
            "leave the strategy out, and choose the crossover with crossover="
        )
    mutation = STRATEGIES[stem]
    if hasattr(mutation, "exclude_best"):
        mutation = mutation.replace(exclude_best=exclude_best)
    control = ops.Constant(F=F, CR=CR, jitter=jitter, dither_each=dither_each)
    return with_defaults(Recipe, pop_size=ten_per_dimension, mutation=mutation, control=control, crossover=crossover)(
        **options
    )


@shows_options()
@configures(mutation=("probability",))
def trigonometric_de(*, probability: ArrayLike = 0.05, **options: Unpack[ConstantOptions]) -> Recipe:
    """TDE (Fan and Lampinen 2003): `de` with `operators.Trigonometric`.

    Defaults, from a secondary source: NP = 30, F = 0.99, CR = 0.85.

    Examples:
        >>> algorithm = jaxde.trigonometric_de(F=0.7)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    mutation = ops.Trigonometric(probability=probability)
    return preset(de, pop_size=30, F=0.99, CR=0.85, mutation=mutation)(**options)


@shows_options()
@configures(mutation=("probability",))
def dvr_de(*, probability: ArrayLike = 0.5, **options: Unpack[ConstantOptions]) -> Recipe:
    """DE with difference-vector reuse (Ghosh et al. 2020): `de` with `operators.DifferenceReuse`.

    It follows the description by Li and Gong 2021. NP = 100 and the probability are our choices.

    Examples:
        >>> algorithm = jaxde.dvr_de(pop_size=40)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return preset(de, pop_size=100, mutation=ops.DifferenceReuse(probability=probability))(**options)


@shows_options()
@configures(mutation=("radius",))
def degl(*, radius: float = 0.05, **options: Unpack[ConstantOptions]) -> Recipe:
    """DEGL with self-adaptive weights (Das et al. 2009): `de` with `operators.Neighbourhood`.

    Defaults, from secondary sources: NP = 10·D, F = 0.8, CR = 0.9, a ring that is fixed for the whole run.

    Examples:
        >>> algorithm = jaxde.degl(pop_size=30)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return preset(de, F=0.8, mutation=ops.Neighbourhood(radius=radius))(**options)
