"""Why the error bars of a fit are infinite, or wider than its noise would make them."""

from __future__ import annotations

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Caveat(enum.IntEnum):
    NONE = 0
    NO_SLOPES = 1
    BLURRED = 2
    FAR = 3
    ROUNDING = 4
    UNFINISHED = 5
    CHANGED = 6
    NO_CURVATURE = 7
    COARSE = 8
    OPEN_ENDED = 9
    NO_LEVEL = 10


MESSAGES = {
    Caveat.NONE: "",
    Caveat.NO_SLOPES: (
        "The error bars are infinite, since differences gave no reliable slope for some parameter: "
        "the function fails, jumps or is too coarsely rounded beside the best point."
    ),
    Caveat.BLURRED: (
        "The error bars are infinite, since rounding hides a combination of the parameters; "
        "centre and scale the model's variables, drop a parameter, or use float64."
    ),
    Caveat.FAR: (
        "The error bars are widened, since the fit is far from the best that the data allow; "
        "raise the budget, or under a robust loss give the size of the noise as f_scale."
    ),
    Caveat.ROUNDING: "The residuals are as small as the model's rounding errors, so the error bars show only those.",
    Caveat.UNFINISHED: "The error bars are infinite, since the evaluations for them failed or were stopped.",
    Caveat.CHANGED: (
        "The error bars are infinite, since the cost at the best point is no longer the one that the search recorded: "
        "the function is noisy, or it or its data have changed since the state or the journal was made."
    ),
    Caveat.NO_CURVATURE: (
        "The error bars are infinite, since the log-likelihood is no parabola at its maximum: "
        "it has a kink, jumps or fails there. Profiles need no parabola, so ask for intervals."
    ),
    Caveat.COARSE: (
        "The error bars are infinite, since the log-likelihood is too large for its last digits to show them; "
        "subtract a constant from each of its terms, or use float64."
    ),
    Caveat.OPEN_ENDED: "Some intervals are left open, since their profiles were not finished; raise the budget.",
    Caveat.NO_LEVEL: (
        "The intervals are left open, since this cost does not say how far a parameter may move: "
        "there are no degrees of freedom, or f_scale is too small for the noise."
    ),
}


def first_of(*caveats: tuple[Caveat, ArrayLike]) -> Array:
    """Return the first of these that holds, as an integer."""
    found = jnp.int32(Caveat.NONE)
    for caveat, holds in reversed(caveats):
        found = jnp.where(holds, caveat.value, found)
    return found
