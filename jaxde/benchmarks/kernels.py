"""The basic functions from which the suites are built. Each maps rows (N, n) to (N,), with minimum 0.

They are arranged to avoid cancellation near the optimum, and to use the sines that XLA vectorises.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde._base.arithmetic import coordinatewise, cos, matmul, sin, sinpi_squared

Kernel = Callable[[Array], Array]
SCHWEFEL_DEPTH, SCHWEFEL_OPTIMUM = 418.9828872724338, 420.9687462275036


def total(terms: Array, weights: np.ndarray | None = None) -> Array:
    """Row sums. As a matrix product they keep XLA from fusing the terms into a slow reduction."""
    return matmul(terms, (np.ones(terms.shape[-1]) if weights is None else weights).astype(terms.dtype))


def total_of(term: Callable[..., Array], *arrays: Array | np.ndarray, weights: np.ndarray | None = None) -> Array:
    """Row sums of a costly elementwise function."""
    return total(coordinatewise(term, *arrays), weights)


def product(factors: Array) -> Array:
    return jnp.prod(lax.optimization_barrier(factors), axis=-1)


def power(base: Array, exponent: Array | np.ndarray | float) -> Array:
    """base ** exponent for base ≥ 0 and exponent > 0, at a tenth of the cost of `jnp.power`."""
    return jnp.exp(exponent * jnp.log(base))


def following(z: Array) -> Array:
    """z_{i+1}, cyclically."""
    return jnp.roll(z, -1, axis=-1)


def but_last(z: Array) -> np.ndarray:
    """Weights that leave the wrapped pair out of a cyclic sum."""
    return np.append(np.ones(z.shape[-1] - 1), 0)


def ordinals(z: Array) -> np.ndarray:
    return np.arange(1.0, z.shape[-1] + 1)


def nearest_half(z: Array) -> Array:
    """The nearest multiple of 0.5, with ties away from zero."""
    return jnp.sign(z) * jnp.floor(2 * jnp.abs(z) + 0.5) / 2


def stepped(z: Array) -> Array:
    return jnp.where(jnp.abs(z) < 0.5, z, nearest_half(z))


def sphere(z: Array) -> Array:
    return total(z * z)


def schwefel12(z: Array) -> Array:
    n = z.shape[-1]
    return sphere(matmul(z, np.triu(np.ones((n, n), z.dtype))) if n <= 100 else jnp.cumsum(z, axis=-1))


def elliptic(z: Array) -> Array:
    return total(z * z, 10 ** np.linspace(0, 6, z.shape[-1]))


def cigar(z: Array) -> Array:
    return total(z * z, np.where(ordinals(z) == 1, 1, 1e6))


def discus(z: Array) -> Array:
    return total(z * z, np.where(ordinals(z) == 1, 1e6, 1))


def zakharov(z: Array) -> Array:
    t = total(z, 0.5 * ordinals(z))
    return sphere(z) + t**2 + t**4


def _valley(z: Array, after: Array) -> Array:
    return 100 * (z * z - after) ** 2 + (z - 1) ** 2


def rosen(z: Array) -> Array:
    return total(_valley(z[..., :-1], z[..., 1:]))


def grierosen(z: Array) -> Array:
    return total_of(lambda q: q * q / 4000 + 2 * sinpi_squared(q * (0.5 / math.pi)), _valley(z, following(z)))


def rastrigin(z: Array) -> Array:
    return total_of(lambda z: z * z + 20 * sinpi_squared(z), z)


def griewank(z: Array) -> Array:
    return sphere(z) / 4000 + (1 - product(coordinatewise(cos, z * ordinals(z) ** -0.5)))


def ackley(z: Array, half_versine: Kernel = sinpi_squared) -> Array:
    n = z.shape[-1]
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(sphere(z) / n)) - math.e * jnp.expm1(-2 / n * total_of(half_versine, z))


def _weierstrass_wave(z: Array) -> Array:
    # W(z) − W(0) = Σ 2^−m·y_m/2 with y_m = 4 sin²(π 3^m z), and tripling the angle is y → y(3 − y)².
    # That amplifies rounding, so the series starts afresh once, before the weights have shrunk enough.
    terms = jnp.zeros_like(z)
    for first, end in ((0, 7), (7, 21)):
        y = 4 * sinpi_squared(3**first * z)
        for m in range(first, end):
            terms, y = terms + 0.5 ** (m + 1) * y, y * jnp.square(3 - y)
    return terms


def weierstrass(z: Array) -> Array:
    return total_of(_weierstrass_wave, z)


def schaffer6(z: Array) -> Array:
    def term(r: Array) -> Array:
        return 0.5 + (sinpi_squared(jnp.sqrt(r) * (1 / math.pi)) - 0.5) / (1 + 0.001 * r) ** 2

    return total_of(term, z * z + following(z) ** 2)


def schaffer7(z: Array) -> Array:
    def term(square: Array, angle: Array) -> Array:
        return jnp.sqrt(jnp.sqrt(square)) * (1 + sinpi_squared(50 / math.pi * angle))

    square = z * z + following(z) ** 2
    angle = coordinatewise(lambda square: power(square, 0.1), square)
    return (total_of(term, square, angle, weights=but_last(z)) / (z.shape[-1] - 1)) ** 2


def schwefel(z: Array) -> Array:
    def term(t: Array) -> Array:
        size = jnp.abs(t)
        folded = jnp.where(size <= 500, size, 500 - (size - 500 * jnp.floor(size / 500)))
        height = folded * sin(jnp.sqrt(jnp.abs(folded)))
        penalty = jnp.maximum(size - 500, 0) ** 2 * (1e-4 / z.shape[-1])
        return SCHWEFEL_DEPTH - jnp.where(t < 0, -height, height) + penalty

    return total_of(term, z + SCHWEFEL_OPTIMUM)


def _katsuura_wave(z: Array) -> Array:
    # Each term is the distance from z to a grid half as wide as the last: folding gives it exactly.
    terms = distance = jnp.abs(z - 0.5 * jnp.round(2 * z))
    for m in range(2, 33):
        distance = 0.5 ** (m + 1) - jnp.abs(distance - 0.5 ** (m + 1))
        terms += distance
    return terms


def katsuura(z: Array) -> Array:
    n = z.shape[-1]
    return 10 / n**2 * jnp.expm1(10 / n**1.2 * total_of(jnp.log, 1 + ordinals(z) * coordinatewise(_katsuura_wave, z)))


def happycat(z: Array) -> Array:
    n, r, t = z.shape[-1], sphere(z), total(z)
    return jnp.sqrt(jnp.sqrt(jnp.abs(r - n))) + (r / 2 + t) / n + 0.5


def hgbat(z: Array) -> Array:
    n, r, t = z.shape[-1], sphere(z), total(z)
    return jnp.sqrt(jnp.abs((r - t) * (r + t))) + (r / 2 + t) / n + 0.5


def levy(z: Array) -> Array:
    w = z / 4  # the usual w, less 1
    inner = total_of(lambda w: w * w * (1 + 10 * sinpi_squared(w + 1 / math.pi)), w, weights=but_last(z))
    return sinpi_squared(w[..., 0]) + inner + w[..., -1] ** 2 * (1 + sinpi_squared(2 * w[..., -1]))


def lunacek(t: Array, z: Array) -> Array:
    """Two funnels in t, with the ripple of Rastrigin in z."""
    n = t.shape[-1]
    c = 1 - 1 / (2 * math.sqrt(n + 20) - 8.2)
    return jnp.minimum(sphere(t), n + c * sphere(t + 2.5 + math.sqrt(5.25 / c))) + 20 * total_of(sinpi_squared, z)


def flip(u: Array, centre: np.ndarray) -> Array:
    return u * np.where(centre < 0, -2.0, 2.0)


def mix(x: Array, centres: np.ndarray, sigmas: tuple[float, ...], values: list[Array]) -> Array:
    """The weighted mean of components' values that the compositions of CEC2013, 2017 and 2022 use."""
    distances = jnp.stack([sphere(x - centre) for centre in centres])
    spreads = 2 * x.shape[-1] * np.square(sigmas, dtype=float)[:, None]
    at_centre = min(1e99, float(jnp.finfo(x.dtype).max) ** 0.5)
    weights = jnp.where(distances == 0, at_centre, jnp.exp(-distances / spreads) / jnp.sqrt(distances))
    return blend(weights, jnp.stack(values))


def blend(weights: Array, values: Array) -> Array:
    """The weighted mean along the first axis; the plain mean where all weights are 0."""
    weights = jnp.where(weights.max(axis=0) > 0, weights, 1)
    return (weights / weights.sum(axis=0) * values).sum(axis=0)
