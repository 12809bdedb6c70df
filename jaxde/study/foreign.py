"""Reading results from other programs: the columns of results.csv, as Excel or MATLAB save them."""

from __future__ import annotations

import collections
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxde import benchmarks
from jaxde.study.plan import Place
from jaxde.study.store import COLUMNS
from jaxde.study.text import from_spreadsheet, read_text

_NEEDED = ("algorithm", "function", "error")
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|sum|mean|average|avg|median|std|stdev|sd|min(imum)?|max(imum)?|count|overall|.+ total",
    re.I,
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\ufeff\u200b]")
Row = tuple[int, dict[str, str]]


def _clean(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())


def _records(text: str, separator: str, path: Path, skipped: int = 0) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            yield skipped + reader.line_num, [_clean(cell) for cell in record]
    except csv.Error as error:
        raise ValueError(f"{path}, line {skipped + reader.line_num}: {error}; is a quotation mark left open?") from None


def _header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The header's line number, the separator, and the columns. Whatever is above it is a title."""
    nearest = (0, 1, list(_NEEDED))
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        for separator in _SEPARATORS:
            for _, cells in _records(line, separator, path, number - 1):
                names = [cell.lower().strip("#%' ") for cell in cells]
                missing = [name for name in _NEEDED if name not in names]
                twice = [name for name in COLUMNS if names.count(name) > 1]
                if twice and not missing:
                    raise ValueError(f"{path}, line {number}: two columns are called {twice[0]!r}; keep one")
                if not missing:
                    return number, separator, names
                nearest = max(nearest, (len(set(names) & set(COLUMNS)), number, missing), key=lambda entry: entry[0])
    raise ValueError(
        f"{path}, line {nearest[1]}: no column is called {' or '.join(nearest[2])}; "
        f"the header should be {','.join(COLUMNS)}"
    )


def _rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    lines = read_text(path, encoding).split("\n")
    start, separator, names = _header(lines, path)
    rows = []
    for number, cells in _records("\n".join(lines[start:]), separator, path, start):
        if not any(cells) or [cell.lower() for cell in cells] == names:
            continue
        if any(cells[len(names) :]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} fields under {len(names)} columns; "
                "is a decimal comma or a name not quoted?"
            )
        rows.append((number, dict(zip(names, cells + [""] * len(names), strict=False))))
    if not rows:
        raise ValueError(f"{path} has a header on line {start} and no results below it")
    return rows, separator


def _decimal_mark(rows: list[Row], separator: str, path: Path) -> str:
    """Judged from the errors that can be read in only one way."""
    seen: dict[str, tuple[int, str]] = {}
    for number, row in rows:
        marks = re.findall("[.,]", row["error"])
        if marks and marks.count(marks[-1]) == 1 and not _GROUPED.fullmatch(row["error"]):
            seen.setdefault(marks[-1], (number, row["error"]))
    if len(seen) == 2:
        (first, a), (second, b) = sorted(seen.values())
        raise ValueError(
            f"{path}, line {second}: {b!r} has another decimal mark than {a!r} on line {first}; use one throughout"
        )
    for number, row in rows if not seen else ():
        if _GROUPED.fullmatch(row["error"]) and ("," in row["error"] or separator == ";"):
            raise ValueError(
                f"{path}, line {number}: {row['error']!r} may have decimals or thousands; "
                "say which with --decimal . or --decimal ,"
            )
    return next(iter(seen), ".")


def _error(cell: str, decimal: str) -> float:
    text, grouping = cell.replace("−", "-").lower(), "., '’".replace(decimal, "")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+({re.escape(decimal)}\d*)?", text):
        text = re.sub(f"[{grouping}]", "", text)
    try:
        if set(text) & set(grouping + "_") or "nan" in text:
            raise ValueError
        return float(re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", text.replace(",", ".")))
    except ValueError:
        raise ValueError(
            f"the error {cell!r} is not a number; write inf for a run that failed, or delete the row"
            if cell
            else "the error is empty; fill it in or delete the row"
        ) from None


def _whole(name: str, cell: str) -> int:
    """3, or as MATLAB may write it, 3.0000000e+00."""
    if (
        re.fullmatch(r"\d{1,9}([.,]\d*)?([eE][+-]?0*\d)?", cell)
        and (value := float(cell.replace(",", "."))).is_integer()
    ):
        return int(value)
    raise ValueError(f"the {name} {cell!r} is not a whole number")


def read_results(
    path: Path, suite: str, dims: list[int], encoding: str | None, decimal: str | None
) -> dict[Place, np.ndarray]:
    """Each cell's errors. Only algorithm, function and error are needed, and dim if the study has several."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} must be '.' or ','")
    rows, separator = _rows(path, encoding)
    decimal = decimal or _decimal_mark(rows, separator, path)
    protocol = benchmarks.suite(suite) if suite.partition("bbob-")[0] in ("", *benchmarks.suite_names()) else None
    errors: dict[Place, list[float]] = collections.defaultdict(list)
    lines: dict[tuple[Place, int], int] = {}
    spellings: dict[str, str] = {}
    for number, row in rows:
        try:
            if re.sub(r"[\W_]", "", (row.get("suite") or suite).lower()) != re.sub(r"[\W_]", "", suite.lower()):
                raise ValueError(f"the suite is {row['suite']!r}, and the study's is {suite}")
            if not row["algorithm"]:
                raise ValueError("the algorithm is empty; every row must name it")
            if _SUMMARY.fullmatch(row["algorithm"].strip(":. ")):
                raise ValueError(
                    f"{row['algorithm']!r} looks like a summary of other rows; delete the row, "
                    "or rename the algorithm if it is one"
                )
            if "dim" not in row and len(dims) > 1:
                raise ValueError("the study has several dimensions; add a column dim")
            function = (
                _whole("function", row["function"])
                if row["function"][:1].isdigit() or not protocol
                else row["function"]
            )
            label = spellings.setdefault(row["algorithm"].casefold(), from_spreadsheet(row["algorithm"]))
            place = Place(
                label,
                protocol.number(function) if protocol else int(function),
                0 if dims == [0] else _whole("dim", row.get("dim", str(dims[0]))),
            )
            run = _whole("run", re.sub(r"[.,](?=\d{3}$)", "", row["run"])) if "run" in row else -number
            if lines.setdefault((place, run), number) != number:
                raise ValueError(f"run {row['run']} of this cell is also on line {lines[place, run]}")
            error = _error(row["error"], decimal)
        except ValueError as cause:
            raise ValueError(f"{path}, line {number}: {cause}") from None
        if protocol and error < -1e-6 and not protocol.own_dims:
            raise ValueError(f"{path}, line {number}: the error {row['error']} is negative; give f − f*, not f")
        errors[place].append(0.0 if protocol and protocol.zero_below and error <= protocol.zero_below else error)
    return {place: np.array(values) for place, values in errors.items()}
