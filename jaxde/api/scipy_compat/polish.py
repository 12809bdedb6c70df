"""SciPy's local search from the best member."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from jaxde.api.scipy_compat.functions import Functions


def polish_result(result: Any, method: Any, functions: Functions, lower: np.ndarray, upper: np.ndarray) -> None:
    """Improve `result` in place, if a local search can. The user's functions see no point outside the box."""
    from scipy import optimize

    def row(x: np.ndarray) -> np.ndarray:
        return np.clip(x, lower, upper)[None]

    def counted(x: np.ndarray, *args: Any) -> float:
        """A polishing function of the user's may bring the extra arguments itself, as SciPy's must."""
        result.nfev += 1
        func = dataclasses.replace(functions.func, args=args) if args else functions.func
        return float(dataclasses.replace(functions, func=func, mapper=None).values(row(x))[0])

    def violation(x: np.ndarray) -> float:
        return float(sum(excess.sum() for excess in functions.excesses(row(x))))

    def limited(constraint: Any, x: np.ndarray) -> Any:
        return functions.limited(constraint, row(x))[0]

    before = violation(result.x)
    if before > 0:
        warnings.warn("no point satisfies the constraints, so polishing starts from the nearest to it", stacklevel=3)
    constraints = [
        optimize.NonlinearConstraint(functools.partial(limited, entry), entry.lower, entry.upper, jac="3-point")
        for entry in functions.constraints
    ]
    options = {"bounds": optimize.Bounds(lower, upper), "constraints": constraints}
    if not callable(method):
        method = optimize.minimize
        options |= {"method": "SLSQP", "tol": 1e-12, "jac": "3-point"} if constraints else {"method": "L-BFGS-B"}
    try:
        local = method(counted, result.x.copy(), **options)
    except StopIteration:
        return
    if not isinstance(local, optimize.OptimizeResult):
        raise ValueError(f"The result from a user defined polishing function is {local!r}, and no OptimizeResult")
    # A local search ends on an active constraint, often just outside it: back off towards the start.
    backed_off = [row(local.x + fraction * (result.x - local.x))[0] for fraction in (0, *10.0 ** np.arange(-12, 0))]
    x = next((x for x in backed_off if violation(x) == 0), backed_off[0])
    value = float(local.fun) if np.array_equal(x, local.x) else counted(x)
    if np.isfinite(value) and (violation(x), value) < (before, result.fun):
        best = np.argmin(result.population_energies)
        result.update(x=x, fun=np.float64(value), jac=local.get("jac"))
        result.population[best] = x
        result.population_energies[best] = value
