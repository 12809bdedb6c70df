"""SciPy's local search from the best member."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxde.scipy_compat.functions import Functions


def polish_result(result: Any, method: Any, functions: Functions, lower: np.ndarray, upper: np.ndarray) -> None:
    """Improve `result` in place, if a local search can. The user's functions see no point outside the box."""
    from scipy import optimize

    def inside(x: np.ndarray) -> np.ndarray:
        return np.clip(x, lower, upper)

    def shaped(x: np.ndarray) -> np.ndarray:
        return inside(x)[None] if functions.vectorized else inside(x)

    def counted(x: np.ndarray) -> float:
        result.nfev += 1
        return functions.at_point(inside(x))

    def violation(x: np.ndarray) -> float:
        return float(functions.excesses(shaped(x)).sum()) if functions.constraints else 0.0

    constraints = [
        optimize.NonlinearConstraint(lambda x, c=c: c.values(shaped(x).T).ravel(), c.lower, c.upper)
        for c in functions.constraints
    ]
    options = {"bounds": optimize.Bounds(lower, upper), "constraints": constraints}
    if not callable(method):
        method = optimize.minimize
        options |= {"method": "SLSQP", "tol": 1e-12} if constraints else {"method": "L-BFGS-B"}
    local = method(counted, result.x.copy(), **options)
    if not isinstance(local, optimize.OptimizeResult):
        raise ValueError(f"polish returned {local!r}; it must return an OptimizeResult")
    # A local search ends on an active constraint, often just outside it: back off towards the start.
    backed_off = [inside(local.x + fraction * (result.x - local.x)) for fraction in (0, *10.0 ** np.arange(-12, 0))]
    x = next((x for x in backed_off if violation(x) == 0), backed_off[0])
    value = float(local.fun) if np.array_equal(x, local.x) else counted(x)
    if np.isfinite(value) and (violation(x), value) < (violation(result.x), result.fun):
        best = np.argmin(result.population_energies)
        result.update(x=x, fun=np.float64(value), jac=local.get("jac"))
        result.population[best], result.population_energies[best] = x, value
