"""CEC2013 F1-F28, as the organisers' C code computes them, quirks included."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.arithmetic import coordinatewise, matmul, sin
from jaxde.benchmarks import kernels as k
from jaxde.benchmarks.protocol import Definition, Suite, packed


class _Frame(NamedTuple):
    """A base function's centre, and its two matrices, which are None if it is unrotated."""

    o: np.ndarray
    P: np.ndarray | None = None
    Q: np.ndarray | None = None


def _apply(z: Array, *steps: np.ndarray | float | None) -> Array:
    """Apply matrices and Λ^α (given as α) in turn, multiplied together beforehand."""
    combined = np.eye(z.shape[-1])
    for step in steps:
        if isinstance(step, np.ndarray):
            combined = step @ combined
        elif step is not None:
            combined = step ** np.linspace(0, 0.5, len(combined))[:, None] * combined
    return matmul(z, combined.T) if any(isinstance(step, np.ndarray) for step in steps) else z * np.diag(combined)


def _osz(v: Array) -> Array:
    """The oscillation, which the code applies to the first and last coordinates only."""

    def oscillate(end: Array) -> Array:
        log = jnp.log(jnp.maximum(jnp.abs(end), jnp.finfo(v.dtype).tiny))
        return end * jnp.exp(0.049 * (sin(jnp.where(end > 0, 10, 5.5) * log) + sin(jnp.where(end > 0, 7.9, 3.1) * log)))

    first, last = coordinatewise(oscillate, jnp.stack([v[:, 0], v[:, -1]]))[..., None]
    place = np.arange(v.shape[-1])
    return jnp.where(place == 0, first, jnp.where(place == place[-1], last, v))


def _asy(v: Array, beta: float, stale: Array) -> Array:
    """The asymmetry. The code skips entries that are not positive, which keep an earlier stage's value."""

    def entry(v: Array, strength: Array, stale: Array) -> Array:
        base = jnp.where(v > 0, v, 1)  # a positive argument spares the logarithm its slow paths
        return jnp.where(v > 0, base * k.power(base, strength * jnp.sqrt(base)), stale)

    return coordinatewise(entry, v, np.linspace(0, beta, v.shape[-1]), stale)


def _skewed(kernel: k.Kernel, scale: float = 1.0, alpha: float | None = 10.0) -> Callable[[Array, _Frame], Array]:
    def base(x: Array, frame: _Frame) -> Array:
        u = scale * (x - frame.o)
        return kernel(_apply(_asy(_apply(u, frame.P), 0.5, u), alpha, frame.Q))

    return base


def _sphere(x: Array, frame: _Frame) -> Array:
    return k.sphere(x - frame.o)


def _elliptic(x: Array, frame: _Frame) -> Array:
    return k.elliptic(_osz(_apply(x - frame.o, frame.P)))


def _discus(x: Array, frame: _Frame) -> Array:
    return k.discus(_osz(_apply(x - frame.o, frame.P)))


def _powers(x: Array, frame: _Frame) -> Array:
    size, dim = jnp.abs(_apply(x - frame.o, frame.P)), x.shape[-1]
    extra, terms = 4 * np.arange(dim) // (dim - 1), size * size
    for factor in range(4):
        terms *= jnp.where(extra > factor, size, 1)
    return jnp.sqrt(k.total(terms))


def _rosenbrock(x: Array, frame: _Frame) -> Array:
    return k.rosen(_apply(0.02048 * (x - frame.o), frame.P) + 1)


def _griewank(x: Array, frame: _Frame) -> Array:
    return k.griewank(_apply(6 * (x - frame.o), frame.P, 100.0))


def _rastrigin(x: Array, frame: _Frame, step: bool = False) -> Array:
    v = _apply(0.0512 * (x - frame.o), frame.P)
    if step:
        v = jnp.where(jnp.abs(v) > 0.5, jnp.floor(2 * v + 0.5) / 2, v)
    return k.rastrigin(_apply(_asy(_osz(v), 0.2, v), frame.Q, 10.0, frame.P))


def _schwefel(x: Array, frame: _Frame) -> Array:
    return k.schwefel(_apply(10 * (x - frame.o), frame.P, 10.0))


def _katsuura(x: Array, frame: _Frame) -> Array:
    return k.katsuura(_apply(0.05 * (x - frame.o), frame.P, 100.0, frame.Q))


def _lunacek(x: Array, frame: _Frame) -> Array:
    t = k.flip(0.1 * (x - frame.o), frame.o)
    return k.lunacek(t, _apply(t, frame.P, 100.0, frame.Q))


