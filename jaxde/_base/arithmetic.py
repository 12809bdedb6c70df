"""Arithmetic in the forms that XLA vectorises. Its CPU sine can be a scalar call, several times slower."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

# Taylor series of sin(πr)/r in r², whose remainder on |r| ≤ 1/2 is below the rounding of float64.
_SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _reduced_sinpi(t: Array) -> Array:
    """±sin(πt)."""
    r = t - jnp.round(t)
    square = r * r
    series = _SINE_SERIES[-1] * square + _SINE_SERIES[-2]
    for coefficient in _SINE_SERIES[-3::-1]:
        series = series * square + coefficient
    return series * r


def sinpi_squared(t: Array) -> Array:
    return jnp.square(_reduced_sinpi(t))


def sinpi(t: Array) -> Array:
    half = 0.5 * jnp.round(t)
    sine = _reduced_sinpi(t)
    return jnp.where(half == jnp.floor(half), sine, -sine)


def sin(x: Array) -> Array:
    return sinpi(x * (1 / math.pi))


def cos(x: Array) -> Array:
    return 1 - 2 * sinpi_squared(x * (0.5 / math.pi))


def tanpi(t: Array) -> Array:
    """tan(πt) for |t| < 1/2."""
    return _reduced_sinpi(t) / _reduced_sinpi(0.5 - jnp.abs(t))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision; a GPU would otherwise drop digits of float32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def coordinatewise(function: Callable[..., Array], *arrays: ArrayLike) -> Array:
    """A costly elementwise function, applied to flattened arrays: short rows would halve its speed on a CPU."""
    spread = jnp.broadcast_arrays(*arrays)
    flat = lax.optimization_barrier([array.reshape(-1) for array in spread])
    return lax.optimization_barrier(function(*flat)).reshape(spread[0].shape)


def sums(*terms: Array, axis: int = 0) -> list[Array]:
    """Several sums in one pass. XLA makes one kernel of this, and three of each plain `sum`."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return list(lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis % terms[0].ndim,)))


def total(terms: Array, axis: int = 0) -> Array:
    """A sum in one kernel."""
    # On a CPU, XLA splits a reduction of one operand, or gives it to a library. It keeps a second only if that is used.
    return lax.platform_dependent(
        cpu=lambda: lax.max(*sums(terms, terms, axis=axis)), default=lambda: terms.sum(axis, dtype=terms.dtype)
    )


def count(mask: Array, axis: int = 0) -> Array:
    """How many entries are true, in one kernel."""
    return total(mask.astype(jnp.int32), axis)


def round_to_int(value: ArrayLike) -> Array:
    """Round a non-negative number as the papers' programs do: halves go up, not to even."""
    # A schedule can land exactly on a half, and then the way XLA happens to round must not decide.
    return jnp.floor(jnp.asarray(value) + (0.5 + 1e-9)).astype(jnp.int32)


@functools.cache
def joins_constant_factors() -> bool:
    """Say whether this version of XLA computes (x·a)·b as x·(a·b) for constants a and b."""
    x = np.arange(1, 100, dtype=np.float32)
    a, b = np.float32(0.1), np.float32(0.7)
    with jax.ensure_compile_time_eval():
        program = jax.jit(lambda x: x * a * b).lower(x).compile()
        return np.array_equal(program(x), x * (a * b))
