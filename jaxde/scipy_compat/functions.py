"""SciPy-style objectives and constraint objects as the functions of a `Problem`."""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.layout import namespace
from jaxde.problem import objective_values


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ function(x) ≤ upper, where `function` is a callable or a matrix."""

    function: Any
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, given: Any, dim: int) -> Constraint:
        from scipy import optimize, sparse

        if isinstance(given, optimize.NonlinearConstraint):
            function = given.fun
        elif isinstance(given, optimize.LinearConstraint):
            function = given.A.toarray() if sparse.issparse(given.A) else np.atleast_2d(given.A)
        elif isinstance(given, optimize.Bounds):
            function = np.eye(dim)
        else:
            raise TypeError(f"constraints holds {given!r}; use NonlinearConstraint, LinearConstraint or Bounds")
        if not callable(function) and function.shape[1] != dim:
            raise ValueError(f"a LinearConstraint has {function.shape[1]} columns; bounds has {dim} entries")
        derivatives = (getattr(given, name, None) for name in ("jac", "hess"))
        if np.any(given.keep_feasible) or any(map(inspect.isroutine, derivatives)):
            warnings.warn("a constraint's keep_feasible, jac and hess are not used", stacklevel=4)
        return cls(function, np.asarray(given.lb, float), np.asarray(given.ub, float))

    def values(self, x: Any) -> Any:
        """Shape (M,) for one point, and (S, M) for S points given as columns."""
        values = self.function(x) if callable(self.function) else self.function @ x
        return namespace(x).asarray(values).reshape(-1, *x.shape[1:]).T

    def excess(self, x: Any) -> Any:
        values, xp = self.values(x), namespace(x)
        below = xp.where(values >= self.lower, 0, self.lower - values)
        return below + xp.where(values <= self.upper, 0, values - self.upper)


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """The user's functions. With `vectorized`, the methods take rows and pass on columns, as SciPy does."""

    func: Callable
    args: tuple
    constraints: list[Constraint]
    vectorized: bool

    def excesses(self, x: Any) -> Any:
        with np.errstate(invalid="ignore"):
            return namespace(x).concatenate([constraint.excess(x.T) for constraint in self.constraints], axis=-1)

    def value(self, x: Any) -> Any:
        return objective_values(self.func(x.T, *self.args), x.shape[:-1], namespace(x), "func")

    def energy(self, x: Any) -> Any:
        """The objective; infinite at an infeasible point, where a host function is not called."""
        if not self.constraints:
            return self.value(x)
        feasible, xp = (self.excesses(x) == 0).all(axis=-1), namespace(x)
        if xp is not np:
            return xp.where(feasible, self.value(x), np.inf)
        energies = np.full(feasible.shape, np.inf)
        if feasible.any():
            energies[feasible] = self.value(x[feasible] if self.vectorized else x)
        return energies

    def at_point(self, x: np.ndarray) -> float:
        return float(self.value(x[None] if self.vectorized else x).item())

    def can_be_compiled(self, size: int, dim: int) -> bool:
        """Whether JAX can trace them, to a program that depends on the point and is the same each time."""

        def traced(function: Callable) -> tuple[str, list[bytes]] | None:
            # A new function each time, or JAX would answer from its cache.
            program = jax.make_jaxpr(lambda x: function(x))(np.zeros((size, dim) if self.vectorized else dim))
            used = [variable for equation in program.eqns for variable in equation.invars]
            if not any(variable is program.jaxpr.invars[0] for variable in used):
                return None
            return str(program), [np.asarray(constant).tobytes() for constant in program.consts]

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                functions = [self.value, self.excesses] if self.constraints else [self.value]
                return all((first := traced(function)) and first == traced(function) for function in functions)
        except Exception:  # a real fault will show itself again, as itself, on the host
            return False
