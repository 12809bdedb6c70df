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
from jaxde.derivatives import without_derivative
from jaxde.fitting.caveats import Caveat
from jaxde.fitting.directions import Limits
from jaxde.fitting.error_bars import Linearisation, spread_of
from jaxde.fitting.fit import Fit
from jaxde.fitting.jacobian import POINTS_PER_PARAMETER, ROUNDS, Differences, Jacobian, Probes, lengths_of
from jaxde.fitting.residuals import RawResiduals, Residuals
from jaxde.operators.generation import GRADIENT_COST
from jaxde.problem import Problem
from jaxde.problem.evaluator import Halted
from jaxde.problem.scores import Outputs
from jaxde.problem.traced import Traced
from jaxde.problem.tracing import Program
from jaxde.problem.workers import WorkerDied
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
        raw = problem.read_as(RawResiduals()).traced(lambda: [1, max(1, 2 * len(coordinates))])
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

    def _weighted(self, outputs: Outputs) -> tuple[Array, Array]:
        r, counts = self.reading.weighted(jax.tree.map(jnp.asarray, outputs.columns), (len(outputs.values),), jnp)
        return r.astype(self.problem.dtype), counts

    def _values(self, outputs: Outputs) -> Array:
        """Return a row for each point, with the weighted residuals, the equalities and then the inequalities."""
        r, _ = self._weighted(outputs)
        limits = jax.tree.leaves((outputs.equalities, outputs.inequalities))
        return jnp.concatenate([r, *(jnp.reshape(leaf, (len(r), -1)).astype(r.dtype) for leaf in limits)], axis=1)

    def examine(self, result: Result) -> Fit:
        problem = self.problem
        halt = None
        with in_precision(problem.dtype):
            x = jnp.asarray(result.state.best.x)
            if problem.host:
                at_x, found, nfev, halt = self._on_host(x, result)
            else:
                at_x = problem.evaluator.outputs(x[None])._replace(aux=None)
                constants = lax.stop_gradient((self, x, at_x, result.success))
                found, nfev = _in_program.bind(constants[0], quickly=True)(*constants[1:])
            residuals = jax.tree.map(lambda rows: rows[0], at_x and at_x.columns)
            stderr, covariance = without_derivative((found.stderr, found.covariance), (self.reading, residuals))
            status = jnp.where(found.is_too_small, Status.UNDERFLOW.value, result.status)
            is_interrupted = isinstance(halt, KeyboardInterrupt | WorkerDied)
            own = {
                "stderr": problem.layout.shaped(for_caller(stderr, problem.dtype)),
                "on_bound": problem.layout.shaped(for_caller(found.on_bound, problem.dtype)),
                "covariance": covariance,
                "residuals": residuals,
                "dof": found.dof,
                "caveat_code": found.caveat,
                "nfev": result.nfev + nfev,
                "status": jnp.int32(Status.INTERRUPTED) if is_interrupted else status,
                "success": result.success & ~found.is_too_small & (not is_interrupted),
            }
        fit = object.__new__(Fit)
        fit = replace_unchecked(fit, **vars(result) | for_caller(own, problem.dtype), layout=problem.layout)
        if isinstance(halt, WorkerDied):
            halt.result = fit
            raise halt
        return fit

    def _on_host(self, x: Array, result: Result) -> tuple[Outputs | None, _Findings, int, BaseException | None]:
        """Return also the number of calls, and what ended them early, if anything did."""
        if int(result.status) == Status.INTERRUPTED:
            return None, _unknown(self, x), 0, None
        evaluator = self.problem.evaluator
        outline = replace_unchecked(self, problem=self.problem.outline())
        at_x = None
        nfev = 0
        try:
            at_x = evaluator.outputs(np.asarray(x)[None])._replace(aux=None)
            nfev += 1
            if not (result.success and self.coordinates):
                return at_x, _unknown(self, x), nfev, None
            if at_x.columns is None:  # the call failed
                return at_x, _unknown(self, x, Caveat.UNFINISHED), nfev, None
            probes = _no_probes.bind(outline, quickly=True)(x, at_x)
            for number in np.arange(ROUNDS, dtype=np.int32):
                points = np.asarray(_points.bind(outline, quickly=True)(x, at_x, probes, number))
                nearby = evaluator.outputs(points)._replace(aux=None)
                nfev += len(points)
                probes = _with_round.bind(outline, quickly=True)(x, at_x, probes, number, points, nearby)
            return at_x, _from_host.bind(outline, quickly=True)(x, at_x, probes, result.state.best.fitness), nfev, None
        except Halted as halted:
            return at_x, _unknown(self, x, Caveat.UNFINISHED), nfev + len(halted.rows), halted.__cause__
        except KeyboardInterrupt as interrupt:
            return at_x, _unknown(self, x, Caveat.UNFINISHED), nfev, interrupt

    def _differences(self, x: Array, at_x: Outputs) -> Differences:
        [r], [counts] = self._weighted(at_x)
        noise = lengths_of(r) / jnp.sqrt(jnp.maximum(counts.sum(), 1).astype(r.dtype))
        return Differences(
            x=x,
            values=self._values(at_x)[0],
            size=len(r),
            noise=jnp.maximum(noise, 1) if self.absolute_sigma else noise,
            box=jax.tree.map(jnp.asarray, self.problem.box),
            coordinates=np.array(self.coordinates),
        )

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
    caveat: Array


