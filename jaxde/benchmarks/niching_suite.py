"""The CEC2013 suite for niching (Li, Engelbrecht and Epitropakis 2013), whose problems have several best points."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.arithmetic import matmul, sinpi_squared
from jaxde._base.compiling import is_beyond_jax
from jaxde._base.module import initialise, static
from jaxde.benchmarks import kernels
from jaxde.benchmarks.protocol import packed
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall

_ACCURACIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


def _five_peaks(x: Array) -> Array:
    corners = np.array([0, 2.5, 5, 7.5, 12.5, 17.5, 22.5, 27.5, 30])
    return jnp.interp(x[:, 0], corners, np.array([0, 200, 40, 200, 60, 200, 40, 200, 0.0]))


def _equal_maxima(x: Array) -> Array:
    return 1 - sinpi_squared(5 * x[:, 0]) ** 3


def _uneven_maxima(x: Array) -> Array:
    envelope = jnp.exp(-2 * np.log(2) * ((x[:, 0] - 0.08) / 0.854) ** 2)
    return 1 - envelope * sinpi_squared(5 * (x[:, 0] ** 0.75 - 0.05)) ** 3


def _himmelblau(rows: Array) -> Array:
    x, y = rows.T
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def _camel(rows: Array) -> Array:
    x, y = rows.T
    return (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2 + 1.031628453489877


def _shubert(x: Array) -> Array:
    sums = sum(j * jnp.cos((j + 1) * x + j) for j in range(1, 6))
    return jnp.prod(sums, axis=1) + {2: 186.7309088310239, 3: 2709.093505572820}[x.shape[1]]


def _vincent(x: Array) -> Array:
    return 1 - jnp.sin(10 * jnp.log(x)).mean(axis=1)


def _modified_rastrigin(x: Array) -> Array:
    return 18 * (sinpi_squared(3 * x[:, 0] + 0.5) + sinpi_squared(4 * x[:, 1] + 0.5))


def _ef8f2(z: Array) -> Array:
    return kernels.grierosen(z + 1)


@dataclasses.dataclass(frozen=True)
class _Composition:
    """Each of the `parts` is used twice. `matrices` names the rotations, if there are any."""

    parts: tuple[Callable[[Array], Array], ...]
    stretches: tuple[float, ...]
    sigmas: tuple[float, ...]
    matrices: str | None = None

    def __call__(self, x: Array) -> Array:
        count = len(self.stretches)
        dim = x.shape[1]
        data = packed("niching")
        centres = data["optima"][:count, :dim]
        matrices = data[f"{self.matrices}_d{dim}"] if self.matrices else [np.eye(dim)] * count
        values = []
        for i in range(count):
            part = self.parts[i // 2]
            largest = part(matmul(np.full((1, dim), 5 / self.stretches[i]), matrices[i]))
            values.append(2000 * part(matmul((x - centres[i][None]) / self.stretches[i], matrices[i])) / largest)
        distances = jnp.stack([kernels.sphere(x - centre[None]) for centre in centres])
        weights = jnp.exp(-distances / (2 * dim * np.square(self.sigmas)[:, None]))
        heaviest = weights.max(axis=0, keepdims=True)
        return kernels.blend(jnp.where(weights == heaviest, weights, weights * (1 - heaviest**10)), jnp.stack(values))


_CF1 = _Composition((kernels.griewank, kernels.weierstrass, kernels.sphere), (1, 1, 8, 8, 1 / 5, 1 / 5), (1,) * 6)
_CF2 = _Composition(
    (kernels.rastrigin, kernels.weierstrass, kernels.griewank, kernels.sphere),
    (1, 1, 10, 10, 1 / 10, 1 / 10, 1 / 7, 1 / 7),
    (1,) * 8,
)
_CF3 = _Composition(
    (_ef8f2, kernels.weierstrass, kernels.griewank), (1 / 4, 1 / 10, 2, 1, 2, 5), (1, 1, 2, 2, 2, 2), "cf3"
)
_CF4 = _Composition(
    (kernels.rastrigin, _ef8f2, kernels.weierstrass, kernels.griewank),
    (4, 1, 4, 1, 1 / 10, 1 / 5, 1 / 10, 1 / 40),
    (1, 1, 1, 1, 1, 2, 2, 2),
    "cf4",
)


class _Entry(NamedTuple):
    error: Callable[[Array], Array]
    dim: int
    lower: Any
    upper: Any
    peaks: int
    radius: float
    budget: int


_ENTRIES = (
    _Entry(_five_peaks, 1, 0, 30, 2, 0.01, 50_000),
    _Entry(_equal_maxima, 1, 0, 1, 5, 0.01, 50_000),
    _Entry(_uneven_maxima, 1, 0, 1, 1, 0.01, 50_000),
    _Entry(_himmelblau, 2, -6, 6, 4, 0.01, 50_000),
    _Entry(_camel, 2, (-1.9, -1.1), (1.9, 1.1), 2, 0.5, 50_000),
    _Entry(_shubert, 2, -10, 10, 18, 0.5, 200_000),
    _Entry(_vincent, 2, 0.25, 10, 36, 0.2, 200_000),
    _Entry(_shubert, 3, -10, 10, 81, 0.5, 400_000),
    _Entry(_vincent, 3, 0.25, 10, 216, 0.2, 400_000),
    _Entry(_modified_rastrigin, 2, 0, 1, 12, 0.01, 200_000),
    _Entry(_CF1, 2, -5, 5, 6, 0.01, 200_000),
    _Entry(_CF2, 2, -5, 5, 8, 0.01, 200_000),
    _Entry(_CF3, 2, -5, 5, 6, 0.01, 200_000),
    _Entry(_CF3, 3, -5, 5, 6, 0.01, 400_000),
    _Entry(_CF4, 3, -5, 5, 8, 0.01, 400_000),
    _Entry(_CF3, 5, -5, 5, 6, 0.01, 400_000),
    _Entry(_CF4, 5, -5, 5, 8, 0.01, 400_000),
    _Entry(_CF3, 10, -5, 5, 6, 0.01, 400_000),
    _Entry(_CF4, 10, -5, 5, 8, 0.01, 400_000),
    _Entry(_CF4, 20, -5, 5, 8, 0.01, 400_000),
)


class Niching(Problem):
    """A problem with several best points. The suite maximises, so the values here are the shortfalls f* − f.

    Attributes:
        peaks: how many best points there are.
        radius: the distance within which the score takes two points for one.
        budget: the protocol's evaluations for a run.
    """

    peaks: int = static()
    radius: float = static()
    budget: int = static()

    def __init__(self, entry: _Entry):
        lower = np.full(entry.dim, entry.lower, float)
        upper = np.full(entry.dim, entry.upper, float)
        super().__init__(SettledCall(entry.error), lower, upper, batched=True)
        initialise(self, peaks=entry.peaks, radius=entry.radius, budget=entry.budget)

    def peak_ratio(self, points: ArrayLike, accuracy: float | Sequence[float] = _ACCURACIES) -> float:
        """The share of the best points that these rows find to an accuracy, by default averaged over 1e-1 to 1e-5."""
        rows = np.asarray(points, float).reshape(-1, self.dim)
        errors = np.asarray(self.evaluate(rows))
        kept: list[int] = []
        for row in np.argsort(errors):
            if (np.linalg.norm(rows[kept] - rows[row], axis=1) > self.radius).all():
                kept.append(row)
        counts = [np.count_nonzero(errors[kept] <= each) for each in np.atleast_1d(accuracy)]
        return float(np.minimum(counts, self.peaks).mean() / self.peaks)


def niching(number: int) -> Niching:
    """Problem 1 to 20 of the CEC2013 suite for niching, which is another suite than "cec2013". It needs float64.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> jaxde.benchmarks.niching(4).peak_ratio([[3, 2], [3.001, 2], [0, 0]])
        0.25
    """
    number = checks.whole_number("number", number, 1, len(_ENTRIES))
    if is_beyond_jax(np.dtype(float)):
        raise ValueError('this suite needs float64: call jax.config.update("jax_enable_x64", True) first')
    return _problem(number)


# The same object each time, so that JAX finds what it has compiled for it.
@functools.cache
def _problem(number: int) -> Niching:
    return Niching(_ENTRIES[number - 1])
