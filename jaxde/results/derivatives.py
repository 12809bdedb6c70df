"""What `jax.grad` sees of a finished search: a constant point, or the minimiser as an implicit function."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import matmul
from jaxde._base.compiling import bounded_jit
from jaxde._base.types import PyTree
from jaxde.problem import Problem
from jaxde.problem.evaluator import Evaluator
from jaxde.problem.tracing import Program

_NEWTON_STEPS = 8
_MAX_DIMENSIONS = 1000


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_point(name: str, found: PyTree, evaluator: Evaluator, x: Array, key: Array) -> PyTree:
    """What was `found` at `x`, with the derivative of the output of that `name`. Only differentiation evaluates."""
    return found


@at_point.defjvp
def _at_point_jvp(name: str, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    found, evaluator, x, key = primals

    def output(evaluator: Evaluator, x: Array) -> PyTree:
        return jax.tree.map(lambda rows: rows[0], getattr(evaluator.outputs(x[None], key), name))

    def like(slope: Array, leaf: Array) -> Array:
        is_whole = slope.dtype == jax.dtypes.float0
        return slope.astype(leaf.dtype) if not is_whole else jnp.zeros_like(leaf) if _inexact(leaf) else slope

    # A second derivative would need the point's own movement, which is not known here.
    _, slopes = jax.jvp(output, (evaluator, _drifting(x, evaluator)), tangents[1:3])
    return at_point(name, *primals), jax.tree.map(like, slopes, found)


@jax.custom_jvp
def _drifting(x: Array, causes: PyTree) -> Array:
    """`x`, whose derivative with respect to its causes is NaN."""
    return x


@_drifting.defjvp
def _drifting_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = _drifting(*primals)
    return x, (tangents[0] + _total(tangents[1], x.dtype)) * jnp.nan


@jax.custom_jvp
def without_derivative(values: PyTree, causes: PyTree) -> PyTree:
    """The values, whose derivative with respect to their causes is not finite. Zero would pass for a right answer."""
    return values


@without_derivative.defjvp
def _unknown_derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    values = without_derivative(*primals)
    dtype = values[0].dtype
    total = _total(tangents[1], dtype)
    # Overflow, and not NaN, so that in reverse mode a value that is not used spoils nothing else.
    for _ in range(3):
        total = lax.optimization_barrier(total * jnp.finfo(dtype).max)
    return values, jax.tree.map(lambda leaf: jnp.broadcast_to(total, leaf.shape), values)


def _inexact(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _total(tangents: PyTree, dtype: np.dtype) -> Array:
    return sum((leaf.sum().real.astype(dtype) for leaf in _inexact(tangents)), jnp.zeros((), dtype))


def check_implicit(problem: Problem) -> None:
    if not problem.evaluator.traceable or problem.noisy:
        raise ValueError("implicit=True needs second derivatives, which a host or noisy function has not; leave it out")
    if problem.has_front:
        raise ValueError("implicit=True needs a single best point, and has no meaning for a front; leave it out")
    if problem.dim > _MAX_DIMENSIONS:
        raise ValueError(f"implicit=True forms a Hessian, and allows only {_MAX_DIMENSIONS:,} dimensions")


@jax.custom_jvp
def as_minimiser(x: Array, value: Array, problem: Problem) -> tuple[Array, Array]:
    """`x` and its `value`, with the derivatives of the minimiser beside it, or NaN if there is no regular one."""
    return x, value


@as_minimiser.defjvp
def _as_minimiser_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    x, _, problem = primals
    # Traced anew, since a program from the cache would have the derivative rules of an earlier call.
    settle = Program.of(_settle, lax.stop_gradient(problem), [(lax.stop_gradient(x),)])
    found, is_regular = _run(settle, lax.stop_gradient(x))

    def solution(problem: Problem) -> tuple[Array, Array]:
        def conditions(z: Array) -> Array:
            return _conditions(problem, lax.stop_gradient(x), found.is_active, z)

        def solve_linear(linear: Callable, right: Array) -> Array:
            return found.scales * jnp.linalg.solve(
                _scaled(jax.jacfwd(linear)(found.z), found.scales), found.scales * right
            )

        root = lax.custom_root(conditions, found.z, lambda _, z: z, solve_linear)[: len(x)]
        return root, _values(problem, x, root)[0]

    _, slopes = jax.jvp(solution, (problem,), (tangents[2],))
    spoiler = jnp.where(is_regular, 1, jnp.nan).astype(x.dtype)
    return as_minimiser(*primals), (slopes[0] * spoiler, slopes[1] * spoiler)


def _values(problem: Problem, found: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return the objective, the constraints, and which of those are equalities.

    The first D constraints hold each coordinate at the bound that is nearer to the point that the search `found`, or
    hold an integer where it is.
    """
    outputs = problem.evaluator.outputs(x[None])
    lower, upper = problem.box[:2]
    is_integer = problem.layout.is_integer
    is_low = found - lower <= upper - found
    bound = jnp.where(is_integer, lax.stop_gradient(found), jnp.where(is_low, lower, upper))
    faces = jnp.where(jnp.isfinite(bound), jnp.where(is_low, bound - x, x - bound), -1)
    g, h = ([leaf.reshape(-1) for leaf in jax.tree.leaves(part)] for part in (outputs.inequalities, outputs.equalities))
    kinds = [np.zeros(len(each), bool) for each in g] + [np.ones(len(each), bool) for each in h]
    is_equality = jnp.concatenate([is_integer | (lower == upper), *kinds])
    return outputs.values[0].astype(x.dtype), jnp.concatenate([faces, *g, *h]).astype(x.dtype), is_equality


