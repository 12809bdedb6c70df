"""Whether the rows of another program's results are runs of one experiment, and of the study's experiment."""

from __future__ import annotations

import collections
import functools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxde import benchmarks
from jaxde.study.planning.plan import Place

# Columns that describe a single run, and so differ within a cell as a matter of course.
_PER_RUN = re.compile(
    r"(random)?seed|rng|(run|trial|rep|repeat|repetition|replicate|row|job)(id|no|number|index)?|id|index|unnamed0?|"
    r"column1|(wall|cpu|run|elapsed|total)?time(s|ms|sec|seconds|stamp)?|seconds|elapsed|duration|date|"
    r"success|solved|converged|status|notes?|comments?|x\d*|(best)?(f|fx|fun|fitness|value|x)|best|nit"
)
_SOLVED = 1e-8


class UnlikeRuns(UserWarning):
    """Imported runs may not be comparable with one another, or with the study's."""


class Rows(NamedTuple):
    """The rows of one cell. `others` has the text of the evaluations and of the columns that jaxde does not know."""

    lines: np.ndarray
    runs: np.ndarray | None
    errors: np.ndarray
    others: dict[str, list[str]]

    @classmethod
    def joined(cls, parts: list[Rows]) -> Rows:
        return cls(
            lines=np.concatenate([part.lines for part in parts]),
            runs=None if parts[0].runs is None else np.concatenate([part.runs for part in parts]),  # type: ignore[arg-type]
            errors=np.concatenate([part.errors for part in parts]),
            others={name: [text for part in parts for text in part.others[name]] for name in parts[0].others},
        )


def check_comparable(
    path: Path, cells: dict[Place, Rows], suite: benchmarks.Suite | None, budgets: Mapping[int, int | None]
) -> None:
    """Refuse rows that are plainly from different experiments, and warn once of each reason to suspect that."""
    doubts: dict[str, str] = {}
    for place, rows in cells.items():
        for name, texts in rows.others.items():
            if name != "evaluations":
                _check_suite(path, name, texts, suite)
                doubts = _doubt_of_column(path, place, name, texts) | doubts
        _check_runs(path, rows)
        if "evaluations" in rows.others:
            solved = (suite and (suite.success or suite.target)) or _SOLVED
            doubts = _doubts_of_evaluations(path, place, rows, budgets.get(place.dim), solved) | doubts
    for doubt in doubts.values():
        warnings.warn(doubt, UnlikeRuns, stacklevel=2)


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def is_same_suite(theirs: str, ours: str) -> bool:
    """The contest of 2026 runs the functions of CEC2017."""
    return len({_plain(name).replace("cec2026", "cec2017") for name in (theirs, ours)}) == 1


def _check_suite(path: Path, name: str, texts: list[str], suite: benchmarks.Suite | None) -> None:
    """A column of any name may say that the runs are from another suite, or from another instance of BBOB."""
    ours = _plain(suite.name) if suite else ""
    suites = set(map(_plain, benchmarks.suite_names()))
    for text in sorted(set(texts)):
        plain = _plain(text) if text.strip()[:1].isalpha() else ""
        is_other_suite = bool(plain in suites or re.fullmatch(r"cec\d{4}|bbob\d+", plain)) and not is_same_suite(
            plain, ours
        )
        if ours.startswith("bbob"):
            is_other_suite = is_other_suite and plain != "bbob"
            is_other_suite |= name in ("instance", "iid") and text.strip() != (ours.removeprefix("bbob") or "1")
        if is_other_suite:
            raise ValueError(
                f"{path}: the column {name!r} holds {text.strip()!r}, and the study's suite is "
                f"{suite.name if suite else 'a problem of your own'}; keep only the rows of that one"
            )


def _doubt_of_column(path: Path, place: Place, name: str, texts: list[str]) -> dict[str, str]:
    if _PER_RUN.fullmatch(_plain(name)):
        return {}
    sizes = collections.Counter(text.strip().casefold() for text in texts)
    if len(sizes) == 1:
        return {}
    first, second, *_ = sizes
    trouble = f"{path}: the column {name!r} holds both {first!r} and {second!r} for {place}"
    remedy = "if it is a setting, put it in the algorithm's name; if it is the dimension, call it dim; or delete it"
    if min(sizes.values()) > 1:
        raise ValueError(f"{trouble}, so those runs cannot be pooled; {remedy}")
    return {name: f"{trouble}, and those runs are pooled; {remedy}"}


def _check_runs(path: Path, rows: Rows) -> None:
    if rows.runs is None:
        return
    by_run = np.lexsort((rows.lines, rows.runs))
    for repeat in np.flatnonzero(np.diff(rows.runs[by_run]) == 0)[:1]:
        earlier, later = by_run[repeat : repeat + 2]
        differing = [name for name, texts in rows.others.items() if texts[earlier] != texts[later]]
        raise ValueError(
            f"{path}, line {rows.lines[later]}: run {rows.runs[later]} of this cell is also on line "
            f"{rows.lines[earlier]}"
            + "".join(f", with another value of {name}" for name in differing[:1])
            + "; a curve needs three rows or more for each run, with the least error so far"
            * ("evaluations" in differing)
        )


@functools.lru_cache(1024)
def count_in(text: str) -> float:
    """A number of evaluations, which may have thousands marked. It is NaN if the text is no number."""
    text = re.sub(r"[\s'’]", "", text)
    text = re.sub("[.,]", "", text) if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text) else text
    try:
        return float(text.replace(",", ".") if "." not in text else text.replace(",", ""))
    except ValueError:
        return np.nan


def _doubts_of_evaluations(path: Path, place: Place, rows: Rows, budget: int | None, solved: float) -> dict[str, str]:
    counts = np.array(list(map(count_in, rows.others["evaluations"])))
    if np.isnan(counts).all():
        return {}
    allowed = budget or np.nanmax(counts)
    is_unfinished = (counts < 0.9 * allowed) & (rows.errors > solved) & np.isfinite(rows.errors)

    def described(is_odd: np.ndarray) -> str:
        j = np.argmax(is_odd)
        row = f"the error {rows.errors[j]:g} after {counts[j]:,.10g} evaluations"
        comma = " (is a decimal comma not quoted?)" * bool(float(rows.errors[j]).is_integer() and counts[j] < allowed)
        return f"{path}, line {rows.lines[j]}: {place} has {row}{comma}"

    if is_unfinished.any() and rows.runs is None and np.nanmin(counts) < 0.9 * np.nanmax(counts):
        raise ValueError(
            f"{described(is_unfinished)}, and another row has {np.nanmax(counts):,.10g}. If they are the log of one "
            "run, keep its last row; if they are runs, number them in a column called run"
        )
    oddities = {
        f"more than the study's budget of {allowed:,.10g}, so the comparison favours it": counts > 1.01 * allowed,
        f"far fewer than the budget of {allowed:,.10g}, so the comparison may be unfair to it": is_unfinished,
        "too few to be likely": (rows.errors <= solved) & (counts < min(100, 0.9 * allowed)),
    }
    return {why: f"{described(is_odd)}, which is {why}" for why, is_odd in oddities.items() if is_odd.any()}
