"""Evaluating ordinary Python functions, one call at a time and on counted points only."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base.checks import is_traced
from jaxde._base.layout import Layout
from jaxde._base.module import replace_unchecked, static
from jaxde._base.opaque import Opaque
from jaxde._base.types import AnyArray, Count, PyTree
from jaxde.problem.evaluator import Evaluator, Halted
from jaxde.problem.functions import Functions
from jaxde.problem.reading import Reading
from jaxde.problem.scores import Outputs, Scores

_MAX_BYTES_KNOWN = 2**28
_USUAL_WORKERS = 8  # assumed of a map that does not tell; the number of cores would make the run depend on the machine


class _Stop(Exception):
    """Stands for a `StopIteration`, which a `map` would take for the end of its points."""


def _called(functions: Functions, layout: Layout, rows: np.ndarray) -> Outputs:
    """The functions at one row, or at a batch of them. It may run in another process."""
    try:
        outputs = functions(lambda: layout.unflatten(rows.copy()))
    except StopIteration as stop:
        raise _Stop(*stop.args) from None
    except (TypeError, IndexError) as error:
        if layout.integers and any(word in str(error) for word in ("integer", "indices", "index")):
            error.add_note("Integer coordinates arrive as whole floats; to index or count with one, write int(x[0]).")
        raise
    if not (isinstance(outputs.values, float) and rows.ndim == 1 and type(functions.reading) is Reading):
        outputs = functions.read(outputs, rows.shape[:-1], np)
        outputs = outputs if outputs.values is None else outputs._replace(values=np.array(outputs.values, float))
    values, inequalities, equalities, aux, columns = outputs
    if inequalities is None and equalities is None and aux is None:
        return outputs
    # Copies, since a simulator may fill the same array at every call.
    kept = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, aux)
    return Outputs(values, jax.tree.map(np.array, inequalities), jax.tree.map(np.array, equalities), kept, columns)


class Host(Evaluator):
    """The functions get NumPy arrays, through `map` if there is one."""

    map: Opaque | None = static()
    known: Opaque | None = static(default=None)  # of a dict: by integer point, its row of the scores
    deadline: float = static(default=math.inf)

    @property
    def batch_size(self) -> int:
        return 1 if self.map is None else _workers_of(self.map.value)

    def until(self, deadline: float) -> Self:
        return replace_unchecked(self, deadline=deadline)

    def traced(self, row_counts: Callable[[], Iterable[int]]) -> Self:
        repeats = self.layout.integer_mask.any() and not self.noisy
        return replace_unchecked(self, known=Opaque({})) if repeats and self.known is None else self

    def scores(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Scores:
        if self.known is None:
            return super().scores(rows)
        known: Any = self.known.value
        size = sum(part.nbytes for part in jax.tree.leaves(next(iter(known.values()), None)))
        if len(known) * (rows[0].nbytes + size + 500) > _MAX_BYTES_KNOWN:
            known.clear()
        names = [row.tobytes() for row in np.where(self.layout.integer_mask, np.round(rows) + 0.0, rows)]
        new = {name: j for j, name in enumerate(names) if name not in known}

        def gathered(scores: Scores | None) -> Any:
            if scores is not None:
                known.update(
                    (name, jax.tree.map(lambda part, j=j: part[j : j + 1], scores))
                    for j, name in zip(range(len(scores.values)), new, strict=False)
                )
            parts = [known[name] for name in itertools.takewhile(known.__contains__, names)]
            return jax.tree.map(lambda *rows: np.concatenate(rows), *parts) if parts else None

        try:
            return gathered(super().scores(rows[list(new.values())]) if new else None)
        except Halted as halted:
            raise Halted(gathered(halted.scores)) from halted.__cause__

    def constraint_outputs(self, rows: AnyArray, count: Count) -> Outputs:
        _refuse_traced((rows, count))
        return super().constraint_outputs(np.asarray(rows)[: int(count)], count) if count else Outputs()

    def told_scores(self, told: Outputs, rows: AnyArray, count: Count) -> Scores:
        aux = None if told.aux is None else np.fromiter((_row_of(told.aux, j) for j in range(len(told.values))), object)
        return super().told_scores(told._replace(aux=aux), rows, count)

    def outputs(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Outputs:
        _refuse_traced(rows)
        finished: list[Outputs] = []
        try:
            for outputs in self._each(np.asarray(rows)):
                finished.append(outputs)
                if time.monotonic() > self.deadline:
                    raise Halted(self._scored(self._joined(finished))) from TimeoutError()
        except (KeyboardInterrupt, _Stop) as halt:
            cause = halt if isinstance(halt, KeyboardInterrupt) else StopIteration(*halt.args)
            raise Halted(self._scored(self._joined(finished)) if finished else None) from cause
        joined = self._joined(finished)
        if joined.values is not None and len(joined.values) != len(rows):
            raise ValueError(f"map gave {len(joined.values)} results for {len(rows)} points; it must give one each")
        return joined

    def _each(self, rows: np.ndarray) -> Iterator[Outputs]:
        call = functools.partial(_called, self.functions, self.layout)
        step = self.chunk_size or len(rows)
        if self.batched:
            return map(call, np.split(rows, range(step, len(rows), step)))
        return (self.map.value if self.map else map)(call, list(rows))  # type: ignore[operator]

    def _joined(self, parts: list[Outputs]) -> Outputs:
        join = np.concatenate if self.batched else np.array

        def joined(trees: tuple[PyTree, ...], name: str) -> PyTree:
            try:
                return None if trees[0] is None else jax.tree.map(lambda *leaves: join(leaves), *trees)
            except ValueError as error:
                raise ValueError(f"{name} must give the same number of values at every point") from error

        values, inequalities, equalities, auxes, columns = zip(*parts, strict=True)
        return Outputs(
            None if values[0] is None else join(values),
            joined(inequalities, "constraints"),
            joined(equalities, "equalities"),
            self._objects(auxes, values) if "aux" in self.functions.joint else None,
            joined(columns, "fun"),
        )

    def _objects(self, auxes: tuple, values: tuple) -> np.ndarray:
        """Each point's aux."""
        if self.batched:
            rows = ((aux, j) for aux, batch in zip(auxes, values, strict=True) for j in range(len(batch)))
            auxes = tuple(_row_of(aux, j) for aux, j in rows)
        return np.fromiter(auxes, object, len(auxes))


def _workers_of(mapper: Any) -> int:
    """Return the size of the pool whose `map` this is. The standard library's pools tell it only privately."""
    if mapper is map:
        return 1
    pool = getattr(getattr(mapper, "func", mapper), "__self__", mapper)
    sizes = (getattr(pool, name, None) for name in ("_max_workers", "_processes"))
    return next((size for size in sizes if isinstance(size, int)), _USUAL_WORKERS)


def _row_of(aux: PyTree, row: int) -> PyTree:
    """From a batch's aux: a list with an entry per point, or dicts and tuples of such lists or of arrays."""
    return jax.tree.map(lambda column: column[row], aux, is_leaf=lambda node: isinstance(node, list))


def _refuse_traced(tree: PyTree) -> None:
    if is_traced(tree):
        raise TypeError("a problem with host=True cannot be evaluated under jit, vmap or scan; call it plainly")
