"""A study folder's manifest, and when a command may add to the runs that it describes."""

from __future__ import annotations

import json
import shlex
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import jax

from jaxde._base.identity import has_users_code
from jaxde._base.module import first_difference, settings
from jaxde.study.planning import problems
from jaxde.study.planning.blame import blaming
from jaxde.study.planning.plan import Study
from jaxde.study.storing import identity, migrations

FORMAT_VERSION = 5
Manifest: TypeAlias = dict[str, Any]


class StaleRuns(ValueError):
    """A folder has runs of an algorithm or a problem as it was before these `changes`."""

    changes: list[str]


def manifest_of(study: Study) -> Manifest:
    fixed = {"suite": study.suite.name, "runs": study.runs, "seed": study.seed, "target": study.target}
    with jax.enable_x64(True):
        algorithms = {label: _entry(study, label) for label in study.specs}
        own = {problem_key(*place): _problem_entry(each) for place, each in study.own_problems().items()}
    manifest = {
        "format_version": FORMAT_VERSION,
        "title": study.title,
        "claim": study.claim,
        "published": study.published,
        "settings": fixed | {f"budget at {dim}D": budget for dim, budget in study.budgets.items()},
        "key_derivation": "the first 8 bytes of SHA-256 of the JSON list [seed, suite, algorithm, function, dim, run]",
        "algorithms": algorithms,
        "problems": own,
        "functions": {str(number): study.suite.functions[number] for number in study.functions},
        "compare": study.compare,
        "compare_at": study.compare_at,
        "cells": [list(cell.place) for cell in study.cells()],
        "environments": [],
        "seconds": 0.0,
    }
    return json.loads(json.dumps(manifest))


def _entry(study: Study, label: str) -> dict[str, Any]:
    spec = study.specs[label]
    algorithm = study.algorithms[label]
    with blaming(label, algorithm):
        entry: dict[str, Any] = {"spec": spec if isinstance(spec, str) else None} | identity.of_algorithm(
            algorithm, study.budgets
        )
    sizes = {f"{dim}D": study.first_size(label, dim, budget) for dim, budget in study.budgets.items()}
    entry |= {"first_sizes": sizes} if any(sizes.values()) else {}
    flags = {"traced": study.trace, "shared_start": study.shared_start}
    return entry | {name: True for name, is_set in flags.items() if is_set}


def problem_key(number: int, dim: int) -> str:
    return f"{dim}D" if number == 1 else f"F{number} {dim}D"


def _problem_entry(own: problems.Own) -> dict[str, Any]:
    return {**identity.of_problem(own.problem), "least": own.least}


def least_values(manifest: Manifest) -> list[float | None]:
    """Those of the user's problems, with None where a problem's least value is not known."""
    return [entry.get("least") for entry in manifest["problems"].values()]


def check(path: Path, saved: Manifest, wanted: Manifest, study: Study, kept: Collection[str]) -> None:
    """Refuse a study whose runs would differ from those of the labels in `kept`, which stay in the folder."""
    shared = {name: saved["settings"].get(name, value) for name, value in wanted["settings"].items()}
    shared["runs"] = study.runs  # cells may grow
    if not kept:
        shared["target"] = study.target
    if change := first_difference(shared, wanted["settings"]):
        raise ValueError(f"{path} holds a study with other settings ({change}); choose another folder")
    changes = {label: _algorithm_change(saved, wanted, study, label) for label in study.specs if label in kept}
    stale = {label: f"for {label}, {change}" for label, change in changes.items() if change}
    if kept and (change := _problem_change(saved, wanted, study)):
        stale = dict.fromkeys(kept, change)
    if stale:
        reasons = list(dict.fromkeys(stale.values()))
        error = StaleRuns(
            f"{path} holds a study with other settings ({'; '.join(reasons)}); "
            f"add {redo_flags(stale)} to compute that again and keep the rest, or choose another folder"
        )
        error.changes = reasons
        raise error


def redo_flags(labels: Iterable[str]) -> str:
    return " ".join(f"--redo {shlex.quote(label)}" for label in labels)


