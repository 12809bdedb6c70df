"""CEC2014 F1-F30, as the organisers' C code computes them."""

from __future__ import annotations

from jaxde.benchmarks import kernels as k
from jaxde.benchmarks.forms import Data, Form, composition, each_rotated, hybrid, rotated, unrotated
from jaxde.benchmarks.protocol import Definition, Suite, fractions_of_budget

_SIMPLE: dict[str, Form] = {
    "elliptic": rotated(k.elliptic),
    "bent-cigar": rotated(k.cigar),
    "discus": rotated(k.discus),
    "rosenbrock": rotated(k.rosen),
    "ackley": rotated(k.ackley),
    "weierstrass": rotated(k.weierstrass),
    "griewank": rotated(k.griewank),
    "rastrigin": unrotated(k.rastrigin),
    "rotated-rastrigin": rotated(k.rastrigin),
    "schwefel": unrotated(k.schwefel),
    "rotated-schwefel": rotated(k.schwefel),
    "katsuura": rotated(k.katsuura),
    "happycat": rotated(k.happycat),
    "hgbat": rotated(k.hgbat),
    "griewank-rosenbrock": rotated(k.grierosen),
    "schaffer-6": rotated(k.schaffer6),
}
_HYBRIDS = [
    hybrid([k.schwefel, k.rastrigin, k.elliptic], [3, 3, 4]),
    hybrid([k.cigar, k.hgbat, k.rastrigin], [3, 3, 4]),
    hybrid([k.griewank, k.weierstrass, k.rosen, k.schaffer6], [2, 2, 3, 3]),
    hybrid([k.hgbat, k.discus, k.grierosen, k.rastrigin], [2, 2, 3, 3]),
    hybrid([k.schaffer6, k.hgbat, k.rosen, k.schwefel, k.elliptic], [1, 2, 2, 2, 3]),
    hybrid([k.katsuura, k.happycat, k.grierosen, k.schwefel, k.ackley], [1, 2, 2, 2, 3]),
]
_COMPOSITIONS = [
    composition(
        [*each_rotated(k.rosen, k.elliptic, k.cigar, k.discus), unrotated(k.elliptic)],
        (10, 20, 30, 40, 50),
        (1, 1e-6, 1e-26, 1e-6, 1e-6),
    ),
    composition([unrotated(k.schwefel), *each_rotated(k.rastrigin, k.hgbat)], (20, 20, 20), (1, 1, 1)),
    composition(each_rotated(k.schwefel, k.rastrigin, k.elliptic), (10, 30, 50), (0.25, 1, 1e-7)),
    composition(
        each_rotated(k.schwefel, k.happycat, k.elliptic, k.weierstrass, k.griewank),
        (10, 10, 10, 10, 10),
        (0.25, 1, 1e-7, 2.5, 10),
    ),
    composition(
        each_rotated(k.hgbat, k.rastrigin, k.schwefel, k.weierstrass, k.elliptic),
        (10, 10, 10, 20, 20),
        (10, 10, 2.5, 25, 1e-6),
    ),
    composition(
        each_rotated(k.grierosen, k.happycat, k.schwefel, k.schaffer6, k.elliptic),
        (10, 20, 30, 40, 50),
        (2.5, 10, 2.5, 5e-4, 1e-6),
    ),
    composition(_HYBRIDS[:3], (10, 30, 50), (1, 1, 1)),
    composition(_HYBRIDS[3:], (10, 30, 50), (1, 1, 1)),
]
_FORMS = [*_SIMPLE.values(), *_HYBRIDS, *_COMPOSITIONS]
_NAMES = [*_SIMPLE, *(f"hybrid-{j}" for j in range(1, 7)), *(f"composition-{j}" for j in range(1, 9))]


def _define(number: int, dim: int) -> Definition:
    if dim == 2 and (17 <= number <= 22 or number >= 29):
        raise ValueError(f"F{number} of cec2014 is not defined for dim=2; there, choose the functions 1-16,23-28")
    data = Data.of("cec2014", number, dim)
    return Definition(lambda x: _FORMS[number - 1](x, data), -100, 100, data.centres[0], bias=100 * number)


SUITE = Suite(
    name="cec2014",
    functions=dict(enumerate(_NAMES, 1)),
    define=_define,
    dims=(2, 10, 20, 30, 50, 100),
    dim=30,
    runs=51,
    budget=lambda dim: 10_000 * dim,
    checkpoints=fractions_of_budget(1, 2, 3, 5, *range(10, 101, 10)),
    target=1e-8,
    zero_below=1e-8,
)
