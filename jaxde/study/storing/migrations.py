"""Study folders of earlier formats: what they recorded, and which of their runs may be wrong."""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxde._base.module import settings
from jaxde.problem import Problem

# Whatever draws F around a mean that differs by row took the arctan of an array.
_WITH_ARCTAN = {"SuccessHistory", "AveragedHistory", "Bimodal", "RDEx", "ARRDE"}
_MISCOMPILED = "jaxde 0.1.0 compiled arctan wrongly under JAX before 0.12 on processors with AVX-512"
_STOPPED_EARLY = (
    "jaxde 0.2.0 stopped each CEC2006 run at an error of 1e-4, so a difference between smaller errors means nothing"
)
_OTHER_G17 = "jaxde 0.2.0 measured g17 from the best value of another formula"
_CLIPPED = "the CMA-ES of jaxde 0.3.0 learnt from clipped samples, and could stall on a face of the box"
_LEARNT_FROM_PADDING = "under constraints, a population that had shrunk in jaxde 0.3.0 learnt from uncounted trials"


def upgrade(manifest: dict[str, Any], finished: Collection[tuple[str, int, int]]) -> dict[str, Any]:
    """The manifest in the present format, given the places of the finished cells."""
    started = list(dict.fromkeys(label for label, *_ in finished))
    if manifest["format_version"] == 1:
        manifest = _to_format_2(manifest, started)
    if manifest["format_version"] < 4:
        manifest = _to_format_4(manifest, started, finished)
    for label in started:
        entry = manifest["algorithms"][label]
        kinds = _kinds_in(entry["settings"])
        if "CMAES" in kinds:
            entry.setdefault("doubt", _CLIPPED)
        if kinds & {"CMAES", "Relay"}:
            entry.setdefault("outdated", _CLIPPED)
        if _has_constraints(manifest) and _shrinks(entry["settings"]):
            entry.setdefault("doubt", _LEARNT_FROM_PADDING)
            entry.setdefault("outdated", _LEARNT_FROM_PADDING)
    return manifest | {"format_version": 5}


def _has_constraints(manifest: dict[str, Any]) -> bool:
    """A user's problem lists its functions, and what comes with its value."""
    names = [
        name
        for problem in manifest["problems"].values()
        for name in (*problem.get("ingredients", ()), *problem.get("settings", {}).get("returned with the value", ()))
    ]
    is_listed = any(name.startswith(("constraints", "equalities", "inequalities")) for name in names)
    return is_listed or manifest["settings"]["suite"] == "cec2006"


def _shrinks(saved: Any) -> bool:
    """Say whether the population of an algorithm, or of one of its parts, has a final size."""
    if isinstance(saved, list):
        return any(map(_shrinks, saved))
    if not isinstance(saved, dict):
        return False
    sizes = [size for name, size in saved.items() if name.rpartition(".")[2] == "final_size"]
    return any(sizes) or "ARRDE" in _kinds_in(saved) or _shrinks([*saved.values()])


def _kinds_in(saved: Any) -> set[str]:
    """Return the classes of an algorithm and of its parts. A chain has a list of its phases' settings."""
    if isinstance(saved, list):
        return {kind for part in saved for kind in _kinds_in(part)}
    if not isinstance(saved, dict):
        return set()
    return {kind for name, kind in saved.items() if name.rpartition(".")[2] == "type"} | _kinds_in([*saved.values()])


def _to_format_4(
    manifest: dict[str, Any], started: Collection[str], finished: Collection[tuple[str, int, int]]
) -> dict[str, Any]:
    """Format 3 only allows more than format 2."""
    if manifest["settings"]["suite"] == "cec2006":
        for label in started:
            has_g17 = (label, 17, 0) in finished
            reasons = [_STOPPED_EARLY] * (manifest["settings"]["target"] is not None) + [_OTHER_G17] * has_g17
            if reasons:
                manifest["algorithms"][label] |= dict.fromkeys(("doubt", "outdated"), ", and ".join(reasons))
    for label in started:
        entry = manifest["algorithms"][label]
        if reason := _why_runs_differ(
            entry["settings"], manifest["settings"]["suite"] == "cec2006" or bool(manifest["problems"])
        ):
            entry.setdefault("outdated", reason)
    return {"claim": "", "compare_at": {}} | manifest | {"format_version": 4}


def _why_runs_differ(saved: dict[str, Any], may_be_constrained: bool) -> str | None:
    """Such runs are sound, but today's are others, so a label must not have both."""
    if saved["type"] == "Relay":
        return "the stored runs are those of the Relay of jaxde 0.2.0"
    shrinks = saved.get("final_size") is not None or saved["type"] == "ARRDE"
    if may_be_constrained and shrinks and "constraint_handling.type" in saved:
        return "jaxde 0.2.0 took fewer Newton steps once a shrinking population had moved to smaller arrays"
    return None


def _to_format_2(manifest: dict[str, Any], started: Collection[str]) -> dict[str, Any]:
    """`started` are the labels that have finished cells.

    An entry keeps its old form, with no "programs", until a command brings the code that it stands for.
    """
    fixed = manifest["settings"]
    own = {name: fixed.pop(name) for name in list(fixed) if name.startswith("problem at ")}
    manifest["problems"] = {name.removeprefix("problem at "): {"fingerprint": text} for name, text in own.items()}
    is_exposed = any(map(_could_miscompile, manifest["environments"]))
    for label in started:
        entry = manifest["algorithms"][label]
        if doubt := _doubt(entry["settings"], is_exposed, bool(own)):
            entry["doubt"] = doubt
    return manifest | {"format_version": 2}


def _could_miscompile(environment: dict[str, str]) -> bool:
    is_old = [int(part) for part in environment["jax"].split(".")[:2]] < [0, 12]
    device = environment["device"].lower()
    return is_old and "cpu" in device and any(name in device for name in ("x86", "amd64"))


def _doubt(saved: dict[str, Any], is_exposed: bool, has_own_problem: bool) -> str | None:
    kinds = _kinds_in(saved)
    if saved["type"] in ("LSRTDE", "RDEx") and "mutation.type" in saved:
        return "jaxde 0.1.0 crossed a mutation part's mutants with the wrong members in L-SRTDE and RDEx"
    if saved["type"] == "Opposition" and kinds & {"SelfAdaptive", "Bimodal", "Neighbourhood"}:
        return "jaxde 0.1.0 did not move the members' own parameters with them in ODE"
    has_own_code = "FunctionMutation" in kinds or any("(source " in str(value) for value in saved.values())
    return _MISCOMPILED if is_exposed and (kinds & _WITH_ARCTAN or has_own_code or has_own_problem) else None


def fingerprint(problem: Problem) -> str:
    """What format 1 recorded of a user's problem: its functions' own source, and its numbers."""
    evaluator = problem.evaluator
    calls = problem.evaluator.functions.calls
    leaves = (
        problem.box,
        problem.bounds,
        calls,
        evaluator.equality_tolerance,
        problem.bias,
        getattr(problem, "optimum", None),
    )
    numbers = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(leaves))
    return f"{settings([call.function for call in calls])['']}, numbers {hashlib.sha256(numbers).hexdigest()[:8]}"


def fingerprint_of_source(source: Any, dim: int) -> str | None:
    """The `fingerprint` of a study's problem, or None for a suite."""
    from jaxde.study.planning import problems

    return fingerprint(problems.problem_of(source, 1, dim)) if problems.is_own(source) else None
