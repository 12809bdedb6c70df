"""The outcome of `least_squares` and `maximum_likelihood`."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.layout import Layout
from jaxde._base.module import static
from jaxde._base.scales import ChoiceScale
from jaxde._base.types import PyTree
from jaxde.results.fitting.caveats import MESSAGES
from jaxde.results.fitting.intervals import Profile
from jaxde.results.fitting.propagation import propagated
from jaxde.results.minima import Rivals, times
from jaxde.results.result import Result, in_words
from jaxde.results.tables import aligned


class Fit(Result):
    """A `Result` with error bars. Printed, a single fit is a table of values and errors.

    Attributes:
        fun: the cost, which is half the sum of the squared residuals over their sigma, or of their loss. For
            `maximum_likelihood` it is the log-likelihood, `residuals` is None and `dof` is 0.
        stderr: one standard error for each parameter, shaped like `x`. It is 0 for a fixed parameter. It is infinite
            where it would mean nothing: for an integer, for a parameter that the data cannot determine, without
            degrees of freedom, and for a fit that is no success.
        covariance: the D × D matrix, in the order of `jax.tree.leaves(x)` with each leaf flattened.
        residuals: what the function returns at `x`, not divided by sigma; None if a host function was interrupted.
        dof: the degrees of freedom, which are the residuals that count less the parameters that they determine.
        on_bound: True for each parameter that a bound holds back, shaped like `x`. Its error bar ignores the bound.
        caveat: why the error bars are infinite or widened, in words; it is empty if there is nothing to add.
        hits: how many descents ended at this minimum. After only one or two, a better one may have been missed.
        others: the other minima that descents found, and that the data cannot tell from this one at the 95% level.
            It has `x`, `fun`, `is_found` and `hits`, as `Minima` does, in ten rows.
        low, high: with `intervals`, the ends of each parameter's interval, shaped like `x`. It encloses the `others`.
        low_is_open, high_is_open: True where the data set no end. The end is then the parameter's bound.
        profile: the points of the profiles, which `jaxde.plot` draws.
    """

    stderr: PyTree
    covariance: Array
    residuals: PyTree
    dof: Array
    on_bound: PyTree
    caveat_code: Array
    hits: Array
    others: Rivals
    correlation_root: Array
    low: PyTree = None
    high: PyTree = None
    low_is_open: PyTree = None
    high_is_open: PyTree = None
    profile: Profile | None = None
    layout: Layout = static()

    @property
    def caveat(self) -> str | list:
        return in_words(self.caveat_code, MESSAGES)

    def stderr_of(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """The standard error of `function(x)`, such as a prediction, shaped like what that returns.

        It follows from `covariance` and the function's slope. It is infinite where the function depends on a parameter
        whose `stderr` is, except that integers and choices count as known. The function may be ordinary Python.
        """
        checks.function("function", function)
        if np.ndim(self.status):
            return jax.vmap(lambda fit: fit.stderr_of(function))(self)
        return propagated(function, self.layout, self.x, self.stderr, self.correlation_root)

    def __repr__(self) -> str:
        if not self._is_one_run:
            return super().__repr__()
        rows = [["parameter", "value", "stderr", *["low", "high"] * (self.low is not None), ""], *self._rows()]
        lines = aligned(rows)
        is_likelihood = self.residuals is None and not self.dof
        value = "log-likelihood" if is_likelihood else "cost"
        summary = [f"{value} {float(self.fun):.6g}", *[f"{self.dof} degrees of freedom"] * (not is_likelihood)]
        summary += [f"{self.nfev} evaluations", *[f"found {times(int(self.hits))}"] * bool(self.hits)]
        verdict = f"{'' if self.success else 'No success. '}{self.message}"
        others = [f"  {line}" for line in self.others.lines(value)]
        warning = ["The data cannot tell this minimum from the following, which the error bars ignore:"] * bool(others)
        return "\n".join(filter(None, [*lines, ", ".join(summary), verdict, str(self.caveat), *warning, *others]))

    def _rows(self) -> list[list[str]]:
        layout = self.layout
        trees = [self.x, self.stderr, self.on_bound]
        trees += [self.low, self.high, self.low_is_open, self.high_is_open] * (self.low is not None)
        columns = (layout.as_given("the fit", tree) for tree in trees)
        rows = []
        for name, scale, x, stderr, on_bound, *ends in zip(layout.names, layout.all_scales, *columns, strict=True):
            for index in np.ndindex(np.shape(stderr)):
                error = float(stderr[index])
                value = str(x) if isinstance(scale, ChoiceScale) else _rounded(float(np.asarray(x)[index]), error)
                place = str(list(index)) if index else ""
                interval = [
                    "open" if is_open[index] else _rounded(float(end[index]), error)
                    for end, is_open in zip(ends[:2], ends[2:], strict=True)
                ]
                rows.append(
                    [(name or "x") + place, value, f"{error:.3g}", *interval, "on a bound" * bool(on_bound[index])]
                )
        return rows


def _rounded(value: float, error: float) -> str:
    """Show enough digits for a hundredth of the error."""
    ratio = abs(value) / error if error > 0 else 0
    return f"{value:.{int(np.log10(ratio)) + 3 if 1e3 < ratio < 1e12 else 6}g}"
