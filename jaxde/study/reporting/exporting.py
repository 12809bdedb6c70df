"""A study's runs in the forms that other programs read."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from jaxde import benchmarks
from jaxde._base import checks
from jaxde._base.files import write_text
from jaxde._base.text import slug
from jaxde.study.planning.plan import Place
from jaxde.study.reporting.contest import contest_record
from jaxde.study.storing.results import Results

Files = Iterator[tuple[str, str]]


def export(results: Results, out: str | PathLike, format: str) -> list[Path]:
    """Write the runs into the folder `out`, and return the files.

    The `format` is "cec", for the text files that the CEC contests ask for, or "ioh", for IOHanalyzer.
    """
    writer = checks.look_up("format", format, FORMATS)
    if not results.curves:
        raise ValueError("there is no finished cell to export; run the study first")
    if results.counts:
        raise ValueError("an export holds whole runs; export the results as they were before `at`")
    files = {Path(out, name): text for name, text in writer(results, _file_names(results.algorithms))}
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)
    return list(files)


def _file_names(labels: list[str]) -> dict[str, str]:
    """Safe names, distinct even where letter case does not count."""
    names: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"[^A-Za-z0-9.]+", "-", label).strip("-.")[:60] or "algorithm"
        while name.lower() in map(str.lower, names.values()):
            name += "-2"
        names[label] = name
    return names


def _dim(results: Results, place: Place) -> int:
    return place.dim or results.solutions[place].shape[1]


def _for_contests(results: Results, names: dict[str, str]) -> Files:
    """NAME_FUNCTION_D.txt has a row for each of the protocol's evaluation counts, and a column for each run."""
    if results.manifest["problems"]:
        raise ValueError("the CEC format follows a suite's protocol, and this study is on a problem of your own")
    suite = benchmarks.suite(results.manifest["settings"]["suite"])
    for place, (counts, curves) in results.curves.items():
        wanted = [count for count in suite.checkpoints(place.dim, int(counts[-1])) if count <= counts[-1]]
        table = np.where(np.isnan(curves), np.inf, curves).T[np.searchsorted(counts, wanted)]
        if suite.name == "cec2022":  # its rules ask for 1e-8 after a success, and for the count at which a run stopped
            table = np.vstack([np.maximum(table, 1e-8), results.evaluations[place]])
        elif suite.zero_below is not None:
            table = np.where(table <= suite.zero_below, 0, table)
        table = table if (record := contest_record(results, place)) is None else record.T
        text = "".join(" ".join(f"{value:.16e}" for value in row) + "\n" for row in table)
        yield f"{names[place.algorithm]}_{place.function}_{_dim(results, place)}.txt", text


def _for_iohanalyzer(results: Results, names: dict[str, str]) -> Files:
    """IOHprofiler's format: for each algorithm and function, a description and a file of runs per dimension."""
    scenarios: dict[tuple[str, int], list[dict]] = {}
    titles = {int(number): slug(title) for number, title in results.manifest["functions"].items()}
    numbered = re.fullmatch(r"bbob-(\d+)", results.manifest["settings"]["suite"])
    instance = int(numbered[1]) if numbered else 1
    has_infeasible_runs = not all(np.isfinite(curves[:, -1]).all() for _, curves in results.curves.values())
    worst: dict[tuple, float] = {}
    for place, (_, curves) in results.curves.items():
        # At least 1e3, so that it reaches none of the usual targets.
        worst[place[1:]] = curves[np.isfinite(curves)].max(initial=worst.get(place[1:], 1e3))
    for place, (counts, curves) in results.curves.items():
        (label, number, _) = place
        dim = _dim(results, place)
        lines = []
        runs = []
        for run, (curve, spent) in enumerate(zip(curves, results.evaluations[place].tolist(), strict=True)):
            is_known = np.isfinite(curve)
            points = dict(zip(np.minimum(counts, spent)[is_known].tolist(), curve[is_known].tolist(), strict=True))
            # Readers know a new run by its line for evaluation 1, which a study does not record.
            # It is infinite, as the error of an infeasible point is, unless the first record is finite.
            points = {1: worst[place[1:]] if is_known[0] else np.inf} | points
            lines += ["evaluations raw_y", *(f"{count} {float(value)!r}" for count, value in points.items())]
            best = min(points, key=points.__getitem__)
            x = results.solutions[place][run] if place in results.solutions else np.empty(0)
            y = min(points[best], sys.float_info.max)  # JSON has no infinity
            record = {"evals": best, "y": y, "x": x.tolist() if np.isfinite(x).all() else []}
            runs.append({"instance": instance, "evals": spent, "best": record})
            runs[-1] |= {"feasible": int(is_known.any())} if has_infeasible_runs else {}
        path = f"data_f{number}_{titles[number]}/IOHprofiler_f{number}_DIM{dim}.dat"
        scenarios.setdefault((label, number), []).append({"dimension": dim, "path": path, "runs": runs})
        yield f"{names[label]}/{path}", "\n".join(lines) + "\n"
    for (label, number), own in scenarios.items():
        description = {
            "version": "0.3.3",
            "suite": results.manifest["settings"]["suite"],
            "function_id": number,
            "function_name": titles[number],
            "maximization": False,
            "algorithm": {"name": label, "info": "jaxde"},
            **({"run_attributes": ["feasible"]} if has_infeasible_runs else {}),
            "attributes": ["evaluations", "raw_y"],
            "scenarios": own,
        }
        yield f"{names[label]}/IOHprofiler_f{number}_{titles[number]}.json", json.dumps(description, indent=1) + "\n"


FORMATS: dict[str, Callable[[Results, dict[str, str]], Files]] = {"cec": _for_contests, "ioh": _for_iohanalyzer}
