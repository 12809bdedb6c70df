"""The papers' figures, as printed, and when ours agree with them."""

from __future__ import annotations

import csv
import math
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from jaxde import benchmarks
from jaxde.study.planning.plan import Place, paper_file
from jaxde.study.planning.specs import parse_functions
from jaxde.study.reporting.statistics import mean_and_deviation
from jaxde.study.storing.results import Results, pairs_to_test

_SOLVED = 1e-8


class Figure(NamedTuple):
    """A published cell. `misprint` says why it cannot be right, if so."""

    mean: str
    std: str
    runs: int
    mark: str = ""
    misprint: str = ""

    def agrees_with(self, errors: NDArray) -> bool:
        """Both means are at most 1e-8, or |m − M| ≤ 3·√(s²/n + S²/N) + half a unit in M's last printed digit.

        A printed zero is taken as exact, and a missing deviation as 0.
        """
        (mean, deviation) = mean_and_deviation(errors)
        theirs = Decimal(self.mean)
        rounding = 0.5 * 10.0 ** int(theirs.as_tuple().exponent) if theirs else 0
        error = math.hypot(deviation / math.sqrt(len(errors)), float(self.std or 0) / math.sqrt(self.runs))
        return (mean <= _SOLVED and theirs <= _SOLVED) or abs(mean - float(theirs)) <= 3 * error + rounding

    def is_near(self, errors: NDArray) -> bool:
        """Whether the means are within a factor of ten, counting all that are at most 1e-8 as that."""
        low, high = sorted(max(abs(mean), _SOLVED) for mean in (float(self.mean), errors.mean()))
        return high <= 10 * low


def _present_labels(results: Results) -> dict[str, str]:
    """By the paper's label, the one that these results show."""
    return {results.former_labels.get(label, label): label for label in results.algorithms}


def _rows(results: Results, suffix: str) -> list[dict[str, str]]:
    name = results.manifest["published"]
    file = name and Path(str(paper_file(name)).removesuffix(".toml") + suffix)
    rows = csv.DictReader(file.read_text("utf-8").splitlines()) if name and file.exists() else []
    present = _present_labels(results)
    named = ("algorithm", "baseline")
    return [
        row | {column: present[row[column]] for column in named if column in row}
        for row in rows
        if all(row[column] in present for column in named if column in row)
    ]


def paper_pairs(results: Results) -> list[tuple[str, str]]:
    """The pairs (algorithm, baseline) that the paper's marks are about."""
    if not (name := results.manifest["published"]):
        return []
    study = tomllib.loads(paper_file(name).read_text("utf-8"))
    present = _present_labels(results)
    pairs = pairs_to_test(list(study["algorithms"]), study.get("compare", []))
    return [
        (present[algorithm], present[baseline])
        for algorithm, baseline in pairs
        if {algorithm, baseline} <= present.keys()
    ]


def published_cells(results: Results) -> dict[Place, Figure]:
    """The published figures of the finished cells that had the paper's dimension and budget."""
    budgets = results.manifest["settings"]
    figures = {}
    for row in _rows(results, ".csv"):
        place = Place(row["algorithm"], int(row["function"]), int(row["dim"]))
        budget = results.counts.get(place.function, budgets.get(f"budget at {place.dim}D"))
        if place in results.errors and budget == int(row["budget"]):
            figures[place] = Figure(row["mean"], row["std"], int(row["runs"]), row["mark"], row["misprint"])
    return figures


def published_marks(results: Results, dim: int, algorithm: str) -> list[str]:
    """The paper's rank-sum marks of an algorithm against its baseline, on the finished cells, if it gives any."""
    if not any(row["mark"] for row in _rows(results, ".csv") if row["algorithm"] == algorithm):
        return []
    figures = [figure for place, figure in published_cells(results).items() if place[::2] == (algorithm, dim)]
    # Where a table leaves marks out and prints only their totals, those say nothing of a part of it.
    for row in _rows(results, "-totals.csv"):
        if row["algorithm"] == algorithm:
            marks = list("+" * int(row["better"]) + "-" * int(row["worse"]) + "=" * int(row["equal"]))
            return marks if len(marks) == len(figures) else []
    return [{"better": "+", "worse": "-"}.get(figure.mark, "=") for figure in figures]


def part_of_paper(results: Results) -> str:
    """A sentence that says how much of the paper's experiment these results are, unless they are all of it."""
    if not (name := results.manifest["published"]):
        return ""
    paper = tomllib.loads(paper_file(name).read_text("utf-8"))
    functions = parse_functions(benchmarks.suite(paper["suite"]), paper["functions"])
    budget = results.manifest["settings"].get(f"budget at {paper['dim']}D", 0)
    sizes = {
        "functions": (len(set(functions) & {place.function for place in results.planned}), len(functions)),
        "runs": (results.manifest["settings"]["runs"], paper["runs"]),
        "evaluations": (budget, paper["budget"]),
    }
    parts = [f"{ours:,} of its {theirs:,} {name}" for name, (ours, theirs) in sizes.items() if ours < theirs]
    return f"This is a part of the paper's experiment: {' and '.join(parts)}." if parts else ""


def published_pairs(results: Results) -> dict[tuple[str, str], str]:
    """The published signed-rank tests, as text, by (algorithm, baseline)."""
    rows = _rows(results, "-pairs.csv")
    return {(row["algorithm"], row["baseline"]): f"{row['r_plus']} / {row['r_minus']} / {row['p']}" for row in rows}
