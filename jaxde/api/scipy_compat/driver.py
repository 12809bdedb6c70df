"""`differential_evolution`, with SciPy's signature."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.surroundings import own_work
from jaxde.api.scipy_compat.calling import UserFunction, extra_arguments, worker_map
from jaxde.api.scipy_compat.functions import Constraint, Functions
from jaxde.api.scipy_compat.polish import polish_result
from jaxde.api.scipy_compat.population import first_population, limits_of
from jaxde.api.scipy_compat.search import Search
from jaxde.api.scipy_compat.strategies import algorithm_of, with_trials
from jaxde.chains.state import State
from jaxde.engine.record import Status
from jaxde.optimizer import MOST_EVALUATIONS

if TYPE_CHECKING:
    from scipy.optimize import Bounds, OptimizeResult


def differential_evolution(
    func: Callable,
    bounds: Bounds | ArrayLike,
    args: Any = (),
    strategy: str | Callable = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable | None = None,
    disp: bool = False,
    polish: bool | Callable = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = "deferred",
    workers: int | Callable = 1,
    constraints: Any = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Any = None,
    host: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> OptimizeResult:
    """`scipy.optimize.differential_evolution`, in float64, returning SciPy's `OptimizeResult`.

    An ordinary function is called once per point. One that returns JAX arrays is compiled after the first
    population; `host=True` prevents that, and `host=False` compiles any function from the start.
    So does `devices`, over which the points of each generation are then spread.
    docs/scipy.md lists every difference from SciPy.

    Examples:
        >>> from scipy.optimize import rosen
        >>> print(jaxde.differential_evolution(rosen, [(0, 2), (0, 2)], rng=0).x.round(3))
        [1. 1.]
    """
    checks.function("func", func)
    checks.number("tol", tol)
    checks.number("atol", atol)
    immediate = checks.look_up("updating", updating, {"immediate": True, "deferred": False})
    if immediate and (vectorized or workers != 1):
        warnings.warn("'vectorized' and 'workers' need whole generations, so updating is 'deferred'", stacklevel=2)
        immediate = False
    host = False if host is None and devices is not None else host
    if host is False and workers != 1:
        raise ValueError("workers call func in Python, and host=False or devices= compiles it; leave one of them out")
    if vectorized and workers != 1:
        warnings.warn("differential_evolution: the 'workers' keyword overrides the 'vectorized' keyword", stacklevel=2)
        vectorized = False
    if callable(strategy) and not (np.array_equal(mutation, (0.5, 1)) and recombination == 0.7):
        warnings.warn("a callable strategy makes whole trials; mutation and recombination are not used", stacklevel=2)
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument; give only one")
    generator = _generator(seed if rng is None else rng)
    lower, upper = limits_of(bounds)
    given = constraints if hasattr(constraints, "__len__") and not isinstance(constraints, dict) else [constraints]
    objective = UserFunction(func, extra_arguments(func, args))
    functions = Functions(objective, [Constraint.of(entry, len(lower)) for entry in given], bool(vectorized))
    integers = np.broadcast_to(np.asarray(False if integrality is None else integrality, bool), lower.shape)
    population = first_population(init, popsize, lower, upper, generator)
    if x0 is not None:
        if np.shape(x0) != lower.shape:
            raise ValueError(f"x0 has shape {np.shape(x0)}; it must be {lower.shape}")
        population[0] = x0
    size = len(population)
    generations = 1000 if maxiter is None else checks.whole_number("maxiter", maxiter, 0)

    budget = min(generations + 1, MOST_EVALUATIONS // size) * size
    algorithm = algorithm_of(strategy, size, mutation, recombination, immediate)

    with jax.enable_x64(True), worker_map(workers, objective) as functions.mapper:
        with own_work(on_host=True):  # the first array on a GPU would take its memory
            key = jax.random.key(generator.integers(2**63))
        problem = {"lower": lower, "upper": upper, "integrality": integrality}
        search = Search(
            functions, key, problem, (tol, atol), algorithm=algorithm, budget=budget, x0=population, devices=devices
        )
        state = search.start(host)
        halted = False
        while (callback or disp or callable(strategy)) and not (halted or state.done):
            state = search.step(with_trials(state, strategy, generator, immediate) if callable(strategy) else state)
            if int(state.nfev) % size == 0:
                progress = _result(state, True, "in progress")
                if disp:
                    print(f"differential_evolution step {progress.nit}: f(x)= {progress.fun}")
                halted = callback is not None and _asks_to_stop(callback, progress, functions, tol)
        if not (halted or state.done):
            state = search.finish(state)
        if state.status == Status.INTERRUPTED:
            raise KeyboardInterrupt

        converged = bool(state.status == Status.STOPPED) and not (halted or functions.has_stopped)
        result = _result(state, converged, _message(converged, halted, functions.has_stopped))
        if polish and not integers.all() and not functions.has_stopped:
            if disp:
                print("Polishing solution")
            polish_result(result, polish, functions, *(np.where(integers, result.x, limit) for limit in (lower, upper)))
        _add_violations(result, functions)
        if functions.constraints and not result.maxcv <= 0:
            result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result


def _message(converged: bool, halted: bool, stopped: bool) -> str:
    if halted or stopped:
        return f"{'callback' if halted else 'objective'} function requested stop early"
    return "Optimization terminated successfully." if converged else "Maximum number of iterations has been exceeded."


def _generator(seed: Any) -> np.random.Generator:
    if seed is None or seed is np.random or isinstance(seed, np.random.RandomState):
        # As in SciPy, no seed means NumPy's global state, so `np.random.seed` makes a call repeatable.
        seed = (seed or np.random).randint(2**31, size=4)
    return np.random.default_rng(seed)


def _result(state: State, success: bool, message: str) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    population = np.array(state.population)
    energies = np.array(state.fitness)
    order = np.argsort(energies, kind="stable")
    return OptimizeResult(
        x=np.array(state.best_x),
        fun=np.float64(state.best_fitness),
        nfev=int(state.nfev),
        nit=max(0, int(state.nfev) // len(order) - 1),
        message=message,
        success=success,
        population=population[order],
        population_energies=energies[order],
    )


def _asks_to_stop(callback: Callable, result: OptimizeResult, functions: Functions, tol: float) -> bool:
    energies = result.population_energies
    tiny = np.finfo(float).eps
    spread = energies.std() / (abs(energies.mean()) + tiny) if np.isfinite(energies).all() else np.inf
    result.convergence = tol / (spread + tiny)
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            _add_violations(result, functions)
            return bool(callback(intermediate_result=result))
        return bool(callback(result.x, result.convergence))
    except StopIteration:
        return True


def _add_violations(result: OptimizeResult, functions: Functions) -> None:
    if functions.constraints:
        result.constr = [excess[0] for excess in functions.excesses(result.x[None])]
        result.maxcv = result.constr_violation = np.concatenate(result.constr).max()
        result.success = result.success and bool(result.maxcv <= 0)
