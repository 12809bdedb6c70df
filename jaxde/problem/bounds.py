"""From the user's bounds to a checked `Box`."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxde._base.checks import is_traced, warn
from jaxde._base.joint_scales import SimplexScale
from jaxde._base.labels import aligned
from jaxde._base.layout import Layout, Leaves, as_array, is_array, namespace
from jaxde._base.reach import takes_values_in_order
from jaxde._base.scales import LogScale, Scale
from jaxde._base.space import Parameter
from jaxde._base.types import AnyArray, PyTree
from jaxde.operators.box import Box
from jaxde.problem.precision import check_bounds


def read_bounds(lower: PyTree, upper: PyTree, like: PyTree) -> tuple[Layout, PyTree, PyTree]:
    """Return the layout and its two bounds, from two bounds or from one space."""
    has_parameters = any(isinstance(leaf, Parameter) for leaf in jax.tree.leaves((lower, upper)))
    if has_parameters and (upper is not None or like is not None):
        raise TypeError(
            "a space with Log, Integer or Choice gives both bounds and all shapes; leave upper and like out"
        )
    if has_parameters:
        return _read_space(lower)
    if upper is None and lower is not None:
        lower, upper = _from_pairs(lower)
    upper = aligned("upper", upper, lower)
    return Layout.of(lower, upper, like), lower, upper


def _from_pairs(pairs: PyTree) -> tuple[PyTree, PyTree]:
    if not isinstance(pairs, Mapping):
        raise TypeError(
            "upper is missing; give lower and upper, or one dict of (low, high) pairs. "
            "From a list of pairs, as SciPy takes it, get them by lower, upper = zip(*pairs)"
        )

    def is_leaf(node: object) -> bool:
        return not isinstance(node, Mapping)

    for path, pair in jax.tree.leaves_with_path(pairs, is_leaf=is_leaf):
        _check_pair(path, pair)
    lows, highs = (jax.tree.map(operator.itemgetter(end), pairs, is_leaf=is_leaf) for end in (0, 1))
    return lows, highs


def _is_pair(node: object) -> bool:
    return isinstance(node, tuple | list) and len(node) == 2 and all(map(is_array, node))


def _check_pair(path: tuple, node: object) -> None:
    if not _is_pair(node):
        raise TypeError(
            f"upper is missing, and parameter {keystr(path)} has {node!r} for a pair (low, high); "
            "for an array, give (lows, highs), and for a list of options, use jaxde.Choice"
        )
    ends: Any = node
    if all(_is_range(end) for end in ends):
        warn(
            f"parameter {keystr(path)} has {node!r}, which is read as the lows {ends[0]!r} and the highs {ends[1]!r}, "
            "and not as two ranges; to be clear, write (np.array(lows), np.array(highs))",
            UserWarning,
        )


def _is_range(node: Any) -> bool:
    return _is_pair(node) and not is_traced(node) and not any(map(np.ndim, node)) and node[0] < node[1]


def check_order(bounds: PyTree, functions: tuple) -> None:
    """Warn if a function takes the values of a dict in order, and JAX's order of its keys is not the written one."""
    keys = _unsorted_keys(bounds)
    if keys and takes_values_in_order(functions):
        warn(
            f"the bounds list {keys}, but a solution has its keys sorted, so values() gives {sorted(keys)}; "
            "take the parameters by name, or write the bounds in that order",
            UserWarning,
        )


def _unsorted_keys(tree: PyTree) -> list | None:
    if type(tree) is not dict:
        return None
    inner = (keys for keys in map(_unsorted_keys, tree.values()) if keys)
    return list(tree) if list(tree) != sorted(tree) else next(inner, None)


def _read_space(space: PyTree) -> tuple[Layout, Leaves, Leaves]:
    def is_leaf(node: object) -> bool:
        return node is None or is_array(node) or _is_pair(node)

    entries, structure = jax.tree.flatten_with_path(space, is_leaf=lambda node: node is not space and is_leaf(node))
    for path, leaf in entries:
        if not isinstance(leaf, Parameter):
            _check_pair(path, leaf)
    scales = tuple(getattr(leaf, "scale", Scale()) for _, leaf in entries)
    ends = [leaf.ends() if isinstance(leaf, Parameter) else leaf for _, leaf in entries]
    lower, upper = (Leaves([as_array("a bound", pair[end]) for pair in ends]) for end in (0, 1))
    shapes = tuple(np.broadcast_shapes(low.shape, high.shape) for low, high in zip(*lower, *upper, strict=True))
    paths = tuple(keystr(path) for path, _ in entries)
    layout = Layout(structure, shapes, paths=paths, carried=(None,) * len(paths), scales=scales)
    is_whole = layout.per_coordinate(lambda stretch: stretch.scale.is_whole)
    return dataclasses.replace(layout, integers=is_whole.tobytes()) if is_whole.any() else layout, lower, upper


def make_box(layout: Layout, lower: PyTree, upper: PyTree, start: tuple[PyTree, ...] | None, dtype: np.dtype) -> Box:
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
    if (layout.has_scale(SimplexScale) & layout.is_integer).any():
        raise ValueError("integrality names a Simplex, whose weights are fractions; to pick one of them, use a Choice")
    if (is_log := layout.has_scale(LogScale)).any():
        if (is_log & layout.is_integer).any():
            raise ValueError("integrality names a Log parameter; use Integer, or a Choice of the values to try")
        box = _inside_logarithms(box, is_log)
    if not layout.integers:
        return box
    return Box(*_around_integers(layout, *box[:2]), *_around_integers(layout, *box[2:]))


def _inside_logarithms(box: Box, is_log: np.ndarray) -> Box:
    """exp(log(bound)) can round past the bound, so the box ends a little sooner."""
    xp = namespace(box)
    sizes = xp.where(is_log, 2 + xp.maximum(xp.abs(box.lower), xp.abs(box.upper)), 0)
    margins = xp.minimum(2 * np.finfo(box.lower.dtype).eps * sizes, (box.upper - box.lower) / 2)
    lower = box.lower + margins
    upper = xp.maximum(box.upper - margins, lower)
    return Box(lower, upper, xp.clip(box.start_lower, lower, upper), xp.clip(box.start_upper, lower, upper))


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
