"""Weights that sum to one, and orders, as points of a box."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxde._base.checks import is_traced
from jaxde._base.scales import Outside, Scale

_SUM_TOLERANCE = 1e-3  # people write 0.3333


@dataclasses.dataclass(frozen=True)
class SimplexScale(Scale):
    """The weights are coordinates between 0 and 1, divided by their sum."""

    is_joint: ClassVar[bool] = True

    size: int

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        xp = np if isinstance(coordinates, np.ndarray) else jnp
        # A search stays a rounding error inside its box. The limit is above that, and below a difference's step.
        dust = xp.where(coordinates < float(np.finfo(coordinates.dtype).eps) ** (2 / 3), coordinates, 0)
        # A weight of zero keeps its derivative, so that a descent can bring it back.
        weights = coordinates - (dust if xp is np else lax.stop_gradient(dust))
        weights = xp.where(weights.any(axis=-1, keepdims=True), weights, 1)
        return weights / weights.sum(axis=-1, keepdims=True)

    def coordinates(self, name: str, values: Any) -> Any:
        weights = _as_vectors(name, values, self.size) * 1.0
        if not is_traced(weights) and not ((weights >= 0).all() and np.allclose(weights.sum(-1), 1, 0, _SUM_TOLERANCE)):
            raise Outside(f"{name} is {values!r}; the weights of a Simplex must not be negative, and must sum to 1")
        return weights / (2 * weights.max(axis=-1, keepdims=True))  # each has room to grow

    def describe(self) -> Any:
        return "simplex"

    def canonical(self, coordinates: np.ndarray) -> np.ndarray:
        # Rounded, since scaling changes the last bits. No step of a search is that small.
        return self.values(coordinates, as_objects=True).round(np.finfo(coordinates.dtype).precision - 1)


@dataclasses.dataclass(frozen=True)
class PermutationScale(Scale):
    """Each thing has a key, and the things go in order of their keys (Bean 1994).

    The keys are whole numbers, so that descents leave them alone.
    """

    SPACING: ClassVar[int] = 16  # of neighbouring keys, which leaves room for others between them
    is_whole: ClassVar[bool] = True
    is_joint: ClassVar[bool] = True

    size: int

    def values(self, coordinates: Any, as_objects: bool) -> Any:
        return coordinates.argsort(axis=-1, stable=True)

    def coordinates(self, name: str, values: Any) -> Any:
        order = _as_vectors(name, values, self.size)
        if not is_traced(order) and (np.sort(order, axis=-1) != np.arange(self.size)).any():
            raise Outside(f"{name} is {values!r}; a Permutation must hold each of 0 to {self.size - 1} once")
        return self.keys_at(order.argsort(axis=-1))

    @classmethod
    def keys_at(cls, places: Any) -> Any:
        return cls.SPACING * places + cls.SPACING // 2

    def describe(self) -> Any:
        return "permutation"

    def canonical(self, coordinates: np.ndarray) -> np.ndarray:
        return self.keys_at(self.values(coordinates, as_objects=True).argsort(axis=-1))


def _as_vectors(name: str, values: Any, size: int) -> Any:
    array = (jnp if is_traced(values) else np).asarray(values)
    if array.shape[-1:] != (size,) or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} is {values!r}; it must be {size} numbers")
    return array
