"""From the curvature of a log-likelihood at its maximum to error bars."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde._base.arithmetic import matmul
from jaxde._base.programs import compiled
from jaxde.results.fitting.caveats import Caveat, first_of
from jaxde.results.fitting.directions import unit_rows
from jaxde.results.fitting.error_bars import Spread
from jaxde.results.fitting.findings import Findings, Model, findings_of
from jaxde.solvers.probing.hessian import Memory, principal_axes, rise_for
from jaxde.solvers.probing.jacobian import lengths_of

_FAINT = 1e-6  # of the wanted rise. A valley that curves less is flat.
_INVOLVED = 0.1  # a parameter is open if flat axes move it by this share of what the others do
_DISAGREEMENT = 0.25  # between the two steps, from which the cost is no parabola


def _spread(found: Memory, cost: Array) -> Spread:
    eps = float(jnp.finfo(cost.dtype).eps)
    rise = rise_for(cost)
    is_finite = jnp.isfinite(found.near).all() & jnp.isfinite(found.far).all()
    near, far = (jnp.where(is_finite, hessian, 0) for hessian in (found.near, found.far))
    curvatures, turns, is_used = principal_axes(near, found.is_used)
    is_curved = is_used & (curvatures > jnp.maximum(_FAINT * rise, 20 * eps * jnp.abs(cost)))
    whitening = jnp.where(is_curved[None], turns / jnp.sqrt(curvatures)[None], 0)

    # The error of a second difference grows with the square of its step, so this removes it (Richardson 1911).
    # Along a flat valley that bends, nothing else is left.
    shares, mixtures, is_mixed = principal_axes(matmul(whitening.T, matmul((4 * near - far) / 3, whitening)), is_curved)
    is_known = is_mixed & (shares > 0.5)
    moves = matmul(found.axes, matmul(whitening, mixtures))
    root = jnp.where(is_known[None], moves / jnp.sqrt(shares)[None], 0)
    deviations = lengths_of(root, axis=1)

    flat = jnp.where((is_used & ~is_curved)[None], matmul(found.axes, turns) / jnp.sqrt(rise), 0)
    bent = jnp.where((is_mixed & ~is_known)[None], moves, 0)
    is_open = lengths_of(jnp.concatenate([flat, bent], axis=1), axis=1) > _INVOLVED * deviations
    is_rough = ~is_finite | (is_known & (3 * jnp.abs(shares - 1) > _DISAGREEMENT)).any()
    is_coarse = rise > 4
    return Spread(
        stderr=jnp.where(is_open | is_rough | is_coarse, jnp.inf, deviations),
        root=unit_rows(jnp.pad(root, ((0, 0), (0, len(root) + 1 - root.shape[1])))),
        unit=jnp.where(is_coarse, jnp.nan, jnp.ones_like(cost)),
        dof=jnp.int32(0),
        caveat=first_of((Caveat.COARSE, is_coarse), (Caveat.NO_CURVATURE, is_rough)),
    )


@compiled
def findings_from(model: Model, x: Array, found: Memory, value: Array, success: Array, cost: Array) -> Findings:
    """Return the error bars. The log-likelihood's `value` at x must still be the one whose `cost` the search found."""
    rounding = 1000 * float(jnp.finfo(x.dtype).eps) * jnp.abs(cost)
    has_changed = success & ~(jnp.abs(value + cost) <= 1e-2 + rounding)
    findings = findings_of(model, x, _spread(found, cost), success & ~has_changed)
    return findings.replace(caveat=jnp.where(has_changed, Caveat.CHANGED.value, findings.caveat))
