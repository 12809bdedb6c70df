"""From a fit's residuals and their Jacobian at the best point to its error bars."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import matmul
from jaxde._base.module import Module, static
from jaxde._base.programs import compiled
from jaxde._base.scales import LogScale
from jaxde.problem import Problem
from jaxde.problem.residuals import Residuals
from jaxde.problem.scores import Outputs
from jaxde.results.fitting.caveats import Caveat
from jaxde.results.fitting.directions import Limits
from jaxde.results.fitting.error_bars import Linearisation, Spread, spread_of
from jaxde.solvers.probing.jacobian import Jacobian, Probes, lengths_of
from jaxde.solvers.probing.profiles import Valley
from jaxde.solvers.probing.slopes import Probing


class Model(Module):
    """How a fit reads its function's outputs. It holds no function, so what is compiled for it serves every formula.

    `coordinates` are those that may have an error bar.
    """

    problem: Problem
    reading: Residuals
    coordinates: tuple[int, ...] = static()
    absolute_sigma: bool = static()
    is_brief: bool = static(default=True)

    @property
    def dtype(self) -> np.dtype:
        return self.problem.dtype

    def in_precision(self) -> Self:
        return lax.stop_gradient(self)

    @property
    def is_free(self) -> Array:
        box = self.problem.box
        return ~self.problem.layout.is_integer & jnp.less(box.lower, box.upper)

    def weighted(self, outputs: Outputs) -> tuple[Array, Array]:
        r, counts = self.reading.weighted(jax.tree.map(jnp.asarray, outputs.columns), (len(outputs.values),), jnp)
        return r.astype(self.dtype), counts

    def table(self, outputs: Outputs) -> Array:
        """Return a row for each point, with the weighted residuals, the equalities and then the inequalities."""
        r, _ = self.weighted(outputs)
        limits = jax.tree.leaves((outputs.equalities, outputs.inequalities))
        return jnp.concatenate([r, *(jnp.reshape(leaf, (len(r), -1)).astype(r.dtype) for leaf in limits)], axis=1)


table_of = compiled(Model.table)


class Findings(Module):
    valley: Valley
    stderr: Array
    covariance: Array
    dof: Array
    on_bound: Array
    is_too_small: Array
    caveat: Array


def count_equalities(at_x: Outputs) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(at_x.equalities))


def _linearisation(model: Model, x: Array, at_x: Outputs, jacobian: Jacobian) -> Linearisation:
    box = model.problem.box
    [r], [counts] = model.weighted(at_x)
    ends = [len(r), len(r) + count_equalities(at_x)]
    _, h, g = jnp.split(model.table(at_x)[0], ends)
    matrix, h_normals, g_normals = jnp.split(jacobian.matrix, ends)
    return Linearisation(
        r=r,
        counts=counts,
        jacobian=Jacobian(matrix, jacobian.errors),
        equalities=Limits(h, h_normals),
        inequalities=Limits(g, g_normals),
        to_bounds=jnp.minimum(x - box.lower, box.upper - x),
        sizes=jnp.abs(x) + model.problem.layout.has_scale(LogScale).astype(x.dtype),
        is_free=model.is_free,
    )


def _findings(model: Model, x: Array, fit: Linearisation, success: Any) -> Findings:
    widths = jnp.asarray(model.problem.box.widths)
    effects = lengths_of(fit.jacobian.matrix) * widths
    reach = jnp.maximum(lengths_of(fit.r), jnp.max(effects, where=fit.is_free, initial=0))
    info = jnp.finfo(x.dtype)
    is_too_small = success & (reach > 0) & (reach < float(info.tiny / info.eps) ** 0.5)
    spread = spread_of(fit, model.reading, model.absolute_sigma)
    return findings_of(model, x, spread, success & ~is_too_small).replace(is_too_small=is_too_small)


def findings_of(model: Model, x: Array, spread: Spread, success: Array) -> Findings:
    """Return the error bars in the user's units."""
    box = model.problem.box
    stderr = jnp.where(success & model.is_free, spread.stderr, jnp.inf)
    stderr = jnp.where(_is_fixed(model.problem), 0, stderr)
    dof = jnp.full((), jnp.inf, x.dtype) if model.absolute_sigma else spread.dof.astype(x.dtype)
    valley = Valley(stderr, spread.root, jnp.where(success, spread.unit, jnp.nan), dof)
    # The search stops a rounding error short of a bound, so nearness is judged in units of the error bar too.
    rounding = 100 * float(jnp.finfo(x.dtype).eps) * jnp.maximum(jnp.abs(x), box.widths)
    to_bounds = jnp.minimum(x - box.lower, box.upper - x)
    on_bound = model.is_free & (to_bounds <= jnp.maximum(rounding, jnp.nan_to_num(1e-6 * stderr, posinf=0)))
    layout = model.problem.layout
    stderr = stderr * jnp.where(layout.has_scale(LogScale), layout.in_users_units(x), 1)  # dx = x·d(log x)
    return Findings(
        valley=valley,
        stderr=stderr,
        covariance=_covariance(stderr, matmul(spread.root, spread.root.T)),
        dof=spread.dof,
        on_bound=on_bound,
        is_too_small=jnp.asarray(False),
        caveat=jnp.where(success, spread.caveat, Caveat.NONE.value),
    )


