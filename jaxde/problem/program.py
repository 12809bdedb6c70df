"""A function as it is now: its trace, with every constant taken out as an argument.

JAX finds a compiled program by the identity of a function. That misses a change in what the function reads, and
compiles again for every new lambda. A `Program` is found by its operations instead.
"""

from __future__ import annotations

import collections
import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxde._base.identity import array_digest
from jaxde._base.module import Module, static
from jaxde._base.opaque import Opaque
from jaxde._base.types import PyTree
from jaxde.problem.tracing import check_index_arrays, faithful_trace

# Parameters of an operation that play no part in its value.
_IDLE = {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


@dataclasses.dataclass(frozen=True)
class Operations:
    """A trace without its constants. Equal ones compute the same.

    Attributes:
        digest: of the operations, their shapes and their parameters. It is the same in every process.
        objects: the parameters that no text can stand for, such as a callback.
    """

    digest: str
    objects: tuple[Opaque, ...]
    output: PyTreeDef
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


class Trace(Module):
    """A function traced for one shape of arguments."""

    constants: list[Any]
    scalars: dict[str, Any]  # by type, so that thousands of them are still few arguments
    operations: Operations = static()

    def __call__(self, *arguments: Array) -> PyTree:
        scalars = [values[j] for _, values in sorted(self.scalars.items()) for j in range(len(values))]
        run = core.jaxpr_as_fun(core.ClosedJaxpr(self.operations.jaxpr, []))
        return self.operations.output.unflatten(run(*scalars, *self.constants, *arguments))


class Program(Module):
    """A function's traces, by the shapes of the arguments that each takes."""

    traces: dict[tuple, Trace]

    @classmethod
    def of(cls, function: Callable, owner: PyTree, examples: Iterable[tuple]) -> Program:
        """`program(*arguments)` is `function(owner, *arguments)` as it is now, for arguments like the examples."""
        return cls(traces={_shapes(example): _trace(function, owner, example) for example in examples})

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.traces[_shapes(arguments)](*jax.tree.leaves(arguments))


def _shapes(arguments: tuple) -> tuple:
    return tuple(leaf.shape for leaf in jax.tree.leaves(arguments))


def _trace(function: Callable, owner: PyTree, example: tuple) -> Trace:
    numbers, structure = jax.tree.flatten(owner)

    def attempt() -> Trace:
        # A new function each time, or JAX would answer from its cache.
        def flat(numbers: list, example: tuple) -> PyTree:
            return function(jax.tree.unflatten(structure, numbers), *example)

        closed, output = jax.make_jaxpr(flat, return_shape=True)(numbers, example)
        check_index_arrays(closed)
        jaxpr, scalars = _without_scalars(closed.jaxpr)
        operations = Operations(*_described(jaxpr), jax.tree.structure(output), jaxpr)
        return Trace(constants=[*map(_plain, closed.consts), *numbers], scalars=scalars, operations=operations)

    return faithful_trace(attempt)


def _plain(constant: Any) -> Any:
    return constant if isinstance(constant, jax.Array) else np.asarray(constant)


def _without_scalars(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, dict[str, np.ndarray]]:
    """The jaxpr with its outermost literals and its constants as leading inputs, and the literals' values."""
    lifted: dict[str, list[tuple[core.Var, Any]]] = collections.defaultdict(list)

    def lift(atom: Any, is_exponent: bool = False) -> Any:
        if isinstance(atom, core.Var) or atom.aval.shape or atom.aval.dtype.kind not in "fiu":
            return atom
        if is_exponent and abs(atom.val) <= 4 and 2 * atom.val % 1 == 0:  # XLA has quick forms of x ** 2.0 and its kin
            return atom
        variable = core.Var(atom.aval)
        lifted[atom.aval.dtype.name].append((variable, atom.val))
        return variable

    equations = [
        step.replace(invars=[lift(atom, step.primitive.name == "pow" and j == 1) for j, atom in enumerate(step.invars)])
        for step in jaxpr.eqns
    ]
    outputs = list(map(lift, jaxpr.outvars))
    inputs = [*(variable for name in sorted(lifted) for variable, _ in lifted[name]), *jaxpr.constvars, *jaxpr.invars]
    info = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    scalars = {name: np.array([value for _, value in pairs], name) for name, pairs in lifted.items()}
    return core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, info), scalars


_descriptions: weakref.WeakKeyDictionary[Any, tuple[str, tuple[Opaque, ...]]] = weakref.WeakKeyDictionary()


def _described(jaxpr: Any) -> tuple[str, tuple[Opaque, ...]]:
    """The `digest` and `objects` of a jaxpr, which may be a closed one. JAX reuses those of its own functions."""
    if jaxpr in _descriptions:
        return _descriptions[jaxpr]
    places: dict[core.Var, int] = {}
    objects: list[Opaque] = []

    def text(value: Any) -> str:
        if isinstance(value, core.Var):
            return f"{places.setdefault(value, len(places))}:{value.aval}"
        if isinstance(value, core.Literal):
            return array_digest(np.asarray(value.val)) + str(value.aval)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            digest, inner = _described(value)
            objects.extend(inner)
            return digest
        if isinstance(value, tuple | list):
            return f"({','.join(map(text, value))})"
        if isinstance(value, np.ndarray | jax.Array):
            return array_digest(value)
        if (callable(value) and not isinstance(value, type)) or " at 0x" in repr(value):
            objects.append(Opaque(value))
            return "object"
        return repr(value)

    plain = getattr(jaxpr, "jaxpr", jaxpr)
    lines = [text([getattr(jaxpr, "consts", ()), plain.constvars, plain.invars])]
    for step in plain.eqns:
        parameters = [(name, value) for name, value in sorted(step.params.items()) if name not in _IDLE]
        lines.append(text([step.primitive.name, step.invars, parameters, step.outvars]))
    lines.append(text(plain.outvars))
    _descriptions[jaxpr] = hashlib.sha256("\n".join(lines).encode()).hexdigest(), tuple(objects)
    return _descriptions[jaxpr]
