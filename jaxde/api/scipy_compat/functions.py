"""SciPy-style objectives and constraint objects as the function of a `Problem`."""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde._base.layout import namespace
from jaxde._base.types import AnyArray
from jaxde.api.scipy_compat.calling import UserFunction


class WrongShape(ValueError, RuntimeError):
    """A function returned the wrong shape. For jaxde that is a ValueError, and for SciPy a RuntimeError."""


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ function(x) ≤ upper, where `function` is a callable or a matrix."""

    function: UserFunction | np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, given: Any, dim: int) -> Constraint:
        from scipy import optimize, sparse

        function: Any
        if isinstance(given, optimize.NonlinearConstraint):
            function = UserFunction(given.fun)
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

    def excess(self, values: AnyArray) -> AnyArray:
        """How far each value, along the last axis, lies outside its limits."""
        xp = namespace(values)
        with np.errstate(invalid="ignore"):
            below = xp.where(values >= self.lower, 0, self.lower - values)
            return below + xp.where(values <= self.upper, 0, values - self.upper)


@dataclasses.dataclass(eq=False)
class Functions:
    """The user's functions, applied to rows. With `vectorized` they get the points as columns, as in SciPy.

    Attributes:
        mapper: gives `func` at each of some points, if there are workers.
        has_stopped: whether one of them raised `StopIteration`.
    """

    func: UserFunction
    constraints: list[Constraint]
    vectorized: bool
    mapper: Callable | None = None
    has_stopped: bool = False

    def __call__(self, rows: AnyArray) -> Any:
        """The energies, and with constraints also their excesses. An infeasible point has infinite energy."""
        try:
            return self._constrained(rows) if self.constraints else self.values(rows)
        except StopIteration:
            self.has_stopped = True
            raise

    def _constrained(self, rows: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(rows)
        excesses = xp.concatenate(self.excesses(rows), axis=1)
        feasible = (excesses == 0).all(axis=1)
        if xp is not np:
            return xp.where(feasible, self.values(rows), np.inf), excesses
        energies = np.full(len(rows), np.inf)
        if feasible.any():
            energies[feasible] = self.values(rows[feasible])
        return energies, excesses

    @property
    def are_jax(self) -> bool:
        """Whether every function has shown itself to be JAX code."""
        functions = [self.func, *(entry.function for entry in self.constraints if callable(entry.function))]
        return all(function.returns_jax for function in functions)

    def values(self, rows: AnyArray) -> AnyArray:
        """`func`, a value per row."""
        if self.mapper is None:
            values = self._applied(self.func, rows)
        else:
            values = _stacked(list(self.mapper(list(rows.copy()))))
        if values.size != len(rows) and self.vectorized:
            raise WrongShape(
                f"The vectorized function gave shape {values.shape[::-1]}; it must give one value per column, "
                f"in shape {(len(rows),)}"
            )
        if values.size != len(rows):
            raise WrongShape(f"func(x, *args) must return a scalar value, and gave shape {values.shape[1:]}")
        return values.reshape(len(rows))

    def limited(self, constraint: Constraint, rows: AnyArray) -> AnyArray:
        """The quantities that a constraint limits, a row of them per row."""
        if callable(constraint.function):
            return self._applied(constraint.function, rows).reshape(len(rows), -1)
        return rows @ constraint.function.T

    def excesses(self, rows: AnyArray) -> list[AnyArray]:
        """By constraint, with a row per row."""
        return [constraint.excess(self.limited(constraint, rows)) for constraint in self.constraints]

    def _applied(self, function: UserFunction, rows: AnyArray) -> AnyArray:
        if not isinstance(rows, np.ndarray):
            return function.traced(rows.T).T if self.vectorized else jax.vmap(function.traced)(rows)
        rows = rows.copy()  # the function may write to its point
        returned = [function(rows.T)] if self.vectorized else [_kept(function(row)) for row in rows]
        return _stacked(returned)[0].T if self.vectorized else _stacked(returned)


def _kept(value: Any) -> Any:
    """A function may fill the same array at every call."""
    return value.copy() if type(value) is np.ndarray else value


def _stacked(returned: list) -> np.ndarray:
    if any(value is None for value in returned):
        raise TypeError("a function gave None; is a return statement missing?")
    try:
        values = np.array(returned)
    except ValueError:  # some in brackets and some not
        values = np.array([np.ravel(value) for value in returned])
    if values.dtype.kind in "cSU":
        raise TypeError(f"a function gave values of type {values.dtype}; they must be real")
    return values.astype(float)
