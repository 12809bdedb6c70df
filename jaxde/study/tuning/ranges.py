"""The ranges of the options to tune, and the specification that a value for each stands for."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxde._base.space import Choice, Integer, Log, Parameter, Real
from jaxde.study.planning import specs

_LEVELS = 8  # of a whole number, since each value of one is compiled
_DIGITS = 3  # as a paper would print

Space = dict[str, Parameter]


def space_of(ranges: Mapping[str, Any]) -> Space:
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(f"ranges={ranges!r} must name the options to tune, as in {{'F': (0.1, 1.0)}}")
    return {name: _parameter(name, given) for name, given in ranges.items()}


def _parameter(name: str, given: Any) -> Parameter:
    if isinstance(given, tuple | list) and len(given) == 2:
        given = Integer(*given) if all(isinstance(end, numbers.Integral) for end in given) else Real(*given)
    if not isinstance(given, Real | Log | Integer | Choice) or np.ndim(given.low) or given.scale.is_joint:
        raise TypeError(f"the range of {name} is {given!r}; give a pair (low, high), a Log or a Choice")
    if isinstance(given, Integer) and (given.low, given.high) == (0, 1):
        raise ValueError(f"the range of {name} has only the whole numbers 0 and 1; for all between, write 0.0 and 1.0")
    if isinstance(given, Integer):
        spaced = np.geomspace if given.low > 0 and given.high - given.low >= _LEVELS else np.linspace
        given = Choice(sorted({round(level) for level in spaced(given.low, given.high, _LEVELS)}))
    if len(set(map(str, ends_of(given)))) < 2:
        raise ValueError(f"the range of {name} has only one value; put that among the starting values")
    return given


def ends_of(parameter: Parameter) -> tuple:
    """Return both ends of a range, or every option of a choice."""
    return parameter.options if isinstance(parameter, Choice) else (float(parameter.low), float(parameter.high))


def rounded(space: Space, values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _rounded(parameter, values[name]) for name, parameter in space.items()}


def _rounded(parameter: Parameter, value: Any) -> Any:
    """Keep three digits of the range, or on a log scale of the value if that is smaller."""
    if isinstance(parameter, Choice):
        return value
    low, high = ends_of(parameter)
    size = min(value, high - low) if isinstance(parameter, Log) else high - low
    decimals = _DIGITS - math.ceil(math.log10(size))
    return min(max(low, round(float(value), decimals)), high)


def with_values(algorithm: str, values: Mapping[str, Any]) -> str:
    name, options = specs.name_and_options(algorithm)
    options |= {option: str(value) for option, value in values.items()}
    return f"{name}:{','.join(f'{option}={text}' for option, text in options.items())}"
