"""Reading another program's runs from a folder in IOHanalyzer's format, or from a contest's text files."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxde._base.text import read_text
from jaxde.benchmarks import Suite
from jaxde.benchmarks.cec2017 import contest_counts
from jaxde.study.planning.plan import Place
from jaxde.study.planning.problems import built_in_suite
from jaxde.study.storing.comparability import Rows, check_comparable
from jaxde.study.storing.curves import Log, Peer

_CONTEST_FILE = re.compile(r"(.+)_F?(\d+)_D?(\d+)D?\.txt", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)", re.IGNORECASE)

Cells = Iterator[tuple[Path, Place, list[Log], dict[str, str]]]


def read_logs(path: Path, suite: Suite, budgets: Mapping[int, int | None], encoding: str | None) -> dict[Place, Peer]:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    files = [file for file in files if not file.name.startswith(".")]
    if descriptions := [file for file in files if re.fullmatch(r"iohprofiler_.*\.json", file.name, re.IGNORECASE)]:
        cells = [cell for file in descriptions for cell in _of_iohanalyzer(file, suite, budgets, encoding)]
    elif tables := [file for file in files if _CONTEST_FILE.fullmatch(file.name)]:
        cells = [cell for file in tables for cell in _of_contest(file, suite, budgets, encoding)]
    else:
        raise ValueError(
            f"{path} has neither IOHanalyzer's IOHprofiler_*.json nor a contest's NAME_FUNCTION_D.txt; "
            "name a folder with those, or a CSV file"
        )
    protocol = built_in_suite(suite.name)
    found: dict[Place, Peer] = {}
    for file, place, logs, facts in cells:
        if place in found:
            raise ValueError(f"{file} has runs of {place}, and so has another file in {path}; keep one of them")
        errors = np.array([log.errors[-1] for log in logs])
        if protocol and not protocol.own_dims and errors.min() < -1e-6:
            raise ValueError(f"{file}: the error {errors.min():g} is negative; give f − f*, not f")
        numbers = np.arange(1, len(logs) + 1)
        others = {name: [text] * len(logs) for name, text in facts.items()}
        others["evaluations"] = [str(log.counts[-1]) for log in logs]
        check_comparable(file, {place: Rows(numbers, numbers, errors, others)}, protocol, budgets)
        found[place] = Peer(np.where(errors <= suite.zero_below, 0, errors) if suite.zero_below else errors, logs)
    return found


def _rows(file: Path, encoding: str | None) -> Iterator[tuple[int, list[str], np.ndarray | None]]:
    """Yield each line's number and words, and its values unless it is text."""
    for number, line in enumerate(read_text(file, encoding).splitlines(), 1):
        is_listed = "," in line and ("." in line or not re.search(r"[\s;]", line.strip()))
        words = [word.strip("\"'") for word in re.findall(r"[^\s;,]+" if is_listed else r"[^\s;]+", line)]
        texts = [word.replace(",", ".").replace("−", "-") for word in words]
        are_numbers = [bool(_NUMBER.fullmatch(text)) for text in texts]
        if words and all(are_numbers):
            yield number, words, np.array(texts, float)
        elif words and are_numbers[0]:
            raise ValueError(f"{file}, line {number}: {words[are_numbers.index(False)]!r} is not a number")
        elif words:
            yield number, words, None


def _place_of(label: str, function: int, dim: int, suite: Suite, budgets: Mapping[int, int | None]) -> Place:
    number = suite.number(function)
    if suite.own_dims and suite.own_dims[number] != dim:
        raise ValueError(f"the dim is {dim}, and F{number} of {suite.name} has {suite.own_dims[number]} dimensions")
    return Place(" ".join(label.split()) or "peer", number, 0 if list(budgets) == [0] else dim)


def _of_iohanalyzer(file: Path, suite: Suite, budgets: Mapping[int, int | None], encoding: str | None) -> Cells:
    try:
        description: Any = json.loads(read_text(file, encoding))
        if description.get("maximization"):
            raise ValueError("its runs maximise, and a study's minimise")
        label = str(description["algorithm"]["name"])
        scenarios = [
            (
                _place_of(label, int(description["function_id"]), int(scenario["dimension"]), suite, budgets),
                file.parent / scenario["path"].replace("\\", "/"),
                [int(run["evals"]) for run in scenario["runs"]],
                {str(run["instance"]) for run in scenario["runs"]},
            )
            for scenario in description["scenarios"]
        ]
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{file} is not in IOHanalyzer's format ({error!r})") from None
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for place, data, spent, instances in scenarios:
        if len(instances) > 1:
            raise ValueError(f"{file} has runs on the instances {sorted(instances)}, and a study has one; keep that")
        runs = _runs_in(data, encoding)
        if len(runs) != len(spent) or not all(runs):
            raise ValueError(f"{data} has {sum(map(bool, runs))} runs, and {file.name} lists {len(spent)}")
        facts = {"benchmark": str(description.get("suite")), "instance": min(instances, default="1")}
        if runs:
            yield data, place, list(map(_log_of, runs, spent)), facts


def _runs_in(data: Path, encoding: str | None) -> list[list[tuple[float, float]]]:
    """Each run begins with a line that names the columns."""
    runs: list[list[tuple[float, float]]] = []
    names: list[str] = []
    for number, words, values in _rows(data, encoding):
        if values is None and {"evaluations", "raw_y"} <= set(map(str.lower, words)):
            names = list(map(str.lower, words))
            runs.append([])
        elif values is None and (not runs or words[0].startswith(("#", "%"))):
            continue
        elif values is None or len(values) != len(names):
            raise ValueError(f"{data}, line {number}: it does not fit the columns {names or 'evaluations and raw_y'}")
        else:
            runs[-1].append((values[names.index("evaluations")], values[names.index("raw_y")]))
    return runs


def _log_of(records: list[tuple[float, float]], spent: int) -> Log:
    counts, values = np.array(sorted(records)).T
    errors = np.minimum.accumulate(np.where(np.isnan(values), np.inf, values))
    if counts[-1] < spent:  # only improvements may have been recorded
        counts, errors = np.append(counts, spent), np.append(errors, errors[-1])
    return Log(counts.astype(int), errors)


def _of_contest(file: Path, suite: Suite, budgets: Mapping[int, int | None], encoding: str | None) -> Cells:
    """A file has a row for each of the protocol's counts, and a column for each run."""
    label, function, dim = _CONTEST_FILE.fullmatch(file.name).groups()  # type: ignore[union-attr]
    try:
        place = _place_of(label, int(function), int(dim), suite, budgets)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    if (budget := budgets.get(place.dim)) is None:
        return  # the study does not have that dimension
    rows = [values for _, _, values in _rows(file, encoding) if values is not None]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{file} must have the same number of runs in each row")
    counts = [count for count in suite.checkpoints(place.dim, budget) if count <= budget]
    if suite.name in ("cec2017", "cec2026") and len(rows) == 1 + len(contest_counts(place.dim, budget)):
        counts, rows = contest_counts(place.dim, budget), rows[1:]  # the size of the first population is not told
    elif suite.name == "cec2022" and len(rows) == 1 + len(counts):
        rows = rows[:-1]  # the counts at which the runs stopped
    if len(rows) != len(counts):
        raise ValueError(f"{file} has {len(rows)} rows, and the protocol of {suite.name} records {len(counts)} errors")
    table = np.array(rows)
    if np.isnan(table).any() or (table[1:] > table[:-1]).any():
        raise ValueError(f"{file} must hold the least error so far, with a column for each run")
    yield file, place, [Log(np.array(counts), errors) for errors in table.T], {}
