"""CEC2017 F1 and F3-F30, as the organisers' C code computes them. F2 was withdrawn."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxde.benchmarks.forms import Data, Form, composition, each_rotated, hybrid, rotated, rotated_lunacek, unrotated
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
    lunacek,
    rastrigin,
    rosen,
    schaffer6,
    schaffer7,
    schwefel,
    weierstrass,
    zakharov,
)
from jaxde.benchmarks.protocol import Definition, Suite, fractions_of_budget

_FORMS: dict[int, Form] = {
    1: rotated(cigar),
    3: rotated(zakharov),
    4: rotated(rosen),
    5: rotated(rastrigin),
    6: unrotated(schaffer7),  # the code discards the rotated vector
    7: rotated_lunacek,
    8: rotated(rastrigin),  # the code discards the rounded vector
    9: rotated(lambda z: levy(z - 1)),
    10: rotated(schwefel),
    11: hybrid([zakharov, rosen, rastrigin], [2, 4, 4]),
    12: hybrid([elliptic, schwefel, cigar], [3, 3, 4]),
    13: hybrid([cigar, rosen, lunacek], [3, 3, 4]),
    14: hybrid([elliptic, ackley, schaffer7, rastrigin], [2, 2, 2, 4]),
    15: hybrid([cigar, hgbat, rastrigin, rosen], [2, 2, 3, 3]),
    16: hybrid([schaffer6, hgbat, rosen, schwefel], [2, 2, 3, 3]),
    17: hybrid([katsuura, ackley, grierosen, schwefel, rastrigin], [1, 2, 2, 2, 3]),
    18: hybrid([elliptic, ackley, rastrigin, hgbat, discus], [2, 2, 2, 2, 2]),
    19: hybrid([cigar, rastrigin, grierosen, weierstrass, schaffer6], [2, 2, 2, 2, 2]),
    20: hybrid([hgbat, katsuura, ackley, rastrigin, schwefel, schaffer7], [1, 1, 2, 2, 2, 2]),
    21: composition(each_rotated(rosen, elliptic, rastrigin), (10, 20, 30), (1, 1e-6, 1)),
    22: composition(each_rotated(rastrigin, griewank, schwefel), (10, 20, 30), (1, 10, 1)),
    23: composition(each_rotated(rosen, ackley, schwefel, rastrigin), (10, 20, 30, 40), (1, 10, 1, 1)),
    24: composition(each_rotated(ackley, elliptic, griewank, rastrigin), (10, 20, 30, 40), (10, 1e-6, 10, 1)),
    25: composition(
        each_rotated(rastrigin, happycat, ackley, discus, rosen), (10, 20, 30, 40, 50), (10, 1, 10, 1e-6, 1)
    ),
    26: composition(
        each_rotated(schaffer6, schwefel, griewank, rosen, rastrigin),
        (10, 20, 20, 30, 40),
        (5e-4, 1, 10, 1, 10),
    ),
    27: composition(
        each_rotated(hgbat, rastrigin, schwefel, cigar, elliptic, schaffer6),
        (10, 20, 30, 40, 50, 60),
        (10, 10, 2.5, 1e-26, 1e-6, 5e-4),
    ),
    28: composition(
        each_rotated(ackley, griewank, discus, rosen, happycat, schaffer6),
        (10, 20, 30, 40, 50, 60),
        (10, 10, 1e-6, 1, 1, 5e-4),
    ),
}
_FORMS[29] = composition([_FORMS[15], _FORMS[16], _FORMS[17]], (10, 30, 50), (1, 1, 1))
_FORMS[30] = composition([_FORMS[15], _FORMS[18], _FORMS[19]], (10, 30, 50), (1, 1, 1))

_NAMES = [
    "bent-cigar",
    "zakharov",
    "rosenbrock",
    "rastrigin",
    "schaffer-7",
    "lunacek",
    "second-rastrigin",
    "levy",
    "schwefel",
]
_NAMES += [f"{kind}-{j}" for kind in ("hybrid", "composition") for j in range(1, 11)]


def _define(number: int, dim: int) -> Definition:
    data = Data.of("cec2017", number, dim)
    optimum = data.centres[0] + (np.linalg.solve(data.matrices[0], np.ones(dim)) if number == 9 else 0)
    return Definition(lambda x: _FORMS[number](x, data), -100, 100, optimum, bias=100 * number)


SUITE = Suite(
    name="cec2017",
    functions=dict(zip(_FORMS, _NAMES, strict=True)),
    define=_define,
    dims=(10, 30, 50, 100),
    dim=30,
    runs=51,
    budget=lambda dim: 10_000 * dim,
    checkpoints=fractions_of_budget(1, 2, 3, 5, *range(10, 101, 10)),
    target=1e-8,
    zero_below=1e-8,
)


def contest_counts(dim: int, budget: int) -> list[int]:
    """The counts at which the contest of 2026 records a run, after its first population."""
    return list(range(10 * dim, budget + 1, 10 * dim))


def is_contest_record(suite: str, counts: Sequence[int] | np.ndarray, dim: int) -> bool:
    """Say whether a run's recorded counts hold that contest's. A study of CEC2017 may have asked for them."""
    budget = int(counts[-1])
    is_meant = suite == "cec2026" or (suite == "cec2017" and budget == SUITE.budget(dim))
    return is_meant and budget >= 10 * dim and bool(np.isin(contest_counts(dim, budget), counts).all())


CONTEST = dataclasses.replace(SUITE, name="cec2026", runs=25, checkpoints=contest_counts)
