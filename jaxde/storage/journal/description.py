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
from jaxde._base.space import LogScale, with_sorted_options
from jaxde.contract import Solver
from jaxde.operators.random import key_words
from jaxde.problem import Problem


class Description(NamedTuple):
    """`run` must stay the same. `checks` has digests, which may change for harmless reasons too, and may be missing."""

    run: dict[str, Any]
    checks: dict[str, Any]


def description_of(problem: Problem, key: Array, solver: Solver | None) -> Description:
    """Describe a run of a solver, or with None of the default, which a later release may change."""
    objective: Any = problem.evaluator.functions.objective
    data = [
        part for part in data_in(objective.args, objective.function) if not (callable(part) or isinstance(part, str))
    ]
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
        "goal": functions.reading.describe(),
        "precision": str(problem.dtype),
        "noisy": problem.noisy,
        "constraints": bool(functions.inequalities) or "inequalities" in functions.joint,
        "equalities": functions.has_equalities,
        "has_aux": "aux" in functions.joint,
    }
    if (numbers := functions.reading.numbers()) != []:
        found["sigma and f_scale"] = [array_digest(np.asarray(leaf, float)) for leaf in numbers]
    algorithm = {"algorithm": "the default"} if solver is None else settings(solver, "algorithm")
    return found | _space_of(problem) | algorithm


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
