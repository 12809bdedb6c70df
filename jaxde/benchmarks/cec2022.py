"""CEC2022 F1-F12, as the organisers' C code computes them."""

from __future__ import annotations

from jaxde.benchmarks.forms import Data, Form, composition, each_rotated, hybrid, rotated, unrotated
from jaxde.benchmarks.kernels import (
    ackley,
    cigar,
    discus,
    elliptic,
    grierosen,
    griewank,
    happycat,
    hgbat,
    katsuura,
    levy,
    rastrigin,
    rosen,
    schaffer6,
    schaffer7,
    schwefel,
    zakharov,
)
from jaxde.benchmarks.protocol import Definition, Suite, geometric_counts

_FORMS: list[Form] = [
    rotated(zakharov),
    rotated(rosen),
    unrotated(schaffer7),
    rotated(rastrigin),
    rotated(levy),
    hybrid([cigar, hgbat, rastrigin], [4, 4, 2]),
    hybrid([hgbat, katsuura, ackley, rastrigin, schwefel, schaffer7], [1, 2, 2, 2, 1, 2]),
    hybrid([katsuura, happycat, grierosen, schwefel, ackley], [3, 2, 2, 1, 2]),
    composition(
        [*each_rotated(rosen, elliptic, cigar, discus), unrotated(elliptic)],
        (10, 20, 30, 40, 50),
        (1, 1e-6, 1e-26, 1e-6, 1e-6),
        (0, 200, 300, 100, 400),
    ),
    composition([unrotated(schwefel), *each_rotated(rastrigin, hgbat)], (20, 10, 10), (1, 1, 1), (0, 200, 100)),
    composition(
        each_rotated(schaffer6, schwefel, griewank, rosen, rastrigin),
        (20, 20, 30, 30, 20),
        (5e-4, 1, 10, 1, 10),
        (0, 200, 300, 400, 200),
    ),
    composition(
        each_rotated(hgbat, rastrigin, schwefel, cigar, elliptic, schaffer6),
        (10, 20, 30, 40, 50, 60),
        (10, 10, 2.5, 1e-26, 1e-6, 5e-4),
        (0, 300, 500, 100, 400, 200),
    ),
]
_BIASES = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)
_NAMES = ["zakharov", "rosenbrock", "schaffer-7", "rastrigin", "levy", "hybrid-1", "hybrid-2", "hybrid-3"]


def _define(number: int, dim: int) -> Definition:
    data = Data.of("cec2022", number, dim)
    return Definition(lambda x: _FORMS[number - 1](x, data), -100, 100, data.centres[0], bias=_BIASES[number - 1])


SUITE = Suite(
    name="cec2022",
    functions=dict(enumerate(_NAMES + [f"composition-{j}" for j in range(1, 5)], 1)),
    define=_define,
    dims=(10, 20),
    dim=10,
    runs=30,
    budget=lambda dim: 200_000 if dim == 10 else 1_000_000,
    checkpoints=geometric_counts,
    target=1e-8,
    zero_below=1e-8,
)
