"""The two real-world problems of Li and Gong 2021, as their program defines them."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.arithmetic import matmul
from jaxde.benchmarks import kernels as k
from jaxde.benchmarks.protocol import Definition, Suite

_PLATES = np.array([10, 4, 3.5, 3, 2.5, 4, 4, 4, 4])


def _chebyshev(x: Array) -> Array:
    """A polynomial of degree 8 should stay within ±1 on [−1, 1], and exceed 72.66066 at ±1.2."""
    inside = matmul(x, np.vander(np.arange(-50, 51) / 50, 9).T)
    outside = matmul(x, np.vander([1.2, -1.2], 9).T)
    # The penalty is (1 − p)² below −1 too: that is the problem behind the published table.
    return k.sphere(jnp.where(jnp.abs(inside) > 1, 1 - inside, 0)) + k.sphere(jnp.maximum(72.66066 - outside, 0))


def anomaly(x: Any) -> Any:
    """The total magnetic anomaly of four vertical plates at 50 stations, for each row of parameters."""
    along, down = (2 - 2 * math.sqrt(3)) / math.sqrt(5), (1 + 4 * math.sqrt(3)) / math.sqrt(5)
    field = 0
    for plate in range(4):
        distance, top = np.arange(1.0, 51) - plate - x[:, :1], x[:, 1 + plate, None]
        for sign, depth in ((1, top), (-1, top + x[:, 5 + plate, None])):
            field += sign * (along * distance + down * depth) / (depth * depth + distance * distance)
    return field


def _inversion(x: Array) -> Array:
    return jnp.sqrt(k.sphere(anomaly(x) - anomaly(_PLATES[None])) / 50)


_DEFINITIONS = {
    1: Definition(_chebyshev, -512, 512, [128, 0, -256, 0, 160, 0, -32, 0, 1]),
    2: Definition(_inversion, 0, [50] + [10] * 8, _PLATES),
}

SUITE = Suite(
    name="real-world",
    functions={1: "chebyshev", 2: "magnetic-inversion"},
    define=lambda number, dim: _DEFINITIONS[number],
    dims=(9,),
    dim=9,
    runs=51,
    budget=lambda dim: 30_000,
)
