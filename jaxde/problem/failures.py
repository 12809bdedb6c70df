"""Evaluations that raised an exception which the user asked to catch."""

from __future__ import annotations

import dataclasses
from operator import itemgetter
from traceback import format_exception
from typing import NamedTuple

import jax
import numpy as np

from jaxde.problem.scores import Outputs


class Failure(NamedTuple):
    """What stands for the outputs of a call that raised. It is text, since not every exception can be pickled."""

    error: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        frames = error.__traceback__
        while frames is not None and frames.tb_frame.f_globals.get("__name__", "").startswith("jaxde."):
            frames = frames.tb_next
        return cls(f"{type(error).__name__}: {error}", "".join(format_exception(type(error), error, frames)))


@dataclasses.dataclass(eq=False)
class Failures:
    """The exceptions to catch, and what one call of `minimize` has caught.

    Attributes:
        example: the outputs at a point that did not fail, which show the shapes to fill with NaN.
    """

    caught: tuple[type[Exception], ...] = ()
    count: int = 0
    first: Failure | None = None
    example: Outputs | None = None

    @classmethod
    def of(cls, catch: object) -> Failures:
        kinds = tuple(catch) if isinstance(catch, tuple | list | set) else (catch,)
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
            raise TypeError(f"catch={catch!r} must hold classes of Exception, as in catch=(RuntimeError,)")
        return cls(kinds)

    def settle(self, parts: list[Outputs | Failure], shapes: list[tuple[int, ...]], empty: Outputs) -> list[Outputs]:
        """Count the failures among some calls, for points stacked in these shapes, and put NaN in their place."""
        for part, shape in zip(parts, shapes, strict=True):
            if self.example is None and not isinstance(part, Failure):
                self.example = jax.tree.map(
                    itemgetter((0,) * len(shape)), jax.tree.map(np.asarray, part._replace(aux=None))
                )
        settled = []
        for part, shape in zip(parts, shapes, strict=True):
            if isinstance(part, Failure):
                self.count += shape[0] if shape else 1
                self.first = self.first or part
                part = _nan_like(self.example or empty, shape)
            settled.append(part)
        return settled


def _nan_like(example: Outputs, shape: tuple[int, ...]) -> Outputs:
    return jax.tree.map(lambda leaf: np.full(shape + np.shape(leaf), np.nan), example)
