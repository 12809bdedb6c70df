"""What a journal knows of its run, and whether a later call is the same run."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxde._base import checks
from jaxde._base.identity import array_digest
from jaxde._base.module import first_difference, settings
from jaxde._base.reach import checksum, data_in
from jaxde._base.scales import LogScale, with_sorted_options
from jaxde.contract import Solver
from jaxde.operators.random import key_words
from jaxde.problem import Problem

_PLAIN_GOALS = ("minimize", "maximize", "maximum_likelihood", "sample")  # which record what the function returned
_WEIGHTS = "sigma and f_scale"


class Description(NamedTuple):
    """`run` must stay the same. `checks` has digests, which may change for harmless reasons too, and may be missing."""

    run: dict[str, Any]
    checks: dict[str, Any]


def description_of(problem: Problem, key: Array, solver: Solver | None) -> Description:
    """Describe a run of a solver, or with None of the default, which a later release may change."""
    objective = problem.evaluator.functions.objective
    parts = [] if objective is None else data_in(objective.args, objective.function)
    data = [part for part in parts if not (callable(part) or isinstance(part, str))]
    digests = {"args": checksum(*data), "lookalikes": problem.layout.lookalikes()}
    return Description(json.loads(json.dumps(_run_of(problem, key, solver))), digests)


def check_same_run(path: Path, saved: Description, now: Description) -> None:
    remedy = "repeat that run's arguments, or name a new journal"
    if difference := first_difference(_comparable(saved.run), _comparable(now.run)):
        raise ValueError(f"the journal {path} is of another run ({difference}); {remedy}")

    was = saved.checks.get("lookalikes", [])
    lookalikes = now.checks["lookalikes"]
    trouble = "some options of a Choice have the same label, so the journal knows them only by their order"
    if was != lookalikes and sorted(was) == sorted(lookalikes):
        raise ValueError(f"{trouble}, and that has changed since {path} was begun; {remedy}")
    if was != lookalikes or len(set(lookalikes)) < len(lookalikes):
        checks.warn(f"{trouble}; list them as they were, or give each a __repr__ and name a new journal", UserWarning)
    if saved.checks.get("args", now.checks["args"]) != now.checks["args"]:
        checks.warn(
            f"the numbers in args have changed since {path} was begun, and its values are used as they are; "
            "if they depend on those numbers, name a new journal",
            UserWarning,
        )


def check_same_values(path: Path, saved: dict[str, Any], problem: Problem) -> None:
    """Refuse a journal whose values cannot be those of this problem's function. Its ranges may differ."""
    now = json.loads(json.dumps(_values_of(problem) | _space_of(problem)))
    names = [sorted(name.split(" ", 1)[1] for name in run if name.startswith("parameter ")) for run in (saved, now)]
    if names[0] != names[1]:
        raise ValueError(
            f"the journal {path} has the parameters {names[0]}, and this space has {names[1]}; "
            "read it with jaxde.trials, add or select the columns, and pass that table as known="
        )
    meanings = [(run.get("goal") not in _PLAIN_GOALS and run.get("goal"), run.get(_WEIGHTS)) for run in (saved, now)]
    if meanings[0] != meanings[1]:
        raise ValueError(f"the values in {path} are of another goal, loss or sigma; pass the best of its points as x0=")


def _comparable(run: dict[str, Any]) -> dict[str, Any]:
    """Leave out the order of a `Choice`'s options, and the handling of constraints that `pareto` chooses itself."""
    found = {}
    for name, value in run.items():
        if run.get("goal") != "pareto" or not name.startswith("algorithm.constraint_handling"):
            found[name] = with_sorted_options(str(value)) if name.startswith("parameter ") else value
    return found


def _run_of(problem: Problem, key: Array, solver: Solver | None) -> dict[str, Any]:
    functions = problem.evaluator.functions
    found: dict[str, Any] = {
        "key": np.asarray(key_words(key)).tolist(),
        "precision": str(problem.dtype),
        "noisy": problem.noisy,
        "constraints": bool(functions.inequalities) or "inequalities" in functions.joint,
        "equalities": functions.has_equalities,
        "has_aux": "aux" in functions.joint,
    }
    algorithm = {"algorithm": "the default"} if solver is None else settings(solver, "algorithm")
    return _values_of(problem) | found | _space_of(problem) | algorithm


def _values_of(problem: Problem) -> dict[str, Any]:
    reading = problem.evaluator.functions.reading
    weights = [array_digest(np.asarray(leaf, float)) for leaf in reading.numbers()]
    return {"goal": reading.describe()} | ({_WEIGHTS: weights} if weights else {})


def _space_of(problem: Problem) -> dict[str, Any]:
    layout = dataclasses.replace(problem.layout, integers=b"")
    columns = layout.names, layout.all_scales, *map(layout.split, (*problem.bounds, problem.layout.is_integer))
    found = {}
    for name, scale, low, high, is_integer in zip(*columns, strict=True):
        if isinstance(scale, LogScale):  # the last bits of a logarithm may differ between machines
            low, high = (np.vectorize(lambda end: float(f"{end:.10g}"))(np.exp(ends)) for ends in (low, high))
        entry = {"scale": scale.describe(), "low": low.tolist(), "high": high.tolist(), "whole": is_integer.tolist()}
        found[f"parameter {name or 'x'}"] = repr(entry)  # as text, in which 1, 1.0 and True differ
    return found
