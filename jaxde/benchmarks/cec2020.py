"""CEC2020 F1-F10, as the organisers' C code computes them."""

from __future__ import annotations

import numpy as np

from jaxde.benchmarks import kernels as k
from jaxde.benchmarks.forms import Data, Form, composition, each_rotated, hybrid, rotated, rotated_lunacek, unrotated
from jaxde.benchmarks.protocol import Definition, Suite, geometric_counts

_FORMS: dict[str, Form] = {
    "bent-cigar": rotated(k.cigar),
    "schwefel": rotated(k.schwefel),
    "lunacek": rotated_lunacek,
    "griewank-rosenbrock": unrotated(k.grierosen),
    "hybrid-1": hybrid([k.schwefel, k.rastrigin, k.elliptic], [3, 3, 4], takes_rest=0),
    "hybrid-2": hybrid([k.schaffer6, k.hgbat, k.rosen, k.schwefel], [2, 2, 3, 3]),
    "hybrid-3": hybrid([k.schaffer6, k.hgbat, k.rosen, k.schwefel, k.elliptic], [1, 2, 2, 2, 3], takes_rest=0),
    "composition-1": composition(each_rotated(k.rastrigin, k.griewank, k.schwefel), (10, 20, 30), (1, 10, 1)),
    "composition-2": composition(
        each_rotated(k.ackley, k.elliptic, k.griewank, k.rastrigin), (10, 20, 30, 40), (10, 1e-6, 10, 1)
    ),
    "composition-3": composition(
        each_rotated(k.rastrigin, k.happycat, k.ackley, k.discus, k.rosen), (10, 20, 30, 40, 50), (10, 1, 10, 1e-6, 1)
    ),
}
_FILES = (1, 2, 3, 7, 4, 16, 6, 22, 24, 25)  # the numbers of each function's data
_BIASES = (100, 1100, 700, 1900, 1700, 1600, 2100, 2200, 2400, 2500)
_BUDGETS = {5: 50_000, 10: 1_000_000, 15: 3_000_000, 20: 10_000_000}


def _define(number: int, dim: int) -> Definition:
    if (number, dim) == (7, 5):
        raise ValueError("F7 of cec2020 is not defined for dim=5; there, choose the functions 1-6,8-10")
    data = Data.of("cec2020", _FILES[number - 1], dim)
    if number == 4:  # the code neither shifts nor rotates it
        data = data._replace(centres=np.zeros_like(data.centres))
    form = list(_FORMS.values())[number - 1]
    return Definition(lambda x: form(x, data), -100, 100, data.centres[0], bias=_BIASES[number - 1])


SUITE = Suite(
    name="cec2020",
    functions=dict(enumerate(_FORMS, 1)),
    define=_define,
    dims=tuple(_BUDGETS),
    dim=10,
    runs=30,
    budget=_BUDGETS.__getitem__,
    checkpoints=geometric_counts,
    target=1e-8,
    zero_below=1e-8,
)
