"""The 24 noiseless functions of BBOB (Hansen, Finck, Ros and Auger 2009), as IOHexperimenter computes them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.arithmetic import matmul, sin, sinpi_squared
from jaxde.benchmarks import kernels as k
from jaxde.benchmarks.bbob_instances import Instance, normal, uniform
from jaxde.benchmarks.protocol import Definition, Suite

Made = tuple[Callable[[Array], Array], np.ndarray]
"""A function's error, and its optimum."""


def _times(matrix: np.ndarray, rows: Array) -> Array:
    return matmul(rows, matrix.T.astype(rows.dtype))


def _oscillated(z: Array) -> Array:
    """T_osz."""
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    return z * jnp.exp(0.049 * (sin(jnp.where(z > 0, 10, 5.5) * log) + sin(jnp.where(z > 0, 7.9, 3.1) * log)))


def _skewed(z: Array, beta: float) -> Array:
    """T_asy."""
    positive = jnp.where(z > 0, z, 1)
    return jnp.where(z > 0, k.power(positive, 1 + beta * np.linspace(0, 1, z.shape[-1]) * jnp.sqrt(positive)), z)


def _penalty(x: Array, reach: float = 5) -> Array:
    return k.sphere(jnp.maximum(jnp.abs(x) - reach, 0))


def _shifted(error: Callable[[Array, Instance], Array], penalty: float = 0, offset: int = 0) -> Callable[..., Made]:
    def make(i: Instance) -> Made:
        centre = i.shift(offset)
        return lambda x: error(x - centre, i) + penalty * _penalty(x), centre

    return make


def _bueche(i: Instance) -> Made:
    is_odd = np.arange(i.dim) % 2 == 0  # counting from 1
    centre = np.where(is_odd, np.abs(i.shift()), i.shift())

    def error(x: Array) -> Array:
        z = _oscillated(x - centre)
        return k.rastrigin(jnp.where(is_odd & (z > 0), 10, 1) * 10 ** (i.ramp / 2) * z) + 100 * _penalty(x)

    return error, centre


def _slope(i: Instance) -> Made:
    sign = np.sign(i.shift())
    return lambda x: k.total(jnp.maximum(5 - sign * x, 0), 10**i.ramp), 5 * sign


def _sector(u: Array, i: Instance) -> Array:
    z = _times(i.R @ i.stretch(10) @ i.Q, u)
    return _oscillated(k.sphere(jnp.where(z * i.shift() > 0, 100 * z, z))) ** 0.9


def _steps(u: Array, i: Instance) -> Array:
    z = _times(i.stretch(10) @ i.Q, u)
    rounded = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    # As in IOHexperimenter, the lowest plateau is flat; the report gives it a slope of 1e-5.
    return 0.1 * k.total(_times(i.R, rounded) ** 2, 100**i.ramp)


def _valley_scale(i: Instance) -> float:
    return max(1, math.sqrt(i.dim) / 8)


def _rosenbrock(i: Instance) -> Made:
    centre = 0.75 * i.shift()
    return lambda x: k.rosen(_valley_scale(i) * (x - centre) + 1), centre


def _rotated_valley(kernel: k.Kernel) -> Callable[[Instance], Made]:
    return lambda i: (lambda x: kernel(_times(_valley_scale(i) * i.Q, x) + 0.5), i.Q.sum(0) / 2 / _valley_scale(i))


def _griewank_rosenbrock(z: Array) -> Array:
    s = 100 * (z[:, :-1] ** 2 - z[:, 1:]) ** 2 + (z[:, :-1] - 1) ** 2
    return 10 * k.total(s / 4000 + 2 * sinpi_squared(s / (2 * math.pi))) / s.shape[1]


def _ridge(u: Array, i: Instance) -> Array:
    z = _times(i.R @ i.stretch(10) @ i.Q, u)
    return z[:, 0] ** 2 + 100 * jnp.sqrt(k.sphere(z[:, 1:]))


def _weierstrass(i: Instance) -> Made:
    centre = i.shift()

    def error(x: Array) -> Array:
        z = _times(i.R @ i.stretch(0.01) @ i.Q, _oscillated(_times(i.R, x - centre)))
        waves = functools.reduce(jnp.add, (2 * 0.5**j * sinpi_squared(3**j * z) for j in range(12)))
        return 10 * (k.total(waves) / i.dim) ** 3 + 10 / i.dim * _penalty(x)

    return error, centre


def _schaffer(condition: float) -> Callable[[Instance], Made]:
    return _shifted(lambda u, i: k.schaffer7(_times(i.stretch(condition) @ i.Q, _skewed(_times(i.R, u), 0.5))), 10)


