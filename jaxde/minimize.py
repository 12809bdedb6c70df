"""The one-call driver."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checkpoint, derivatives, finishing
from jaxde._base import checks
from jaxde._base.compiling import is_outside_jit
from jaxde._base.module import replace_unchecked
from jaxde._base.types import PyTree
from jaxde.algorithms import names
from jaxde.algorithms.default import default_algorithm
from jaxde.arguments import budget_of, problem_of
from jaxde.contract import Algorithm, Solver
from jaxde.interruptible import run_interruptibly
from jaxde.optimizer import Optimizer
from jaxde.problem import Problem
from jaxde.state import Result, State


def minimize(
    fun: Callable | Problem,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    key: Array,
    budget: int | None = None,
    algorithm: str | Solver | None = None,
    x0: PyTree = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    stop: Callable[[State], ArrayLike] | None = None,
    history_at: Sequence[int] | np.ndarray = (),
    trace: bool = False,
    gradient: bool = True,
    polish: bool | int = False,
    callback: Callable[[State], object] | None = None,
    progress: bool = False,
    state: State | Result | str | PathLike | None = None,
    padding: float | None = None,
    batch_size: int | None = None,
    max_time: float | None = None,
    implicit: bool = False,
    **problem_options: Any,
) -> Result:
    """Minimise `fun` between `lower` and `upper`, or minimise a `Problem`.

    It works under `jit`, `vmap` and `scan`. Called plainly, it sees `fun` and its data as they are now, and
    Ctrl-C, or a `StopIteration` from a host objective, returns the best point so far. Without
    `implicit`, the search is a constant to `jax.grad`: `result.x` has derivative zero, and `result.fun` has that of
    `fun(result.x, *args)` with the point held fixed.

    Args:
        key: a JAX random key.
        budget: the most points to evaluate; by default 10,000 per dimension, or with `max_time` no limit.
        max_time: end the run after this many seconds, compiling included, with the status `TIME_LIMIT`. Work that is
            under way is finished first. With `polish` or noise, the last tenth of the time is for those.
        algorithm: a name, an `Algorithm`, or another `Solver` such as a `chain`; by default `default_algorithm(dim)`.
        x0: as for `Optimizer`. If the bounds are two numbers, the solution takes the structure of `x0`.
        target, patience, stop, history_at, trace, padding, batch_size: as for `Optimizer`.
        gradient: let the default algorithm and polishing use exact gradients where JAX can compute them. Each
            counts in `result.njev`, and as three evaluations of the budget.
        polish: set aside this many evaluations of the budget, or with True up to a fifth of it, to refine the
            best point by `quasi_newton` as a last phase, inside the box and along the constraints. Integer coordinates
            stay as they are. `history` counts these evaluations as the last of the budget.
        implicit: give `result.x` and `result.fun` the derivatives of the minimiser, with respect to `args`, the bounds
            and whatever the functions close over. They are NaN unless the run has converged to an isolated minimum.
        callback: called with the `State` after every generation; a true result stops the run.
        progress: show a progress bar.
        state: go on from an earlier result, a state, or the path of a checkpoint. The budget, which counts from
            the start, may be larger now: see `Optimizer.resume`.
        problem_options: `args`, `constraints`, `integrality`, `host` and the other options of `Problem`. With
            `noisy=True`, the last tenth of the budget chooses `result.x` and measures `result.fun` by fresh values.

    Examples:
        >>> def loss(p):
        ...     return (p["slope"] - 2) ** 2 + (p["offset"] + 1) ** 2
        >>> result = jaxde.minimize(loss, {"slope": (0, 5), "offset": (-3, 3)}, key=jax.random.key(0), budget=500)
        >>> print(f"{result.x['slope']:.3f} {result.x['offset']:.3f} {result.success}")
        2.000 -1.000 True
    """
    started = time.monotonic()
    seconds = _seconds(max_time)
    problem, _ = problem_of(minimize, fun, lower, upper, problem_options | {"x0": x0}, minimize)
    if callback is not None:
        checks.function("callback", callback)
    checks.flags(progress=progress, implicit=implicit)
    if implicit:
        derivatives.check_implicit(problem)
    budget = budget_of(budget, max_time, problem.dim)
    state = state.state if isinstance(state, Result) else state
    if not isinstance(state, State | str | PathLike | None):
        raise TypeError(f"state is a {type(state).__name__}; pass a State, an earlier Result, or a checkpoint's path")
    origin = None if state is None else dict(state.origin) if isinstance(state, State) else checkpoint.origin_of(state)
    polishing = finishing.polishing_budget(polish, problem, budget)
    algorithm = _algorithm_for(algorithm, problem, budget - polishing, x0, state, origin)
    needed = algorithm.first_size if isinstance(algorithm, Algorithm) else 1
    needed = needed if origin is None else int(origin["budget"])
    confirming = finishing.confirming_budget(problem, budget - polishing, budget - polishing - needed)
    searching = budget - polishing - confirming
    searched = [count for count in history_at if not searching < count <= budget] if searching < budget else history_at
    opt = Optimizer(
        algorithm,
        problem,
        searching,
        x0=x0,
        target=target,
        patience=patience,
        stop=stop,
        history_at=searched,
        trace=trace,
        padding=padding,
        expected_runs=1,
        gradient=gradient,
        batch_size=batch_size,
    )
    state = checkpoint.load_to_resume(state, opt) if isinstance(state, str | PathLike) else state
    opt = opt.traced()
    state = None if state is None else opt.resume(state)
    deadline = started + seconds * (0.9 if searching < budget else 1)
    state = run_interruptibly(opt, key, state, callback, progress, deadline)
    if searching < budget:
        state = finishing.finish(opt, problem, state, key, polishing, confirming, list(history_at), started + seconds)
    result = opt.result(state)
    if checks.is_traced(opt.problem.evaluator) or (implicit and checks.is_traced(problem)):
        problem = problem.traced(lambda: [1])
        if implicit:
            x, value = derivatives.as_minimiser(state.best.x, result.fun, problem)
            state = state.replace(best=state.best.replace(x=x))
            result = result.replace(x=problem.layout.unflatten(x), fun=value)
        else:
            result = result.replace(fun=derivatives.at_fixed_point(result.fun, problem.evaluator, state.best.x, key))
    return replace_unchecked(result, _state=state)


def _seconds(max_time: float | None) -> float:
    if max_time is None:
        return math.inf
    if not is_outside_jit():
        raise TypeError("max_time works only outside jit, vmap and grad, where there is a clock; there, give a budget")
    checks.number("max_time", max_time)
    if max_time <= 0:
        raise ValueError(f"max_time={max_time!r} must be a positive number of seconds")
    return float(max_time)


def _algorithm_for(
    given: str | Solver | None, problem: Problem, budget: int, x0: PyTree, state: object, origin: dict[str, str] | None
) -> Solver:
    """A population that is sized by a rule makes room for `x0`, and keeps the size that `state` began with."""
    algorithm: Any = default_algorithm(problem.dim) if given is None else given
    algorithm = names.algorithm(algorithm) if isinstance(algorithm, str) else algorithm
    if not isinstance(algorithm, Solver):
        raise TypeError(f"algorithm={given!r} must be a name, such as 'JADE', or a Solver, such as jaxde.jade()")
    if not isinstance(algorithm, Algorithm) or not callable(algorithm.pop_size):
        return algorithm
    if origin is not None and (size := origin.get("algorithm.pop_size", "")).isdigit():
        return algorithm.replace(pop_size=max(algorithm.least_size, int(size)))
    if isinstance(state, State):
        return algorithm.replace(pop_size=max(algorithm.least_size, state.members.x.shape[-2]))
    points = 0 if x0 is None else len(problem.layout.flatten("x0", x0, problem.dtype))
    return algorithm.replace(pop_size=max(points, algorithm.sized(problem.dim, budget).first_size))
