"""The outcome of `least_squares`."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from jaxde._base.checks import is_traced
from jaxde._base.layout import is_array, path_text
from jaxde._base.types import PyTree
from jaxde.state import Result

_MAX_ROWS = 100


class Fit(Result):
    """A `Result` with error bars. Printed, a single fit is a table of values and errors.

    Attributes:
        fun: the cost, which is half the sum of the squared residuals over their sigma, or of their loss.
        stderr: one standard error for each parameter, shaped like `x`. It is 0 for a fixed parameter. It is infinite
            where it would mean nothing: for an integer, for a parameter that the data cannot determine, without
            degrees of freedom, and for a fit that is no success.
        covariance: the D × D matrix, in the order of `jax.tree.leaves(x)` with each leaf flattened.
        residuals: what the function returns at `x`, not divided by sigma; None if a host function was interrupted.
        dof: the degrees of freedom, which are the residuals that count less the parameters that they determine.
        on_bound: True for each parameter that a bound holds back, shaped like `x`. Its error bar ignores the bound.
    """

    stderr: PyTree
    covariance: Array
    residuals: PyTree
    dof: Array
    on_bound: PyTree

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or is_traced(self.status) or self.status.ndim:
            return super().__repr__()
        rows = [("parameter", "value", "stderr", ""), *self._rows()]
        widths = [max(len(row[column]) for row in rows[: _MAX_ROWS + 1]) for column in range(3)]
        lines = [f"{a:{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {note}".rstrip() for a, b, c, note in rows]
        lines[_MAX_ROWS + 1 :] = [f"and {len(rows) - _MAX_ROWS - 1} more"] * (len(rows) > _MAX_ROWS + 1)
        summary = f"cost {float(self.fun):.6g}, {self.dof} degrees of freedom, {self.nfev} evaluations"
        return "\n".join([*lines, summary, f"{'' if self.success else 'No success. '}{self.message}"])

    def _rows(self) -> list[tuple[str, str, str, str]]:
        entries, structure = jax.tree.flatten_with_path(self.on_bound)
        columns = (structure.flatten_up_to(tree) for tree in (self.x, self.stderr))  # type: ignore[attr-defined]
        rows = []
        for (path, on_bound), x, stderr in zip(entries, *columns, strict=True):
            if on_bound is x:  # a part of a model that is not searched
                continue
            for index in np.ndindex(np.shape(on_bound)):
                name = (path_text(path) or "x") + (str(list(index)) if index else "")
                error = float(np.asarray(stderr)[index])
                value = f"{np.asarray(x)[index]:.{_digits(x, index, error)}g}" if _is_numeric(x, on_bound) else repr(x)
                rows.append((name, value, f"{error:.3g}", "on a bound" * bool(np.asarray(on_bound)[index])))
        return rows


def _is_numeric(x: object, like: Array) -> bool:
    return is_array(x) and np.shape(x) == np.shape(like) and not isinstance(x, bool)  # type: ignore[arg-type]


def _digits(x: Array, index: tuple[int, ...], error: float) -> int:
    """Return enough digits to show the value to a hundredth of its error."""
    ratio = abs(float(np.asarray(x)[index])) / error if error > 0 else 0
    return 6 if not 1e3 < ratio < 1e12 else int(np.log10(ratio)) + 3
