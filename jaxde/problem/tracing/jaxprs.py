"""Everything that looks inside a jaxpr, which is JAX's record of a function's operations.

JAX may change that record in any release. So `program` treats an error from this module as "nothing is known", and
goes on in a slower way that needs none of it.
"""

from __future__ import annotations

import collections
import hashlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxde._base.identity import array_digest
from jaxde.problem.tracing.parameters import Parameter

# These parameters play no part in a value. A derivative is always taken of a new trace, which has the present rules.
_IDLE = {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_ASSUMED_ITERATIONS = 100


def _is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns") and hasattr(value, "invars")


def lift_numbers(closed: Any) -> tuple[Any, Callable, list, dict[str, np.ndarray]]:
    """Make the constants and the outermost literals of a trace into arguments.

    Returns the jaxpr, a function `run(constants, scalars, arguments)` that evaluates it, and the present values of
    the constants and the scalars. The scalars are stacked by type, so that thousands of them are few arguments.
    """
    lifted: dict[str, list[tuple[Any, Any]]] = collections.defaultdict(list)

    def lift(atom: Any, is_exponent: bool = False) -> Any:
        if isinstance(atom, core.Var) or atom.aval.shape or atom.aval.dtype.kind not in "fiu":
            return atom
        if is_exponent and abs(atom.val) <= 4 and 2 * atom.val % 1 == 0:  # XLA has quick forms of x ** 2.0 and its kin
            return atom
        variable = core.Var(atom.aval)
        lifted[atom.aval.dtype.name].append((variable, atom.val))
        return variable

    plain = closed.jaxpr
    equations = [
        step.replace(invars=[lift(atom, step.primitive.name == "pow" and j == 1) for j, atom in enumerate(step.invars)])
        for step in plain.eqns
    ]
    outputs = list(map(lift, plain.outvars))
    inputs = [*plain.constvars, *plain.invars, *(variable for name in sorted(lifted) for variable, _ in lifted[name])]
    jaxpr = plain.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
    evaluate = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
    refs = {j for j, constant in enumerate(closed.consts) if isinstance(constant, jax.Ref)}
    if refs and any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in plain.effects):
        raise ValueError("a copy of a ref would hide what the function writes to it")

    def run(constants: list, scalars: dict[str, Any], arguments: tuple) -> list:
        constants = [jax.new_ref(constant) if j in refs else constant for j, constant in enumerate(constants)]
        literals = [values[j] for _, values in sorted(scalars.items()) for j in range(len(values))]
        return evaluate(*constants, *arguments, *literals)

    constants = [constant[...] if j in refs else constant for j, constant in enumerate(closed.consts)]
    constants = [constant if isinstance(constant, jax.Array) else np.asarray(constant) for constant in constants]
    scalars = {name: np.array([value for _, value in pairs], name) for name, pairs in lifted.items()}
    return jaxpr, run, constants, scalars


_descriptions: weakref.WeakKeyDictionary[Any, tuple[str, tuple[Parameter, ...]]] = weakref.WeakKeyDictionary()


def describe(jaxpr: Any) -> tuple[str, tuple[Parameter, ...]]:
    """A digest of the operations, shapes and numbers, and the parameters that no text can stand for."""
    if jaxpr in _descriptions:  # JAX reuses the jaxprs of its own functions
        return _descriptions[jaxpr]
    places: dict[Any, int] = {}
    objects: list[Parameter] = []

    def text(value: Any, name: str = "") -> str:
        if isinstance(value, core.Var):
            return f"{places.setdefault(value, len(places))}:{value.aval}"
        if isinstance(value, core.Literal):
            return array_digest(np.asarray(value.val)) + str(value.aval)
        if value is None or isinstance(value, int | float | complex | str | np.dtype):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(text(item, name) for item in value)})"
        if isinstance(value, jax.core.Tracer):  # left in an inner jaxpr, whose operation gets the value as an operand
            return str(value.aval)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return array_digest(value)
        if _is_jaxpr(value):
            digest, inner = describe(value)
            objects.extend(inner)
            return digest
        objects.append(Parameter(value, is_callback=name == "callback"))
        return type(value).__name__

    plain = getattr(jaxpr, "jaxpr", jaxpr)
    lines = [text([getattr(jaxpr, "consts", ()), plain.constvars, plain.invars])]
    for step in plain.eqns:
        parameters = [f"{name}={text(value, name)}" for name, value in sorted(step.params.items()) if name not in _IDLE]
        lines.append(text([step.primitive.name, step.invars, parameters, step.outvars]))
    lines.append(text(plain.outvars))
    _descriptions[jaxpr] = hashlib.sha256("\n".join(lines).encode()).hexdigest(), tuple(objects)
    return _descriptions[jaxpr]