def _conditions(problem: Problem, found: Array, is_active: Array, z: Array) -> Array:
    """Return the Karush-Kuhn-Tucker conditions, which are zero at a minimiser. z is x and its multipliers."""
    x, multipliers = jnp.split(z, [len(found)])

    def lagrangian(x: Array) -> tuple[Array, Array]:
        value, constraints, _ = _values(problem, found, x)
        return value + jnp.sum(jnp.where(is_active, multipliers * constraints, 0)), constraints

    gradient, constraints = _gradient(lagrangian, x)
    return jnp.concatenate([gradient, jnp.where(is_active, constraints, multipliers)])


def _gradient(function: Callable, x: Array) -> tuple[Array, Array]:
    """Forward mode where it is cheap, since a masked NaN would spoil the reverse one."""
    return (jax.jacfwd if len(x) <= 50 else jax.jacrev)(function, has_aux=True)(x)


class _Candidate(NamedTuple):
    z: Array
    is_active: Array
    scales: Array  # of the rows and columns of `matrix`, which bring its entries near 1
    matrix: Array  # the Jacobian of the conditions before the last step
    step: Array
    drift: Array  # how much that matrix changed with the step before


_run = bounded_jit(Program.__call__)


def _settle(problem: Problem, x: Array) -> tuple[_Candidate, Array]:
    """Go from x to the minimiser beside it by Newton's method, and say whether that is a regular one."""
    dim = len(x)
    eps = float(jnp.finfo(x.dtype).eps)
    widths = jnp.where(problem.box.widths > 0, problem.box.widths, 1)
    reach = min(eps**0.25, 3e-3) * widths

    def linearised(point: Array) -> tuple[Array, Array, Array]:
        gradient, normals = jax.jacfwd(lambda point: _values(problem, x, point)[:2])(point)
        return gradient, _values(problem, x, point)[1], normals

    gradient, constraints, normals = linearised(x)
    is_equality = _values(problem, x, x)[2]
    is_active = is_equality | (constraints >= -matmul(jnp.abs(normals), reach))
    sizes = jnp.where(normals.any(axis=1), matmul(jnp.abs(normals), widths), 1)
    active_normals = jnp.where(is_active[:, None], normals * widths[None] / sizes[:, None], 0)
    multipliers = jnp.linalg.lstsq(active_normals.T, -gradient * widths)[0] / sizes

    def newton_step(number: int, last: _Candidate) -> _Candidate:
        def conditions(z: Array) -> tuple[Array, Array]:
            return (_conditions(problem, x, last.is_active, z),) * 2

        matrix, left = jax.jacfwd(conditions, has_aux=True)(last.z)
        scales = _equilibrium(matrix, jnp.concatenate([widths, jnp.ones_like(sizes)]))
        step = -scales * jnp.linalg.solve(_scaled(matrix, scales), scales * left)
        _, constraints, normals = linearised(last.z[:dim])
        is_crossed = constraints + matmul(normals, step[:dim]) > 0
        is_active = is_equality | jnp.where(last.is_active, (last.z + step)[dim:] > 0, is_crossed)
        is_kept = (is_active == last.is_active).all()
        z = last.z + step.at[:dim].multiply(is_kept.astype(x.dtype))
        drift = jnp.where(is_kept, jnp.abs(_scaled(matrix - last.matrix, scales)).max(), jnp.inf)
        return _Candidate(z, is_active, scales, matrix, step, drift)

    z = jnp.concatenate([x, multipliers])
    first = _Candidate(z, is_active, z, jnp.zeros((len(z), len(z)), x.dtype), z, jnp.zeros((), x.dtype))
    last = lax.fori_loop(0, _NEWTON_STEPS, newton_step, first)

    # An equality holds only within its tolerance, so the search may have stopped that far from it.
    is_tolerated = is_equality & (jnp.abs(constraints) <= problem.evaluator.equality_tolerance)
    slack = jnp.linalg.lstsq(active_normals, jnp.where(is_tolerated, constraints, 0) / sizes)[0] * widths
    is_near = (jnp.abs(last.z[:dim] - x) <= reach + 2 * jnp.abs(slack / widths).max() * widths).all()
    rounding = jnp.maximum(eps**0.5 * widths, 4 * eps * jnp.abs(x))
    has_converged = (jnp.abs(last.step[:dim]) <= rounding).all() & (last.drift < 1e-2)
    is_strict = _is_strict_minimum(last, *linearised(last.z[:dim])[1:], is_equality, jnp.maximum(widths, jnp.abs(x)))
    return last, is_near & has_converged & is_strict


