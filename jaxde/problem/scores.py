"""What a problem's functions return, and what the search makes of it."""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxde._base.layout import unmasked
from jaxde._base.types import AnyArray, PyTree


class Outputs(NamedTuple):
    """What the functions gave, for one point or with a row per point. What a problem does not have is None."""

    values: Any = None
    inequalities: PyTree = None
    equalities: PyTree = None
    aux: PyTree = None
    columns: PyTree = None  # see `Reading`


class Scores(NamedTuple):
    """A row per point. `aux` is a pytree of arrays, or from the host an array of Python objects."""

    values: Any
    violations: Any = None
    aux: PyTree = None
    constraint_values: Any = None  # see `Points`
    outputs: Any = None


def objective_values(returned: Any, shape: tuple[int, ...], xp: ModuleType = jnp, name: str = "fun") -> Any:
    """What an objective returned, as real numbers of the given shape, or else an error that says what it was."""
    wanted = f"one value per point, in shape {shape}" if shape else "a scalar"
    if returned is None or isinstance(returned, tuple | dict | str):
        size = f" of length {len(returned)}" if isinstance(returned, tuple) else ""
        hint = "; to return more beside it, see has_aux= and constraints=True" if size and name == "fun" else ""
        raise TypeError(f"{name} gave a {type(returned).__name__}{size}; it must give {wanted}{hint}")
    values = xp.asarray(float(returned) if type(returned) is int and abs(returned) >= 2**31 else unmasked(returned))
    if values.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{name} gave shape {values.shape}; it must give {wanted}")
    if values.dtype.kind in "cOSU":
        raise TypeError(f"{name} gave values of type {values.dtype}; they must be real")
    return values.reshape(shape)


def constraint_columns(
    inequalities: PyTree, equalities: PyTree, tolerance: ArrayLike, rows: int, xp: ModuleType = jnp
) -> Any:
    """Every constraint as columns that must be ≤ 0: each g, and for each h both h − tolerance and −h − tolerance."""

    def columns(tree: PyTree, name: str) -> list[Any]:
        arrays = [xp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        for array in arrays:
            if array.shape[:1] != (rows,):
                raise ValueError(f"{name} gave shape {array.shape}; it must have {rows} rows, one for each point")
            if array.dtype == bool:
                raise TypeError(f"{name} gave booleans; return numbers that say how far a constraint is from holding")
        return [array.reshape(rows, -1).astype(float) for array in arrays if array.size]

    sides = [side - tolerance for h in columns(equalities, "equalities") for side in (h, -h)]
    return xp.concatenate([*columns(inequalities, "constraints"), *sides] or [xp.zeros((rows, 1))], axis=1)


def total_violation(
    inequalities: PyTree, equalities: PyTree, tolerance: ArrayLike, rows: int, xp: ModuleType = jnp
) -> Any:
    """Per row, the sum of max(0, g) and of max(0, |h| − tolerance). NaN counts as an infinite violation."""
    total = xp.maximum(constraint_columns(inequalities, equalities, tolerance, rows, xp), 0).sum(axis=1)
    return xp.where(xp.isnan(total), np.inf, total)


def padded(scores: Scores, rows: int) -> Scores:
    """With NaN for the rows that were not evaluated."""

    def pad(array: AnyArray) -> AnyArray:
        xp = jnp if isinstance(array, jax.core.Tracer) else np
        filling = xp.full((rows - len(array), *array.shape[1:]), np.nan if array.dtype.kind == "f" else 0, array.dtype)
        return xp.concatenate([array, filling])

    return scores if len(scores.values) == rows else jax.tree.map(pad, scores)