def _count_equalities(at_x: Outputs) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(at_x.equalities))


def _linearisation(examiner: Examiner, x: Array, at_x: Outputs, jacobian: Jacobian) -> Linearisation:
    box = examiner.problem.box
    [r], [counts] = examiner._weighted(at_x)
    ends = [len(r), len(r) + _count_equalities(at_x)]
    _, h, g = jnp.split(examiner._values(at_x)[0], ends)
    matrix, h_normals, g_normals = jnp.split(jacobian.matrix, ends)
    return Linearisation(
        r=r,
        counts=counts,
        jacobian=Jacobian(matrix, jacobian.errors),
        equalities=Limits(h, h_normals),
        inequalities=Limits(g, g_normals),
        to_bounds=jnp.minimum(x - box.lower, box.upper - x),
        sizes=jnp.abs(x) + examiner.problem.layout.has_scale(LogScale).astype(x.dtype),
        is_free=examiner._is_free,
    )


def _findings(examiner: Examiner, x: Array, fit: Linearisation, success: Any) -> _Findings:
    widths = jnp.asarray(examiner.problem.box.widths)
    spread = spread_of(fit, examiner.reading, examiner.absolute_sigma)

    effects = lengths_of(fit.jacobian.matrix) * widths
    reach = jnp.maximum(lengths_of(fit.r), jnp.max(effects, where=fit.is_free, initial=0))
    info = jnp.finfo(x.dtype)
    is_too_small = success & (reach > 0) & (reach < float(info.tiny / info.eps) ** 0.5)

    stderr = jnp.where(success & ~is_too_small & fit.is_free, spread.stderr, jnp.inf)
    stderr = jnp.where(_is_fixed(examiner.problem), 0, stderr)
    # The search stops a rounding error short of a bound, so nearness is judged in units of the error bar too.
    rounding = 100 * float(info.eps) * jnp.maximum(jnp.abs(x), widths)
    on_bound = fit.is_free & (fit.to_bounds <= jnp.maximum(rounding, jnp.nan_to_num(1e-6 * stderr, posinf=0)))
    layout = examiner.problem.layout
    stderr = stderr * jnp.where(layout.has_scale(LogScale), layout.in_users_units(x), 1)  # dx = x·d(log x)
    return _Findings(
        stderr=stderr,
        covariance=_covariance(stderr, spread.correlation),
        dof=spread.dof,
        on_bound=on_bound,
        is_too_small=is_too_small,
        caveat=jnp.where(success & ~is_too_small, spread.caveat, Caveat.NONE.value),
    )


def _is_fixed(problem: Problem) -> Array:
    return jnp.equal(*problem.bounds)


