"""The standard error of a function of a fit's parameters, to first order."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks
from jaxde._base.compiling import is_beyond_jax
from jaxde._base.layout import Layout, is_array, namespace
from jaxde._base.scales import ChoiceScale
from jaxde._base.types import AnyArray, PyTree

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, NotImplementedError)


def propagated(function: Callable, layout: Layout, x: PyTree, stderr: PyTree, root: AnyArray) -> PyTree:
    """Return the errors of `function(x)`. The product of `root` with its transpose is the parameters' correlation."""
    xp = namespace(x, stderr, root)
    leaves = layout.as_given("the fit", x)
    errors = xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in layout.as_given("the fit", stderr)])
    errors = xp.where(layout.is_integer, 0, errors)
    is_open = xp.isinf(errors)
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes])

    def after(step: AnyArray) -> PyTree:
        moved = []
        for leaf, scale, shape, end in zip(leaves, layout.all_scales, layout.shapes, ends, strict=True):
            is_fixed = isinstance(scale, ChoiceScale) or layout.is_integer[end - math.prod(shape) : end].all()
            moved.append(leaf if is_fixed else leaf + step[end - math.prod(shape) : end].reshape(shape))
        returned = function(layout.assemble(moved))
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf) * 1.0, returned, is_leaf=is_array)

    # Along these moves the parameters are independent, so no terms cancel in the sum of squares.
    moves = (xp.where(is_open, 0, errors)[:, None] * xp.nan_to_num(xp.asarray(root))).T
    nudges = xp.diag(is_open).astype(errors.dtype)
    slopes = _slopes(after, xp.concatenate([moves, nudges]))

    def error_of(slope: AnyArray) -> AnyArray:
        sizes = xp.abs(xp.asarray(slope))
        largest = xp.maximum(sizes[: len(moves)].max(axis=0, keepdims=True), np.finfo(sizes.dtype).tiny)
        length = largest[0] * xp.sqrt(((sizes[: len(moves)] / largest) ** 2).sum(axis=0))
        error = xp.where((sizes[len(moves) :] > 0).any(axis=0), np.inf, length)
        return error if is_beyond_jax(error.dtype) else jnp.asarray(error)

    return jax.tree.map(error_of, slopes)


def _slopes(after: Callable, moves: AnyArray) -> PyTree:
    """Return the derivative along each move: by JAX if it can trace the function, and else by central differences."""
    zeros = np.zeros(moves.shape[1], moves.dtype)
    if not is_beyond_jax(moves.dtype):
        try:
            return jax.vmap(lambda move: jax.jvp(after, (zeros,), (move,))[1])(moves)
        except _UNTRACEABLE:
            if checks.is_traced(moves):
                raise
    step = float(np.finfo(moves.dtype).eps) ** 0.15

    def slope(move: np.ndarray) -> Any:
        ahead, behind = after(step * move), after(-step * move)
        return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), ahead, behind)

    with np.errstate(all="ignore"):
        return jax.tree.map(lambda *each: np.stack(each), *map(slope, np.asarray(moves)))
