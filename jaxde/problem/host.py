"""Evaluating ordinary Python functions, one call at a time and on counted points only."""

from __future__ import annotations

import contextlib
import functools
import math
import operator
import time
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.checks import is_traced
from jaxde._base.interrupts import holding_interrupts
from jaxde._base.layout import Layout, unmasked
from jaxde._base.module import replace_unchecked, static
from jaxde._base.opaque import Opaque
from jaxde._base.surroundings import users_turn
from jaxde._base.types import AnyArray, Count, PyTree
from jaxde.problem.clocks import timed, within
from jaxde.problem.evaluator import Evaluator, Halted
from jaxde.problem.failures import Failure, Failures
from jaxde.problem.functions import Functions
from jaxde.problem.reading import Reading
from jaxde.problem.scores import Outputs, Scores
from jaxde.problem.workers import OutOfTime, WorkerDied, as_mapped, as_they_arrive, workers_of

_MAX_BYTES_KNOWN = 2**28


class _Stop(Exception):
    """Stands for a `StopIteration`, which a `map` would take for the end of its points."""


def _called(functions: Functions, layout: Layout, caught: tuple, rows: np.ndarray) -> Outputs | Failure:
    """The functions at one row, or at a batch of them. It may run in another process."""
    try:
        outputs = functions(lambda: layout.unflatten(rows.copy()))
    except Exception as error:
        if isinstance(error, StopIteration) and StopIteration not in caught:
            raise _Stop(*error.args) from None
        may_be_a_float = isinstance(error, TypeError | IndexError) and layout.integers and not layout.scales
        if may_be_a_float and any(word in str(error) for word in ("integer", "indices", "index")):
            error.add_note("Integer coordinates arrive as whole floats; to index or count with one, write int(x[0]).")
        if isinstance(error, caught):
            return Failure.of(error)
        raise
    if not (isinstance(outputs.values, float) and rows.ndim == 1 and type(functions.reading) is Reading):
        outputs = functions.read(outputs, rows.shape[:-1], np)
        outputs = outputs if outputs.values is None else outputs._replace(values=np.array(outputs.values, float))
    values, inequalities, equalities, aux, columns = outputs
    if inequalities is None and equalities is None and aux is None:
        return outputs
    # Copies, since a simulator may fill the same array at every call.
    kept = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, aux)
    g, h = jax.tree.map(lambda leaf: np.array(unmasked(leaf)), (inequalities, equalities))
    return Outputs(values, g, h, kept, columns)


