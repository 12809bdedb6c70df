"""The one interface through which the search gets values, and its implementation for values that are told."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array, Device
from jax.typing import ArrayLike

from jaxde._base.compiling import in_precision
from jaxde._base.layout import Layout, namespace
from jaxde._base.module import Module, replace_unchecked, static
from jaxde._base.types import AnyArray, Count
from jaxde.problem.failures import Failures
from jaxde.problem.functions import ARGUMENTS, Functions
from jaxde.problem.precision import narrowed
from jaxde.problem.scores import Outputs, Scores, constraint_columns, total_violation
from jaxde.problem.tracing import Program


class Halted(Exception):
    """Evaluation ended early, for a cause: Ctrl-C, a `StopIteration`, the deadline or a broken pool.

    `scores` are those of the finished `rows`.
    """

    def __init__(self, scores: Scores | None, rows: list[int]):
        super().__init__()
        self.scores = scores
        self.rows = rows


class Evaluator(Module, abc.ABC):
    """Turns flat rows into `Scores`. The fields are those of `Problem`."""

    traceable: ClassVar[bool] = False
    """Whether compiled code can call `scores`. Otherwise a run takes turns with it from Python."""
    evaluates: ClassVar[bool] = True
    """Whether `scores` can be called at all."""

    functions: Functions
    equality_tolerance: ArrayLike
    layout: Layout = static()
    dtype: np.dtype = static()
    constrained: bool = static()
    batched: bool = static()
    noisy: bool = static()
    chunk_size: int | None = static()
    devices: tuple[Device, ...] = static(default=())  # over which the rows are spread
    with_outputs: bool = static(default=False)  # whether the scores hold the reading's columns, or else the aux

    def traced(self, row_counts: Callable[[], Iterable[int]]) -> Self:
        """An evaluator of the functions as they are now, for batches with any of these numbers of rows."""
        return self

    def sharing(self, raw: Evaluator) -> Self:
        """An evaluator that runs no function again, if `raw` has a trace whose columns are what the objective gave."""
        return self

    @property
    def batch_size(self) -> int | None:
        """How many evaluations cost no more than one, unless the user says. With None the solver may choose."""
        return 1

    @property
    def has_pool(self) -> bool:
        """Whether workers compute the values, and so leave this process time to compile."""
        return False

    @property
    def is_replaying(self) -> bool:
        """Whether a journal still has recorded values to give."""
        return False

    @property
    def caught(self) -> Failures | None:
        """The failed calls, if the user has asked to catch any."""
        return None

    @property
    def work_per_row(self) -> float:
        """What a padding row costs in the user's functions, once they are read: see `work_of`."""
        return 0

    def until(self, deadline: float) -> Self:
        """An evaluator that halts within a batch, if it can, once `time.monotonic` has passed the deadline."""
        return self

    def remember(self, rows: AnyArray, scores: Scores | None) -> None:
        """Give these scores in place of a call, if a search comes to their rows again and calls are dear."""

    def in_chunks(self, size: int) -> Self:
        """An evaluator that can skip padding in chunks of this size, if it computes padding at all."""
        return self

    def jacobian(self, traced: Self) -> Program | None:
        """A function from a row to the gradients of its value, constraint values and outputs, if one is worth having.

        `traced` is this evaluator once it has read the functions.
        """
        return None

    @abc.abstractmethod
    def outputs(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Outputs:
        """What the functions give, with a row per point. Noise is drawn from the key and the generation.

        Chunks past the first `count` rows may be left as zeros.
        """

    def constraint_outputs(self, rows: AnyArray, count: Count) -> Outputs:
        """The `outputs` of the constraints' own functions, for the first `count` rows at least."""
        functions = self.functions.replace(objective=None, joint=())
        alone = replace_unchecked(self, functions=functions, noisy=False).traced(lambda: [len(rows)])
        return alone.outputs(rows) if functions.calls else Outputs()

    def scores(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Scores:
        """The values, violations and aux of the rows."""
        return self.scored(self.outputs(rows, key, generation, count))

    def told_scores(self, told: Outputs, rows: AnyArray, count: Count) -> Scores:
        """The scores of the leading rows, from what the user tells of them and from the constraints' functions."""
        for name, argument in ARGUMENTS.items():
            if (getattr(told, name) is not None) != (name in self.functions.joint):
                raise ValueError(
                    f"pass {argument.removeprefix('has_')}= to tell if, and only if, the problem was made with "
                    f"{argument}=True"
                )
        given = len(told.values)
        own = self.constraint_outputs(rows, count)
        with in_precision(self.dtype):
            own = jax.tree.map(lambda part: _resized(part, given), own)
        return self.scored(
            Outputs(*(ours if theirs is None else theirs for ours, theirs in zip(own, told, strict=True)))
        )

    def scored(self, outputs: Outputs) -> Scores:
        values = narrowed(outputs.values, self.dtype)
        scores = Scores(values, aux=outputs.aux, outputs=self._columns(outputs) if self.with_outputs else None)
        if not self.constrained:
            return scores
        given = outputs.inequalities, outputs.equalities, self.equality_tolerance, len(values)
        xp = namespace(values, given)
        with np.errstate(over="ignore"):
            violations = total_violation(*given, xp).astype(self.dtype)
            constraint_values = constraint_columns(*given, xp).astype(self.dtype)
        return scores._replace(violations=violations, constraint_values=constraint_values)

    def _columns(self, outputs: Outputs) -> AnyArray:
        aux = outputs.aux if outputs.columns is None else outputs.columns
        if getattr(aux, "dtype", None) == np.dtype(object):  # the host has an aux for each point
            return np.array([np.hstack(list(map(np.ravel, jax.tree.leaves(each)))) for each in aux], self.dtype)
        columns = [leaf.reshape(len(leaf), -1).astype(self.dtype) for leaf in jax.tree.leaves(aux)]
        return namespace(aux).concatenate(columns, axis=1)


def _resized(array: AnyArray, rows: int) -> AnyArray:
    xp = namespace(array)
    return xp.pad(xp.asarray(array)[:rows], [(0, max(0, rows - len(array)))] + [(0, 0)] * (array.ndim - 1))


class Told(Evaluator):
    """The values come through `Optimizer.tell`. `limiter` evaluates any functions that the constraints have."""

    evaluates: ClassVar[bool] = False

    limiter: Evaluator

    def outputs(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Outputs:
        raise TypeError("this problem has no objective (fun=None); use ask and tell")

    def told_scores(self, told: Outputs, rows: AnyArray, count: Count) -> Scores:
        # The state is made before anything says how many constraints there are, so they count as one.
        scores = super().told_scores(told, rows, count)
        return scores if scores.violations is None else scores._replace(constraint_values=scores.violations[:, None])

    def constraint_outputs(self, rows: AnyArray, count: Count) -> Outputs:
        return self.limiter.constraint_outputs(rows, count)
