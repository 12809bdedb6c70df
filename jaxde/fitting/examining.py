"""What follows the search of a fit: the residuals and their Jacobian at the best point, and then the error bars."""

from __future__ import annotations

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.checks import is_traced
from jaxde._base.compiling import BoundedJit, for_caller, in_precision
from jaxde._base.module import Module, replace_unchecked, static
from jaxde._base.space import LogScale
from jaxde._base.types import PyTree
from jaxde.fitting.error_bars import spread_of
from jaxde.fitting.fit import Fit
from jaxde.fitting.jacobian import POINTS_PER_PARAMETER, Jacobian, difference_points, from_differences, lengths_of
from jaxde.fitting.residuals import RawResiduals, Residuals
from jaxde.operators.generation import GRADIENT_COST
from jaxde.problem import Problem
from jaxde.problem.evaluator import Halted
from jaxde.problem.scores import Outputs
from jaxde.problem.traced import Traced
from jaxde.problem.tracing import Program
from jaxde.state import Result, Status


class Examiner(Module):
    """The problem gives raw residuals, which `reading` weighs. `coordinates` are those that may have an error bar."""

    problem: Problem
    reading: Residuals
    coordinates: tuple[int, ...] = static()
    absolute_sigma: bool = static()
    exact_jacobian: Program | None = None

    @classmethod
    def of(cls, problem: Problem, reading: Residuals, absolute_sigma: bool, gradient: bool) -> Examiner:
        is_free = ~problem.layout.is_integer
        is_free = is_free if is_traced(problem.bounds) else is_free & np.less(*problem.bounds)
        coordinates = tuple(np.flatnonzero(is_free).tolist())
        raw = problem.read_as(RawResiduals()).traced(lambda: [1, max(1, POINTS_PER_PARAMETER * len(coordinates))])
        examiner = cls(problem=raw, reading=reading, coordinates=coordinates, absolute_sigma=absolute_sigma)
        if gradient and isinstance(raw.evaluator, Traced) and raw.evaluator.allows_forward_mode:
            with contextlib.suppress(Exception):  # the function has no such derivative
                # Forward mode, since a masked NaN would spoil the reverse one.
                row = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
                return examiner.replace(exact_jacobian=Program.of(jax.jacfwd(cls._at, argnums=1), examiner, [(row,)]))
        return examiner

    @property
    def evaluations(self) -> int:
        """The most that `examine` spends."""
        return GRADIENT_COST + POINTS_PER_PARAMETER * len(self.coordinates)

    def residual_count(self) -> int:
        """Return the number of real residuals of a traced function, which also checks them against sigma."""
        return len(jax.eval_shape(Examiner._at, self, np.zeros(self.problem.dim, self.problem.dtype)))

    def _values(self, outputs: Outputs) -> Array:
        """Return a row for each point, with the weighted residuals and then the values of the equalities."""
        rows = len(outputs.values)
        r, _ = self.reading.weighted(jax.tree.map(jnp.asarray, outputs.columns), (rows,), jnp)
        equalities = [jnp.reshape(leaf, (rows, -1)) for leaf in jax.tree.leaves(outputs.equalities)]
        return jnp.concatenate([r, *equalities], axis=1).astype(self.problem.dtype)

    def examine(self, result: Result) -> Fit:
        problem = self.problem
        with in_precision(problem.dtype):
            x = jnp.asarray(result.state.best.x)
            if problem.host:
                at_x, found, nfev = self._on_host(x, result)
            else:
                at_x = problem.evaluator.outputs(x[None])._replace(aux=None)
                constants = lax.stop_gradient((self, x, at_x, result.success))
                found, nfev = _in_program.bind(constants[0], quickly=True)(*constants[1:])
            residuals = jax.tree.map(lambda rows: rows[0], at_x and at_x.columns)
            stderr, covariance = _without_derivative((found.stderr, found.covariance), (self.reading, residuals))
            own = {
                "stderr": problem.layout.shaped(for_caller(stderr, problem.dtype)),
                "on_bound": problem.layout.shaped(for_caller(found.on_bound, problem.dtype)),
                "covariance": covariance,
                "residuals": residuals,
                "dof": found.dof,
                "nfev": result.nfev + nfev,
                "status": jnp.where(found.is_too_small, Status.UNDERFLOW.value, result.status),
                "success": result.success & ~found.is_too_small,
            }
        fit = object.__new__(Fit)
        return replace_unchecked(fit, **vars(result) | for_caller(own, problem.dtype), layout=problem.layout)

    def _on_host(self, x: Array, result: Result) -> tuple[Outputs | None, _Findings, int]:
        evaluator = self.problem.evaluator
        outline = replace_unchecked(self, problem=self.problem.outline())
        at_x = None
        with contextlib.suppress(Halted, KeyboardInterrupt):
            if int(result.status) != Status.INTERRUPTED:
                at_x = evaluator.outputs(np.asarray(x)[None])._replace(aux=None)
            if at_x is not None and at_x.columns is not None and result.success and self.coordinates:
                points = np.asarray(_points.bind(outline, quickly=True)(x))
                nearby = evaluator.outputs(points)._replace(aux=None)
                return at_x, _from_host.bind(outline, quickly=True)(x, at_x, nearby), 1 + len(points)
        return at_x, _unknown(self, x), at_x is not None

    def _difference_points(self, x: Array) -> Array:
        box = jax.tree.map(jnp.asarray, self.problem.box)
        points = difference_points(x, box, np.array(self.coordinates))
        return jnp.clip(points, box.lower[None], box.upper[None])

    def _differences(self, x: Array, at_x: Outputs, nearby: Outputs) -> Jacobian:
        points = self._difference_points(x)
        return from_differences(x, self._values(at_x)[0], points, self._values(nearby), np.array(self.coordinates))

    def _at(self, x: Array) -> Array:
        return self._values(self.problem.evaluator.outputs(x[None]))[0]

    @property
    def _is_free(self) -> Array:
        box = self.problem.box
        return ~self.problem.layout.is_integer & jnp.less(box.lower, box.upper)