def _algorithm_change(saved: Manifest, wanted: Manifest, study: Study, label: str) -> str | None:
    was = saved["algorithms"][label]
    now = wanted["algorithms"][label]
    if "outdated" in was:
        return was["outdated"]
    if study.shared_start != ("shared_start" in was):
        flag = "--no-shared-start" if study.shared_start else "--shared-start"
        return f"the stored runs were made with {flag}"
    if study.trace and "traced" not in was:
        return "the stored runs have no traces"
    if "programs" in was:
        return first_difference(was["settings"], now["settings"]) or identity.code_change(was, now)
    change = first_difference(was["settings"], json.loads(json.dumps(settings(study.algorithms[label]))))
    if not change and has_users_code(study.algorithms[label]):
        _warn_of_unrecorded(label)
    return change


def _problem_change(saved: Manifest, wanted: Manifest, study: Study) -> str | None:
    for (number, dim), (_, problem, least) in study.own_problems().items():
        name = study.suite.functions[number]
        if (former := saved["functions"].get(str(number), name)) != name:
            return f"problem {number} was {former!r} and is now {name!r}, so keep the order and add new ones at the end"
        now = wanted["problems"][problem_key(number, dim)]
        # A problem made for another dimension has other data, but the same source.
        others = [entry for key, entry in saved["problems"].items() if key == problem_key(number, _dim_in(key))]
        was: Any = saved["problems"].get(problem_key(number, dim)) or _with_source_of(others, now)
        if (was.get("least") or 0) != (least or 0):
            return f"the least value of {name} was {was.get('least')} and is now {least}"
        if "fingerprint" not in was:
            change = first_difference(was["settings"], now["settings"]) or identity.code_change(was, now)
        elif not (
            change := was["fingerprint"] != migrations.fingerprint(problem) and "its source or numbers have changed"
        ):
            _warn_of_unrecorded("the problem")
        if change:
            return f"for {name if len(study.suite.functions) > 1 else 'the problem'} at {problem.dim}D, {change}"
    return None


def _dim_in(key: str) -> int:
    return int(key.rpartition(" ")[2].removesuffix("D"))


def _with_source_of(others: Iterable[dict], entry: dict) -> dict:
    """`entry`, with the source of its functions as the folder knows it from other dimensions."""
    found = {path: text for other in others for path, text in other.get("ingredients", {}).items()}
    source = {path: text for path, text in found.items() if text.startswith("code ") and path in entry["ingredients"]}
    return entry | {"ingredients": entry["ingredients"] | source, "programs": {}}


def _warn_of_unrecorded(name: str) -> None:
    warnings.warn(
        f"this folder's format did not record the constants, data and called functions of {name}; "
        "they are taken to be unchanged, so use --redo if they are not",
        stacklevel=2,
    )


def merged(saved: Manifest, wanted: Manifest, kept: Collection[str]) -> Manifest:
    """The manifest of a folder that a `check`ed study has joined."""
    manifest = saved | {name: wanted[name] or saved[name] for name in ("title", "claim", "published")}
    for name in ("settings", "functions", "compare_at", "algorithms", "problems"):
        manifest[name] = saved[name] | wanted[name]
    manifest["settings"]["runs"] = max(saved["settings"]["runs"], wanted["settings"]["runs"])
    for name in ("cells", "compare"):
        manifest[name] = [list(entry) for entry in dict.fromkeys(map(tuple, saved[name] + wanted[name]))]
    for label in wanted["algorithms"].keys() & kept:
        was = saved["algorithms"][label]
        now = wanted["algorithms"][label]
        by_dim = {name: was.get(name, {}) | now[name] for name in ("programs", "first_sizes") if name in now}
        manifest["algorithms"][label] = was | now | by_dim
    if not kept:
        manifest["problems"] = wanted["problems"]
    return manifest


def without(manifest: Manifest, labels: Collection[str]) -> Manifest:
    return manifest | {
        "algorithms": {label: entry for label, entry in manifest["algorithms"].items() if label not in labels},
        "cells": [cell for cell in manifest["cells"] if cell[0] not in labels],
        "compare": [pair for pair in manifest["compare"] if set(pair).isdisjoint(labels)],
    }


def doubts(manifest: Manifest) -> list[str]:
    """A sentence for each reason to distrust some of a folder's runs."""
    entries = manifest["algorithms"]
    reasons = dict.fromkeys(entry["doubt"] for entry in entries.values() if "doubt" in entry)
    labels = {reason: [label for label in entries if entries[label].get("doubt") == reason] for reason in reasons}
    return [
        f"The runs of {', '.join(own)} may be wrong: {reason}. Run the study's command again with {redo_flags(own)}."
        for reason, own in labels.items()
    ]
