"""The search box, and ways to spread a first population over it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.layout import namespace
from jaxde.operators.random import Rng


class Box(NamedTuple):
    """Bounds per coordinate, which may be infinite, and the finite range from which points are sampled."""

    lower: Array
    upper: Array
    start_lower: Array
    start_upper: Array

    @property
    def widths(self) -> Array:
        """Of the start range."""
        return self.start_upper - self.start_lower

    def against(self, points: Array) -> Box:
        """Return the box with the leading axes of `points`, so that the two broadcast under JAX's strict ranks too."""
        return Box(*(jnp.expand_dims(end, range(jnp.ndim(points) - jnp.ndim(end))) for end in self))

    def inner(self, is_open: ArrayLike = True) -> Box:
        """Return the box a rounding error inside this one, in the coordinates that are open and not fixed."""
        xp = namespace(self)

        def margin(bound: Array) -> Array:
            size = xp.maximum(xp.abs(bound), self.widths) * xp.finfo(bound.dtype).eps
            return xp.where(is_open & (size < (self.upper - self.lower) / 2), size, 0)

        lower = self.lower + margin(self.lower)
        upper = self.upper - margin(self.upper)
        return Box(lower, upper, xp.clip(self.start_lower, lower, upper), xp.clip(self.start_upper, lower, upper))

    def at(self, fractions: Array) -> Array:
        """Return the points at these fractions of the start range."""
        *_, low, high = self.against(fractions)
        return jnp.minimum(low + fractions * (high - low), high)


def uniform(rng: Rng, rows: int, box: Box) -> Array:
    """Draw independent uniform points."""
    return box.at(rng.uniform((rows, len(box.lower))))


def latin_hypercube(rng: Rng, rows: int, box: Box) -> Array:
    """Draw, in each coordinate, one uniform point from each of `rows` equal strata, in a random order."""
    shape = (rows, len(box.lower))
    strata = jnp.argsort(rng.bits(shape), axis=0).astype(rng.dtype)
    return box.at((strata + rng.uniform(shape)) / rows)


SAMPLINGS: dict[str, Callable[[Rng, int, Box], Array]] = {"uniform": uniform, "latin-hypercube": latin_hypercube}
