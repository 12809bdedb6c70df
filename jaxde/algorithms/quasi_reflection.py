"""The variants of Li and Gong 2021: each is a base algorithm with `operators.QuasiReflection` for a mutation.

Defaults follow the authors' program, with a rank-selected r0 and redraw repair. `rank_r0=False` and the
base's own `repair` give the paper's text instead, and `origin_pull=True` copies that program's pull towards the origin.
"""

from __future__ import annotations

from typing import Unpack

from jax.typing import ArrayLike

from jaxde import operators as ops
from jaxde._base.signatures import shows_options
from jaxde.algorithms.classical import de
from jaxde.algorithms.jade import jade
from jaxde.algorithms.options import configures, preset
from jaxde.algorithms.recipe import Recipe
from jaxde.algorithms.self_adaptive import jde
from jaxde.algorithms.shade import shade
from jaxde.algorithms.typed_options import ConstantOptions, HistoryOptions, JdeOptions, RunningMeansOptions


@shows_options()
@configures(mutation=("rank_r0",))
def rede(*, rank_r0: bool = True, **options: Unpack[ConstantOptions]) -> Recipe:
    """ReDE: `de` with quasi-reflection of four random members; NP = 100. The paper gives no F or CR.

    Examples:
        >>> algorithm = jaxde.rede(F=0.7)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return preset(de, pop_size=100, mutation=ops.QuasiReflection(rank_r0=rank_r0), repair="redraw")(**options)


@shows_options()
@configures(mutation=("rank_r0",))
def rejde(*, rank_r0: bool = True, **options: Unpack[JdeOptions]) -> Recipe:
    """RejDE: `jde` with quasi-reflection of four random members, and redraw repair.

    Examples:
        >>> algorithm = jaxde.rejde(rank_r0=False)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    return preset(jde, mutation=ops.QuasiReflection(rank_r0=rank_r0), repair="redraw")(**options)


@shows_options()
@configures(mutation=("p", "rank_r0", "origin_pull"))
def rejade(
    *, p: ArrayLike = 0.05, rank_r0: bool = True, origin_pull: bool = False, **options: Unpack[RunningMeansOptions]
) -> Recipe:
    """ReJADE: `jade` with quasi-reflection of pbest and three random members, redraw repair and no archive.

    Examples:
        >>> algorithm = jaxde.rejade(p=0.1)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    mutation = ops.QuasiReflection(p=p, with_pbest=True, rank_r0=rank_r0, origin_pull=origin_pull)
    return preset(jade, mutation=mutation, archive=False, repair="redraw")(**options)


@shows_options()
@configures(mutation=("p", "with_target", "rank_r0", "origin_pull"))
def reshade(
    *,
    p: ArrayLike = 0.2,
    with_target: bool = False,
    rank_r0: bool = True,
    origin_pull: bool = False,
    **options: Unpack[HistoryOptions],
) -> Recipe:
    """ReSHADE: `shade` with quasi-reflection of pbest and three random members, redraw repair and no archive.

    That is ReSHADE1. ReSHADE2 and 4 have `with_target`; ReSHADE3 and 4 have `archive=True`, which enters
    through r0 (the paper does not say where).

    Examples:
        >>> algorithm = jaxde.reshade(archive=True)
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5)
        >>> result = jaxde.minimize(problem, algorithm=algorithm, key=jax.random.key(0))
        >>> print(result.fun < 1e-6)
        True
    """
    mutation = ops.QuasiReflection(
        p=p, vary_p=True, with_pbest=True, with_target=with_target, rank_r0=rank_r0, origin_pull=origin_pull
    )
    return preset(shade, mutation=mutation, archive=False, repair="redraw")(**options)
