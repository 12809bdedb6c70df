"""Evaluating functions that JAX can trace, inside the compiled search."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxde._base.checks import is_traced
from jaxde._base.compiling import bounded_jit, in_precision
from jaxde._base.module import replace_unchecked
from jaxde._base.shards import without_marks
from jaxde._base.types import AnyArray, Count
from jaxde.operators.random import Rng
from jaxde.problem.evaluator import Evaluator
from jaxde.problem.functions import Functions
from jaxde.problem.scores import Outputs
from jaxde.problem.spreading import spread
from jaxde.problem.tracing import Program

_FEW_COORDINATES = 10
_MAX_FORWARD = 50
_OVER_SHARDS = {"psum", "all_gather", "all_to_all", "ppermute", "reduce_scatter"}


class Traced(Evaluator):
    """Once `traced` has read the functions, `program` stands in for them."""

    traceable: ClassVar[bool] = True

    program: Program | None = None
    raw: Program | None = None  # see `sharing`

    def traced(self, row_counts: Callable[[], Iterable[int]]) -> Self:
        if self.program is not None or self.functions.are_settled:
            return self
        shapes = {(self._chunk_rows(count),) for count in row_counts()} if self.batched else {()}
        words = [jax.ShapeDtypeStruct((2,), np.uint32)] if self.noisy else []
        examples = [(jax.ShapeDtypeStruct((*shape, self.layout.dim), self.dtype), *words) for shape in shapes]
        with in_precision(self.dtype):
            program = Program.of(Traced._called, self, examples)
        spent = Functions(objective=None, inequalities=None, equalities=None, joint=self.functions.joint)
        return replace_unchecked(self, functions=spent, program=program, raw=None)

    def sharing(self, raw: Evaluator) -> Self:
        # A trace for batches serves only their numbers of rows.
        return replace_unchecked(self, raw=raw.program) if isinstance(raw, Traced) and not self.batched else self

    def outputs(
        self, rows: AnyArray, key: Array | None = None, generation: ArrayLike = 0, count: Count | None = None
    ) -> Outputs:
        with in_precision(self.dtype):
            # Inside the compiled search another jit would only add work. And a derivative must not be taken of a
            # program from the cache, which has the derivative rules of an earlier trace.
            compute = Traced._outputs if is_traced((self, rows)) else _compiled_outputs
            return compute(self, rows, key, generation, count)

    @property
    def batch_size(self) -> int | None:
        return None

    @property
    def work_per_row(self) -> float:
        if self.program is None:
            return 0
        (shape, *_), trace = next(iter(self.program.traces.items()))
        return trace.operations.work / math.prod(shape[:-1])

    def in_chunks(self, size: int) -> Self:
        # A batch has one key, so other chunks would draw other noise.
        return (
            self
            if self.batched and self.noisy
            else replace_unchecked(self, chunk_size=min(size, self.chunk_size or size))
        )

    def jacobian(self, traced: Self) -> Program | None:
        def values(self: Traced, row: Array) -> Array:
            scores = self.scores(row[None])
            columns = [scores.values[:, None], scores.constraint_values, scores.outputs]
            return jnp.concatenate([part[0] for part in columns if part is not None])

        # The trace is differentiated, so the functions run no second time. One for batches has no single row.
        source = replace_unchecked(self if self.batched else traced, devices=())
        row = jax.ShapeDtypeStruct((self.layout.dim,), self.dtype)
        marks = without_marks if traced.program is not None and traced.program.varies else contextlib.nullcontext
        for jacobian in traced._modes_of_differentiation():
            # Whatever is wrong shows in `traced` too.
            with contextlib.suppress(Exception), in_precision(self.dtype), marks():
                return Program.derived(jacobian(values, argnums=1), source, (row,))
        return None

    @property
    def _primitives(self) -> set[str]:
        traces = [] if self.program is None else self.program.traces.values()
        return {name for trace in traces for name in trace.operations.primitives}

    @property
    def allows_forward_mode(self) -> bool:
        """Whether the functions, once they are read, hold no rule that is for reverse mode alone."""
        return not any(name.startswith("custom_vjp") for name in self._primitives)

    def _modes_of_differentiation(self) -> list[Callable]:
        """Return the ways to a Jacobian, the best first. Forward mode costs a pass for each coordinate."""
        names = self._primitives
        if self.noisy:
            return []
        if names & _OVER_SHARDS:  # traced without its marks, a sum over shards has no true reverse mode
            return [jax.jacfwd]
        if self.with_outputs:  # there are many of them, and a masked NaN would spoil reverse mode
            return [jax.jacfwd if names & {"scan", "while"} else _linearised] if self.allows_forward_mode else []
        if self.layout.dim > _FEW_COORDINATES:
            return [jax.jacrev, jax.jacfwd] if self.layout.dim <= _MAX_FORWARD else [jax.jacrev]
        if "while" in names and not self.allows_forward_mode:
            return []  # a rule that takes reverse mode through such a loop costs far more than differences
        # Reverse mode keeps every step of a scan in memory.
        return [jax.jacfwd, jax.jacrev] if "scan" in names else [jax.jacrev, jax.jacfwd]

    def _chunk_rows(self, count: int) -> int:
        """The rows of each of the fewest equal chunks that hold `count`."""
        return math.ceil(count / math.ceil(count / (self.chunk_size or count)))

    def _called(self, rows: Array, *words: Array) -> Outputs:
        """The functions at one row, or if `batched` at several."""
        keys = (jax.random.wrap_key_data(each, impl="threefry2x32") for each in words)
        if self.raw is None or self.functions.objective is None:
            found = self.functions(lambda: self.layout.unflatten(rows), *keys)
        else:
            found = self.raw(rows, *words)
            found = found._replace(values=found.columns)
        found = self.functions.read(found, rows.shape[:-1], jnp)
        for path, leaf in jax.tree.leaves_with_path(found.aux):
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
                raise TypeError(f"aux{jax.tree_util.keystr(path)} is {leaf!r}; it must be an array, unless host=True")
            if jnp.shape(leaf)[: rows.ndim - 1] != rows.shape[:-1]:
                raise ValueError(f"aux has shape {jnp.shape(leaf)}; with batched=True it must have a row per point")
        return found

    def _outputs(self, rows: Any, key: Array | None, generation: ArrayLike, needed: Count | None) -> Outputs:
        call = self._called if self.program is None else self.program
        count = len(rows)
        size = self._chunk_rows(len(rows))
        chunks = math.ceil(count / size)
        batches = [rows]
        if self.noisy and key is not None:
            batches.append(Rng(key, generation, "noise").bits((chunks if self.batched else count, 2)))
        at_once = spread(call if self.batched else jax.vmap(call), self.devices, self, self.batched)
        if chunks == 1:
            return at_once(rows, *(words[0] if self.batched else words for words in batches[1:]))

        def in_chunks(batch: Array) -> Array:
            filled = jnp.pad(batch, ((0, chunks * size - count), (0, 0)), mode="edge")
            return filled.reshape(chunks, size, -1)

        batches = [in_chunks(rows), *(words if self.batched else in_chunks(words) for words in batches[1:])]
        computed = jax.jit(lambda *chunk: at_once(*chunk))

        def if_needed(numbered: tuple[Array, list[Array]]) -> Outputs:
            number, chunk = numbered
            if needed is None:
                return computed(*chunk)
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(computed, *chunk))
            return lax.cond(number * size < needed, computed, lambda *_: zeros, *chunk)

        found = lax.map(if_needed, (jnp.arange(chunks, dtype=jnp.int32), batches))
        return jax.tree.map(lambda part: part.reshape(chunks * size, *part.shape[2:])[:count], found)


def _linearised(function: Callable, argnums: int) -> Callable:
    """`jax.jacfwd` for a row that is the last argument. It keeps XLA from computing sines anew for every coordinate."""

    def jacobian(*arguments: Any) -> Array:
        row = arguments[argnums]
        _, linear = jax.linearize(functools.partial(function, *arguments[:argnums]), row)
        return jax.vmap(lax.optimization_barrier(linear), out_axes=1)(jnp.eye(len(row), dtype=row.dtype))

    return jacobian


_compiled_outputs = bounded_jit(Traced._outputs)
