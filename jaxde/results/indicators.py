"""Measures of a whole front. They work under `jit` and `vmap`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base.compiling import for_caller, in_precision, is_outside_jit
from jaxde.results.result import Front

Measure = TypeVar("Measure", bound=Callable)

_MOST_WORK = 2e10
_FEW_POINTS = 20
_FEW_OBJECTIVES = 5


def _without_rounding(measure: Measure) -> Measure:
    """Measure points from outside JAX in float64, as a host problem finds them, even if JAX's 64-bit mode is off."""

    @functools.wraps(measure)
    def measured(points: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(points.fun if isinstance(points, Front) else points, Array) or not is_outside_jit():
            return measure(points, *arguments, **options)
        with in_precision(np.dtype(float)):
            found = measure(points, *arguments, **options)
        return for_caller(found, np.dtype(float))

    return measured  # type: ignore[return-value]


def _rows(name: str, points: Front | ArrayLike | Sequence, columns: int) -> Array:
    """Return the objectives, with +inf for the rows that do not count."""
    rows = jnp.asarray(points.fun if isinstance(points, Front) else points) * 1.0
    rows = rows.reshape(0, columns) if not rows.size else rows
    if rows.ndim != 2 or rows.shape[1] != columns:
        raise ValueError(f"{name} has shape {rows.shape}; it must have a row of {columns} for each point, or use vmap")
    counts = points.on_front if isinstance(points, Front) else ~jnp.isnan(rows).any(axis=1)
    return jnp.where(counts[:, None], rows, jnp.inf)


@_without_rounding
def hypervolume(points: Front | ArrayLike | Sequence, reference: ArrayLike | Sequence) -> Array:
    """The volume between the points and the `reference` point, exactly. Larger is better.

    `points` is a `Front`, or has a row of objectives for each point. A point beyond the reference adds nothing. Up
    to 20 points may have any number of objectives. With more, the work grows as N to the power M − 1, and is refused
    beyond 2·10¹⁰.

    Examples:
        >>> print(jaxde.hypervolume([(5, 5), (4, 6), (2, 7), (7, 4)], reference=(10, 10)))
        38.0
    """
    reference = jnp.asarray(reference) * 1.0
    if reference.ndim != 1 or len(reference) < 2:
        raise ValueError(f"reference has shape {reference.shape}; it must have a value for each of several objectives")
    rows = _rows("points", points, len(reference))
    depths = jnp.maximum(reference[None] - rows, 0)
    if 0 < len(rows) <= _FEW_POINTS and len(reference) > _FEW_OBJECTIVES:
        return _volume_of_few(depths)
    if len(rows) ** (len(reference) - 1) > _MOST_WORK:
        raise ValueError(
            f"the hypervolume of {len(rows)} points in {len(reference)} objectives takes too long; use igd_plus"
        )
    return _volume(depths[jnp.argsort(-depths[:, 0])]) if len(rows) else jnp.zeros((), depths.dtype)


def _volume_of_few(depths: Array) -> Array:
    """Add and subtract the intersections of all subsets of the boxes, which takes 2 to the power N steps."""

    def multiply(volumes: Array, sides: Array) -> tuple[Array, None]:
        shared = jnp.full(1, jnp.inf, sides.dtype)
        for side in sides:
            shared = jnp.concatenate([shared, jnp.minimum(shared, side)])
        return volumes * shared.at[0].set(0), None

    signs = np.array([-1], np.int8)
    for _ in depths:
        signs = np.concatenate([signs, -signs])
    terms, _ = lax.scan(multiply, jnp.asarray(signs, depths.dtype), depths.T)
    # Subsets that differ in one box nearly cancel, so adding those first keeps the rounding small.
    for _ in depths:
        terms = terms.reshape(2, -1).sum(axis=0)
    return terms[0]


def _volume(depths: Array) -> Array:
    """Return the volume of the union of boxes from the origin to these corners, which fall along the first axis."""
    last = depths[:, -1]
    if depths.shape[1] == 2:
        return jnp.sum(-jnp.diff(depths[:, 0], append=0) * lax.cummax(last))
    levels = jnp.sort(last, descending=True)
    slices = lax.map(
        lambda level: _volume(depths[:, :-1].at[:, -1].multiply((last >= level).astype(last.dtype))), levels
    )
    return jnp.sum(-jnp.diff(levels, append=0) * slices)


@_without_rounding
def igd_plus(points: Front | ArrayLike | Sequence, targets: ArrayLike | Sequence) -> Array:
    """IGD+ (Ishibuchi et al. 2015): the mean distance by which the nearest point falls short of each target.

    `targets` has rows from the true front. Smaller is better, and without any point it is infinite.
    """
    targets = jnp.asarray(targets) * 1.0
    if targets.ndim != 2 or not targets.size:
        raise ValueError(f"targets has shape {targets.shape}; it must have a row of objectives for each point")
    rows = _rows("points", points, targets.shape[1])

    def distance(target: Array) -> Array:
        return jnp.linalg.norm(jnp.maximum(rows - target[None], 0), axis=1).min(initial=jnp.inf)

    return lax.map(distance, targets, batch_size=256).mean()
