"""Robust losses ρ(z) of z = (r/f_scale)², under SciPy's names."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

Curve = Callable[[Any, ModuleType], Any]


class Loss(NamedTuple):
    """ρ, its slope ρ′, and the weight ρ′ + 2zρ″ that a residual has in the Hessian.

    `least_scale` is the least f_scale, in standard deviations of the noise, at which the usual error bars hold. The
    fit then keeps about nine tenths of the information in normal errors.
    """

    rho: Curve
    slope: Curve
    weight: Curve
    least_scale: float = 1.0


LOSSES = {
    "linear": Loss(
        rho=lambda z, xp: z,
        slope=lambda z, xp: xp.ones_like(z),
        weight=lambda z, xp: xp.ones_like(z),
    ),
    "huber": Loss(
        rho=lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(xp.maximum(z, 1)) - 1),
        slope=lambda z, xp: 1 / xp.sqrt(xp.maximum(z, 1)),
        weight=lambda z, xp: (z <= 1).astype(z.dtype),
    ),
    "soft_l1": Loss(
        rho=lambda z, xp: 2 * z / (xp.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without the cancellation
        slope=lambda z, xp: (1 + z) ** -0.5,
        weight=lambda z, xp: (1 + z) ** -1.5,
    ),
    "cauchy": Loss(
        rho=lambda z, xp: xp.log1p(z),
        slope=lambda z, xp: 1 / (1 + z),
        weight=lambda z, xp: (2 / (1 + z) - 1) / (1 + z),
        least_scale=2.0,
    ),
    "arctan": Loss(
        rho=lambda z, xp: xp.arctan(z),
        slope=lambda z, xp: 1 / (1 + z**2),
        weight=lambda z, xp: (4 / (1 + z**2) - 3) / (1 + z**2),
        least_scale=2.0,
    ),
}
