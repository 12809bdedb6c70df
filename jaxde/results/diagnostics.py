"""Whether Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Return the rank-normalised split R̂ and the bulk effective size of a quantity, given a row for each chain."""
    half = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(halves)
    # The distances from the median show chains that agree in their centres and not in their spreads.
    tails = _normal_scores(jnp.abs(halves - jnp.median(halves)))
    return jnp.fmax(_rhat(bulk), _rhat(tails)), _effective_size(bulk)


def _normal_scores(draws: Array) -> Array:
    """Equal draws, of which every rejection makes one, share their mean rank."""
    ordered = jnp.sort(draws.ravel())
    below, up_to = (jnp.searchsorted(ordered, draws, side=side).astype(draws.dtype) for side in ("left", "right"))
    return ndtri(((below + up_to + 1) / 2 - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Array) -> tuple[Array, Array]:
    """Return the variance within the chains, and the estimate of the whole one."""
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: Array) -> Array:
    within, whole = _variances(chains)
    return jnp.sqrt(whole / within)


def _effective_size(chains: Array) -> Array:
    length = chains.shape[1]
    size = 1 << (2 * length - 1).bit_length()
    spectra = jnp.fft.rfft(chains - chains.mean(axis=1, keepdims=True), size)
    covariances = jnp.fft.irfft(jnp.abs(spectra) ** 2, size)[:, :length].mean(axis=0) / length
    within, whole = _variances(chains)
    correlations = (1 - (within - covariances) / whole).at[0].set(1)
    # The sums of neighbouring pairs are positive and fall, so the rest is cut off as noise (Geyer 1992).
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * jnp.maximum(lax.cummin(pairs), 0).sum() - 1
    return chains.size / jnp.maximum(time, 1 / jnp.log10(jnp.asarray(chains.size, time.dtype)))
