"""A quick look at the user's functions and data that a call can reach, without running it.

`identity.ingredients` is the thorough one, for studies. This one leaves out the counters and the lists in which a
function may record its own calls, so that what it finds stays the same while a run goes on.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import inspect
import itertools
import math
import zlib
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType

import jax
import numpy as np

from jaxde._base.identity import bytecode_digest, instructions, is_installed, is_packaged
from jaxde._base.module import is_ours

_MAX_OBJECTS = 5000
_MAX_PARTS = 500  # of one object, so that a large table does not crowd out the rest
_MAX_NUMBERS = 2**20  # of a larger array, a checksum takes evenly spaced ones

_instructions = functools.lru_cache(256)(instructions)
_code_digest = functools.lru_cache(256)(bytecode_digest)


def reachable(*roots: object) -> Iterator[object]:
    """Yield the roots, and whatever the user's functions, objects, tuples and dicts among them refer to."""
    waiting = list(reversed(roots))
    seen: dict[int, object] = {}
    for _ in range(_MAX_OBJECTS):
        if not waiting:
            return
        value = waiting.pop()
        if isinstance(value, int | float | str):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield value
            waiting += list(itertools.islice(_parts(value), _MAX_PARTS))[::-1]


def _is_users_function(value: object) -> bool:
    return type(value) is FunctionType and not is_ours(value) and not is_installed(value.__code__.co_filename)


def _parts(value: object) -> Iterator[object]:
    if isinstance(value, tuple):
        yield from value
    elif isinstance(value, dict):
        yield from (part for part in list(value.values()) if not isinstance(part, int))
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, tuple(value.keywords.values()))
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, FunctionType) and _is_users_function(value):
        yield from _variables(value)
    elif type(value).__module__ != "builtins" and not is_ours(type(value)) and not is_packaged(type(value)):
        yield from (vars(type(value)).get("__call__"), getattr(value, "__dict__", None))
    elif callable(value):  # such as jax.jit(f)
        yield getattr(value, "__dict__", {}).get("__wrapped__")


def _variables(function: FunctionType) -> Iterator[object]:
    """Yield the values of a function's defaults, and of the outer variables that it reads and does not change."""
    code = function.__code__
    steps = _instructions(code)
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    assigned |= _owners_of(code, "append", "extend")
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            yield None if name in assigned else _as_data(cell.cell_contents)
    for name in sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - assigned):
        yield _as_data(function.__globals__.get(name))


def _as_data(value: object) -> object:
    """Open a list, unless it has a single entry and so may be a counter."""
    if type(value) is not list or len(value) < 2:
        return value
    return np.array(value) if all(type(item) is float for item in value) else tuple(value)


def data_in(args: tuple, function: object) -> tuple:
    """Return a function's extra arguments with their lists opened, unless it appends to an argument."""
    code = getattr(function, "__code__", None)
    appends = code is not None and _owners_of(code, "append", "extend") & set(code.co_varnames[: code.co_argcount])
    return args if appends else tuple(map(_as_data, args))


def checksum(*roots: object) -> int:
    """Return 32 bits that follow the code and the numbers which the roots reach. They are the same in every process."""
    total = 0
    for root in roots:
        found = list(reachable(root))
        functions = [value for value in found if _is_users_function(value)]
        # Wrapping a function to log or count its calls changes no value.
        wrappers = {id(each) for each in functions if _only_forwards(each.__code__)}  # type: ignore[attr-defined]
        for value in found:
            if id(value) not in wrappers or len(wrappers) == len(functions):
                with contextlib.suppress(Exception):  # such as an array that is traced, or holds keys
                    for data in _bytes_of(value):
                        total = zlib.crc32(data, total)
    return total


def _only_forwards(code: CodeType) -> bool:
    """Say whether every `return` has the form `return f(x)` or `return f(*args)`, with the argument as it came."""
    steps = [step for step in _instructions(code) if step.opname not in ("PRECALL", "PUSH_NULL")]
    arguments = set(code.co_varnames[: code.co_argcount + bool(code.co_flags & inspect.CO_VARARGS)])
    arguments -= {step.argval for step in steps if step.opname.startswith("STORE_")}

    def forwards(argument: dis.Instruction, call: dis.Instruction) -> bool:
        is_plain_call = call.opname == "CALL_FUNCTION_EX" or (call.opname, call.arg) == ("CALL", 1)
        return is_plain_call and _variable_of(argument) in arguments

    returns = [number for number, step in enumerate(steps) if step.opname.startswith("RETURN")]
    return all(number > 1 and forwards(*steps[number - 2 : number]) for number in returns)


def _bytes_of(value: object) -> Iterator[bytes]:
    if isinstance(value, FunctionType) and _is_users_function(value):
        yield _code_digest(value.__code__).encode()
    elif isinstance(value, np.ma.MaskedArray):
        yield from _bytes_of(np.ma.filled(value.astype(float), np.nan))
    elif isinstance(value, int | float | str):
        yield str(value).encode()
    elif type(value).__name__ == "DataFrame":
        for _, column in value.items():  # type: ignore[attr-defined]
            yield from _bytes_of(column)
    elif isinstance(value, np.ndarray | np.generic | jax.Array) or type(value).__name__ == "Series":
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            yield array.flat[:: max(1, math.ceil(array.size / _MAX_NUMBERS))].tobytes()


def takes_values_in_order(function: object) -> bool:
    """Say whether the user's code behind a function calls `values()` on one of its arguments."""
    functions = [value for value in reachable(function) if _is_users_function(value)]
    return any(_calls_values(each.__code__) for each in functions)  # type: ignore[attr-defined]


def _calls_values(code: CodeType) -> bool:
    steps = _instructions(code)
    return any(
        _variable_of(owner) in code.co_varnames[: code.co_argcount]
        and method.argval == "values"
        and "CALL" in call.opname
        for owner, method, call in zip(steps, steps[1:], steps[2:], strict=False)
    )


def _owners_of(code: CodeType, *methods: str) -> set[str | None]:
    """Return the variables on which the code looks up any of these methods."""
    pairs = itertools.pairwise(_instructions(code))
    return {_variable_of(owner) for owner, step in pairs if isinstance(step.argval, str) and step.argval in methods}


def _variable_of(step: dis.Instruction) -> str | None:
    """Return the name that an instruction loads, or the last one if it loads two."""
    if not step.opname.startswith(("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL")):
        return None
    return step.argval[-1] if isinstance(step.argval, tuple) else step.argval
