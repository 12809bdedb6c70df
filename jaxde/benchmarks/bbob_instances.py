"""The shifts, rotations and offsets of BBOB's instances, from the generator that the suite was published with."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

_MODULUS = 2**31 - 1


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator behind Bays and Durham's shuffle of 32 entries."""
    states = [seed]
    for _ in range(40 + count):
        states.append(16807 * states[-1] % _MODULUS)
    table = states[40:8:-1]
    drawn = [table[0]]
    for state in states[41:]:
        slot = drawn[-1] // 67108865
        drawn.append(table[slot])
        table[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    radial, angular = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radial)) * np.cos(2 * np.pi * angular)


def _rotation(dim: int, seed: int) -> np.ndarray:
    orthogonal, triangular = np.linalg.qr(normal(dim * dim, seed).reshape(dim, dim).T)
    return orthogonal * np.sign(np.diag(triangular))


@dataclasses.dataclass(frozen=True)
class Instance:
    """R and Q are the rotations of those names in the suite's definition. They act on column vectors."""

    function: int
    number: int
    dim: int

    @property
    def seed(self) -> int:
        return {4: 3, 18: 17}.get(self.function, self.function) + 10_000 * self.number

    @property
    def bias(self) -> float:
        ratio = normal(1, self.seed)[0] / normal(1, self.seed + 1)[0]
        return float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))

    def shift(self, offset: int = 0) -> np.ndarray:
        centre = 8 * np.floor(1e4 * uniform(self.dim, self.seed + offset)) / 1e4 - 4
        return np.where(centre == 0, -1e-5, centre)

    @functools.cached_property
    def R(self) -> np.ndarray:
        return _rotation(self.dim, self.seed + 1_000_000)

    @functools.cached_property
    def Q(self) -> np.ndarray:
        return _rotation(self.dim, self.seed)

    @property
    def ramp(self) -> np.ndarray:
        """From 0 at the first coordinate to 1 at the last."""
        return np.linspace(0, 1, self.dim)

    def stretch(self, condition: float) -> np.ndarray:
        """The diagonal matrix Λ, which gives a quadratic this condition number."""
        return np.diag(condition ** (self.ramp / 2))
