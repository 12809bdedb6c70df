"""What is minimised: objective, box, constraints, integers and the structure of a solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde._base import checks
from jaxde._base.module import Module, evolve, initialise, static
from jaxde.layout import Layout
from jaxde.operators.box import Box
from jaxde.operators.random import Rng
from jaxde.problem.bounds import make_box
from jaxde.problem.call import Call, Opaque, accepts

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def objective_values(returned: Any, shape: tuple[int, ...], xp: Any = jnp, name: str = "fun") -> Any:
    """What an objective returned, as real numbers of the given shape, or else an error that says what it was."""
    wanted = f"one value per point, in shape {shape}" if shape else "a scalar"
    if returned is None or isinstance(returned, tuple | dict | str):
        size = f" of length {len(returned)}" if isinstance(returned, tuple) else ""
        raise TypeError(f"{name} gave a {type(returned).__name__}{size}; it must give {wanted}")
    values = xp.asarray(returned)
    if values.shape not in (shape, (*shape, 1)):
        raise ValueError(f"{name} gave shape {values.shape}; it must give {wanted}")
    if values.dtype.kind in "cOSU":
        raise TypeError(f"{name} gave values of type {values.dtype}; they must be real")
    return values.reshape(shape)


def total_violation(inequalities: Any, equalities: Any, tolerance: Any, rows: int, xp: Any = jnp) -> Any:
    """Per row, the sum of max(0, g) and of max(0, |h| − tolerance). NaN counts as an infinite violation."""

    def columns(tree: Any) -> list[Any]:
        return [xp.reshape(xp.asarray(leaf), (rows, -1)) for leaf in jax.tree.leaves(tree)]

    excesses = columns(inequalities) + [xp.abs(h) - tolerance for h in columns(equalities)]
    if any(excess.dtype == bool for excess in excesses):
        raise TypeError("constraints gave booleans; return numbers that are <= 0 where a constraint holds")
    total = sum((xp.maximum(excess, 0).sum(axis=1) for excess in excesses), xp.zeros(rows, np.float32))
    return xp.where(xp.isnan(total), np.inf, total)


class Problem(Module):
    """A function to minimise over a box.

    Args:
        fun: maps a solution, followed by `args`, to a scalar. None if values will come through `tell`.
        lower, upper: the bounds. They broadcast together and may be pytrees; a solution has their structure,
            shape and precision. Two scalars give shape (1,). Equal bounds fix a coordinate.
        args: a tuple of extra arguments. Arrays and floats in it are traced, and anything else is static.
        constraints: a function whose values must all be ≤ 0. It gets `args` if it has parameters for them.
            True if `fun` is None and the values will come through `tell`.
        equalities: a function whose values must be within `equality_tolerance` of 0.
        integrality: a mask, shaped like the bounds, of the coordinates that must be whole numbers.
        start: a finite (lower, upper) to sample from; needed where a bound is infinite.
        batched: the functions take solutions stacked along a leading axis, and return a row for each.
        noisy: `fun` takes a JAX key after the solution: a fresh one per point, or per batch if `batched`.
        host: the functions are ordinary Python. They get NumPy arrays, and only points that count.
        map: for host functions, a replacement for the built-in `map`, such as that of a process pool.
        bias: f*, if `fun` returns the error f − f* and not f.
    """

    box: Box
    bounds: tuple[Any, Any]
    objective: Call | None
    inequalities: Call | None
    equalities: Call | None
    equality_tolerance: ArrayLike
    bias: ArrayLike
    layout: Layout = static()
    constrained: bool = static()
    batched: bool = static()
    noisy: bool = static()
    host: bool = static()
    map: Opaque | None = static()

    def __init__(
        self,
        fun: Callable | None,
        lower: Any,
        upper: Any,
        *,
        args: Any = (),
        constraints: Callable | bool | None = None,
        equalities: Callable | None = None,
        equality_tolerance: ArrayLike = 1e-4,
        integrality: Any = None,
        start: tuple[Any, Any] | None = None,
        batched: bool = False,
        noisy: bool = False,
        host: bool = False,
        map: Callable | None = None,
        bias: ArrayLike = 0.0,
    ):
        checks.flags(batched=batched, noisy=noisy, host=host)
        checks.number("equality_tolerance", equality_tolerance, 0)
        checks.number("bias", bias)
        if map is not None:
            checks.function("map", map)
            if batched or not host:
                raise ValueError("map= spreads single calls of a host objective; pass host=True and not batched=True")
        if noisy and host:
            raise ValueError("noisy=True passes JAX keys, which host=True cannot; let the function draw its own noise")
        args = args if isinstance(args, tuple) else (args,)

        def bind(name: str, function: Any) -> Call | None:
            if function is None or (function is True and fun is None):
                return None
            checks.function(name, function)
            return Call.of(function, args if name == "fun" or accepts(function, 1 + len(args)) else (), not host)

        layout = Layout.of(lower, upper)
        if integrality is not None:
            if checks.is_traced(integrality):
                raise TypeError("integrality cannot be traced; pass a list or a NumPy array")
            layout = dataclasses.replace(layout, integers=layout.spread("integrality", integrality, bool).tobytes())
        box = make_box(layout, lower, upper, start)
        initialise(
            self,
            box=box,
            bounds=(layout.spread("lower", lower, box.lower.dtype), layout.spread("upper", upper, box.lower.dtype)),
            objective=bind("fun", fun),
            inequalities=bind("constraints", constraints),
            equalities=bind("equalities", equalities),
            equality_tolerance=equality_tolerance,
            bias=bias,
            layout=layout,
            constrained=constraints is not None or equalities is not None,
            batched=batched,
            noisy=noisy,
            host=host,
            map=None if map is None else Opaque(map),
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
    def lower(self) -> Any:
        """The lower bounds, shaped like a solution."""
        return dataclasses.replace(self.layout, integers=b"").unflatten(self.bounds[0])

    @property
    def upper(self) -> Any:
        """The upper bounds, shaped like a solution."""
        return dataclasses.replace(self.layout, integers=b"").unflatten(self.bounds[1])

    def evaluate(self, points: Any, key: Array | None = None) -> Array:
        """The objective at solutions stacked along a leading axis. A noisy problem needs a `key`."""
        if self.objective is None:
            raise TypeError("this problem has no objective (fun=None); pass its values to Optimizer.tell")
        if self.noisy and key is None:
            raise ValueError("this problem is noisy; pass key=jax.random.key(0), or switch the noise off")
        rows = self.layout.flatten("points", points, self.dtype)
        if self.host:
            return jnp.asarray(np.fromiter(self._host_values(rows), self.dtype))
        return _evaluate(self, rows, key)

    def _without_functions(self) -> Problem:
        """What compiled code needs of a host problem, the same for every objective."""
        return evolve(self, objective=None, inequalities=None, equalities=None, map=None, host=False)

    def _apply(self, function: Callable, *batches: Any) -> Any:
        try:
            return function(*batches) if self.batched else jax.vmap(function)(*batches)
        except _NOT_TRACEABLE as error:
            raise TypeError(
                "JAX cannot trace this problem's functions; write them with jax.numpy, or pass host=True"
            ) from error

    def _values(self, rows: Array, rng: Rng | None) -> Array:
        objective, batches = self.objective, [self.layout.unflatten(rows)]
        assert objective is not None
        if self.noisy and rng is not None:
            words = rng.bits(2 if self.batched else (len(rows), 2))
            batches.append(jax.random.wrap_key_data(words, impl="threefry2x32"))
        shape = (len(rows),) if self.batched else ()
        return self._apply(lambda *leading: objective_values(objective(*leading), shape), *batches).astype(self.dtype)

    def _violations(self, rows: Array) -> Array | None:
        if not self.constrained:
            return None
        solutions = self.layout.unflatten(rows)
        g, h = (call and self._apply(call, solutions) for call in (self.inequalities, self.equalities))
        return total_violation(g, h, self.equality_tolerance, len(rows)).astype(self.dtype)

    def _host_results(self, call: Call, rows: Any) -> Any:
        """The results of a host function: one for a batch, or else lazily one per row."""
        if checks.is_traced(rows):
            raise TypeError("a problem with host=True cannot be evaluated under jit, vmap or scan; call it plainly")
        rows = np.array(rows)  # a copy, which the function may write to
        if self.batched:
            return call(self.layout.unflatten(rows))
        return (self.map.value if self.map else map)(call, [self.layout.unflatten(row) for row in rows])

    def _host_values(self, rows: Any) -> Any:
        assert self.objective is not None
        results = self._host_results(self.objective, rows)
        if self.batched:
            return iter(objective_values(results, (len(rows),), np))
        return (objective_values(result, (), np) for result in results)

    def _host_violations(self, rows: Any) -> np.ndarray:
        def stacked(call: Call | None) -> Any:
            results: Any = call and self._host_results(call, rows)
            return results if self.batched or call is None else jax.tree.map(lambda *leaves: np.stack(leaves), *results)

        return total_violation(
            stacked(self.inequalities), stacked(self.equalities), self.equality_tolerance, len(rows), np
        )


@jax.jit
def _evaluate(problem: Problem, rows: Array, key: Array | None) -> Array:
    return problem._values(rows, None if key is None else Rng(key, stream="noise"))