class Host(Evaluator):
    """The functions get NumPy arrays, through the `executor` or the `map` if there is one."""

    map: Opaque | None = static()
    executor: Opaque | None = static(default=None)
    failures: Failures | None = static(default=None)
    journal: Any = static(default=None)
    known: Opaque | None = static(default=None)  # of a dict: by point, its row of the scores
    has_known_points: bool = static(default=False)  # whether the user gave some
    timeout: float | None = static(default=None)
    deadline: float = static(default=math.inf)

    @property
    def batch_size(self) -> int:
        pool = self.executor or self.map
        return 1 if pool is None else workers_of(pool.value)

    @property
    def has_pool(self) -> bool:
        return bool(self.executor or self.map)

    @property
    def is_replaying(self) -> bool:
        return self.journal is not None and self.journal.is_replaying

    @property
    def caught(self) -> Failures | None:
        return self.failures

    def until(self, deadline: float) -> Self:
        return replace_unchecked(self, deadline=deadline)

    @property
    def meets_repeats(self) -> bool:
        """Whether a search may come to a point again, and its value is then known."""
        return (self.has_known_points or bool(self.layout.integer_mask.any())) and not self.noisy

    def traced(self, row_counts: Callable[[], Iterable[int]]) -> Self:
        return replace_unchecked(self, known=Opaque({})) if self.meets_repeats and self.known is None else self

    def names_of(self, rows: AnyArray) -> list[tuple[bool, bytes]]:
        """Return keys of `known`, which are equal for rows that give the same solution."""
        solutions = self.layout.canonical(np.asarray(rows)) if len(rows) else ()
        return [(self.with_outputs, row.tobytes()) for row in solutions]

    def remember(self, rows: AnyArray, scores: Scores | None) -> None:
        if self.known is not None:
            known: Any = self.known.value
            for j, name in enumerate(self.names_of(rows)):
                known[name] = jax.tree.map(operator.itemgetter(slice(j, j + 1)), scores)

    def scores(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Scores:
        if self.known is None:
            return super().scores(rows)
        known: Any = self.known.value
        size = sum(part.nbytes for part in jax.tree.leaves(next(iter(known.values()), None)))
        if len(known) * (rows[0].nbytes + size + 500) > _MAX_BYTES_KNOWN:
            known.clear()
        names = self.names_of(rows)
        new = rows[np.array(list({name: j for j, name in enumerate(names) if name not in known}.values()), int)]

        def gathered() -> tuple[Any, list[int]]:
            present = [j for j, name in enumerate(names) if name in known]
            parts = [known[names[j]] for j in present]
            return jax.tree.map(_stacked_rows, *parts) if parts else None, present

        try:
            self.remember(new, super().scores(new) if len(new) else None)
        except Halted as halted:
            self.remember(new[np.array(halted.rows, int)], halted.scores)
            raise Halted(*gathered()) from halted.__cause__
        return gathered()[0]

    def constraint_outputs(self, rows: AnyArray, count: Count) -> Outputs:
        _refuse_traced((rows, count))
        return super().constraint_outputs(np.asarray(rows)[: int(count)], count) if count else Outputs()

    def told_scores(self, told: Outputs, rows: AnyArray, count: Count) -> Scores:
        aux = None if told.aux is None else np.fromiter((row_of(told.aux, j) for j in range(len(told.values))), object)
        return super().told_scores(told._replace(aux=aux), rows, count)

    def outputs(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Outputs:
        _refuse_traced(rows)
        rows = np.asarray(rows)
        step = (self.chunk_size or len(rows)) if self.batched else 1
        calls = {j: rows[j : j + step] for j in range(0, len(rows), step)} if self.batched else dict(enumerate(rows))
        found = {} if self.journal is None else self.journal.recall(calls)
        try:
            missing = {j: points for j, points in calls.items() if j not in found}
            with users_turn(), contextlib.closing(self._arrivals(missing)) as arrivals:
                for j, outcome in arrivals:
                    if self.journal is None:
                        found[j] = outcome
                    else:
                        with holding_interrupts():  # or a line might be written and not counted
                            found[j] = self.journal.record(calls[j], outcome)
        except (KeyboardInterrupt, _Stop, OutOfTime, WorkerDied) as halt:
            cause = StopIteration(*halt.args) if isinstance(halt, _Stop) else halt
            evaluated = [j for j in range(len(rows)) if j - j % step in found]
            raise Halted(self.scored(self._settled(found, calls)) if found else None, evaluated) from cause
        return self._settled(found, calls)

    def _arrivals(self, calls: dict[int, np.ndarray]) -> Any:
        """Yield the number and the outcome of each call, in any order."""
        caught = self.failures.caught if self.failures else ()
        call: Callable = functools.partial(_called, self.functions, self.layout, caught)
        call = call if self.timeout is None else functools.partial(within, self.timeout, call)
        call = call if self.journal is None else functools.partial(timed, call)
        pool: Any = self.executor or self.map
        if self.executor is not None:
            yield from as_they_arrive(pool.value, call, calls, self.deadline, caught)
        elif pool is not None and pool.value is not map:
            yield from as_mapped(pool.value, call, calls)
        else:
            for count, (number, points) in enumerate(calls.items(), 1):
                yield number, call(points)
                if count < len(calls) and time.monotonic() > self.deadline:
                    raise OutOfTime

    def _settled(self, found: dict[int, Any], calls: dict[int, np.ndarray]) -> Outputs:
        numbers = sorted(found)
        return self.joined([found[j] for j in numbers], [calls[j].shape[:-1] for j in numbers])

    def joined(self, parts: list[Any], shapes: list[tuple[int, ...]]) -> Outputs:
        """Return the outcomes of calls, for points stacked in these shapes, with a row per point."""
        if self.failures is not None:
            parts = self.failures.settle(parts, shapes, self._least_outputs())
        join = np.concatenate if shapes[0] else np.array

        def joined(trees: tuple[PyTree, ...], name: str) -> PyTree:
            try:
                return None if trees[0] is None else jax.tree.map(lambda *leaves: join(leaves), *trees)
            except ValueError as error:
                raise ValueError(f"{name} must give the same number of values at every point") from error

        values, inequalities, equalities, auxes, columns = zip(*parts, strict=True)
        if shapes[0] and "aux" in self.functions.joint:
            auxes = tuple(row_of(aux, j) for aux, (rows,) in zip(auxes, shapes, strict=True) for j in range(rows))
        return Outputs(
            None if values[0] is None else join(values),
            joined(inequalities, "constraints"),
            joined(equalities, "equalities"),
            np.fromiter(auxes, object, len(auxes)) if "aux" in self.functions.joint else None,
            joined(columns, "fun"),
        )

    def _least_outputs(self) -> Outputs:
        """Return what a point is known to have, before any call has succeeded."""
        columns = np.zeros(getattr(self.functions.reading, "count", None) or 1) if self.with_outputs else None
        return Outputs(0.0, 0.0 if self.constrained else None, columns=columns)


def _stacked_rows(*rows: np.ndarray) -> np.ndarray:
    """A failure from before any success has a single NaN, however many columns the others have."""
    shape = max(row.shape for row in rows)
    return np.concatenate([row if row.shape == shape else np.broadcast_to(row, shape) for row in rows])


def row_of(aux: PyTree, row: int) -> PyTree:
    """From a batch's aux: a list with an entry per point, or dicts and tuples of such lists or of arrays."""
    return jax.tree.map(lambda column: column[row], aux, is_leaf=lambda node: isinstance(node, list))


def _refuse_traced(tree: PyTree) -> None:
    if is_traced(tree):
        raise TypeError("a problem with host=True cannot be evaluated under jit, vmap or scan; call it plainly")
