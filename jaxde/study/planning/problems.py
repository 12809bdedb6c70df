"""The problems of a study: those of a suite, or a user's own."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxde import benchmarks
from jaxde._base import checks
from jaxde._base.module import replace_unchecked
from jaxde.benchmarks import Benchmark, Suite
from jaxde.problem import Problem
from jaxde.problem.call import SettledCall, accepts
from jaxde.study.planning import specs

_MOST_PROBLEMS = 10_000

Source = str | Problem | Mapping[str, Any]


class Own(NamedTuple):
    """A problem of the user's. `least` is its least value, if that is known."""

    name: str
    problem: Problem
    least: float | None


def _made(source: Any, dim: int | None) -> Any:
    """Return what a reference names, or what a function of the dimension makes."""
    found = source
    if isinstance(source, str):
        if not specs.is_reference(source):
            raise ValueError(f"{source!r} must name a problem in a module, as in 'mymodule:my_problem'")
        found = specs.imported(*source.strip().split(":")[:2])
    if not callable(found):
        return found
    if dim is None and not accepts(found, 0):
        raise ValueError(f"{source} takes a dimension; give one with --dim")
    return found(dim) if dim is not None and accepts(found, 1) else found()


def _own(name: str, source: Any, dim: int | None) -> Own:
    found = _made(source, dim)
    least = None
    if isinstance(found, list | tuple) and len(found) == 2:
        found, least = _made(found[0], dim), found[1]
        checks.number(f"the least value of {name}", least)
    if not isinstance(found, Problem) or not found.evaluator.evaluates:
        raise TypeError(f"{name} gives {found!r}; it must be a jaxde.Problem with an objective, or return one")
    if found.layout.scales or found.has_front:
        raise TypeError(f"{name} has a space or several objectives; a study needs plain bounds and one objective")
    if dim not in (None, found.dim):
        raise ValueError(
            f"dim={dim}, but {name} has {found.dim} dimensions; leave dim out, and if a function makes the problems "
            "from a dimension, give that argument a default"
        )
    gives_errors = isinstance(found, Benchmark) or bool(np.any(found.bias))
    return Own(name, found, 0.0 if least is None and gives_errors else None if least is None else float(least))


def own_problems(source: Source, dim: int | None, number: int | None = None) -> dict[int, Own]:
    """The user's problems by their numbers, or only the one with this `number`. A `dim` of 0 leaves each its own."""
    found = _made(source, dim or None)
    if not isinstance(found, Mapping):
        return {1: _own(source if isinstance(source, str) else "problem", found, dim or None)}
    if not 0 < len(found) <= _MOST_PROBLEMS:
        raise ValueError(f"a suite needs from 1 to {_MOST_PROBLEMS:,} problems, and this has {len(found):,}")
    for name in found:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise ValueError(f"{name!r} cannot name a problem; give a line of text")
    entries = enumerate(found.items(), 1)
    return {j: _own(name, entry, dim or None) for j, (name, entry) in entries if number in (None, j)}


def is_own(source: Source) -> bool:
    return isinstance(source, Problem | Mapping) or (isinstance(source, str) and specs.is_reference(source))


def references_in(source: Any) -> list[Any]:
    """The texts in a source, which may name modules that another machine needs."""
    parts = source.values() if isinstance(source, Mapping) else source if isinstance(source, list | tuple) else None
    return [source] if parts is None else [text for part in parts for text in references_in(part)]


def built_in_suite(name: str) -> Suite | None:
    """The suite that a folder names, or None if it holds problems of the user's."""
    return benchmarks.suite(name) if name.partition("bbob-")[0] in ("", *benchmarks.suite_names()) else None


def suite_of(source: Source, dim: int | None) -> Suite:
    """The user's problems get 25 runs of 10,000·D evaluations. If they differ in D, the largest counts."""
    if not is_own(source):
        return benchmarks.suite(source)  # type: ignore[arg-type]
    name = source.strip() if isinstance(source, str) else "problem"
    own = own_problems(source, dim)
    names = {number: name.rpartition(":")[2] if each.name == source else each.name for number, each in own.items()}
    dims = {number: each.problem.dim for number, each in own.items()}
    largest = max(dims.values())
    if min(dims.values()) < largest:
        return Suite(name, names, None, (0,), 0, 25, lambda _: 10_000 * largest, own_dims=dims)
    return Suite(name, names, None, range(1, 2**31), largest, 25, lambda dim: 10_000 * dim)


def _numbered(source: Source, number: int, dim: int) -> Own:
    """A lone problem answers to any number."""
    [own] = own_problems(source, dim, number).values()
    return own


def least_of(source: Source, number: int, dim: int) -> float:
    """What is taken off a problem's values, so that they are errors."""
    return (_numbered(source, number, dim).least or 0.0) if is_own(source) else 0.0


def problem_of(source: Source, number: int, dim: int, family: tuple[int, ...] = ()) -> Problem:
    """One problem. The members of a `family` of functions differ only in numbers, so they share a compilation."""
    if is_own(source):
        return _numbered(source, number, dim).problem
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
