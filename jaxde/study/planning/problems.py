"""The problems of a study: those of a suite, or a user's own."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from jax import Array, lax

from jaxde import benchmarks
from jaxde._base.module import replace_unchecked
from jaxde.benchmarks import Suite
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall, accepts
from jaxde.study.planning import specs

Source = str | Problem


def _own_problem(source: Source, dim: int | None) -> Problem:
    found = source if isinstance(source, Problem) else specs.imported(*source.strip().split(":")[:2])
    if callable(found):
        if dim is None and not accepts(found, 0):
            raise ValueError(f"{source} takes a dimension; give one with --dim")
        found = found(dim) if dim is not None and accepts(found, 1) else found()
    if not isinstance(found, Problem) or not found.evaluator.evaluates:
        raise TypeError(f"{source} gives {found!r}; it must be a jaxde.Problem with an objective, or return one")
    if found.layout.scales or found.has_front:
        raise TypeError(f"{source} has a space or several objectives; a study needs plain bounds and one objective")
    if dim not in (None, found.dim):
        raise ValueError(f"dim={dim}, but {source} has {found.dim} dimensions; leave dim out")
    return found


def is_own(source: Source) -> bool:
    return isinstance(source, Problem) or (isinstance(source, str) and specs.is_reference(source))


def built_in_suite(name: str) -> Suite | None:
    """The suite that a folder names, or None if it holds a problem of the user's."""
    return benchmarks.suite(name) if name.partition("bbob-")[0] in ("", *benchmarks.suite_names()) else None


def suite_of(source: Source, dim: int | None) -> Suite:
    """A user's problem is a suite of one function, with 25 runs of 10,000·D evaluations."""
    if not is_own(source):
        return benchmarks.suite(source)  # type: ignore[arg-type]
    name = source.strip() if isinstance(source, str) else "problem"
    size = _own_problem(source, dim).dim
    return Suite(name, {1: name.rpartition(":")[2]}, None, range(1, 2**31), size, 25, lambda dim: 10_000 * dim)


def problem_of(source: Source, number: int, dim: int, family: tuple[int, ...] = ()) -> Problem:
    """One problem. The members of a `family` of functions differ only in numbers, so they share a compilation."""
    if is_own(source):
        return _own_problem(source, dim)
    assert isinstance(source, str)
    problem = benchmarks.get(source, number, dim)
    if len(family) < 2:
        return problem
    return with_objective(problem, SettledCall(_any_of(source, family, dim), (np.int32(family.index(number)),)))


def objective_of(suite: str, number: int, dim: int) -> Callable[[Array, Array], Array]:
    """A benchmark as a function of rows and a key. One without noise ignores the key."""
    return benchmarks.get(suite, number, dim).evaluator.functions.calls[0].function


def with_objective(problem: Problem, objective: SettledCall) -> Problem:
    """A benchmark with a stand-in for its objective. That always gets a key, as it may stand for a noisy one too."""
    functions = problem.evaluator.functions.replace(objective=objective)
    return replace_unchecked(problem, evaluator=problem.evaluator.replace(functions=functions, noisy=True))


@functools.lru_cache(maxsize=64)
def _any_of(suite: str, family: tuple[int, ...], dim: int) -> Callable[[Array, Array, Array], Array]:
    branches = [objective_of(suite, number, dim) for number in family]

    def objective(x: Array, key: Array, index: Array) -> Array:
        return lax.switch(index, branches, x, key)

    return objective
