"""From the user's bounds to a checked `Box`."""

from __future__ import annotations

import operator
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxde._base.checks import is_traced
from jaxde._base.layout import Layout, is_array, namespace
from jaxde._base.types import AnyArray, PyTree
from jaxde.operators.box import Box
from jaxde.problem.precision import check_bounds


def as_two_bounds(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    """The bounds as they are, or else those in a dict of (low, high) pairs."""
    if upper is not None or lower is None:
        return lower, upper
    if not isinstance(lower, Mapping):
        raise TypeError(
            "upper is missing; give lower and upper, or one dict of (low, high) pairs. "
            "From a list of pairs, as SciPy takes it, get them by lower, upper = zip(*pairs)"
        )

    def is_pair(node: object) -> bool:
        return not isinstance(node, Mapping)

    for path, pair in jax.tree.leaves_with_path(lower, is_leaf=is_pair):
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(is_array, pair))):
            raise TypeError(f"upper is missing, and parameter {keystr(path)} has {pair!r} for a pair (low, high)")
    lows, highs = (jax.tree.map(operator.itemgetter(end), lower, is_leaf=is_pair) for end in (0, 1))
    return lows, highs


def make_box(layout: Layout, lower: PyTree, upper: PyTree, start: tuple[PyTree, PyTree] | None, dtype: np.dtype) -> Box:
    """The box of the search."""
    if start is not None and not (isinstance(start, tuple | list) and len(start) == 2):
        raise TypeError(f"start={start!r} must be a pair (lower, upper)")
    ends = {"lower": lower, "upper": upper}
    ends["start[0]"], ends["start[1]"] = start or (lower, upper)
    box = Box(*(layout.spread(name, end, dtype) for name, end in ends.items()))
    if not is_traced(box):
        exact = Box(*(layout.spread(name, end, np.float64) for name, end in ends.items()))
        _require(layout, exact.lower <= exact.upper, *exact[:2], "lower must not exceed upper, and neither may be NaN")
        with np.errstate(over="ignore", invalid="ignore"):
            finite = np.isfinite(4 * box.start_upper) & np.isfinite(4 * box.start_lower)
        remedy = f"a finite range, well inside that of {dtype}, is needed for initialisation; give start=(low, high)"
        _require(layout, finite, *exact[2:], remedy)
        nested = (box.lower <= box.start_lower) & (box.start_lower <= box.start_upper) & (box.start_upper <= box.upper)
        _require(layout, nested, *exact[2:], "start must be a range inside the bounds")
        check_bounds(layout, exact.start_lower, exact.start_upper, dtype)
    if not layout.integers:
        return box
    return Box(*_around_integers(layout, *box[:2]), *_around_integers(layout, *box[2:]))


def _around_integers(layout: Layout, low: AnyArray, high: AnyArray) -> tuple:
    """An integer coordinate reaches half a unit past its end values, so that they are as likely as the others."""
    xp = namespace(low, high)
    mask = layout.integer_mask
    first = xp.ceil(low)
    last = xp.floor(high)
    if xp is np:
        _require(layout, ~mask | (first <= last), low, high, "integrality needs an integer between them")
    else:
        first, last = jax.lax.stop_gradient((jnp.asarray(first), jnp.asarray(last)))
    return xp.where(mask, xp.nextafter(first - 0.5, first), low), xp.where(mask, xp.nextafter(last + 0.5, last), high)


def _require(layout: Layout, holds: AnyArray, low: AnyArray, high: AnyArray, trouble: str) -> None:
    if not np.all(holds):
        j = int(np.argmin(holds))
        raise ValueError(f"{layout.name_of(j)} has lower={low[j]} and upper={high[j]}: {trouble}")
