"""The one-call driver."""

from __future__ import annotations

import contextlib
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any, TypeVar, Unpack

import jax
import numpy as np
from jax import Array, Device
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.compiling import is_outside_jit
from jaxde._base.module import replace_unchecked
from jaxde._base.signatures import shows_options
from jaxde._base.types import PyTree
from jaxde.api.arguments import budget_of, problem_of, refuse_joint_parameters, seconds_of, with_workers
from jaxde.api.job import Job, Sequel
from jaxde.api.options import ProblemOptions, RunOptions
from jaxde.chains.state import State
from jaxde.contract import Solver
from jaxde.engine.record import is_unlimited
from jaxde.problem import Problem
from jaxde.problem.failures import Failures
from jaxde.problem.workers import batch_size_for
from jaxde.results import derivatives
from jaxde.results.result import Result

AnyResult = TypeVar("AnyResult", bound=Result)


@shows_options(Problem)
def minimize(
    fun: Callable | Problem,
    lower: PyTree = None,
    upper: PyTree = None,
    *,
    key: Array,
    budget: int | None = None,
    algorithm: str | Solver | None = None,
    x0: PyTree = None,
    known: Any = None,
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
    devices: Sequence[Device] | None = None,
    max_time: float | None = None,
    implicit: bool = False,
    executor: Executor | None = None,
    timeout: float | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    journal: str | PathLike | None = None,
    **problem_options: Unpack[ProblemOptions],
) -> Result:
    """Minimise `fun` between `lower` and `upper`, or minimise a `Problem`.

    It works under `jit`, `vmap` and `scan`. Called plainly, it sees `fun` and its data as they are now, and
    Ctrl-C, or a `StopIteration` from a host objective, returns the best point so far. Without
    `implicit`, the search is a constant to `jax.grad`: `result.x` has derivative zero, and `result.fun` and
    `result.aux` have those of `fun(result.x, *args)` with the point held fixed. Their second derivatives are NaN.

    Args:
        key: a JAX random key.
        budget: the most points to evaluate; by default 10,000 per dimension, or with `max_time` no limit.
        max_time: end the run after this many seconds, compiling included, with the status `TIME_LIMIT`. Work that is
            under way is finished first, but for an executor's. With `polish` or noise, the last tenth of the time
            is for those.
        algorithm: a name, an `Algorithm`, or another `Solver` such as a `chain`; by default `default_algorithm(dim)`.
        x0: as for `Optimizer`. If the bounds are two numbers, the solution takes the structure of `x0`.
        known: points whose values are known: a pair (points, values), a table with a column "value", or a journal's
            folder. The points are a list, a stack or a DataFrame, and each value is what `fun` returned there, or None
            for a failure. They cost nothing, and the search starts from the best. Those outside the space are left out.
        timeout: the seconds after which a call on the `executor` is a failure.
        target, patience, stop, history_at, trace, padding, batch_size, devices: as for `Optimizer`.
        gradient: let the default algorithm and polishing use exact gradients where JAX can compute them. Each
            counts in `result.njev`, and as three evaluations of the budget.
        polish: set aside this many evaluations of the budget, or with True up to a fifth of it, to refine the
            best point by `quasi_newton` as a last phase, inside the box and along the constraints. Integer coordinates
            stay as they are.
        implicit: give `result.x`, `result.fun` and `result.aux` the derivatives of the minimiser, with respect to
            `args`, the bounds and whatever the functions close over. They are NaN unless the run has converged to an
            isolated minimum.
        callback: called with the `State` after every generation; a true result stops the run.
        progress: show a progress bar.
        state: go on from an earlier result, a state, or the path of a checkpoint. The budget, which counts from
            the start, may be larger now: see `Optimizer.resume`.
        executor: a `concurrent.futures` executor that makes a host objective's calls. It is not shut down. Unless
            `batch_size` is given, each worker gets up to 16 calls per generation, as far as 14 generations remain.
        catch: exceptions of a host objective that make an evaluation a failure, which ranks last, and end nothing.
            `result.failures` counts them, and `result.traceback` has the first.
        journal: a folder to which every evaluation of a host objective is added as it arrives. The same call then
            goes on where that run was, and so does one with a larger budget.
        problem_options: `args`, `constraints`, `integrality`, `host` and the other options of `Problem`. With
            `noisy=True`, the last tenth of the budget chooses `result.x` and measures `result.fun` by fresh values.

    Examples:
        >>> def loss(p):
        ...     return (p["slope"] - 2) ** 2 + (p["offset"] + 1) ** 2
        >>> result = jaxde.minimize(loss, {"slope": (0, 5), "offset": (-3, 3)}, key=jax.random.key(0), budget=500)
        >>> print(f"{result.x['slope']:.3f} {result.x['offset']:.3f} {result.success}")
        2.000 -1.000 True
    """
    arguments = locals()
    options = {name: arguments[name] for name in RunOptions.__optional_keys__}
    problem, given = problem_of(minimize, fun, lower, upper, {**problem_options, **options})
    return search(problem, key, given)[0]


