"""Choosing the precision of a search, and saying so when it is too low for the user's numbers."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base.checks import is_traced, warn
from jaxde._base.layout import Layout, namespace
from jaxde._base.scales import ChoiceScale, IntegerScale, LogScale
from jaxde._base.types import PyTree
from jaxde.operators.box import Box

_FLOAT32 = np.finfo(np.float32)
_REMEDY = (
    'rescale it, or use float64: call jax.config.update("jax_enable_x64", True) first, '
    "and give the bounds as Python numbers or float64 arrays"
)
# A range with fewer distinct numbers than this is too coarse to search in.
_MIN_STEPS = 1000
# Points nearer than this share of the box tie in any run that converges.
_APART = 0.01


def precision(given: PyTree, host: bool) -> np.dtype:
    """The widest float type among the bounds, or float64 if they name none. Only the host can outdo JAX's setting."""
    typed = [
        leaf
        for leaf in jax.tree.leaves(given)
        if hasattr(leaf, "dtype") and (host or not getattr(leaf, "weak_type", 0))
    ]
    widths = [leaf.dtype.itemsize for leaf in typed if jax.dtypes.issubdtype(leaf.dtype, jnp.floating)]
    dtype = np.dtype(np.float32 if max(widths, default=8) <= 4 else np.float64)
    return dtype if host else jax.dtypes.canonicalize_dtype(dtype)


def _warn(message: str) -> None:
    warn(message, RuntimeWarning)


def check_bounds(layout: Layout, low: Any, high: Any, dtype: np.dtype) -> None:
    """Refuse a range that `dtype` rounds away, and warn of one that it holds badly. The ends are in float64."""
    info = np.finfo(dtype)
    reach = np.maximum(np.abs(low), np.abs(high))
    width = high - low
    remedy = _REMEDY if dtype == np.float32 else "rescale it"
    moved = np.maximum(np.abs(low.astype(dtype) - low), np.abs(high.astype(dtype) - high))
    is_integer = layout.is_integer

    def described(troubled: np.ndarray, trouble: str) -> str:
        j = int(np.argmax(troubled))
        return f"{layout.name_of(j)} lies between {low[j]} and {high[j]}, {trouble}; {remedy}"

    lost = (width > 0) & ((moved > width / 10) | (reach < info.tiny))
    if lost.any():
        raise ValueError(described(lost, f"a range that {dtype} cannot represent"))
    steps = width / np.spacing(reach.astype(dtype))
    troubles = {
        f"where {dtype} cannot hold every integer": is_integer & (reach > 2 / info.eps),
        f"which {dtype} rounds to another whole number": (width == 0) & (moved >= 1) & (reach < 2**53),
    }
    if dtype == np.float32:
        troubles["where float32 has few distinct numbers"] = (width > 0) & ~is_integer & (steps < _MIN_STEPS)
        is_extreme = (reach < np.sqrt(info.tiny)) | (reach > np.sqrt(info.max))
        troubles["and the squares of such numbers are beyond float32"] = (width > 0) & is_extreme
    for trouble, troubled in troubles.items():
        if troubled.any():
            _warn(described(troubled, trouble))
            return


def check_space(layout: Layout, lower: PyTree, upper: PyTree, dtype: np.dtype) -> None:
    """Refuse a `Log`, an `Integer` or a `Choice` whose values the arrays of a traced function cannot hold."""
    if not layout.scales or is_traced((lower, upper)):
        return
    ends = np.stack([layout.spread("lower", lower, None), layout.spread("upper", upper, None)])
    for stretch in layout.stretches:
        scale = stretch.scale
        given = ends[:, stretch.columns].ravel()
        if isinstance(scale, LogScale):
            tables = [(np.exp(given), dtype)]
        elif isinstance(scale, IntegerScale):
            tables = [(given, jax.dtypes.canonicalize_dtype(int))]
        elif isinstance(scale, ChoiceScale):
            tables = [(table, jax.dtypes.canonicalize_dtype(table.dtype)) for table in jax.tree.leaves(scale.table())]
        else:
            continue
        for values, kind in tables:
            if len(lost := _out_of_range(values, kind)):
                name = layout.name_of(stretch.start)
                raise ValueError(f"{name} reaches {lost[0]:g}, which {kind} cannot represent; {_REMEDY}")
    layout.unflatten(ends[0])  # the options of a Choice must have one shape


def _out_of_range(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu":
        return values[(values < np.iinfo(dtype).min) | (values > np.iinfo(dtype).max)]
    if dtype != np.float32:
        return np.empty(0)
    sizes = np.abs(values.astype(float))
    return values[np.isfinite(sizes) & (sizes > 0) & ((sizes < float(_FLOAT32.tiny)) | (sizes > float(_FLOAT32.max)))]


def check_resolution(values: Any, points: Any, count: Any, box: Box) -> None:
    """Warn if the search's precision rounds the best of some told values to that of a worse point far from it."""
    if values.dtype.itemsize <= points.dtype.itemsize or is_traced((values, points, count, box)):
        return
    values = np.asarray(values)[: int(count)]
    if np.isnan(values).all():
        return
    best = np.nanargmin(values)
    with np.errstate(over="ignore"):
        rounded = values.astype(points.dtype)
    is_merged = (rounded == rounded[best]) & (values != values[best]) & np.isfinite(rounded)
    rows = np.asarray(points)[: len(values)]
    if (np.abs(rows[is_merged] - rows[best]) > _APART * np.asarray(box.widths)).any():
        _warn(
            f"some told values differ only beyond the precision of {points.dtype}, in which this search runs, so it "
            "cannot tell which point is best; subtract their offset, or make the problem with host=True for float64"
        )


def check_data(args: tuple) -> None:
    """Warn of an array in `args` that JAX, without its 64-bit mode, would spoil."""
    if jax.enable_x64.value:
        return
    for path, leaf in jax.tree.leaves_with_path(args):
        if isinstance(leaf, np.ndarray | np.generic | float) and (values := np.asarray(leaf)).itemsize == 8:
            values = values[np.isfinite(values)] if values.dtype.kind in "iuf" else np.empty(0)
            if values.size and _is_spoilt(values):
                _warn(
                    f"args{jax.tree_util.keystr(path)} holds numbers from {values.min()} to {values.max()}, "
                    f"which 32 bits cannot represent; {_REMEDY}"
                )


def _is_spoilt(values: np.ndarray) -> bool:
    least = float(values.min())
    most = float(values.max())
    reach = max(-least, most)
    if values.dtype.kind != "f":
        return reach >= 2**31
    is_blurred = 1e-12 * reach < most - least < _MIN_STEPS * float(_FLOAT32.eps) * reach
    return is_blurred or reach > float(_FLOAT32.max) or 0 < reach < float(_FLOAT32.tiny)


def narrowed(values: Any, dtype: np.dtype) -> Any:
    """An objective's values in the precision of the search, with a warning if even the best of them is lost."""
    if values.dtype == dtype or is_traced(values):
        return values.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = namespace(values).asarray(values).astype(dtype)
    finite = np.asarray(values, float)[np.isfinite(values)]
    if dtype == np.float32 and finite.size and _is_beyond_float32(finite):
        _warn(f"the objective's values are beyond the range of float32, in which this search runs; {_REMEDY}")
    return rounded


def _is_beyond_float32(values: np.ndarray) -> bool:
    # A huge penalty beside ordinary values does no harm, and nor does one value that is all but zero.
    return bool(abs(values.min()) > float(_FLOAT32.max) or 0 < np.abs(values).max() < float(_FLOAT32.tiny))
