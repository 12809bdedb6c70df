"""The 24 constrained problems of CEC2006 (Liang et al. 2006), as the organisers' program defines them.

Each takes the coordinates x1, x2, ... as columns, and returns f, the inequalities g ≤ 0 and the equalities h = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, log, sin

from jaxde._base.arithmetic import matmul
from jaxde.benchmarks.protocol import Definition, Suite, packed

Values = tuple[Array, list[Any], list[Any]]


def _g01(x: Array) -> Values:
    head, slack = x[:4], x[9:12]
    g = [2 * (x[a] + x[b]) + slack[a] + slack[b] - 10 for a, b in ((0, 1), (0, 2), (1, 2))]
    return (
        5 * (head - head**2).sum(0) - x[4:].sum(0),
        [*g, *(slack - 8 * x[:3]), *(slack - 2 * x[3:9:2] - x[4:9:2])],
        [],
    )


def _g02(x: Array) -> Values:
    waves = (cos(x) ** 4).sum(0) - 2 * (cos(x) ** 2).prod(0)
    return -jnp.abs(waves) / jnp.sqrt(matmul(np.arange(1.0, 21), x**2)), [0.75 - x.prod(0), x.sum(0) - 150], []


def _g03(x: Array) -> Values:
    return -1e5 * x.prod(0), [], [(x**2).sum(0) - 1]


def _g04(x: Array) -> Values:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return f, _between([u, v, w], [0, 90, 20], [92, 110, 25]), []


def _between(values: list[Array], lows: list[float], highs: list[float]) -> list[Array]:
    return [g for value, low, high in zip(values, lows, highs, strict=True) for g in (low - value, value - high)]


def _g05(x: Array) -> Values:
    x1, x2, x3, x4 = x

    def flow(a: Array, b: Array) -> Array:
        return 1000 * (sin(a - 0.25) + sin(b - 0.25))

    h = [flow(-x3, -x4) + 894.8 - x1, flow(x3, x3 - x4) + 894.8 - x2, flow(x4, x4 - x3) + 1294.8]
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3, [x3 - x4 - 0.55, x4 - x3 - 0.55], h


def _g06(x: Array) -> Values:
    x1, x2 = x
    g = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, g, []


def _g07(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    squares = matmul(np.array([1.0, 4, 1, 2, 5, 7, 2, 1]), (x[2:] - np.array([[10, 5, 3, 1, 0, 11, 10, 7]]).T) ** 2)
    g = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + squares + 45, g, []


def _g08(x: Array) -> Values:
    x1, x2 = x
    f = -(sin(2 * np.pi * x1) ** 3) * sin(2 * np.pi * x2) / (x1**3 * (x1 + x2))
    return f, [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], []


def _g09(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6 + 7 * x6**2 + x7**4
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return f - 4 * x6 * x7 - 10 * x6 - 8 * x7, g, []


def _g10(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    linear = [(x4 + x6) / 400 - 1, (x5 + x7 - x4) / 400 - 1, (x8 - x5) / 100 - 1]
    first, second = x1 * (100 - x6) + 833.33252 * x4 - 83333.333, x2 * (x4 - x7) + 1250 * (x5 - x4)
    return x1 + x2 + x3, [*linear, first, second, x3 * (x5 - x8) + 2500 * (500 - x5)], []


def _g11(x: Array) -> Values:
    return x[0] ** 2 + (x[1] - 1) ** 2, [], [x[1] - x[0] ** 2]


def _g12(x: Array) -> Values:
    return ((x - 5) ** 2).sum(0) / 100 - 1, [((x - jnp.clip(jnp.round(x), 1, 9)) ** 2).sum(0) - 0.0625], []


def _g13(x: Array) -> Values:
    x1, x2, x3, x4, x5 = x
    return jnp.exp(x.prod(0)), [], [(x**2).sum(0) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


def _g14(x: Array) -> Values:
    c = -np.array([[6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]]).T
    atoms = np.array([[1.0, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]])
    return (x * (c + log(x / x.sum(0)))).sum(0), [], list(matmul(atoms, x) - np.array([[2], [1], [1]]))


def _g15(x: Array) -> Values:
    x1, x2, x3 = x
    return 1000 - x1 * x.sum(0) - 2 * x2**2 - x3**2, [], [(x**2).sum(0) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


def _g16(x: Array) -> Values:
    x1, x2, x3, x4, x5 = x
    y1, y2 = x2 + x3 + 41.6, 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (0.052 * x1 + 78 + 0.002377 * y2 * x1)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6, c8 = x1 - y5 - y4 - y3, 0.995 * (y5 + y4)
    y7, y8 = c8 / y1, c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10, y11 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6, 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12, y13 = x1 * (12.3 / 752.3 + 1.75 * 0.995 * y2 / c12), c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + y13 * (40 - 61 * y15)
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    f = 0.1365 + 1.17e-4 * y14 + 2.358e-5 * y13 + 1.502e-6 * y16 + 0.0321 * y12 + 0.004324 * y5 - 5.843e-7 * y17
    f += 1e-4 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15) + 37.48 * y2 / c12
    g = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62212 / (y9 + x5)]
    g += _between([y1, y2, y3, y4], [213.1, 17.505, 11.275, 214.228], [405.23, 1053.6667, 35.03, 665.585])
    g += _between([y5, y6, y7, y8, y9], [7.458, 0.961, 1.612, 0.146, 107.99], [584.463, 265.916, 7.046, 0.222, 273.366])
    g += _between([y10, y11, y12, y13], [922.693, 926.832, 18.766, 1072.163], [1286.105, 1444.046, 537.141, 3247.039])
    g += _between([y14, y15, y16, y17], [8961.448, 0.063, 71084.33, 2802713], [26844.086, 0.386, 140000, 12146108])
    return f, g, []


def _g17(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6 = x

    def flow(wave: Callable, own: Array, angle: Array) -> Array:
        return (0.90798 * own**2 * wave(1.47588) - x3 * x4 * wave(1.48477 + angle)) / 131.078

    h = [300 - x1 + flow(cos, x3, -x6), flow(cos, x4, x6) - x2, flow(sin, x4, x6) - x5, 200 + flow(sin, x3, -x6)]
    # The organisers' program prices the flows that the equalities imply, where their report prints x1 and x2.
    # The best known value belongs to the program.
    first_price = jnp.where(x1 < 300, 30, 31)
    second_price = jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30))
    return first_price * (x1 + h[0]) + second_price * (x2 + h[1]), [], h


def _g18(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    sides = [(x3, x4), (x9, 0), (x5, x6), (x1, x2 - x9), (x1 - x5, x2 - x6), (x1 - x7, x2 - x8)]
    sides += [(x3 - x5, x4 - x6), (x3 - x7, x4 - x8), (x7, x8 - x9)]
    areas = [x2 * x3 - x1 * x4, -x3 * x9, x5 * x9, x6 * x7 - x5 * x8]
    return jnp.stack(areas).sum(0) / 2, [a**2 + b**2 - 1 for a, b in sides] + areas, []


def _g19(x: Array) -> Values:
    a, b, c, d, e = (packed("cec2006")[f"g19_{name}"] for name in "abcde")
    u, v = x[:10], x[10:]
    g = matmul(a.T, u) - 2 * matmul(c, v) - 3 * d[:, None] * v**2 - e[:, None]
    return (v * matmul(c, v)).sum(0) + 2 * matmul(d, v**3) - matmul(b, u), list(g), []


def _g20(x: Array) -> Values:
    a, b, c, d, e = (packed("cec2006")[f"g20_{name}"][:, None] for name in "abcde")
    liquid, vapour, total = x[:12] / b, x[12:] / b, x.sum(0)
    g = (x[:12] + x[12:])[np.array([0, 1, 2, 6, 7, 8])] / (total + e)
    balance = (x[:12] / d).sum(0) + 0.7302 * 530 * 14.7 / 40 * vapour.sum(0) - 1.671
    h = vapour / vapour.sum(0) - c * liquid / (40 * liquid.sum(0))
    return (a * (x[:12] + x[12:])).sum(0), list(g), [*h, total - 1, balance]


def _g21(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [(x4 - 300) * (x3 - 25 * (x5 - x6)), (100 - x4) * (x2 + 25 * x7 - 155.365)]
    h += [log(900 - x4) - x5, log(x4 + 300) - x6, log(700 - 2 * x4) - x7]
    return x1, [35 * (x2**0.6 + x3**0.6) - x1], h


def _g22(x: Array) -> Values:
    x8, x9, x10, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x[7:]
    heat = x[4:7] + 1e5 * jnp.stack([100 - x8, x8 - x9, x9 - 500]), x[4:7] + 1e5 * (x[9:12] - np.c_[[330, 440, 660]])
    h = [*heat[0], *heat[1], *(x[4:7] - np.c_[[120, 80, 40]] * x[1:4] * x[12:15]), x8 - x11 + x16, x9 - x12 + x17]
    h += list(log(jnp.stack([x10 - 100, 300 - x8, x16, 400 - x9, x17])) - x[17:])
    h += [400 - x8 - x10 + x13 * (x18 - x19), 400 + x8 - x9 - x11 + x14 * (x20 - x21)]
    return x[0], [(x[1:4] ** 0.6).sum(0) - x[0]], [*h, 100 + x9 - x12 + x15 * (x22 - 4.60517)]


def _g23(x: Array) -> Values:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return 6 * x1 + 16 * x2 + 10 * (x6 + x7) - 9 * x5 - 15 * x8, g, h


def _g24(x: Array) -> Values:
    x1, x2 = x
    return -x1 - x2, [x2 - 2 - 2 * (x1 * (x1 - 2)) ** 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2], []


_PROBLEMS = dict(
    enumerate(
        (
            *(_g01, _g02, _g03, _g04, _g05, _g06, _g07, _g08, _g09, _g10, _g11, _g12),
            *(_g13, _g14, _g15, _g16, _g17, _g18, _g19, _g20, _g21, _g22, _g23, _g24),
        ),
        1,
    )
)

# The report's best known values, at which the equalities hold to within 1e-4. g20 has no known feasible point.
_BEST = (
    *(-15.0, -0.8036191042, -1.0005001, -30665.5386717834, 5126.4967140071, -6961.8138755802, 24.3062090681),
    *(-0.0958250415, 680.6300573745, 7049.2480205286, 0.7499, -1.0, 0.053941514, -47.7648884595, 961.7150222899),
    *(-1.9051552586, 8853.5396748064, -0.8660254038, 32.6555929502, 0.2049794002, 193.72451007, 236.430975504),
    *(-400.0551, -5.5080132716),
)


def _define(number: int, dim: int) -> Definition:
    lower, upper, optimum = packed("cec2006")[f"g{number:02}"]
    bias = _BEST[number - 1]

    def error(x: Array) -> tuple[Array, list[Array], list[Array]]:
        f, g, h = _PROBLEMS[number](x.T)
        return f - bias, g, h

    return Definition(error, lower, upper, optimum, bias, constrained=True)


_DIMS = (13, 20, 10, 5, 4, 2, 10, 2, 7, 8, 2, 3, 5, 10, 3, 5, 6, 9, 15, 24, 7, 22, 9, 2)

SUITE = Suite(
    name="cec2006",
    functions={number: f"g{number:02}" for number in _PROBLEMS},
    define=_define,
    dims=(0,),
    dim=0,
    runs=25,
    budget=lambda dim: 500_000,
    checkpoints=lambda dim, budget: [5_000, 50_000, 500_000],
    success=1e-4,
    own_dims=dict(enumerate(_DIMS, 1)),
)