def search(problem: Problem, key: Array, given: dict[str, Any], sequel: Sequel | None = None) -> tuple[Result, Any]:
    """Do what `minimize` does with the options of a run. Return also what the sequel finds."""
    started = time.monotonic()
    given = (minimize.__kwdefaults__ or {}) | given
    max_time, implicit, state, journal = (given[name] for name in ("max_time", "implicit", "state", "journal"))
    executor, batch_size = given["executor"], given["batch_size"]
    seconds = _seconds(max_time)
    if given["callback"] is not None:
        checks.function("callback", given["callback"])
    checks.flags(progress=given["progress"], implicit=implicit)
    if implicit:
        derivatives.check_implicit(problem)
        refuse_joint_parameters(problem, "implicit derivative")
    budget = budget_of(given["budget"], max_time, problem.dim)
    state = state.state if isinstance(state, Result) else state
    if not isinstance(state, State | str | PathLike | None):
        raise TypeError(f"state is a {type(state).__name__}; pass a State, an earlier Result, or a checkpoint's path")
    if journal is not None and not (problem.host and isinstance(journal, str | PathLike) and state is None):
        raise TypeError(
            f"journal={journal!r} must be a folder's path; it needs host=True, and takes the place of state="
        )
    problem = with_workers(problem, given).spread_over(given["devices"])
    if max_time is not None and len({device.process_index for device in problem.evaluator.devices}) > 1:
        raise ValueError("max_time would end each process in another generation; with these devices, give a budget")
    is_chosen = batch_size is not None
    if executor is not None and not is_chosen:
        batch_size = batch_size_for(executor, None if is_unlimited(budget) else budget)
    options = {name: given[name] for name in ("target", "patience", "stop", "trace", "padding", "gradient")}
    own = {name: given[name] for name in ("algorithm", "x0", "history_at", "polish", "callback", "progress")}
    if given["known"] is not None:
        from jaxde.api.known import known_for_search

        problem, own["known"] = known_for_search(problem, given["known"], state, journal)
    job = Job(problem, key, **own, started=started, seconds=seconds, options=options, sequel=sequel)
    with problem.own_work(), _naming_failed_solves():
        if journal is None:
            opt, state, _, findings = job.run(budget, batch_size, state)
        else:
            from jaxde.api.journalled import run_with_journal

            width = batch_size or problem.evaluator.batch_size
            opt, state, _, findings = run_with_journal(job, journal, budget, width, is_chosen)

    result = opt.result(state)
    is_differentiated = checks.is_traced(opt.problem.evaluator) or (implicit and checks.is_traced(problem))
    if is_differentiated and not problem.has_front:
        result, state = _with_derivatives(result, state, problem.traced(lambda: [1]), key, implicit)
    if problem.host and not problem.has_front:  # NumPy's numbers work wherever Python's do, as in round and json
        result = result.replace(fun=np.asarray(result.fun)[()], violation=np.asarray(result.violation)[()])
    return with_failures(replace_unchecked(result, failures=0, _state=state), opt.problem.evaluator.caught), findings


@contextlib.contextmanager
def _naming_failed_solves() -> Iterator[None]:
    """The errors of diffrax and its kin come out of compiled code inside pages of traceback."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not (found := re.search(r"EquinoxRuntimeError: (.+)", str(error))):
            raise
        shorter = type(error)(
            f"the function failed at a point that the search tried: {found[1]} If that comes from diffrax, optimistix "
            "or lineax, pass throw=False to it, and such points will rank last."
        )
        for note in getattr(error, "__notes__", ()):
            shorter.add_note(note)
        raise shorter from None


def _with_derivatives(
    result: Result, state: State, problem: Problem, key: Array, implicit: bool
) -> tuple[Result, State]:
    x = state.best.x
    if implicit:
        x, value = derivatives.as_minimiser(x, state.best.fitness, problem)
        result = result.replace(x=problem.layout.unflatten(x))
    else:
        value = derivatives.at_point("values", state.best.fitness, problem.evaluator, x, key)
    if result.aux is not None:
        result = result.replace(aux=derivatives.at_point("aux", result.aux, problem.evaluator, x, key))
    return result.replace(fun=problem.sign * value), state.replace(best=state.best.replace(x=x))


def with_failures(result: AnyResult, failures: Failures | None, purpose: str = "") -> AnyResult:
    """Add the evaluations that failed to a result, and warn of them."""
    if failures is None or failures.first is None:
        return result
    checks.warn(
        f"{failures.count} evaluations {purpose}failed and were {'left out' if purpose else 'ranked last'}, "
        f"the first with {failures.first.error}; result.traceback has the first traceback",
        RuntimeWarning,
    )
    traceback = result.traceback or failures.first.traceback
    return replace_unchecked(result, failures=result.failures + failures.count, _traceback=traceback)


def _seconds(max_time: float | None) -> float:
    if max_time is None:
        return math.inf
    if not is_outside_jit():
        raise TypeError("max_time works only outside jit, vmap and grad, where there is a clock; there, give a budget")
    return seconds_of("max_time", max_time)
