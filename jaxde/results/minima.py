"""Several minima: the outcome of `minima`, and the rivals of a fit."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde._base.checks import is_traced
from jaxde._base.compiling import for_caller
from jaxde._base.module import Module, static
from jaxde._base.programs import compiled
from jaxde._base.types import AnyArray, PyTree
from jaxde.operators import Box, Points
from jaxde.operators.points import take
from jaxde.problem import Problem
from jaxde.results.result import Result
from jaxde.solvers.minima.valleys import are_close

_MAX_ROWS = 20


class Rivals(Module):
    """Minima in a fixed number of rows, best first.

    Attributes:
        x: the solutions, stacked. A row that does not count repeats the best point.
        fun: their values. It is NaN for a row that does not count.
        is_found: True for the rows that count, which come first.
        hits: how many local searches ended at each.
    """

    x: PyTree
    fun: Array
    is_found: Array
    hits: Array

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.is_found) != 1:
            return f"{type(self).__name__}(fun={self.fun}, is_found={self.is_found}, hits={self.hits})"
        return "\n".join(self.lines()) or "no minima"

    def lines(self, value: str = "value") -> list[str]:
        """Describe each minimum of a single run."""
        count = int(np.sum(self.is_found))
        lines = []
        for row in range(min(count, _MAX_ROWS)):
            hits = int(self.hits[row])
            found = f"found {times(hits)}" if hits else "no search has converged there"
            lines.append(f"{value} {float(self.fun[row]):.6g} at {_as_text(self.x, row)}, {found}")
        return lines + [f"and {count - _MAX_ROWS} more"] * (count > _MAX_ROWS)


def times(count: int) -> str:
    return "once" if count == 1 else f"{count} times"


def _as_text(solutions: PyTree, row: int) -> str:
    def text(leaf: AnyArray) -> str:
        value = np.asarray(leaf)[row]
        if isinstance(value, np.ndarray | np.number):
            return np.array2string(np.asarray(value), formatter={"float_kind": "{:.6g}".format}, threshold=20)
        return repr(value)

    entries = [
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(solutions)
    ]
    shown = [f"{name}={text(leaf)}" if name else text(leaf) for name, leaf in entries if np.ndim(leaf)]
    return " ".join(", ".join(shown).split())


class Minima(Result, Rivals):
    """The outcome of `minima`. It has `size` rows, best first, and is printed as a list.

    Attributes:
        x: the solutions, stacked. A row that does not count repeats the best point.
        fun: their values. It is NaN for a row that does not count.
        is_found: True for the rows that count, which come first.
        hits: how many local searches ended at each. It is 0 for a best point at which none had converged yet.
        aux: that of the best point.
    """

    def __repr__(self) -> str:
        if not self._is_one_run:
            return super().__repr__()
        return "\n".join(
            [*self.lines(), f"{self.nfev} evaluations. {'' if self.success else 'No success. '}{self.message}"]
        )


class Listing(Module):
    """What is needed to list minima. It holds no function, so what is compiled for it serves every formula."""

    problem: Problem
    size: int = static()
    is_brief: bool = static(default=True)

    @property
    def dtype(self) -> np.dtype:
        return self.problem.dtype

    def in_precision(self) -> Self:
        return jax.lax.stop_gradient(self)

    def rows(self, points: Points, hits: Array, best: Points) -> Rivals:
        """Return the best of the points that are present, with a list of arrays for `x`."""
        rows = jnp.resize(points.order(), (self.size,))
        points = points[rows]
        is_found = points.mask & (jnp.arange(self.size, dtype=jnp.int32) < len(hits))
        return Rivals(
            x=self.problem.layout.split(jnp.where(is_found[:, None], points.x, best.x[None])),
            fun=jnp.where(is_found, self.problem.sign * points.fitness, jnp.nan),
            is_found=is_found,
            hits=jnp.where(is_found, take(hits, rows), 0),
        )

    def for_user(self, rivals: Rivals) -> Rivals:
        rivals = for_caller(rivals, self.dtype)
        return rivals.replace(x=self.problem.layout.solution(rivals.x))


@compiled
def listed(listing: Listing, minima: Points, hits: Array, noise: Array, best: Points, margin: Array | None) -> Rivals:
    """Return the minima within the margin. The run's best point is among them, even if no search has ended there."""
    box: Box = listing.problem.box
    is_near = minima.mask & are_close(box, minima.x, best.x[None], float(jnp.finfo(best.x.dtype).eps) ** 0.3)
    is_usable = best.is_feasible & jnp.isfinite(best.fitness)
    is_replaced = is_usable & is_near & (jnp.arange(len(hits), dtype=jnp.int32) == jnp.argmax(is_near))
    minima = minima.where(is_replaced, best[None])
    is_new = is_usable & (~minima.mask | (best.fitness < minima.fitness - noise)).all()
    minima = minima.join(best[None].replace(present=is_new[None]))
    if margin is not None:
        lowest = jnp.min(minima.fitness, where=minima.mask, initial=jnp.inf)
        minima = minima.replace(present=minima.mask & (minima.fitness <= lowest + margin + jnp.append(noise, 0)))
    return listing.rows(minima, jnp.append(hits, 0), best)
