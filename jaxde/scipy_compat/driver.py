"""`differential_evolution`, with SciPy's signature."""

from __future__ import annotations

import contextlib
import inspect
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde.optimizer import MOST_EVALUATIONS, Optimizer
from jaxde.optimizer.supervision import supervised
from jaxde.problem import Problem
from jaxde.scipy_compat.functions import Constraint, Functions
from jaxde.scipy_compat.polish import polish_result
from jaxde.scipy_compat.start import algorithm_of, first_population, limits_of
from jaxde.state import State, Status


def differential_evolution(
    func: Callable,
    bounds: Any,
    args: Any = (),
    strategy: str | Callable = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable | None = None,
    disp: bool = False,
    polish: bool | Callable = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "deferred",
    workers: int | Callable = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
    host: bool | None = None,
) -> Any:
    """`scipy.optimize.differential_evolution`, in float64, returning SciPy's `OptimizeResult`.

    Functions that JAX can trace are compiled, and others run on the host; `host` overrides that choice.
    Updating is always deferred. docs/scipy.md lists every difference.
    """
    checks.function("func", func)
    checks.number("tol", tol)
    checks.number("atol", atol)
    if checks.look_up("updating", updating, {"immediate": True, "deferred": False}):
        warnings.warn("updating='immediate' is not available; jaxde uses 'deferred'", stacklevel=2)
    if vectorized and workers != 1:
        warnings.warn("the 'workers' keyword overrides the 'vectorized' keyword", stacklevel=2)
        vectorized = False
    if callable(strategy) and not (np.array_equal(mutation, (0.5, 1)) and recombination == 0.7):
        warnings.warn("a callable strategy makes whole trials; mutation and recombination are not used", stacklevel=2)
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument; give only one")
    generator = _generator(seed if rng is None else rng)
    lower, upper = limits_of(bounds)
    given = constraints if hasattr(constraints, "__len__") and not isinstance(constraints, dict) else [constraints]
    args = tuple(args) if isinstance(args, tuple | list) else () if args is None else (args,)
    functions = Functions(func, args, [Constraint.of(entry, len(lower)) for entry in given], bool(vectorized))
    integers = np.broadcast_to(np.asarray(False if integrality is None else integrality, bool), lower.shape)
    population = first_population(init, popsize, lower, upper, generator)
    if x0 is not None:
        if np.shape(x0) != lower.shape:
            raise ValueError(f"x0 has shape {np.shape(x0)}; it must be {lower.shape}")
        population[0] = x0
    size = len(population)
    generations = 1000 if maxiter is None else checks.whole_number("maxiter", maxiter, 0)

    def has_converged(state: State) -> Array:
        return (state.nit > 0) & (jnp.std(state.fitness) <= atol + tol * jnp.abs(jnp.mean(state.fitness)))

    with jax.enable_x64(True), _mapper(workers) as mapper:
        if host is None:
            host = mapper is not None or not functions.can_be_compiled(size, len(lower))
        excesses = functions.excesses if functions.constraints else None
        options: dict[str, Any] = {"batched": functions.vectorized, "host": host, "map": mapper}
        problem = Problem(functions.energy, lower, upper, constraints=excesses, integrality=integrality, **options)
        algorithm = algorithm_of(strategy, size, mutation, recombination)
        opt = Optimizer(
            algorithm, problem, min(size * (generations + 1), MOST_EVALUATIONS), x0=population, stop=has_converged
        )
        key, halted = jax.random.key(generator.integers(2**63)), False
        state = opt.init(key)
        while (callback or disp or callable(strategy)) and not (halted or state.done):
            state = opt.step(_with_trials(state, strategy, generator) if callable(strategy) else state, key)
            if disp:
                print(f"differential_evolution step {state.nit}: f(x)= {state.best_fitness}")
            halted = callback is not None and _asks_to_stop(callback, state, tol)
        if not halted:
            state = supervised(opt, key, state)
        if state.status == Status.INTERRUPTED:
            raise KeyboardInterrupt

        converged = bool(state.status == Status.STOPPED) and not halted
        unfinished = (
            "callback function requested stop early" if halted else "Maximum number of iterations has been exceeded."
        )
        result = _result(state, converged, "Optimization terminated successfully." if converged else unfinished)
        if polish and not integers.all():
            if disp:
                print("Polishing solution")
            polish_result(result, polish, functions, *(np.where(integers, result.x, limit) for limit in (lower, upper)))
        if functions.constraints:
            _add_violations(result, functions)
    return result


def _generator(seed: Any) -> np.random.Generator:
    if seed is None or seed is np.random or isinstance(seed, np.random.RandomState):
        # As in SciPy, no seed means NumPy's global state, so `np.random.seed` makes a call repeatable.
        seed = (seed or np.random).randint(2**31, size=4)
    return np.random.default_rng(seed)


@contextlib.contextmanager
def _mapper(workers: int | Callable) -> Iterator[Callable | None]:
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else None
        return
    count = None if workers == -1 else checks.whole_number("workers", workers)
    # Forking, as SciPy does on Linux, lets a script without a __main__ guard work unchanged. JAX warns of
    # any fork, but these children only run the host function.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*fork.*")
        pool = multiprocessing.Pool(count)
    with pool:
        yield pool.map


def _with_trials(state: State, strategy: Callable, rng: np.random.Generator) -> State:
    population = np.array(state.population)
    trials = [np.asarray(strategy(i, population, rng=rng), float) for i in range(len(population))]
    for trial in trials:
        if trial.shape != population.shape[1:]:
            raise ValueError(f"strategy returned shape {trial.shape}; it must return {population.shape[1:]}")
    return state.replace(memory=state.memory._replace(mutation=jnp.asarray(np.stack(trials))))


def _result(state: State, success: bool, message: str) -> Any:
    from scipy.optimize import OptimizeResult

    population, energies = np.array(state.population), np.array(state.fitness)
    order = np.argsort(energies, kind="stable")
    return OptimizeResult(
        x=np.array(state.best_x),
        fun=np.float64(state.best_fitness),
        nfev=int(state.nfev),
        nit=int(state.nit),
        message=message,
        success=success,
        population=population[order],
        population_energies=energies[order],
    )


def _asks_to_stop(callback: Callable, state: State, tol: float) -> bool:
    result, tiny = _result(state, True, "in progress"), np.finfo(float).eps
    energies = result.population_energies
    spread = energies.std() / (abs(energies.mean()) + tiny) if np.isfinite(energies).all() else np.inf
    result.convergence = tol / (spread + tiny)
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return bool(callback(intermediate_result=result))
        return bool(callback(result.x, result.convergence))
    except StopIteration:
        return True


def _add_violations(result: Any, functions: Functions) -> None:
    point = result.x[:, None] if functions.vectorized else result.x
    with np.errstate(invalid="ignore"):
        result.constr = [constraint.excess(point).ravel() for constraint in functions.constraints]
    result.maxcv = result.constr_violation = np.concatenate(result.constr).max()
    if not result.maxcv <= 0:
        result.update(success=False, message=f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}")
