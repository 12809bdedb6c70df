"""The forms that the suites from CEC2014 on share: shifted and rotated kernels, hybrids and compositions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxde._base.arithmetic import matmul
from jaxde.benchmarks import kernels as k
from jaxde.benchmarks.protocol import packed


class Data(NamedTuple):
    """A function's centres, matrices and shuffles, one per component. Matrices act on column vectors."""

    centres: np.ndarray
    matrices: np.ndarray
    shuffles: np.ndarray

    @classmethod
    def of(cls, suite: str, number: int, dim: int) -> Data:
        arrays = packed(suite)
        shuffles = arrays.get(f"f{number}_shuffle_d{dim}", np.empty((0, dim)))
        return cls(arrays[f"f{number}_shift"][:, :dim], arrays[f"f{number}_matrix_d{dim}"], shuffles)


Form = Callable[[Array, Data], Array]

# Each kernel's scale and offset, wherever it appears.
_SCALING: dict[Callable, tuple[float, int]] = {
    k.rosen: (0.02048, 1),
    k.rastrigin: (0.0512, 0),
    k.schwefel: (10, 0),
    k.griewank: (6, 0),
    k.weierstrass: (0.005, 0),
    k.katsuura: (0.05, 0),
    k.grierosen: (0.05, 1),
    k.happycat: (0.05, -1),
    k.hgbat: (0.05, -1),
}


def _scaled(kernel: Callable, y: Array) -> Array:
    scale, offset = _SCALING.get(kernel, (1, 0))
    return kernel(scale * y + offset)


def rotated(kernel: k.Kernel) -> Form:
    return lambda x, data: _scaled(kernel, matmul(x - data.centres[0], data.matrices[0].T))


def unrotated(kernel: k.Kernel) -> Form:
    return lambda x, data: _scaled(kernel, x - data.centres[0])


def rotated_lunacek(x: Array, data: Data) -> Array:
    t = k.flip(0.1 * (x - data.centres[0]), data.centres[0])
    return k.lunacek(t, matmul(t, data.matrices[0].T))


def hybrid(kernels: Sequence[Callable], tenths: Sequence[int], takes_rest: int = -1) -> Form:
    """The sum of kernels over blocks of the rotated and shuffled coordinates. All but one are rounded up."""

    def form(x: Array, data: Data) -> Array:
        o, shuffled = data.centres[0], data.matrices[0][data.shuffles[0]]
        start, values = 0, []
        sizes = [-(-share * len(o) // 10) for share in tenths]
        sizes[takes_rest] -= sum(sizes) - len(o)
        for kernel, n in zip(kernels, sizes, strict=True):
            # Quirks of the code: schaffer7 reads the first entries and not its block, and lunacek takes its
            # signs from the first entries of the centre.
            block = matmul(x - o, (shuffled[:n] if kernel is k.schaffer7 else shuffled[start : start + n]).T)
            values.append(
                k.lunacek(*[k.flip(0.1 * block, o[:n])] * 2) if kernel is k.lunacek else _scaled(kernel, block)
            )
            start += n
        return sum(values[1:], values[0])

    return form


def composition(
    forms: Sequence[Form],
    sigmas: tuple[float, ...],
    factors: Sequence[float],
    floors: Sequence[float] = range(0, 600, 100),
) -> Form:
    def form(x: Array, data: Data) -> Array:
        values = [
            factors[j] * part(x, Data(*(array[j:] for array in data))) + floors[j] for j, part in enumerate(forms)
        ]
        return k.mix(x, data.centres, sigmas, values)

    return form


def each_rotated(*kernels: k.Kernel) -> list[Form]:
    return [rotated(kernel) for kernel in kernels]
