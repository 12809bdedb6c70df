"""Random numbers for one generation.

Random bits are the largest cost of a generation, so they come from a light counter-based mixer that is
keyed afresh from the caller's JAX key. Element i of a draw depends only on the key, the generation, the
stream, the number of earlier draws and i: padding an array with rows leaves its first rows unchanged.
"""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxde._base.arithmetic import coordinatewise, tanpi

Shape = int | tuple[int, ...]
_WORD = np.uint32
ANY_KEY: Any = np.zeros(2, _WORD)
"""For tracing and compiling, where only the shape of a key matters."""


@jax.jit
def _mix(x: Array) -> Array:
    """Permute the 32-bit words, with full avalanche. The constants are Chris Wellons's `lowbias32`."""
    x = lax.mul(lax.bitwise_xor(x, lax.shift_right_logical(x, _WORD(16))), _WORD(0x7FEB352D))
    x = lax.mul(lax.bitwise_xor(x, lax.shift_right_logical(x, _WORD(15))), _WORD(0x846CA68B))
    return lax.bitwise_xor(x, lax.shift_right_logical(x, _WORD(16)))


@jax.jit
def _high_word(a: Array, b: Array) -> Array:
    """Return ⌊a·b / 2³²⌋ without 64-bit integers, which JAX may have switched off."""
    a_high = a >> 16
    a_low = a & 0xFFFF
    b_high = b >> 16
    b_low = b & 0xFFFF
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + (a_low * b_high + (middle & 0xFFFF) >> 16)


def key_words(key: Any) -> Array:
    """Return the words of one typed or legacy JAX key."""
    dtype = getattr(key, "dtype", None)
    words = jax.random.key_data(key) if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) else key
    if getattr(words, "dtype", None) != _WORD or words.ndim == 0:
        raise TypeError(f"key={key!r} is not a JAX random key; make one with jax.random.key(0)")
    if words.ndim > 1:
        raise ValueError(f"key holds a batch of shape {words.shape[:-1]}; pass one key, or use jax.vmap")
    return words


@jax.jit
def _seed(words: Array, generation: Array) -> list[Array]:
    low = jnp.asarray(_WORD(0x243F6A88))
    high = jnp.asarray(_WORD(0x85A308D3))
    for word in (*words, generation):
        low = _mix(low + word)
        low, high = _mix(high ^ low), low
    # A CPU must compute this once. For a GPU, a kernel of its own takes longer than repeating it does.
    words = jnp.stack([low, high])
    return lax.platform_dependent(cuda=lambda: [low, high], default=lambda: list(lax.optimization_barrier(words)))


class Rng:
    """A sequence of independent draws: a pure function of `key`, `generation` and the name of a `stream`.

    Each call moves on to the next draw while JAX traces, so make an `Rng` inside the function that is
    transformed, and inside the body of a loop. Floats have the given `dtype` and 32 random bits at most.
    """

    def __init__(self, key: Array, generation: ArrayLike = 0, stream: str = "", dtype: DTypeLike = float):
        self._seed = _seed(key_words(key), jnp.asarray(generation).astype(_WORD))
        self._stream = stream
        self._draws = 0
        self.dtype = jax.dtypes.canonicalize_dtype(dtype)

    def fork(self, stream: str) -> Rng:
        """Return another sequence, which does not depend on how many draws this one has made."""
        twin = copy.copy(self)
        twin._stream = f"{self._stream}/{stream}"
        twin._draws = 0
        return twin

    def bits(self, shape: Shape = ()) -> Array:
        """Draw uniform 32-bit words."""
        shape = (shape,) if isinstance(shape, int) else shape
        digest = hashlib.blake2b(f"{self._stream}/{self._draws}".encode(), digest_size=8).digest()
        offset, mask = np.frombuffer(digest, "<u4")
        self._draws += 1
        counter = lax.iota(_WORD, math.prod(shape)).reshape(shape)
        return _mix(_mix(counter + (self._seed[0] + offset)) ^ (self._seed[1] + mask))

    def _centred(self, shape: Shape, dtype: DTypeLike) -> Array:
        """Draw uniformly from the open interval (−1/2, 1/2)."""
        kept = 32 if dtype == np.float64 else 23
        signed = lax.bitcast_convert_type(self.bits(shape), jnp.int32) >> (32 - kept)
        return (signed.astype(dtype) + 0.5) * 2.0**-kept

    def _shaped(self, quantile: Callable[[Array], Array], shape: Shape, dtype: DTypeLike) -> Array:
        centred = self._centred(shape, dtype)
        return coordinatewise(quantile, centred) if centred.ndim > 1 and centred.shape[-1] > 1 else quantile(centred)

    def uniform(self, shape: Shape = (), low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Array:
        """Draw uniformly between `low` and `high`. With the defaults the result is never 0 or 1."""
        return low + (self._centred(shape, self.dtype) + 0.5) * (high - low)  # type: ignore[operator]

    def bernoulli(self, shape: Shape, probability: ArrayLike) -> Array:
        """Draw True with the given probability: never for 0, and always for 1."""
        threshold = (jnp.asarray(probability) * 2.0**24).astype(jnp.int32)
        shape = (shape,) if isinstance(shape, int) else shape
        levels = self.bits(math.prod(shape)) >> 8
        if len(shape) > 1 and shape[-1] > 1:  # a CPU mixes one long row much faster than many short ones
            levels = lax.platform_dependent(levels, cpu=lax.optimization_barrier, default=lambda same: same)
        return levels.reshape(shape).astype(jnp.int32) < threshold

    def integers(self, shape: Shape, count: ArrayLike) -> Array:
        """Draw uniformly from 0..count − 1. Each probability is within 2⁻³² of 1/count."""
        return _high_word(self.bits(shape), jnp.asarray(count).astype(_WORD)).astype(jnp.int32)

    def normal(self, shape: Shape = (), mean: ArrayLike = 0.0, deviation: ArrayLike = 1.0) -> Array:
        """Draw from a normal distribution, out to 5.3 deviations."""
        standard = math.sqrt(2) * self._shaped(lambda u: lax.erf_inv(2 * u), shape, np.float32)
        return standard.astype(self.dtype) * deviation + mean

    def truncated_normal(self, shape: Shape, mean: Array, deviation: float, low: float, high: float) -> Array:
        """Draw from a normal distribution that is conditioned on [low, high]."""
        width = deviation * math.sqrt(2)
        level = self.uniform(shape, lax.erf((low - mean) / width), lax.erf((high - mean) / width))
        return jnp.clip(mean + width * lax.erf_inv(level), low, high)

    def cauchy(self, shape: Shape = (), location: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Array:
        """Draw from a Cauchy distribution."""
        return self._shaped(tanpi, shape, self.dtype) * scale + location

    def positive_cauchy(self, shape: Shape, location: ArrayLike, scale: float = 0.1) -> Array:
        """Draw F as JADE does: from a Cauchy distribution, conditioned on being positive, and capped at 1."""
        zero = -jnp.arctan(jnp.asarray(location, self.dtype) / scale) / math.pi
        angle = jnp.minimum(self.uniform(shape, zero, 0.5), 0.5 - jnp.finfo(self.dtype).eps)
        return jnp.clip(location + scale * tanpi(angle), jnp.finfo(self.dtype).eps, 1)

    def categorical(self, shape: Shape, weights: Array) -> Array:
        """Draw indices of a vector in proportion to its entries."""
        edges = jnp.cumsum(weights).astype(self.dtype)
        level = self.uniform(shape, 0.0, edges[-1])
        return jnp.searchsorted(edges[:-1], level, method="scan_unrolled").astype(jnp.int32)
