"""Calling a function that was written for SciPy, or for JAX, with the arguments that it expects."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import checks
from jaxde._base.machine import core_count
from jaxde.problem.call import accepts

# How a function fails if it needs a JAX array (`x.at`, or an index that is traced) or needs float32.
_WRONG_KIND_OF_ARRAY = (AttributeError, TypeError, AssertionError, jax.errors.JaxRuntimeError)

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


class Convention(NamedTuple):
    """How a function gets its point: as a JAX or a NumPy array, and with JAX's 64-bit mode on or off."""

    as_jax: bool
    x64: bool


@dataclasses.dataclass(eq=False)
class UserFunction:
    """`function(x, *args)`, called with real numbers. The first call finds the `Convention` that the function needs.

    Attributes:
        callers_x64: whether the caller had JAX's 64-bit mode on, which is how SciPy would call the function.
        returns_jax: whether the first call returned a JAX array, so that compiling is worth a try.
    """

    function: Callable
    args: tuple = ()
    callers_x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)
    convention: Convention | None = None
    returns_jax: bool = False

    def __call__(self, x: np.ndarray) -> Any:
        return self._first_call(x) if self.convention is None else self._call(x, self.convention)

    def traced(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.function(x, *self.args))

    def in_worker(self, x: np.ndarray) -> Any:
        """The value in a form that another thread or process can hand back without rounding it."""
        value = self(x)
        return np.asarray(value) if isinstance(value, jax.Array) else value

    def _call(self, x: np.ndarray, convention: Convention) -> Any:
        if convention.x64 != jax.enable_x64.value:
            with jax.enable_x64(convention.x64):
                return self._call(x, convention)
        return self.function(jnp.asarray(x) if convention.as_jax else x, *self.args)

    def _first_call(self, x: np.ndarray) -> Any:
        errors = []
        for x64 in dict.fromkeys([True, self.callers_x64]):
            for convention in (Convention(as_jax=False, x64=x64), Convention(as_jax=True, x64=x64)):
                try:
                    value = jax.block_until_ready(self._call(x.copy(), convention))
                except _WRONG_KIND_OF_ARRAY as error:
                    errors.append(error)
                    continue
                self.convention = convention
                self.returns_jax = x64 and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
                return value
        # Code that asks NumPy for `x.at` has its real mistake further on.
        is_jax_code = isinstance(errors[0], AttributeError) and errors[0].name == "at"
        raise errors[1] if is_jax_code else errors[0]


def extra_arguments(func: Callable, args: Any) -> tuple:
    """The arguments after the point. SciPy unpacks any iterable, and jaxde also takes one object for one argument."""
    if args is None or isinstance(args, tuple | list):
        return tuple(args or ())
    if not isinstance(args, Iterable) or getattr(args, "ndim", 1) == 0:
        return (args,)
    takes_one = accepts(func, 2)
    if not isinstance(args, Sized):  # an iterator, which counting would use up
        return (args,) if takes_one else tuple(args)
    if not (takes_one and accepts(func, 1 + len(args))):
        return (args,) if takes_one else tuple(args)
    # Iterating over these gives keys or letters, which nobody means for arguments.
    if isinstance(args, Mapping | str | bytes) or hasattr(args, "columns"):
        return (args,)
    if hasattr(args, "shape") and not isinstance(args, np.ndarray):
        warnings.warn(
            f"args is a {type(args).__name__}, which is unpacked as in SciPy; to pass it whole, write args=(data,)",
            stacklevel=3,
        )
    return tuple(args)


@contextlib.contextmanager
def worker_map(workers: int | Callable, func: UserFunction) -> Iterator[Callable[[list], Iterable] | None]:
    """A function that gives `func` at each of some points, or None if there are no workers."""
    if callable(workers) or workers == 1:
        yield (lambda points: workers(func.in_worker, points)) if callable(workers) else None
        return
    count = core_count() if workers == -1 else checks.whole_number("workers", workers)
    with _sparing_the_gpu(), _process_pool(count, func) as pool:
        yield lambda points: pool.map(_call_in_worker, points, chunksize=math.ceil(len(points) / (4 * count)))


@contextlib.contextmanager
def _sparing_the_gpu() -> Iterator[None]:
    """Each new process would take three quarters of a GPU for JAX, unless the user has said otherwise.

    A worker may use JAX as it imports the function's module, so only its environment comes soon enough.
    """
    if _PREALLOCATE in os.environ:
        yield
        return
    os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        os.environ.pop(_PREALLOCATE, None)


def _process_pool(count: int, func: UserFunction) -> Executor:
    """New processes that each hold `func`. A fork of this process could hang, since JAX runs threads."""
    import cloudpickle
    import loky

    try:
        cloudpickle.dumps(func)
    except Exception:  # such as a function that uses a lock; these workers import it from its module, as SciPy's do
        method = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
        return ProcessPoolExecutor(count, multiprocessing.get_context(method), _hold, (func,))
    # These do not run the main script again, so it needs no guard, and may be a notebook.
    return loky.ProcessPoolExecutor(count, initializer=_hold, initargs=(func,))


_held: list[UserFunction] = []


def _hold(func: UserFunction) -> None:
    _held.append(func)


def _call_in_worker(x: np.ndarray) -> Any:
    return _held[-1].in_worker(x)
