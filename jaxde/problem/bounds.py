"""From the user's bounds to a checked `Box`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.checks import is_traced
from jaxde.layout import Layout, namespace
from jaxde.operators.box import Box


def precision(*bounds: Any) -> np.dtype:
    """The widest float type among the bounds, float32 at least; JAX's default if they name none."""
    typed = [leaf for leaf in jax.tree.leaves(bounds) if hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", 0)]
    widths = [leaf.dtype.itemsize for leaf in typed if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(widths, default=8) <= 4 else np.float64)


def _require(holds: Any, low: Any, high: Any, trouble: str) -> None:
    if not np.all(holds):
        j = int(np.argmin(holds))
        raise ValueError(f"coordinate {j} has lower={low[j]} and upper={high[j]}: {trouble}")


def make_box(layout: Layout, lower: Any, upper: Any, start: Any) -> Box:
    """The box of the search. An integer coordinate reaches half a unit past its end values, so that they
    are as likely as the others once it is rounded."""
    if start is not None and not (isinstance(start, tuple | list) and len(start) == 2):
        raise TypeError(f"start={start!r} must be a pair (lower, upper)")
    dtype = precision(lower, upper, start)
    ends = {"lower": lower, "upper": upper}
    ends["start[0]"], ends["start[1]"] = start or (lower, upper)
    box = Box(*(layout.spread(name, end, dtype) for name, end in ends.items()))
    if not is_traced(box):
        _require(box.lower <= box.upper, *box[:2], "lower must not exceed upper, and neither may be NaN")
        with np.errstate(over="ignore", invalid="ignore"):
            finite = np.isfinite(4 * box.start_upper) & np.isfinite(4 * box.start_lower)
        remedy = f"a finite range, well inside that of {dtype}, is needed for initialisation; give start=(low, high)"
        _require(finite, *box[2:], remedy)
        nested = (box.lower <= box.start_lower) & (box.start_lower <= box.start_upper) & (box.start_upper <= box.upper)
        _require(nested, *box[2:], "start must be a range inside the bounds")
    if not layout.integers:
        return box
    xp, mask, widened = namespace(box), layout.integer_mask, []
    for low, high in (box[:2], box[2:]):
        first, last = xp.ceil(low), xp.floor(high)
        if not is_traced(box):
            _require(~mask | (first <= last), low, high, "integrality needs an integer between them")
        first, last = jax.lax.stop_gradient((first, last)) if xp is jnp else (first, last)
        widened += [
            xp.where(mask, xp.nextafter(first - 0.5, first), low),
            xp.where(mask, xp.nextafter(last + 0.5, last), high),
        ]
    return Box(*widened)
