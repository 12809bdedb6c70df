"""Functions whose programs are kept: in memory, and on disk if they hold nothing but jaxde's own code."""

from __future__ import annotations

import contextlib
import copyreg
import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any, Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._base import store
from jaxde._base.compiling import (
    KEPT_PROGRAMS,
    BoundedJit,
    KeptPrograms,
    Options,
    in_precision,
    is_outside_jit,
    quick_options,
)
from jaxde._base.keys import Undescribable, describe, key_of
from jaxde._base.module import once_per_module
from jaxde._base.shards import call_per_shard
from jaxde._base.surroundings import is_on_cpu

Value = TypeVar("Value")

KEPT = KeptPrograms(8 * KEPT_PROGRAMS)
_CALLS_TO_REPAY_PLACING = 16  # of the settings' arrays on the device
# JAX must see each call to do what these settings ask for.
_FOR_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_check_tracer_leaks")


class Settings(Protocol):
    """The first argument of a `compiled` function."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def is_brief(self) -> bool: ...

    def in_precision(self) -> Self: ...


def options_for(settings: Settings) -> Options:
    """Return the usual options for XLA."""
    return quick_options() if settings.is_brief else ()


class compiled(Generic[Value]):
    """Compile a function in the precision of its first argument, whose arrays stay on the device between calls."""

    def __init__(self, function: Callable[..., Value], options: Callable[[Any], Options] = options_for):
        self._options = options
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._jitted = BoundedJit(functools.wraps(function)(lambda first, *rest: function(first.in_precision(), *rest)))
        self._bound = once_per_module(self._bind)

    def _bind(self, settings: Settings) -> _Bound:
        return _Bound(self._name, self._jitted, settings, self._options(settings) if is_outside_jit() else ())

    def __call__(self, settings: Settings, *rest: Any) -> Value:
        with in_precision(settings.dtype):
            return self._bound(settings)(*rest) if is_outside_jit() else call_per_shard(self._jitted, settings, *rest)

    def prepare(self, settings: Settings, *rest: Any) -> None:
        """Compile or load the program for arguments like these."""
        with in_precision(settings.dtype):
            self._bound(settings).prepare(rest)

    def shapes(self, settings: Settings, *rest: Any) -> Value:
        """Return the shapes of the result, and compile nothing."""
        with in_precision(settings.dtype):
            return (self._bound(settings) if is_outside_jit() else self._bind(settings)).shapes_for(rest)


def compiled_if_traced(function: Callable[..., Value]) -> Callable[..., Value]:
    """As `compiled`, for a function that computes with `array_library`. Outside `jit` it is called as it is."""
    program = compiled(function)

    @functools.wraps(function)
    def call(settings: Settings, *rest: Any) -> Value:
        with in_precision(settings.dtype):
            return function(settings, *rest) if is_outside_jit() else program(settings, *rest)

    return call


class _Bound:
    """A function with its first argument, which is kept as leaves and their structure."""

    def __init__(self, name: str, function: BoundedJit, settings: Settings, options: Options):
        self.name = name
        self.leaves, self.structure = jax.tree.flatten(settings)
        self.options = options
        self.is_describable = _is_describable(self.structure)
        self.jitted = function.bind(settings, options).func
        # This one is also what another program calls, which then finds its trace.
        self.plain = function.bind(settings).func if options else self.jitted
        self.last: Callable | None = None
        self.calls = 0

    def __call__(self, *rest: Any) -> Any:
        self.calls += 1
        if self.calls == _CALLS_TO_REPAY_PLACING:
            self.leaves = jax.device_put(self.leaves)
        if self.last is not None:
            # A program checks its arguments before it does anything, and far sooner than Python could.
            with contextlib.suppress(TypeError, ValueError):
                return self.last(self.leaves, *rest)
        program = self._program(rest)
        self.last = None if program is self.jitted else program
        return program(self.leaves, *rest)

    def prepare(self, rest: tuple) -> None:
        if self._program(rest) is self.jitted:  # JAX's own cache fills only by a call
            self.jitted(self.leaves, *rest)

    def _program(self, rest: tuple) -> Callable:
        if (signature := self._signature(rest)) is None:
            return self.jitted

        def build() -> Callable:
            key = _key(signature)
            if key is None:
                return self.jitted
            arguments = self.leaves, *rest
            if (program := _load(key, arguments)) is None:
                program = self.jitted.lower(*arguments).compile()
                _save(key, arguments, program)
            return program

        return KEPT.get(signature, build)

    def shapes_for(self, rest: tuple) -> Any:
        if not is_outside_jit() or (signature := self._signature(rest)) is None:
            return self.plain.eval_shape(self.leaves, *rest)

        def build() -> Any:
            key = _key(("shapes", signature))
            if key is not None and (content := store.load(key)) is not None:
                with contextlib.suppress(Exception):
                    return pickle.loads(content)
            shapes = self.plain.eval_shape(self.leaves, *rest)
            shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)
            if key is not None:
                with contextlib.suppress(Exception):
                    store.save(key, pickle.dumps(shapes))
            return shapes

        return KEPT.get(("shapes", signature), build)

    def _signature(self, rest: tuple) -> tuple | None:
        """Return all that a program for these arguments depends on, or None if JAX's own cache must serve."""
        if not self.is_describable:
            return None
        settings = {name: value for name, value in jax.config.values.items() if "_cache" not in name}
        if any(settings.get(name) for name in _FOR_DEBUGGING) or not jax.sharding.get_abstract_mesh().empty:
            return None
        leaves, structure = jax.tree.flatten(rest)
        leaves = self.leaves + leaves
        # Only programs for one CPU are stored, since no others have been tested.
        if not _is_on_first_cpu() or any(getattr(leaf, "committed", False) for leaf in leaves):
            return None
        return self.name, self.structure, structure, tuple(map(_type_of, leaves)), self.options, repr(settings)


