"""Refusing a trace that would not compute what the user's function does."""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, TypeVar

import jax
import numpy as np

from jaxde._base.identity import array_digest, is_installed

Traced = TypeVar("Traced")

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_ABOUT_TRACING = re.compile("Tracer|Concretization|NonConcrete|JAX arrays|JitTracer")
_REMEDY = "write it with jax.numpy, or pass host=True"


def faithful_trace(attempt: Callable[[], Traced]) -> Traced:
    """What `attempt`, which traces a function, returns; provided that it returns the same twice in a row."""
    try:
        with _checking_indices():
            first = attempt()
            with _noting_caught_errors() as caught:
                second = attempt()
            is_repeatable = _are_same(first, second)
            if not is_repeatable:  # a first call may have set something up
                first = attempt()
                is_repeatable = _are_same(first, second)
    except _NOT_TRACEABLE as error:
        raise TypeError(f"JAX cannot trace this function; {_REMEDY}") from error
    except IndexError as error:
        error.add_note("The bounds give the solution its shape, and two plain numbers give the shape (1,).")
        raise
    if caught:
        raise TypeError(
            f"{caught[0]} catches the error that says JAX cannot trace it, so only its except branch would be "
            f"compiled; {_REMEDY}"
        )
    if not is_repeatable:
        raise ValueError(
            "this function computes something else each time that it is called, as with NumPy's random numbers, and "
            "compiling would freeze one call; pass host=True, or noisy=True and draw from the JAX key that it gets"
        )
    return first


def _checking_indices() -> contextlib.AbstractContextManager:
    """JAX would take the last entry for a constant index past the end. Its public switch is not per thread."""
    try:
        from jax._src.config import check_static_indices

        return check_static_indices(True)
    except (ImportError, TypeError):  # it is private, and may go
        return contextlib.nullcontext()


@contextlib.contextmanager
def _noting_caught_errors() -> Iterator[list[str]]:
    """Where errors of tracing passed through a `try` of the user's. Code that names such errors expects them."""
    places: list[str] = []

    def on_event(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _ABOUT_TRACING.search(f"{details[0].__name__} {details[1]}"):
            places.append(f"{frame.f_code.co_name} ({frame.f_code.co_filename}, line {frame.f_lineno})")
        return on_event

    def on_call(frame: FrameType, event: str, details: Any) -> Any:
        code = frame.f_code
        if not code.co_exceptiontable or is_installed(code.co_filename):
            return None
        if frame.f_globals.get("__name__", "").startswith("jaxde.") or _ABOUT_TRACING.search(" ".join(code.co_names)):
            return None
        frame.f_trace_lines = False
        return on_event

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield places
    finally:
        sys.settrace(previous)


def _are_same(first: Any, second: Any) -> bool:
    def are_equal(a: Any, b: Any) -> bool:
        if a is b:
            return True
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return np.array_equal(a, b, equal_nan=True)
        # Two tracers of an outer transformation cannot be compared.
        return isinstance(a, jax.core.Tracer) or array_digest(a) == array_digest(b)

    ours = jax.tree.leaves(first)
    theirs = jax.tree.leaves(second)
    return first.operations.digest == second.operations.digest and all(map(are_equal, ours, theirs))
