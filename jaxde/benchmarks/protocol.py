"""What a suite of benchmark functions is: its functions, and the protocol for running them."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.module import initialise
from jaxde.operators.random import Rng
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall


class Definition(NamedTuple):
    """One function at one dimension. `error` maps rows, and if `noisy` an `Rng` or None too, to f − f*.

    If `constrained`, it returns the inequalities and the equalities as well.
    """

    error: Callable[..., Any]
    lower: Any
    upper: Any
    optimum: Any
    bias: float = 0.0
    noisy: bool = False
    start: tuple[float, float] | None = None
    constrained: bool = False


class Benchmark(Problem):
    """A `Problem` whose values are errors f − f*, with f* as `bias` and a best point as `optimum`."""

    optimum: np.ndarray

    def __init__(self, definition: Definition, dim: int, noise: bool, dtype: np.dtype):
        def error(x: Array, key: Array | None = None) -> Array:
            if not definition.noisy:
                return definition.error(x)
            return definition.error(x, None if key is None else Rng(key, dtype=x.dtype))

        lower, upper, optimum = (np.full(dim, values, dtype) for values in definition[1:4])
        noisy = noise and definition.noisy
        super().__init__(
            SettledCall(error),
            lower,
            upper,
            start=definition.start,
            constraints=definition.constrained,
            equalities=definition.constrained,
            batched=True,
            noisy=noisy,
            bias=float(definition.bias),
        )
        initialise(self, optimum=optimum)


def fractions_of_budget(*percentages: int) -> Callable[[int, int], list[int]]:
    return lambda dim, budget: [budget * percentage // 100 for percentage in percentages]


def geometric_counts(dim: int, budget: int) -> list[int]:
    """⌊budget·D^(m/5 − 3)⌋, in integers where the exponent is whole, so that the floor loses nothing."""
    return [int(budget * dim ** (m / 5 - 3)) if m % 5 else budget // dim ** (3 - m // 5) for m in range(16)]


@dataclasses.dataclass(frozen=True, eq=False)
class Suite:
    """Numbered functions and their protocol.

    Attributes:
        functions: the name of each function, by its number.
        dims: the dimensions in which the functions are defined.
        dim, runs: the protocol's usual dimension and its number of runs.
        budget: evaluations per run, given the dimension.
        checkpoints: the evaluation counts at which the protocol records errors, given dimension and budget.
        target: the error at which a run stops, if any.
        zero_below: errors below this are reported as 0.
        success: the error up to which a feasible run counts as successful, though it goes on to its budget.
        own_dims: by function, if each has a dimension of its own. The suite's `dim` is then 0.
    """

    name: str
    functions: Mapping[int, str]
    define: Callable[[int, int], Definition] | None
    dims: Sequence[int]
    dim: int
    runs: int
    budget: Callable[[int], int]
    checkpoints: Callable[[int, int], list[int]] = fractions_of_budget(1, *range(10, 101, 10))
    target: float | None = None
    zero_below: float | None = None
    own_dims: Mapping[int, int] | None = None
    success: float | None = None

    def number(self, function: int | str) -> int:
        """The number of a function given as 9, "F9" or by its name."""
        if named := [number for number, name in self.functions.items() if name == function]:
            return named[0]
        if isinstance(function, str):
            digits = re.fullmatch(r"(?:c?f|rwp)?\s*(\d+)", function.strip().lower())
            if digits is None:
                names = {name: number for number, name in reversed(list(self.functions.items()))}
                return checks.look_up(f"function of {self.name}", re.sub(r"[\s_]+", "-", function.strip()), names)
            function = int(digits[1])
        if checks.whole_number("function", function, 0) not in self.functions:
            raise ValueError(f"{self.name} has no function {function}; it has {as_ranges(list(self.functions))}")
        return int(function)

    def checked_dim(self, dim: int | None) -> int:
        """`dim`, or the usual one for None, provided that the suite has it."""
        if self.own_dims and dim:
            raise ValueError(f"each function of {self.name} has a dimension of its own; leave dim out")
        dim = self.dim if dim is None or self.own_dims else checks.whole_number("dim", dim, 1)
        if dim not in self.dims:
            raise ValueError(f"{self.name} is not defined for dim={dim}; choose from {as_ranges(self.dims)}")
        return dim


def as_ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers as text such as "1,3-30"."""
    starts = [n for n in numbers if n - 1 not in numbers]
    ends = [n for n in numbers if n + 1 not in numbers]
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True))


@functools.cache
def packed(suite: str) -> dict[str, np.ndarray]:
    """The shifts, matrices and shuffles of a CEC suite."""
    with (resources.files("jaxde.benchmarks") / "data" / f"{suite}.npz").open("rb") as file:
        return dict(np.load(file))
