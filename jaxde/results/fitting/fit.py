"""The outcome of `least_squares`."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxde._base.layout import Layout
from jaxde._base.module import static
from jaxde._base.space import ChoiceScale
from jaxde._base.types import PyTree
from jaxde.results.fitting.caveats import MESSAGES
from jaxde.results.result import Result, in_words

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
        caveat: why the error bars are infinite or widened, in words; it is empty if there is nothing to add.
    """

    stderr: PyTree
    covariance: Array
    residuals: PyTree
    dof: Array
    on_bound: PyTree
    caveat_code: Array
    layout: Layout = static()

    @property
    def caveat(self) -> str | list:
        return in_words(self.caveat_code, MESSAGES)

    def __repr__(self) -> str:
        if not self._is_one_run:
            return super().__repr__()
        rows = [("parameter", "value", "stderr", ""), *self._rows()]
        widths = [max(len(row[column]) for row in rows[: _MAX_ROWS + 1]) for column in range(3)]
        lines = [f"{a:{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {note}".rstrip() for a, b, c, note in rows]
        lines[_MAX_ROWS + 1 :] = [f"and {len(rows) - _MAX_ROWS - 1} more"] * (len(rows) > _MAX_ROWS + 1)
        summary = f"cost {float(self.fun):.6g}, {self.dof} degrees of freedom, {self.nfev} evaluations"
        verdict = f"{'' if self.success else 'No success. '}{self.message}"
        return "\n".join([*lines, summary, verdict, str(self.caveat)]).rstrip()

    def _rows(self) -> list[tuple[str, str, str, str]]:
        layout = self.layout
        columns = (layout.as_given("the fit", tree) for tree in (self.x, self.stderr, self.on_bound))
        rows = []
        for name, scale, x, stderr, on_bound in zip(layout.names, layout.all_scales, *columns, strict=True):
            for index in np.ndindex(np.shape(stderr)):
                error = float(stderr[index])
                value = str(x) if isinstance(scale, ChoiceScale) else _rounded(float(np.asarray(x)[index]), error)
                place = str(list(index)) if index else ""
                rows.append(((name or "x") + place, value, f"{error:.3g}", "on a bound" if on_bound[index] else ""))
        return rows


def _rounded(value: float, error: float) -> str:
    """Show enough digits for a hundredth of the error."""
    ratio = abs(value) / error if error > 0 else 0
    return f"{value:.{int(np.log10(ratio)) + 3 if 1e3 < ratio < 1e12 else 6}g}"
