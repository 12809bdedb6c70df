"""A function as it is now: its trace, with every constant taken out as an argument.

JAX finds a compiled program by the identity of a function. That misses a change in what the function reads, and
compiles again for every new lambda. A `Program` is found by its operations instead.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import Array
from jax.tree_util import PyTreeDef

from jaxde._base.module import Module, static
from jaxde._base.shards import trace_per_shard
from jaxde._base.types import PyTree
from jaxde.problem.tracing.checks import faithful_trace
from jaxde.problem.tracing.parameters import Parameter


@dataclasses.dataclass(frozen=True)
class Operations:
    """A trace without its constants. Equal ones compute the same, though their derivative rules may differ.

    Attributes:
        digest: of the operations, their shapes and their numbers. It is the same in every process, and it is empty
            if the trace could not be inspected.
        objects: the parameters that no text can stand for, such as a callback.
        run: computes the flat outputs from the constants, the scalars and the flat arguments.
        meshes: those of devices, which are part of the arrays' types.
        varies: whether the outputs differ between the shards of a `shard_map`.
    """

    digest: str
    objects: tuple[Parameter, ...]
    output: PyTreeDef
    run: Callable[[list, dict, tuple], list] = dataclasses.field(compare=False)
    jaxpr: Any = dataclasses.field(compare=False, default=None)
    meshes: frozenset = frozenset()
    varies: bool = False

    @functools.cached_property
    def work(self) -> float:
        """A rough count of the numbers that one call computes, or 0 if that is unknown."""
        with contextlib.suppress(Exception):
            from jaxde.problem.tracing.jaxprs import work_of

            return work_of(self.jaxpr)
        return 0

    @property
    def primitives(self) -> set[str]:
        """The names of the operations, or none if they are unknown."""
        with contextlib.suppress(Exception):
            from jaxde.problem.tracing.jaxprs import primitives_of

            return primitives_of(self.jaxpr)
        return set()


class Trace(Module):
    """A function traced for one shape of arguments."""

    constants: list[Any]
    numbers: list[Any]  # the leaves of the function's owner
    scalars: dict[str, Any]
    operations: Operations = static()

    def __call__(self, *arguments: Array) -> PyTree:
        outputs = self.operations.run(self.constants, self.scalars, (*self.numbers, *arguments))
        return self.operations.output.unflatten(outputs)


class Program(Module):
    """A function's traces, by the shapes of the arguments that each takes."""

    traces: dict[tuple, Trace]

    @classmethod
    def of(cls, function: Callable, owner: PyTree, examples: Iterable[tuple]) -> Program:
        """`program(*arguments)` is `function(owner, *arguments)` as it is now, for arguments like the examples."""
        return cls(traces={_shapes(example): _trace(function, owner, example) for example in examples})

    @classmethod
    def derived(cls, function: Callable, owner: PyTree, example: tuple) -> Program:
        """As `of`, for a function such as a derivative, whose parts from the user have been checked already."""
        return cls(traces={_shapes(example): _trace(function, owner, example, is_checked=True)})

    @property
    def varies(self) -> bool:
        return any(trace.operations.varies for trace in self.traces.values())

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.traces[_shapes(arguments)](*jax.tree.leaves(arguments))


def _shapes(arguments: tuple) -> tuple:
    return tuple(leaf.shape for leaf in jax.tree.leaves(arguments))


def _trace(function: Callable, owner: PyTree, example: tuple, is_checked: bool = False) -> Trace:
    structure: Any = jax.tree.structure((owner, example))
    numbers = jax.tree.leaves(owner)

    def call(*leaves: Any) -> PyTree:
        owner, example = structure.unflatten(leaves)
        # `vmap` makes matrix products of the user's vector products, and an accelerator would drop digits of those.
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(owner, *example)

    def attempt() -> Trace:
        closed, shapes, varies = trace_per_shard(call, *numbers, *jax.tree.leaves(example))
        output = jax.tree.structure(shapes)
        try:
            from jaxde.problem.tracing import jaxprs

            trouble = jaxprs.index_past_the_end(closed)
            jaxpr, run, constants, scalars = jaxprs.lift_numbers(closed)
            operations = Operations(*jaxprs.describe(jaxpr), output, run, jaxpr, jaxprs.meshes_of(jaxpr), varies)
        except Exception:
            return _uninspected(call, numbers, output)
        if trouble:
            raise IndexError(trouble)
        return Trace(constants=constants, numbers=numbers, scalars=scalars, operations=operations)

    return attempt() if is_checked else faithful_trace(attempt)


def _uninspected(call: Callable, numbers: list, output: PyTreeDef) -> Trace:
    """A trace that calls the function itself. It equals no other, so it is compiled anew and cannot be stale."""

    def run(constants: list, scalars: dict, arguments: tuple) -> list:
        return jax.tree.leaves(call(*arguments))

    operations = Operations(digest="", objects=(Parameter(object()),), output=output, run=run)
    return Trace(constants=[], numbers=numbers, scalars={}, operations=operations)