def _schwefel(i: Instance) -> Made:
    sign, best = np.sign(uniform(i.dim, i.seed) - 0.5), 4.2096874637

    def error(x: Array) -> Array:
        u = 2 * sign * x - best
        z = 100 * (_times(i.stretch(10) @ (np.eye(i.dim) + np.eye(i.dim, k=-1) / 4), u) + best)
        return (k.SCHWEFEL_DEPTH - k.total(z * sin(jnp.sqrt(jnp.abs(z)))) / i.dim + _penalty(z, 500)) / 100

    return error, sign * best / 2


def _gallagher(peaks: int, top_condition: float, reach: float) -> Callable[[Instance], Made]:
    def make(i: Instance) -> Made:
        conditions = [top_condition, *1000 ** (np.argsort(uniform(peaks - 1, i.seed)) / (peaks - 2))]
        orders = np.array([np.argsort(uniform(i.dim, i.seed + 1000 * peak)) for peak in range(peaks)])
        weights = np.array(conditions)[:, None] ** (orders / (i.dim - 1) - 0.5) / (2 * i.dim)
        heights = np.array([10, *np.linspace(1.1, 9.1, peaks - 1)])
        centres = reach * (2 * uniform(peaks * i.dim, i.seed).reshape(peaks, i.dim) - 1)
        centres[0] *= 0.8

        def error(x: Array) -> Array:
            distances = (weights * (_times(i.Q, x)[:, None] - centres @ i.Q.T) ** 2).sum(axis=-1)
            return _oscillated(10 - (heights * jnp.exp(-distances)).max(axis=-1)) ** 2 + _penalty(x)

        return error, centres[0]

    return make


def _lunacek(i: Instance) -> Made:
    sign, s = np.sign(normal(i.dim, i.seed)), 1 - 0.5 / (math.sqrt(i.dim + 20) - 4.1)

    def error(x: Array) -> Array:
        u = 2 * sign * x
        funnels = jnp.minimum(k.sphere(u - 2.5), i.dim + s * k.sphere(u + math.sqrt(5.25 / s)))
        return funnels + 20 * k.total(sinpi_squared(_times(i.R @ i.stretch(100) @ i.Q, u - 2.5))) + 1e4 * _penalty(x)

    return error, 1.25 * sign


_FUNCTIONS: dict[str, Callable[[Instance], Made]] = {
    "sphere": _shifted(lambda u, i: k.sphere(u)),
    "ellipsoid": _shifted(lambda u, i: k.elliptic(_oscillated(u))),
    "rastrigin": _shifted(lambda u, i: k.rastrigin(_times(i.stretch(10), _skewed(_oscillated(u), 0.2)))),
    "bueche-rastrigin": _bueche,
    "linear-slope": _slope,
    "attractive-sector": _shifted(_sector),
    "step-ellipsoid": _shifted(_steps, 1),
    "rosenbrock": _rosenbrock,
    "rotated-rosenbrock": _rotated_valley(k.rosen),
    "rotated-ellipsoid": _shifted(lambda u, i: k.elliptic(_oscillated(_times(i.R, u)))),
    "discus": _shifted(lambda u, i: k.discus(_oscillated(_times(i.R, u)))),
    "bent-cigar": _shifted(lambda u, i: k.cigar(_times(i.R, _skewed(_times(i.R, u), 0.5))), offset=1_000_000),
    "sharp-ridge": _shifted(_ridge),
    "different-powers": _shifted(lambda u, i: jnp.sqrt(k.total(k.power(jnp.abs(_times(i.R, u)), 2 + 4 * i.ramp)))),
    "rotated-rastrigin": _shifted(
        lambda u, i: k.rastrigin(_times(i.R @ i.stretch(10) @ i.Q, _skewed(_oscillated(_times(i.R, u)), 0.2)))
    ),
    "weierstrass": _weierstrass,
    "schaffer": _schaffer(10),
    "ill-conditioned-schaffer": _schaffer(1000),
    "griewank-rosenbrock": _rotated_valley(_griewank_rosenbrock),
    "schwefel": _schwefel,
    "gallagher-101": _gallagher(101, math.sqrt(1000), 5),
    "gallagher-21": _gallagher(21, 1000, 4.9),
    "katsuura": _shifted(lambda u, i: k.katsuura(_times(i.R @ i.stretch(100) @ i.Q, u)), 1),
    "lunacek": _lunacek,
}


@functools.cache
def suite(instance: int = 1) -> Suite:
    """The suite on one instance, which shifts and rotates every function anew."""

    def define(number: int, dim: int) -> Definition:
        chosen = Instance(number, instance, dim)
        error, optimum = list(_FUNCTIONS.values())[number - 1](chosen)
        return Definition(error, -5, 5, optimum, chosen.bias)

    name = "bbob" if instance == 1 else f"bbob-{instance}"
    functions = dict(enumerate(_FUNCTIONS, 1))
    return Suite(name, functions, define, range(2, 41), 10, 15, lambda dim: 2000 * dim, target=1e-8, zero_below=1e-8)
