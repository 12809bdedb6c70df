"""A smooth map of all space onto the box, through which a search that knows no bounds can keep to them."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxde.operators.box import Box

# Of the start range. A wide margin bends the valleys near a face, which slows a search down. With no margin, a
# minimum on a face would be a kink, at which a search can stall.
_MARGIN = 1e-5


def _margins(box: Box) -> Array:
    return jnp.maximum(_MARGIN * box.widths, jnp.finfo(box.widths.dtype).tiny)


def mirror(points: Array, box: Box) -> tuple[Array, Array]:
    """Reflect points into the box and its margins. Return them, and for each coordinate whether it is reversed."""
    box = box.against(points)
    low = box.lower - _margins(box)
    high = box.upper + _margins(box)

    # Two mirrors repeat the box, so whole periods can be dropped. The period is infinite if a side is open.
    period = 2 * (high - low)
    is_far = (points < low - period / 2) | (points > high + period / 2)
    y = jnp.where(is_far, points - period * jnp.floor((points - low) / period), points)
    reflected = jnp.where(y < low, 2 * low - y, jnp.where(y > high, 2 * high - y, y))
    return reflected, (y < low) | (y > high)


def fold(points: Array, box: Box) -> Array:
    """Map any points into the box by mirrors with rounded edges. Points inside it, but for a margin, stay as they are.

    Within a margin a of a lower bound l, the map is the parabola l + (y − l + a)²/(4a), as in pycma's box
    transformation. Beyond its vertex at l − a, it is mirrored. An upper bound is treated alike. So a minimum on a face
    becomes a smooth minimum at the vertex. The margin is 1e-5 of the start range.

    Examples:
        >>> box = jaxde.Problem(None, [0], 10).box
        >>> print(jaxde.operators.fold(np.array([[-3.0], [0], [4], [11]]), box).ravel().round(3))
        [3. 0. 4. 9.]
    """
    y, _ = mirror(points, box)
    box = box.against(points)
    margins = _margins(box)
    above = y - box.lower
    below = box.upper - y
    x = jnp.where(above < margins, box.lower + margins * ((above / margins + 1) / 2) ** 2, y)
    x = jnp.where(below < margins, box.upper - margins * ((below / margins + 1) / 2) ** 2, x)
    return jnp.where(box.lower < box.upper, x, box.lower)


def unfold(x: Array, box: Box) -> Array:
    """Return the point in the box or its margins that `fold` maps to `x`."""
    margins = _margins(box)
    above = x - box.lower
    below = box.upper - x
    y = jnp.where(above < margins, box.lower + margins * (2 * jnp.sqrt(above / margins) - 1), x)
    return jnp.where(below < margins, box.upper - margins * (2 * jnp.sqrt(below / margins) - 1), y)