def _is_on_first_cpu() -> bool:
    return is_on_cpu() and jax.default_device.value in (None, "cpu", _first_cpu())


def _first_cpu() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]


def _type_of(leaf: Any) -> tuple[tuple[int, ...], str, bool]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return kind.shape, _dtype_name(kind.dtype), kind.weak_type


_dtype_name = functools.cache(str)


@functools.lru_cache(KEPT_PROGRAMS)
def _is_describable(structure: Any) -> bool:
    try:
        describe(structure)
    except Undescribable:
        return False
    return True


def _key(signature: tuple) -> str | None:
    try:
        return key_of(describe(signature))
    except Undescribable:
        return None


def _load(key: str, arguments: tuple) -> jax.stages.Compiled | None:
    if (content := store.load(key)) is not None:
        with contextlib.suppress(Exception):
            return _deserialised(content, arguments)
    return None


def _save(key: str, arguments: tuple, program: jax.stages.Compiled) -> None:
    if store.folder() is None:
        return
    with contextlib.suppress(Exception):  # this JAX cannot serialise it
        from jax.experimental.serialize_executable import serialize

        _pickle_the_usual_layout_by_name()
        code, _, outputs = serialize(program)
        content = pickle.dumps((code, outputs))
        if jax.config.values.get("jax_compilation_cache_dir"):
            # A program that came from JAX's own cache is serialised without its code, which only a call shows.
            jax.block_until_ready(_deserialised(content, arguments)(*arguments))
        store.save(key, content)


@functools.cache
def _pickle_the_usual_layout_by_name() -> None:
    """JAX 0.12.2 knows an array's usual layout by its identity, so a loop would refuse the outputs of a loaded copy."""
    layout = getattr(jax.core.ShapedArray((), np.float32), "layout", None)
    if layout is not None and getattr(sys.modules[type(layout).__module__], repr(layout), None) is layout:
        copyreg.pickle(type(layout), repr)


def _deserialised(content: bytes, arguments: tuple) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    code, outputs = pickle.loads(content)
    if b"lapack_" in code:
        _start_lapack()
    return deserialize_and_load(
        code, jax.tree.structure((arguments, {})), outputs, backend="cpu", execution_devices=[_first_cpu()]
    )


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. Without that, a loaded program would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