def _is_strict_minimum(
    found: _Candidate, constraints: Array, normals: Array, is_equality: Array, sizes: Array
) -> Array:
    """Say whether the function curves up along the active constraints, and none is about to take or lose its hold."""
    eps = float(jnp.finfo(sizes.dtype).eps)
    curvatures, axes = jnp.linalg.eigh(_scaled(found.matrix, found.scales))
    # Each active constraint accounts for one negative eigenvalue.
    curves_up = ((curvatures < 0).sum() == found.is_active.sum()) & (jnp.abs(curvatures).min() > eps**0.75)
    compliance = (jnp.abs(matmul(axes**2, 1 / curvatures)) * found.scales**2)[len(sizes) :]
    margins = jnp.where(found.is_active, found.z[len(sizes) :] / compliance, -constraints)
    return curves_up & (is_equality | (margins > 100 * eps * matmul(jnp.abs(normals), sizes))).all()


def _scaled(matrix: Array, scales: Array) -> Array:
    return scales[:, None] * matrix * scales[None]


def _equilibrium(matrix: Array, scales: Array) -> Array:
    """Return scales that bring the largest entry of each row of a symmetric matrix near 1 (Ruiz 2001)."""

    def balance(_: int, scales: Array) -> Array:
        largest = jnp.abs(_scaled(matrix, scales)).max(axis=1)
        return scales / jnp.sqrt(jnp.where(largest > 0, largest, 1))

    return lax.fori_loop(0, 8, balance, scales)