def _is_fixed(problem: Problem) -> Array:
    return jnp.equal(*problem.bounds)


def _covariance(stderr: Array, correlation: Array) -> Array:
    product = stderr[:, None] * stderr[None]
    return jnp.where(jnp.isnan(product), 0, jnp.where(jnp.isinf(product), jnp.inf, product * correlation))


@compiled
def unknown(model: Model, x: Array, caveat: int = Caveat.NONE.value) -> Findings:
    stderr = jnp.where(_is_fixed(model.problem), 0, jnp.full_like(x, jnp.inf))
    nothing = jnp.full((), jnp.nan, x.dtype)
    return Findings(
        valley=Valley(stderr, jnp.eye(len(x), len(x) + 1, dtype=x.dtype), nothing, nothing),
        stderr=stderr,
        covariance=_covariance(stderr, jnp.eye(len(x), dtype=x.dtype)),
        dof=jnp.int32(0),
        on_bound=jnp.zeros(len(x), bool),
        is_too_small=jnp.asarray(False),
        caveat=jnp.int32(caveat),
    )


@compiled
def probing_for(model: Model, at_x: Outputs, exact: Array | None) -> tuple[Probing, Array]:
    """Return the solver that takes differences, and for each coordinate whether its exact column can be used.

    Differences stand in for exact columns that are zero or not finite, as those of steps and some powers are.
    """
    [r], [counts] = model.weighted(at_x)
    noise = lengths_of(r) / jnp.sqrt(jnp.maximum(counts.sum(), 1).astype(r.dtype))
    noise = jnp.maximum(noise, 1) if model.absolute_sigma else noise
    probing = Probing(values=model.table(at_x)[0], noise=noise, size=len(r), coordinates=model.coordinates)
    if exact is None:
        return probing, jnp.zeros(model.problem.dim, bool)
    needed = exact[: len(r) + count_equalities(at_x)]
    return probing, (jnp.isfinite(needed).all(axis=0) & needed.any(axis=0)) | ~model.is_free


@compiled
def findings_at(
    model: Model,
    x: Array,
    at_x: Outputs,
    exact: Array | None,
    probes: Probes | None,
    success: Array,
    cost: Array | None,
) -> Findings:
    """Return the error bars. If the search's `cost` at x is given, it must still be that of the residuals."""
    probing, is_sound = probing_for(model, at_x, exact)
    jacobian = Jacobian(jnp.zeros((len(probing.values), len(x)), x.dtype), jnp.zeros_like(x))
    if probes is not None:
        differences = probing.differences(x, jax.tree.map(jnp.asarray, model.problem.box))
        jacobian = differences.jacobian(probes, count_equalities(at_x))
    if exact is not None:
        jacobian = Jacobian(jnp.where(is_sound[None], exact, jacobian.matrix), jnp.where(is_sound, 0, jacobian.errors))
    fit = _linearisation(model, x, at_x, jacobian)
    if cost is None:
        return _findings(model, x, fit, success)
    [now], _ = model.reading(jax.tree.map(jnp.asarray, at_x.columns), (1,), jnp)
    rounding = 100 * float(jnp.finfo(x.dtype).eps) * jnp.nansum(lengths_of(fit.jacobian.matrix) * fit.sizes)
    has_changed = jnp.abs(jnp.sqrt(now) - jnp.sqrt(cost)) > 1e-3 * jnp.sqrt(cost) + rounding
    found = _findings(model, x, fit, success & ~has_changed)
    return found.replace(caveat=jnp.where(has_changed, Caveat.CHANGED.value, found.caveat))