def _grierosen(x: Array, frame: _Frame) -> Array:
    return k.grierosen(0.05 * (x - frame.o) + 1)


def _noisy_half_versine(z: Array) -> Array:
    # F8's arguments reach 1e24, where every float is a whole number. The reference's cosine of the rounded
    # product 2πz is noise there, while an exact sin²(πz) would be 0 and make a false plateau.
    return 0.5 - 0.5 * jnp.cos(2 * math.pi * z)


_cigar = _skewed(k.cigar, alpha=None)
_schaffer7 = _skewed(k.schaffer7)
_weierstrass = _skewed(k.weierstrass, 0.005)
_schaffer6 = _skewed(k.schaffer6, alpha=None)

_BASIC: dict[str, Callable[[Array, _Frame], Array]] = {
    "sphere": _sphere,
    "rotated-elliptic": _elliptic,
    "rotated-bent-cigar": _cigar,
    "rotated-discus": _discus,
    "different-powers": _powers,
    "rotated-rosenbrock": _rosenbrock,
    "rotated-schaffer-7": _schaffer7,
    "rotated-ackley": _skewed(lambda z: k.ackley(z, _noisy_half_versine)),
    "rotated-weierstrass": _weierstrass,
    "rotated-griewank": _griewank,
    "rastrigin": _rastrigin,
    "rotated-rastrigin": _rastrigin,
    "rotated-step-rastrigin": lambda x, frame: _rastrigin(x, frame, step=True),
    "schwefel": _schwefel,
    "rotated-schwefel": _schwefel,
    "rotated-katsuura": _katsuura,
    "lunacek": _lunacek,
    "rotated-lunacek": _lunacek,
    "griewank-rosenbrock": _grierosen,
    "rotated-schaffer-6": _schaffer6,
}
_UNROTATED = {1, 5, 11, 14, 17, 19, 22}

# Components, σ and λ.
_COMPOSITIONS: dict[int, tuple[tuple, tuple[float, ...], tuple[float, ...]]] = {
    21: ((_rosenbrock, _powers, _cigar, _discus, _sphere), (10, 20, 30, 40, 50), (1, 1e-6, 1e-26, 1e-6, 0.1)),
    22: ((_schwefel,) * 3, (20, 20, 20), (1, 1, 1)),
    23: ((_schwefel,) * 3, (20, 20, 20), (1, 1, 1)),
    24: ((_schwefel, _rastrigin, _weierstrass), (20, 20, 20), (0.25, 1, 2.5)),
    25: ((_schwefel, _rastrigin, _weierstrass), (10, 30, 50), (0.25, 1, 2.5)),
    26: ((_schwefel, _rastrigin, _elliptic, _weierstrass, _griewank), (10,) * 5, (0.25, 1, 1e-7, 2.5, 10)),
    27: (
        (_griewank, _rastrigin, _schwefel, _weierstrass, _sphere),
        (10, 10, 10, 20, 20),
        (100, 10, 2.5, 25, 0.1),
    ),
    28: (
        (_grierosen, _schaffer7, _schwefel, _schaffer6, _sphere),
        (10, 20, 30, 40, 50),
        (2.5, 2.5e-3, 2.5, 5e-4, 0.1),
    ),
}


def _define(number: int, dim: int) -> Definition:
    data = packed("cec2013")
    centres, matrices = data["shifts"][: 5 * dim].reshape(5, dim), data[f"matrices_d{dim}"]
    frames = [_Frame(o) if number in _UNROTATED else _Frame(o, *matrices[j : j + 2]) for j, o in enumerate(centres)]

    def error(x: Array) -> Array:
        if number not in _COMPOSITIONS:
            return list(_BASIC.values())[number - 1](x, frames[0])
        bases, sigmas, factors = _COMPOSITIONS[number]
        values = [factors[j] * base(x, frames[j]) + 100 * j for j, base in enumerate(bases)]
        return k.mix(x, centres[: len(bases)], sigmas, values)

    return Definition(error, -100, 100, centres[0], bias=100 * (number - 15 if number < 15 else number - 14))


SUITE = Suite(
    name="cec2013",
    functions=dict(enumerate([*_BASIC, *(f"composition-{j}" for j in range(1, 9))], 1)),
    define=_define,
    dims=(2, 5, *range(10, 101, 10)),
    dim=30,
    runs=51,
    budget=lambda dim: 10_000 * dim,
    target=1e-8,
    zero_below=1e-8,
)
