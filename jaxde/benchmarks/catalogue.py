"""Finding suites and functions by name."""

from __future__ import annotations

import functools
import re

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxde._base import checks
from jaxde.benchmarks import (
    bbob,
    cec2005,
    cec2006,
    cec2013,
    cec2014,
    cec2017,
    cec2020,
    cec2022,
    paper_suites,
    real_world,
)
from jaxde.benchmarks.protocol import Benchmark, Suite

_SUITES = {
    entry.name: entry
    for entry in (
        cec2005.SUITE,
        cec2013.SUITE,
        cec2014.SUITE,
        cec2017.SUITE,
        cec2020.SUITE,
        cec2022.SUITE,
        cec2017.CONTEST,
        bbob.suite(),
        cec2006.SUITE,
        paper_suites.LI_GONG,
        paper_suites.LI_GONG_PROGRAM,
        paper_suites.MONDAL,
        real_world.SUITE,
    )
}


def suite_names() -> list[str]:
    """The names of the suites."""
    return list(_SUITES)


def suite(name: str) -> Suite:
    """A suite's functions and protocol. "bbob" is that suite's first instance, and "bbob-7" its seventh."""
    if numbered := re.fullmatch(r"bbob-0*([1-9]\d{0,4})", str(name).strip().lower()):
        return bbob.suite(int(numbered[1])) if numbered[1] != "1" else _SUITES["bbob"]
    return checks.look_up("suite", name, _SUITES)


_suite = suite


def get(
    suite: str,
    function: int | str,
    dim: int | None = None,
    *,
    instance: int | None = None,
    noise: bool = True,
    dtype: DTypeLike = np.float64,
) -> Benchmark:
    """A function of a suite, by number or name, as a `Problem` whose values are errors f − f*.

    `dim` defaults to the suite's usual dimension. `noise=False` switches a noisy function's noise off.
    `instance` chooses one of BBOB's, from 1.
    float32 must be asked for by `dtype`, since it cannot reproduce published results.

    Examples:
        >>> jax.config.update("jax_enable_x64", True)
        >>> problem = jaxde.benchmarks.get("cec2013", "sphere", dim=10)
        >>> print(problem.bias, problem.evaluate(problem.optimum[None]))
        -1400.0 [0.]
    """
    entry = _suite(suite)
    if instance is not None:
        if entry.name != "bbob":
            raise ValueError(f"instance={instance!r} is for the suite bbob, and {entry.name} has none; leave it out")
        entry = _suite(f"bbob-{checks.whole_number('instance', instance, 1, 99_999)}")
    number, precision = entry.number(function), np.dtype(dtype)
    own_dim = entry.own_dims[number] if entry.own_dims else None
    dim = own_dim if own_dim and dim in (None, 0, own_dim) else entry.checked_dim(dim)
    checks.flags(noise=noise)
    if precision not in (np.float32, np.float64):
        raise ValueError(f"dtype={precision} is not supported; use float64 or float32")
    if jax.dtypes.canonicalize_dtype(precision) != precision:
        raise ValueError(
            'benchmarks need float64: call jax.config.update("jax_enable_x64", True) first or set '
            'JAX_ENABLE_X64=1; to accept single precision, pass dtype="float32"'
        )
    return _benchmark(entry, number, dim, noise, precision)


# The same object each time, so that JAX finds what it has compiled for it.
@functools.lru_cache(maxsize=256)
def _benchmark(entry: Suite, number: int, dim: int, noise: bool, dtype: np.dtype) -> Benchmark:
    assert entry.define is not None
    return Benchmark(entry.define(number, dim), dim, noise, dtype)
