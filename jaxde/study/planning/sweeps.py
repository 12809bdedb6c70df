"""A list in a specification, as in "JADE:p=[0.05,0.2]", stands for one algorithm per value."""

from __future__ import annotations

import itertools
import math
import warnings

import numpy as np

from jaxde.optimizer import MOST_EVALUATIONS, Optimizer, batch
from jaxde.problem import Problem
from jaxde.study.planning import specs

MOST_ALGORITHMS = 1000


def swept(label: str, spec: object, dim: int) -> dict[str, object]:
    """The specifications that one stands for, by label. A label of the user's gets the swept values after it."""
    if not isinstance(spec, str):
        return {label: spec}
    lists = _lists(spec)
    if not lists:
        return {label: spec}
    if _takes_lists(spec, list(lists), dim):
        warnings.warn(
            f"{spec} is one algorithm and no sweep, since {' and '.join(lists)} can be a list, as F can be a range "
            "(low, high). Write it in round brackets to say so; to sweep it, give each value as an algorithm",
            stacklevel=2,
        )
        return {label: spec}
    texts = texts_of(spec)
    if len(set(texts)) < len(texts):
        raise ValueError(f"a list in {spec} holds a value twice; give it once")
    labels = texts if label == spec else [f"{label}:{_written(choice)}" for choice in _choices(spec)]
    return dict(zip(labels, texts, strict=True))


def texts_of(spec: str) -> list[str]:
    """The specification with each choice of the values in its lists."""
    name, options = specs.name_and_options(spec)
    return [f"{name}:{_written(options | choice)}" for choice in _choices(spec)]


def _lists(spec: str) -> dict[str, list[str]]:
    options = specs.name_and_options(spec)[1]
    return {key: specs.split(text[1:-1]) for key, text in options.items() if text[0] + text[-1] == "[]"}


def _choices(spec: str) -> list[dict[str, str]]:
    lists = _lists(spec)
    if not 0 < (count := math.prod(map(len, lists.values()))) <= MOST_ALGORITHMS:
        raise ValueError(f"{spec} stands for {count:,} algorithms; a sweep must have 1 to {MOST_ALGORITHMS:,}")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _written(options: dict[str, str]) -> str:
    return ",".join(f"{key}={text}" for key, text in options.items())


def _takes_lists(spec: str, keys: list[str], dim: int) -> bool:
    """Whether the specification runs as it is written, which is what it meant before there were sweeps."""
    options = specs.name_and_options(spec)[1]
    if not all(isinstance(specs.parse_value(options[key]), list) for key in keys):
        return False
    try:
        batch.bytes_per_run(Optimizer(specs.parse_algorithm(spec), Problem(None, np.zeros(dim), 1), MOST_EVALUATIONS))
    except Exception:  # whatever else is wrong shows again in the swept ones
        return False
    return True