def meshes_of(jaxpr: Any) -> frozenset:
    """Return the meshes of devices that the outermost operations were traced for."""
    atoms = [*jaxpr.invars, *(atom for step in jaxpr.eqns for atom in step.outvars)]
    return frozenset(atom.aval.sharding.mesh for atom in atoms if hasattr(atom.aval, "sharding"))


def _inner_jaxprs(step: Any) -> list[Any]:
    parameters = [item for value in step.params.values() for item in (value if type(value) is tuple else [value])]
    return list(filter(_is_jaxpr, parameters))


def primitives_of(jaxpr: Any) -> set[str]:
    """Return the names of the operations, at any depth."""
    inner = (primitives_of(each) for step in jaxpr.eqns for each in _inner_jaxprs(step))
    return {step.primitive.name for step in jaxpr.eqns}.union(*inner)


def work_of(jaxpr: Any) -> float:
    """One for each number that is computed, or infinity if the trace calls code that JAX cannot see."""
    return sum(map(_work_of_step, jaxpr.eqns))


def _work_of_step(step: Any) -> float:
    name = step.primitive.name
    if "callback" in name or name == "ffi_call":
        return math.inf
    if inner := _inner_jaxprs(step):
        repeats = _ASSUMED_ITERATIONS if name == "while" else step.params.get("length", 1)
        return repeats * sum(map(work_of, inner))
    sizes = [[getattr(atom.aval, "size", 1) for atom in atoms] for atoms in (step.invars, step.outvars)]
    if name in ("dot_general", "conv_general_dilated"):
        return math.sqrt(math.prod(sizes[0]) * sizes[1][0])  # m·k·n for a product of m × k and k × n
    return sum(sizes[1])


def index_past_the_end(closed: Any) -> str | None:
    """Describe a constant array of indices that passes the end of its axis. JAX would take the last entry for it."""
    known = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    for step in closed.jaxpr.eqns:
        name = step.primitive.name
        sources = [atom for atom in step.invars if isinstance(atom, core.Var)]
        # On its way to a gather, an index is reshaped, converted, and kept as it is by select_n unless negative.
        if name in ("broadcast_in_dim", "convert_element_type", "reshape", "device_put", "select_n") and sources:
            source = step.invars[1] if name == "select_n" else sources[0]
            is_wrapping = name != "select_n" or sources[0] in known
            if isinstance(source, core.Var) and source in known and is_wrapping:
                known[step.outvars[0]] = known[source]
        elif name == "lt" and len(sources) == 1 and sources[0] in known and getattr(step.invars[1], "val", 1) == 0:
            known[step.outvars[0]] = known[sources[0]]
        elif name == "gather" and len(sources) == 2 and "PROMISE_IN_BOUNDS" in str(step.params["mode"]):
            indices = known.get(sources[1])
            axes = step.params["dimension_numbers"].start_index_map
            if indices is not None and len(axes) == 1 and not isinstance(indices, jax.core.Tracer):
                size = step.invars[0].aval.shape[axes[0]]
                if (largest := np.max(np.asarray(indices), initial=-1)) >= size:
                    return f"index {largest} is out of bounds for axis {axes[0]} with size {size}"
    return None