class _Findings(Module):
    stderr: Array
    covariance: Array
    dof: Array
    on_bound: Array
    is_too_small: Array


def _findings(examiner: Examiner, x: Array, at_x: Outputs, jacobian: Jacobian, success: Any) -> _Findings:
    box = jax.tree.map(jnp.asarray, examiner.problem.box)
    is_free = examiner._is_free
    _, counts = examiner.reading.weighted(jax.tree.map(jnp.asarray, at_x.columns), (1,), jnp)
    r = examiner._values(at_x)[0, : len(counts)]
    spread = spread_of(examiner.reading, r, counts, jacobian, is_free, examiner.absolute_sigma)

    lengths = lengths_of(jacobian.matrix[: len(r)])
    reach = jnp.maximum(lengths_of(r), jnp.max(lengths * box.widths, where=is_free, initial=0))
    info = jnp.finfo(x.dtype)
    is_too_small = success & (reach > 0) & (reach < float(info.tiny / info.eps) ** 0.5)

    stderr = jnp.where(success & ~is_too_small & is_free, spread.stderr, jnp.inf)
    stderr = jnp.where(_is_fixed(examiner.problem), 0, stderr)
    # The search stops a rounding error short of a bound, so nearness is judged in units of the error bar too.
    distance = jnp.minimum(x - box.lower, box.upper - x)
    rounding = 100 * float(info.eps) * jnp.maximum(jnp.abs(x), box.widths)
    on_bound = is_free & (distance <= jnp.maximum(rounding, jnp.nan_to_num(1e-6 * stderr, posinf=0)))
    layout = examiner.problem.layout
    stderr = stderr * jnp.where(layout.has_scale(LogScale), layout.in_users_units(x), 1)  # dx = x·d(log x)
    return _Findings(
        stderr=stderr,
        covariance=_covariance(stderr, spread.correlation),
        dof=spread.dof,
        on_bound=on_bound,
        is_too_small=is_too_small,
    )


def _is_fixed(problem: Problem) -> Array:
    return jnp.equal(*problem.bounds)


def _covariance(stderr: Array, correlation: Array) -> Array:
    product = stderr[:, None] * stderr[None]
    return jnp.where(jnp.isnan(product), 0, jnp.where(jnp.isinf(product), jnp.inf, product * correlation))


def _unknown(examiner: Examiner, x: Array) -> _Findings:
    stderr = jnp.where(_is_fixed(examiner.problem), 0, jnp.full_like(x, jnp.inf))
    return _Findings(
        stderr=stderr,
        covariance=_covariance(stderr, jnp.eye(len(x), dtype=x.dtype)),
        dof=jnp.int32(0),
        on_bound=jnp.zeros(len(x), bool),
        is_too_small=jnp.asarray(False),
    )


_points = BoundedJit(Examiner._difference_points)


@BoundedJit
def _from_host(examiner: Examiner, x: Array, at_x: Outputs, nearby: Outputs) -> _Findings:
    return _findings(examiner, x, at_x, examiner._differences(x, at_x, nearby), True)


@BoundedJit
def _in_program(examiner: Examiner, x: Array, at_x: Outputs, success: Array) -> tuple[_Findings, Array]:
    """Differences stand in for exact columns that are zero or not finite, as those of steps and some powers are."""
    if not examiner.coordinates:
        return _unknown(examiner, x), jnp.int32(1)

    def differences() -> Jacobian:
        return examiner._differences(x, at_x, examiner.problem.evaluator.outputs(examiner._difference_points(x)))

    nearby = POINTS_PER_PARAMETER * len(examiner.coordinates)
    if examiner.exact_jacobian is None:
        return _findings(examiner, x, at_x, differences(), success), jnp.int32(1 + nearby)
    matrix = examiner.exact_jacobian(x)
    exact = Jacobian(matrix, jnp.zeros_like(x))
    is_sound = (jnp.isfinite(matrix).all(axis=0) & matrix.any(axis=0)) | ~examiner._is_free
    other = lax.cond(is_sound.all(), lambda: exact, differences)
    jacobian = Jacobian(jnp.where(is_sound[None], matrix, other.matrix), jnp.where(is_sound, 0, other.errors))
    nfev = jnp.where(is_sound.all(), GRADIENT_COST, GRADIENT_COST + nearby).astype(jnp.int32)
    return _findings(examiner, x, at_x, jacobian, success), nfev


@jax.custom_jvp
def _without_derivative(values: PyTree, causes: PyTree) -> PyTree:
    """The values, whose derivative with respect to their causes is not finite. Zero would pass for a right answer."""
    return values


@_without_derivative.defjvp
def _unknown_derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    values = _without_derivative(*primals)
    dtype = values[0].dtype
    total = sum(leaf.sum().real.astype(dtype) for leaf in _inexact(tangents[1]))
    # Overflow, and not NaN, so that in reverse mode an error bar that is not used spoils nothing else.
    for _ in range(3):
        total = lax.optimization_barrier(total * jnp.finfo(dtype).max)
    return values, jax.tree.map(lambda leaf: jnp.broadcast_to(total, leaf.shape), values)


def _inexact(tangents: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tangents) if leaf.dtype != jax.dtypes.float0]
