"""Small t distributions that together follow a curved density, so that jumps fit it better than one for each mode."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.operators import Box, Rng
from jaxde.operators.points import take, where_rows
from jaxde.solvers.matrices import matmul
from jaxde.solvers.sampling.modes import Mixture, Modes, factors_of, in_widths

PIECES = 16
MOST_DIMENSIONS = 8  # in more, the chains have too few states to fit them
_STATES = 2048
_ITERATIONS = 8
_FLATTENING = 0.7
_HEAVIEST = 30
_PRIOR = 0.5  # states that each piece gets from its earlier shape, for each coordinate


def no_pieces(modes: Mixture) -> Mixture:
    pieces = jax.tree.map(lambda field: field[jnp.zeros(PIECES, jnp.int32)], modes)
    return pieces._replace(weight=0 * pieces.weight)


def fitted_pieces(rng: Rng, box: Box, modes: Modes, pieces: Mixture, free: Array) -> Mixture:
    """Fit the pieces to the archives by expectation and maximisation. One that has died out begins again."""
    home = rng.categorical(_STATES, modes.mixture.weight)
    [x] = modes.donors(rng, home, 1)
    parents = jax.tree.map(lambda field: take(field, home[:PIECES]), modes.mixture)
    new = Mixture(x[:PIECES], parents.factor / 2, parents.whitening * 2, jnp.full(PIECES, 1 / PIECES, x.dtype))

    def fit(piece: Mixture, shares: Array) -> Mixture:
        count = shares.sum()
        mean = piece.mean + matmul(shares, x - piece.mean[None]) / jnp.maximum(count, 1)
        steps, earlier = in_widths(x - mean[None], box), in_widths(piece.factor.T, box)
        squares = matmul(steps.T, shares[:, None] * steps) + _PRIOR * free * matmul(earlier.T, earlier)
        factor, whitening = factors_of(squares / (count + _PRIOR * free), box)
        is_sound = jnp.isfinite(whitening).all()
        return jax.tree.map(
            lambda a, b: jnp.where(is_sound, a, b), Mixture(mean, factor, whitening, count / _STATES), piece
        )

    # A chain would stay for long where jumps seldom lead, so states in the tails count for more.
    rarities = -jax.nn.logsumexp(modes.mixture.log_densities(x, free) + jnp.log(modes.mixture.weight)[None], axis=1)
    weights = jnp.minimum(_STATES * jax.nn.softmax(_FLATTENING * rarities), _HEAVIEST)

    def iterate(_: Array, pieces: Mixture) -> Mixture:
        shares = jax.nn.softmax(pieces.log_densities(x, free) + jnp.log(pieces.weight)[None], axis=1)
        return jax.vmap(fit)(pieces, shares.T * weights[None])

    pieces = lax.fori_loop(0, _ITERATIONS, iterate, where_rows(pieces.weight < 2 / _STATES, new, pieces))
    weight = jnp.sqrt(pieces.weight)
    return pieces._replace(weight=weight / weight.sum())