def _covariance(stderr: Array, correlation: Array) -> Array:
    product = stderr[:, None] * stderr[None]
    return jnp.where(jnp.isnan(product), 0, jnp.where(jnp.isinf(product), jnp.inf, product * correlation))


def _unknown(examiner: Examiner, x: Array, caveat: Caveat = Caveat.NONE) -> _Findings:
    stderr = jnp.where(_is_fixed(examiner.problem), 0, jnp.full_like(x, jnp.inf))
    return _Findings(
        stderr=stderr,
        covariance=_covariance(stderr, jnp.eye(len(x), dtype=x.dtype)),
        dof=jnp.int32(0),
        on_bound=jnp.zeros(len(x), bool),
        is_too_small=jnp.asarray(False),
        caveat=jnp.int32(caveat),
    )


@BoundedJit
def _no_probes(examiner: Examiner, x: Array, at_x: Outputs) -> Probes:
    return examiner._differences(x, at_x).no_probes()


@BoundedJit
def _points(examiner: Examiner, x: Array, at_x: Outputs, probes: Probes, number: Array) -> Array:
    return examiner._differences(x, at_x).points(probes, number)


@BoundedJit
def _with_round(
    examiner: Examiner, x: Array, at_x: Outputs, probes: Probes, number: Array, points: Array, nearby: Outputs
) -> Probes:
    return examiner._differences(x, at_x).with_round(probes, number, points, examiner._values(nearby))


@BoundedJit
def _from_host(examiner: Examiner, x: Array, at_x: Outputs, probes: Probes, recorded_cost: Array) -> _Findings:
    jacobian = examiner._differences(x, at_x).jacobian(probes, _count_equalities(at_x))
    fit = _linearisation(examiner, x, at_x, jacobian)
    cost, _ = examiner.reading(jax.tree.map(jnp.asarray, at_x.columns), (1,), jnp)
    rounding = 100 * float(jnp.finfo(x.dtype).eps) * jnp.nansum(lengths_of(fit.jacobian.matrix) * fit.sizes)
    has_changed = jnp.abs(jnp.sqrt(cost[0]) - jnp.sqrt(recorded_cost)) > 1e-3 * jnp.sqrt(recorded_cost) + rounding
    found = _findings(examiner, x, fit, ~has_changed)
    return found.replace(caveat=jnp.where(has_changed, Caveat.CHANGED.value, found.caveat))


@BoundedJit
def _in_program(examiner: Examiner, x: Array, at_x: Outputs, success: Array) -> tuple[_Findings, Array]:
    """Differences stand in for exact columns that are zero or not finite, as those of steps and some powers are."""
    if not examiner.coordinates:
        return _unknown(examiner, x), jnp.int32(1)
    differences = examiner._differences(x, at_x)

    def one_round(number: Array, probes: Probes) -> Probes:
        points = differences.points(probes, number)
        nearby = examiner._values(examiner.problem.evaluator.outputs(points))
        return differences.with_round(probes, number, points, nearby)

    def by_differences() -> Jacobian:
        probes = lax.fori_loop(0, ROUNDS, one_round, differences.no_probes())
        return differences.jacobian(probes, _count_equalities(at_x))

    calls = POINTS_PER_PARAMETER * len(examiner.coordinates)
    if examiner.exact_jacobian is None:
        jacobian = by_differences()
        nfev = jnp.int32(1 + calls)
    else:
        matrix = examiner.exact_jacobian(x)
        needed = matrix[: differences.size + _count_equalities(at_x)]
        is_sound = (jnp.isfinite(needed).all(axis=0) & needed.any(axis=0)) | ~examiner._is_free
        other = lax.cond(is_sound.all(), lambda: Jacobian(matrix, jnp.zeros_like(x)), by_differences)
        jacobian = Jacobian(jnp.where(is_sound[None], matrix, other.matrix), jnp.where(is_sound, 0, other.errors))
        nfev = jnp.where(is_sound.all(), GRADIENT_COST, GRADIENT_COST + calls).astype(jnp.int32)
    return _findings(examiner, x, _linearisation(examiner, x, at_x, jacobian), success), nfev
