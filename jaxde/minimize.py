"""The one-call driver."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import choose, evolve, first_difference
from jaxde.algorithms import names
from jaxde.algorithms import polish as local
from jaxde.algorithms.default import default_algorithm
from jaxde.contract import Algorithm
from jaxde.operators.random import Rng
from jaxde.optimizer import MOST_EVALUATIONS, Optimizer
from jaxde.optimizer.supervision import supervised
from jaxde.problem import Problem
from jaxde.state import Result, State, Status

# Below this many coordinates in all, compiling several population sizes costs more than the padding does.
_WORTH_STAGING = 2e7


def minimize(
    fun: Callable | Problem,
    lower: Any = None,
    upper: Any = None,
    *,
    key: Array,
    budget: int | None = None,
    algorithm: str | Algorithm | None = None,
    x0: Any = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    stop: Callable[[State], Any] | None = None,
    history_at: Sequence[int] | np.ndarray = (),
    polish: bool | int = False,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    state: State | None = None,
    padding: float | None = None,
    **problem_options: Any,
) -> Result:
    """Minimise `fun` between `lower` and `upper`, or minimise a `Problem`.

    It works under `jit`, `vmap` and `scan`. Called plainly, Ctrl-C returns the best point so far. To
    `jax.grad` the search is a constant: `result.x` has derivative zero, and `result.fun` has that of
    `fun(result.x, *args)` with the point held fixed.

    Args:
        key: a JAX random key.
        budget: the most points to evaluate; by default 10,000 per dimension.
        algorithm: a name or an `Algorithm`; by default `default_algorithm(dim)`.
        x0, target, patience, stop, history_at: as for `Optimizer`.
        polish: set aside this many evaluations of the budget, or with True up to a fifth of it, to refine the
            best point by a quasi-Newton search inside the box. Integer coordinates stay as they are.
            `history` counts these evaluations as the last of the budget.
        callback: called with the `State` after every generation; a true result stops the run.
        progress: show a progress bar.
        state: go on from a state that a callback saved, given the same arguments as before.
        padding: as for `Optimizer`. By default a small run compiles one population size only; pass 1.5 if
            its objective is costly.
        problem_options: `args`, `constraints`, `integrality`, `host` and the other options of `Problem`.
    """
    for name in set(problem_options) - set(inspect.signature(Problem).parameters):
        known = [*inspect.signature(minimize).parameters, *inspect.signature(Problem).parameters]
        hint = " (settings of the algorithm go to it, as in algorithm=jaxde.jade(pop_size=50))"
        raise TypeError(f"{checks.unknown('argument of minimize', name, known)}{hint}")
    if not isinstance(fun, Problem):
        checks.function("fun", fun)
        problem = Problem(fun, lower, upper, **problem_options)
    elif lower is None and upper is None and not problem_options:
        problem = fun
    else:
        raise TypeError("fun is a Problem, which has its own bounds and options; leave them out here")
    if callback is not None:
        checks.function("callback", callback)
    checks.flags(progress=progress)
    budget = (
        min(10_000 * problem.dim, MOST_EVALUATIONS)
        if budget is None
        else checks.whole_number("budget", budget, 1, MOST_EVALUATIONS)
    )
    if algorithm is None:
        algorithm = _default_for(problem, budget, x0)
    elif isinstance(algorithm, str):
        algorithm = names.algorithm(algorithm)
    if padding is None:
        padding = 1.5 if budget * problem.dim >= _WORTH_STAGING else math.inf
    reserve = _polishing_budget(polish, problem.dim, budget)
    searched = [count for count in history_at if not budget - reserve < count <= budget] if reserve else history_at
    opt = Optimizer(
        algorithm,
        problem,
        budget - reserve,
        x0=x0,
        target=target,
        patience=patience,
        stop=stop,
        history_at=searched,
        padding=padding,
    )

    if state is not None and (difference := first_difference(dict(state.origin), dict(opt.engine.origin()))):
        raise ValueError(f"state comes from a different run ({difference}); pass the same arguments as then")
    state = supervised(opt, key, state, callback, progress)
    if reserve:
        state = _polished(opt, state, key, reserve, list(history_at))
    result = opt.result(state)
    if problem.host:
        return result
    return result.replace(fun=_with_derivative(problem, state.best.x, result.fun, key))


def _default_for(problem: Problem, budget: int, x0: Any) -> Algorithm:
    algorithm = default_algorithm(problem.dim)
    given = 0 if x0 is None else len(problem.layout.flatten("x0", x0, problem.dtype))
    return algorithm.replace(pop_size=given) if given > algorithm.sized(problem.dim, budget).first_size else algorithm


def _polishing_budget(polish: bool | int, dim: int, budget: int) -> int:
    if isinstance(polish, bool | np.bool_):
        polish = int(polish) and max(1, min(budget // 5, 100 * local.evaluations_per_iteration(dim)))
    if polish and dim > local.MOST_DIMENSIONS:
        raise ValueError(
            f"polish keeps a {dim} × {dim} matrix, and its limit is {local.MOST_DIMENSIONS} dimensions; leave it off"
        )
    return checks.whole_number("polish", polish, 0, budget - 1)


def _polished(opt: Optimizer, state: State, key: Array, reserve: int, history_at: list[int]) -> State:
    """The state after a local search from its best point, unless the run had a reason to end for good."""
    wanted = (state.status == Status.BUDGET.value) | (state.status == Status.STAGNATION.value)
    problem, counts = opt.problem, [count - opt.budget for count in history_at[len(state.history) :]]
    later = jnp.full(len(counts), jnp.where(state.best_violation == 0, state.best_fitness, jnp.nan))
    if checks.is_traced(wanted) or wanted:
        movable = ~problem.layout.integer_mask if problem.layout.integers else np.ones(problem.dim, bool)
        polish = local.Polish(movable=movable.tobytes())
        refiner = Optimizer(
            polish, problem, reserve, target=opt.engine.target, stop=local.has_converged, history_at=counts
        )
        after = supervised(evolve(refiner, engine=refiner.engine.replace(x0=state.best.x[None])), key)
        decisive = (after.status == Status.TARGET.value) | (after.status == Status.INTERRUPTED.value)
        polished = state.replace(
            best=choose(after.best.beats(state.best), after.best, state.best),
            nfev=state.nfev + after.nfev,
            status=jnp.where(decisive, after.status, state.status),
        )
        state, later = choose(wanted, (polished, jnp.fmin(later, after.history)), (state, later))
    return state.replace(history=jnp.concatenate([state.history, later]))


@jax.jit
def _with_derivative(problem: Problem, x: Array, value: Array, key: Array) -> Array:
    """`value`, whose derivative is that of the objective at `x`. Only differentiation evaluates anything."""
    objective, captured = jax.closure_convert(
        lambda x, key: problem._values(x[None], Rng(key, stream="gradient"))[0], x, key
    )

    @jax.custom_jvp
    def known(value: Array, x: Array, key: Array, *captured: Array) -> Array:
        return value

    @known.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        _, x, key, *captured = primals
        _, slope = jax.jvp(lambda *captured: objective(x, key, *captured), tuple(captured), tangents[3:])
        return known(*primals), slope

    return known(value, x, key, *captured)
