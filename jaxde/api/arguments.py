"""The arguments that `minimize` and its kin have in common."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxde._base import checks
from jaxde._base.labels import aligned, is_pandas
from jaxde._base.layout import is_array, namespace
from jaxde._base.module import replace_unchecked
from jaxde._base.opaque import Opaque
from jaxde._base.types import PyTree
from jaxde.algorithms import names
from jaxde.api.options import Options, RunOptions
from jaxde.contract import Solver
from jaxde.optimizer import MOST_EVALUATIONS
from jaxde.problem import Problem
from jaxde.problem.failures import Failures
from jaxde.problem.host import Host
from jaxde.problem.workers import check_executor


def problem_of(
    caller: Callable, fun: Callable | Problem, lower: PyTree, upper: PyTree, options: Mapping[str, Any]
) -> tuple[Problem, dict[str, Any]]:
    """Return the problem, and those of the caller's `options` that are for the run instead."""
    for name in options.keys() - Options.__optional_keys__:
        if name in ("workers", "n_jobs"):
            raise TypeError(f"{caller.__name__} has no {name}=; pass host=True, and a pool as executor=")
        error = checks.unknown(f"argument of {caller.__name__}", name, inspect.signature(caller).parameters)
        raise TypeError(f"{error} (settings of the algorithm go to it, as in algorithm=jaxde.jade(pop_size=50))")
    rest = {name: value for name, value in options.items() if name in RunOptions.__optional_keys__}
    options = {name: value for name, value in options.items() if name not in rest}
    if isinstance(fun, Problem):
        if lower is not None or upper is not None or options:
            raise TypeError("fun is a Problem, which has its own bounds and options; leave them out here")
        return fun, rest
    checks.function("fun", fun)
    are_numbers = all(
        is_array(bound) and not isinstance(bound, list | tuple) and not np.shape(bound) for bound in (lower, upper)
    )
    # A column is a stack of one-dimensional points.
    x0 = rest.get("x0")
    if x0 is not None:
        rest["x0"] = aligned("x0", x0, lower if is_pandas(lower) else upper)
    if are_numbers and x0 is not None and not (is_array(x0) and namespace(x0).asarray(x0).shape[-1:] in ((), (1,))):
        options = {"like": x0} | options
    return Problem(fun, lower, upper, **options), rest


def refuse(caller: Callable, given: Mapping[str, Any], *options: str) -> None:
    """Raise if one of these options is set, since it has no meaning for the caller."""
    for name in options:
        if given.get(name) is not None and given[name] is not False:
            raise TypeError(f"{name}= has no meaning for {caller.__name__}; leave it out")


def refuse_joint_parameters(problem: Problem, purpose: str) -> None:
    """Raise if the space has a parameter whose entries are not coordinates of the search."""
    for name, scale in zip(problem.layout.names, problem.layout.all_scales, strict=True):
        if scale.is_joint:
            raise ValueError(
                f"{f'parameter {name}' if name else 'the space'} is a Simplex, a Permutation or a Choice that holds "
                f"parameters, and so has no {purpose}; use minimize, or describe it by plain ranges"
            )


def solver_of(given: Any) -> Solver:
    solver = names.algorithm(given) if isinstance(given, str) else given
    if not isinstance(solver, Solver):
        raise TypeError(f"algorithm={given!r} must be a name, such as 'JADE', or a Solver, such as jaxde.jade()")
    return solver


def budget_of(budget: int | None, max_time: float | None, dim: int) -> int:
    if budget is None:
        budget = min(10_000 * dim, MOST_EVALUATIONS) if max_time is None else MOST_EVALUATIONS
    return checks.whole_number("budget", budget, 1, MOST_EVALUATIONS)


def seconds_of(name: str, seconds: float) -> float:
    checks.number(name, seconds)
    if seconds <= 0:
        raise ValueError(f"{name}={seconds!r} must be a positive number of seconds")
    return float(seconds)


def with_workers(problem: Problem, given: Mapping[str, Any]) -> Problem:
    """Return the problem under the options `executor`, `timeout` and `catch`."""
    executor = given.get("executor")
    timeout = given.get("timeout")
    failures = Failures.of(given.get("catch", ()))
    if timeout is not None:
        timeout = seconds_of("timeout", timeout)
        if executor is None:
            raise ValueError("timeout= limits each call on an executor; pass executor=, or max_time= for the whole run")
    if executor is None and not failures.caught:
        return problem
    evaluator = problem.evaluator
    if not isinstance(evaluator, Host):
        raise ValueError(f"{'executor' if executor else 'catch'}= is for calls of ordinary Python; pass host=True")
    if executor is not None:
        if evaluator.map is not None or evaluator.batched:
            raise ValueError("executor= spreads single calls; leave map= and batched=True out")
        check_executor(executor, (evaluator.functions, evaluator.layout))
        evaluator = replace_unchecked(evaluator, executor=Opaque(executor), timeout=timeout)
    return replace_unchecked(problem, evaluator=replace_unchecked(evaluator, failures=failures))
