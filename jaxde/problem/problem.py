"""What is minimised: objective, box, constraints, integers and the structure of a solution."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.compiling import for_caller, in_precision, is_outside_jit
from jaxde._base.labels import aligned, is_pandas
from jaxde._base.layout import Layout
from jaxde._base.module import Module, initialise, replace_unchecked, static
from jaxde._base.opaque import Opaque
from jaxde._base.reach import checksum, data_in
from jaxde._base.space import Parameter
from jaxde._base.surroundings import own_work
from jaxde._base.types import AnyArray, PyTree
from jaxde.operators.box import Box
from jaxde.problem.bounds import check_order, make_box, read_bounds
from jaxde.problem.call import Call, HostCall, accepts
from jaxde.problem.evaluator import Evaluator, Halted, Told
from jaxde.problem.functions import Functions
from jaxde.problem.host import Host
from jaxde.problem.precision import check_data, check_space, narrowed, precision
from jaxde.problem.reading import Objectives, Reading
from jaxde.problem.scores import Outputs
from jaxde.problem.spreading import checked_devices
from jaxde.problem.traced import Traced


class Problem(Module):
    """A function to minimise over a box.

    Args:
        fun: maps a solution, followed by `args`, to a scalar. None if values will come through `tell`.
        lower, upper: the bounds. They broadcast together and may be pytrees; a solution has their structure,
            shape and precision. Two scalars give shape (1,). Equal bounds fix a coordinate. A dict of
            (low, high) pairs may stand for both, and so may a space, which has `Log`, `Integer` or `Choice` among them.
        like: a solution, such as a whole model, whose structure and shapes the bounds are broadcast to.
            Of a model, the arrays of floats are searched and all else is kept.
        args: a tuple of extra arguments. Arrays and floats in it are traced, and anything else is static.
        constraints: a function whose values g must all be ≤ 0. It gets `args` if it has parameters for them.
            True if g comes with the value: `fun` returns (value, g), or `tell` is given both.
        equalities: the same for values h that must be within `equality_tolerance` of 0. With both True,
            `fun` returns (value, g, h).
        has_aux: `fun` returns one more item, last, and the result keeps that of the best point.
        integrality: a mask, shaped like the bounds, of the coordinates that must be whole numbers. A dict
            need name only those.
        start: a finite (lower, upper) to sample from; needed where a bound is infinite.
        batched: the functions take solutions stacked along a leading axis, and return a row for each.
        chunk_size: the most points to evaluate at once, which bounds the memory of a large objective.
        noisy: the same point gives different values. `fun` takes a JAX key after the solution: a fresh one per
            point, or per batch if `batched`. A host function gets none, and draws its own noise.
        host: the functions are ordinary Python, which JAX does not trace. They get NumPy arrays, in float64
            unless the bounds are float32 arrays, and only points that count.
        map: for host functions, a replacement for the built-in `map`, such as that of a process pool.
        objectives: how many values `fun` returns. Several need `gde3`, and give a `Front`; `pareto` counts them itself.
        bias: f*, if `fun` returns the error f − f* and not f.

    Examples:
        >>> problem = jaxde.Problem(lambda x: x @ x, [-5, -5], 5, constraints=lambda x: 1 - x[0])
        >>> print(problem.dim, problem.evaluate(np.array([[1.0, 2.0]])))
        2 [5.]
    """

    box: Box
    bounds: tuple[AnyArray, AnyArray]
    evaluator: Evaluator
    bias: ArrayLike
    layout: Layout = static()
    constrained: bool = static()
    noisy: bool = static()
    host: bool = static()
    sign: int = static(default=1)  # of the user's values, against those that are minimised
    has_front: bool = static(default=False)
    objectives: int = static(default=1)  # as far as they are known before an evaluation

    def __init__(
        self,
        fun: Callable | None,
        lower: PyTree,
        upper: PyTree = None,
        *,
        like: PyTree = None,
        args: Any = (),
        constraints: Callable | bool | None = None,
        equalities: Callable | bool | None = None,
        equality_tolerance: ArrayLike = 1e-4,
        has_aux: bool = False,
        integrality: PyTree = None,
        start: tuple[PyTree, ...] | None = None,
        batched: bool = False,
        chunk_size: int | None = None,
        noisy: bool = False,
        host: bool = False,
        map: Callable | None = None,
        bias: ArrayLike = 0.0,
        objectives: int = 1,
    ):
        checks.flags(has_aux=has_aux, batched=batched, noisy=noisy, host=host)
        checks.number("equality_tolerance", equality_tolerance, 0)
        checks.number("bias", bias)
        if map is not None:
            checks.function("map", map)
            if batched or not host:
                raise ValueError("map= spreads single calls of a host objective; pass host=True and not batched=True")
        if chunk_size is not None and host and not batched:
            raise ValueError("chunk_size has no effect, since a host objective gets one point at a time; leave it out")
        if has_aux and fun is None:
            raise ValueError("has_aux=True needs a function to return the aux; with fun=None, keep it yourself")
        args = args if isinstance(args, tuple) else (args,)
        given = [_ends_of(leaf) for leaf in jax.tree.leaves((lower, upper))]
        check_order(lower, (fun, constraints, equalities))
        labelled = lower if is_pandas(lower) else upper
        integrality = aligned("integrality", integrality, labelled, default=False)
        start = tuple(aligned("start", end, labelled) for end in start) if isinstance(start, tuple | list) else start
        layout, lower, upper = read_bounds(lower, upper, like)
        if layout.scales and (host or fun is None):
            layout = dataclasses.replace(layout, gives_objects=True)
        if integrality is not None:
            layout = layout.with_integers(integrality)
        dtype = precision((given, start, None if host else like), host)
        box = make_box(layout, lower, upper, start, dtype)
        if not host:
            check_data(args)
        if not layout.gives_objects:
            check_space(layout, lower, upper, dtype)

        functions = _functions(fun, constraints, equalities, has_aux, args, HostCall if host else Call)
        objectives = checks.whole_number("objectives", objectives)
        functions = functions.replace(reading=Objectives(count=objectives)) if objectives > 1 else functions
        constrained = bool(functions.inequalities or functions.equalities or set(functions.joint) - {"aux"})
        shared: dict[str, Any] = {
            "functions": functions,
            "equality_tolerance": equality_tolerance,
            "layout": layout,
            "dtype": dtype,
            "constrained": constrained,
            "batched": batched,
            "noisy": noisy,
            "chunk_size": None if chunk_size is None else checks.whole_number("chunk_size", chunk_size),
        }
        evaluator = Host(map=None if map is None else Opaque(map), **shared) if host else Traced(**shared)
        initialise(
            self,
            box=box,
            bounds=(layout.spread("lower", lower, dtype), layout.spread("upper", upper, dtype)),
            evaluator=Told(limiter=evaluator, **shared) if fun is None else evaluator,
            bias=bias,
            layout=layout,
            constrained=constrained,
            noisy=noisy,
            host=host,
            sign=1,
            has_front=objectives > 1,
            objectives=objectives,
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, constrained={self.constrained}, host={self.host})"

    @property
    def dim(self) -> int:
        """The number of coordinates, D."""
        return self.layout.dim

    @property
    def dtype(self) -> np.dtype:
        """The precision of the search."""
        return self.box.lower.dtype

    @property
    def batched(self) -> bool:
        """Whether the functions take many solutions at once."""
        return self.evaluator.batched

    @property
    def has_rivals(self) -> bool:
        """Whether this is a fit, whose result names other minima."""
        return self.evaluator.functions.reading.has_rivals

    @property
    def lower(self) -> PyTree:
        """The lower bounds, shaped like a solution."""
        return self.layout.shaped(self.layout.in_users_units(self.bounds[0]))

    @property
    def upper(self) -> PyTree:
        """The upper bounds, shaped like a solution."""
        return self.layout.shaped(self.layout.in_users_units(self.bounds[1]))

    def evaluate(self, points: PyTree, key: Array | None = None) -> Array:
        """The objective at solutions stacked along a leading axis. A noisy problem needs a `key`."""
        if self.noisy and not self.host and key is None:
            raise ValueError("this problem is noisy; pass key=jax.random.key(0), or switch the noise off")
        rows = self.layout.flatten("points", points, self.dtype)
        alone = replace_unchecked(
            self.evaluator, functions=self.evaluator.functions.replace(inequalities=None, equalities=None)
        )
        try:
            outputs = alone.traced(lambda: [len(rows)]).outputs(rows, key) if len(rows) else Outputs(np.empty(0))
        except Halted as halted:
            raise halted.__cause__ or halted from None
        with in_precision(self.dtype):
            values = jnp.asarray(narrowed(outputs.values if outputs.columns is None else outputs.columns, self.dtype))
        return for_caller(values, self.dtype)

    def traced(self, row_counts: Callable[[], Iterable[int]]) -> Self:
        """The problem with its functions read as they are now: see `Evaluator.traced`."""
        return replace_unchecked(self, evaluator=self.evaluator.traced(row_counts))

    current = traced  # its name in release 0.2.0

    def spread_over(self, devices: Sequence[Device] | None) -> Self:
        """The problem with the points of each batch spread over these devices."""
        if devices is None:
            return self
        if not self.evaluator.traceable:
            raise ValueError("devices= is for a function that JAX traces; for a host function, pass executor= or map=")
        return replace_unchecked(self, evaluator=replace_unchecked(self.evaluator, devices=checked_devices(devices)))

    def own_work(self) -> contextlib.AbstractContextManager:
        """A block in which to search: see `surroundings.own_work`."""
        return own_work(on_host=not self.evaluator.traceable and is_outside_jit())

    def read_as(self, reading: Reading) -> Self:
        """The problem with another meaning for what its objective returns."""
        if self.has_front:
            raise ValueError("this problem has several objectives; use pareto")
        if self.evaluator.functions.objective is None:
            raise ValueError("this problem has no objective, or only a trace of one; pass the function itself")
        evaluator = replace_unchecked(self.evaluator, functions=self.evaluator.functions.replace(reading=reading))
        return replace_unchecked(
            self, evaluator=evaluator, sign=reading.sign, has_front=isinstance(reading, Objectives)
        )

    def checksum(self) -> np.ndarray | None:
        """Return 32 bits that follow the functions and their data, if values cannot be measured again at no cost."""
        evaluator = self.evaluator
        if evaluator.traceable and not self.noisy:
            return None
        functions = evaluator.functions
        calls = [part for call in functions.calls for part in (call.function, *data_in(call.args, call.function))]
        reading = functions.reading.describe(), *functions.reading.numbers()
        tolerance = evaluator.equality_tolerance if functions.has_equalities else None
        return np.array(checksum(*calls, *reading, tolerance, *self.layout.lookalikes()), np.uint32)

    def outline(self) -> Self:
        """The problem without its functions. Compiled code that needs no more serves every objective."""
        return replace_unchecked(self, evaluator=None, host=False)


def _ends_of(leaf: object) -> object:
    return (leaf.low, leaf.high) if isinstance(leaf, Parameter) else leaf


def _functions(
    fun: Callable | None,
    constraints: Callable | bool | None,
    equalities: Callable | bool | None,
    has_aux: bool,
    args: tuple,
    kind: type[Call],
) -> Functions:
    def bound(name: str, function: Any) -> Call | None:
        if function is None or (isinstance(function, bool) and name != "fun"):
            return None
        if isinstance(function, Call):
            return function
        checks.function(name, function)
        return kind(function, args if name == "fun" or accepts(function, 1 + len(args)) else ())

    declared = {"inequalities": constraints, "equalities": equalities, "aux": bool(has_aux)}
    return Functions(
        objective=bound("fun", fun),
        inequalities=bound("constraints", constraints),
        equalities=bound("equalities", equalities),
        joint=tuple(name for name, given in declared.items() if given is True),
    )
