"""Reading results from other programs: the columns of results.csv, as Excel or MATLAB save them."""

from __future__ import annotations

import collections
import contextlib
import csv
import io
import itertools
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxde import benchmarks
from jaxde._base.text import from_spreadsheet, read_text
from jaxde.study.planning.plan import Place
from jaxde.study.planning.problems import built_in_suite
from jaxde.study.storing.comparability import Rows, check_comparable, count_in, is_same_suite
from jaxde.study.storing.curves import Log, Peer
from jaxde.study.storing.store import COLUMNS

_NEEDED = ("algorithm", "function", "error")
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50
_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|sum|mean|average|avg|median|std|stdev|sd|min(imum)?|max(imum)?|count|overall|.+ total",
    re.I,
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\ufeff\u200b]")
_PLAIN = re.compile(r"[0-9eE+.,\n-]*")
# Other programs' names for the columns that tell cells and runs apart, in lower case and without punctuation.
_ALIASES = {
    "dim": "d dims dimension dimensions dimensionality ndim ndims nvar nvars variables problemsize",
    "suite": "benchmark benchmarksuite testsuite",
    "evaluations": "evals nevals nfev nfe nfes fes fevals functionevaluations budget maxfes maxevals",
}
_NAMING = ("algorithm", "suite", "function", "dim")
Row = tuple[int, dict[str, str]]


class _Group(NamedTuple):
    """The rows that name their cell in the same words. A large file has few groups, so those words are read once."""

    first: Row
    lines: list[int]
    runs: list[str]
    errors: list[str]
    others: dict[str, list[str]]  # the evaluations, and the columns that jaxde does not know


def _clean(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())


def _records(lines: Iterable[str], separator: str, path: Path, skipped: int = 0) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            yield skipped + reader.line_num, record
    except csv.Error as error:
        raise ValueError(f"{path}, line {skipped + reader.line_num}: {error}; is a quotation mark left open?") from None


def _header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The header's line number, the separator, and the columns. Whatever is above it is a title."""
    nearest = (0, 1, list(_NEEDED))
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            for _, cells in _records([line], separator, path, number - 1):
                names = [_clean(cell).lower().strip("#%' ") for cell in cells]
                missing = [name for name in _NEEDED if name not in names]
                twice = [name for name in COLUMNS if names.count(name) > 1]
                if twice and not missing:
                    raise ValueError(f"{path}, line {number}: two columns are called {twice[0]!r}; keep one")
                if not missing:
                    return number, separator, _with_our_names(names)
                nearest = max(nearest, (len(set(names) & set(COLUMNS)), number, missing), key=lambda entry: entry[0])
    raise ValueError(
        f"{path}, line {nearest[1]}: no column is called {' or '.join(nearest[2])}; "
        f"the header should be {','.join(COLUMNS)}"
    )


def _with_our_names(names: list[str]) -> list[str]:
    """Each column that we lack takes the first of its aliases. Every column gets a name of its own."""
    names = names.copy()
    for ours, aliases in _ALIASES.items():
        found = [j for j, name in enumerate(names) if re.sub(r"[\W_]", "", name) in aliases.split()]
        if found and ours not in names:
            names[found[0]] = ours
    return [
        name if name and name not in names[:j] else f"{name} (column {j + 1})".strip() for j, name in enumerate(names)
    ]


def _groups(path: Path, encoding: str | None) -> tuple[list[_Group], str]:
    text = read_text(path, encoding)
    start, separator, names = _header(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN], path)
    naming = operator.itemgetter(*(names.index(name) for name in _NAMING if name in names))
    error = names.index("error")
    run = names.index("run" if "run" in names else "error")
    others = {name: j for j, name in enumerate(names) if name == "evaluations" or name not in COLUMNS}
    groups: dict[tuple, _Group] = {}
    for number, cells in _records(itertools.islice(io.StringIO(text), start, None), separator, path, start):
        group = groups.get(naming(cells)) if len(cells) == len(names) else None
        if group is None:
            cleaned = [_clean(cell) for cell in cells]
            is_header = set(_NEEDED) <= {cell.lower().strip("#%' ") for cell in cleaned}
            if not any(cleaned) or is_header or _is_comment(cleaned, error):
                continue
            if any(cleaned[len(names) :]):
                raise ValueError(
                    f"{path}, line {number}: {len(cells)} fields under {len(names)} columns; "
                    "is a decimal comma or a name not quoted?"
                )
            cells = cells + [""] * len(names)
            row = dict(zip(names, cleaned + [""] * len(names), strict=False))
            group = groups.setdefault(naming(cells), _Group((number, row), [], [], [], {name: [] for name in others}))
        group.lines.append(number)
        group.runs.append(cells[run])
        group.errors.append(cells[error])
        for name, column in others.items():
            group.others[name].append(cells[column])
    if not groups:
        raise ValueError(f"{path} has a header on line {start} and no results below it")
    return list(groups.values()), separator


def _is_comment(cells: list[str], error_column: int) -> bool:
    """A label may begin with # too, but then its row has an error."""
    has_error = len(cells) > max(2, error_column) and re.match(r"[-+−#%]? ?([.,]?\d|inf)", cells[error_column].lower())
    return cells[0].startswith(("#", "%", "//")) and not has_error


def _decimal_mark(groups: list[_Group], separator: str, path: Path) -> str:
    """Judged from the errors that can be read in only one way."""
    seen: dict[str, tuple[int, str]] = {}
    unclear = []
    for group in groups:
        marks_left = {mark for mark in ".," if mark in "".join(group.errors)} - set(seen)
        for number, text in zip(group.lines, map(_clean, group.errors), strict=True) if marks_left else ():
            marks = re.findall("[.,]", text)
            if _GROUPED.fullmatch(text):
                unclear += [(number, text)] * ("," in text or separator == ";")
            elif marks and marks.count(marks[-1]) == 1:
                seen.setdefault(marks[-1], (number, text))
            if marks_left <= set(seen):
                break
    if len(seen) == 2:
        (first, a), (second, b) = sorted(seen.values())
        raise ValueError(
            f"{path}, line {second}: {b!r} has another decimal mark than {a!r} on line {first}; use one throughout"
        )
    if unclear and not seen:
        number, text = min(unclear)
        raise ValueError(
            f"{path}, line {number}: {text!r} may have decimals or thousands; say which with --decimal . or --decimal ,"
        )
    return next(iter(seen), ".")


def _error(cell: str, decimal: str) -> float:
    text = cell.replace("−", "-").lower()
    grouping = "., '’".replace(decimal, "")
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
    path: Path,
    suite: str,
    dims: list[int],
    encoding: str | None,
    decimal: str | None,
    budgets: Mapping[int, int | None] | None = None,
) -> dict[Place, np.ndarray]:
    """Each cell's final errors: `read_peers` without the curves."""
    return {place: peer.errors for place, peer in read_peers(path, suite, dims, encoding, decimal, budgets).items()}


def read_peers(
    path: Path,
    suite: benchmarks.Suite | str,
    dims: list[int],
    encoding: str | None,
    decimal: str | None,
    budgets: Mapping[int, int | None] | None = None,
) -> dict[Place, Peer]:
    """Each cell's runs. Only algorithm, function and error are needed, and dim if the study has several.

    The rows of a cell must be runs of one experiment, with the study's `budgets`: see `comparability`.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} must be '.' or ','")
    groups, separator = _groups(path, encoding)
    decimal = decimal or _decimal_mark(groups, separator, path)
    name = suite if isinstance(suite, str) else suite.name
    protocol = built_in_suite(name)
    numbering = protocol if isinstance(suite, str) else suite
    cells: dict[Place, list[Rows]] = collections.defaultdict(list)
    spellings: dict[str, str] = {}
    for group in groups:
        number, row = group.first
        with _at_line(path, number):
            place = _place(row, name, dims, protocol, numbering)
        lines = np.array(group.lines)
        errors = _errors(group, decimal, path)
        if protocol and not protocol.own_dims and errors.min() < -1e-6:
            j = np.argmax(errors < -1e-6)
            raise ValueError(f"{path}, line {lines[j]}: the error {group.errors[j]} is negative; give f − f*, not f")
        if protocol and protocol.zero_below:
            errors[errors <= protocol.zero_below] = 0
        label = spellings.setdefault(row["algorithm"].casefold(), place.algorithm)
        rows = Rows(lines, _runs(group, path) if "run" in row else None, errors, group.others)
        cells[place._replace(algorithm=label)].append(rows)
    joined = {place: Rows.joined(parts) for place, parts in cells.items()}
    logs = {}
    for place, rows in joined.items():
        joined[place], logs[place] = _split_into_runs(rows)
    check_comparable(path, joined, protocol, budgets or {})
    return {place: Peer(rows.errors[np.argsort(rows.lines)], logs[place]) for place, rows in joined.items()}


def _split_into_runs(rows: Rows) -> tuple[Rows, list[Log]]:
    """If the rows follow each run as it goes, return the last of each, and their logs."""
    if rows.runs is None or "evaluations" not in rows.others or len(rows.runs) < 3 * len(np.unique(rows.runs)):
        return rows, []
    counts = np.array(list(map(count_in, rows.others["evaluations"])))
    order = np.lexsort((counts, rows.runs))
    runs = np.split(order, 1 + np.flatnonzero(np.diff(rows.runs[order])))
    for run in runs:
        is_log = (counts[run] >= 0).all() and (np.diff(counts[run]) > 0).all()
        if not is_log or (rows.errors[run][1:] > rows.errors[run][:-1]).any():
            return rows, []
    runs.sort(key=lambda run: rows.lines[run[-1]])
    ends = [run[-1] for run in runs]
    others = {name: [texts[j] for j in ends] for name, texts in rows.others.items()}
    logs = [Log(counts[run].astype(int), rows.errors[run]) for run in runs]
    return Rows(rows.lines[ends], rows.runs[ends], rows.errors[ends], others), logs


@contextlib.contextmanager
def _at_line(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as cause:
        raise ValueError(f"{path}, line {number}: {cause}") from None


def _number(function: str, suite: benchmarks.Suite | None) -> int:
    if suite is None:
        return _whole("function", function)
    is_number = function[:1].isdigit() and function not in suite.functions.values()
    return suite.number(_whole("function", function) if is_number else function)


def _place(
    row: dict[str, str],
    suite: str,
    dims: list[int],
    protocol: benchmarks.Suite | None,
    numbering: benchmarks.Suite | None,
) -> Place:
    if not is_same_suite(row.get("suite") or suite, suite):
        raise ValueError(f"the suite is {row['suite']!r}, and the study's is {suite}")
    if _SUMMARY.fullmatch(row["algorithm"].strip(":. ")):
        raise ValueError(
            f"{row['algorithm']!r} looks like a summary of other rows; delete the row, "
            "or rename the algorithm if it is one"
        )
    for name in ("algorithm", "function"):
        if not row[name]:
            raise ValueError(f"the {name} is empty; every row must name it, and a comment must begin with #")
    if "dim" not in row and len(dims) > 1:
        raise ValueError("the study has several dimensions; add a column dim")
    number = _number(row["function"], numbering)
    if (
        protocol
        and protocol.own_dims
        and row.get("dim")
        and _whole("dim", row["dim"]) not in (0, protocol.own_dims[number])
    ):
        raise ValueError(
            f"the dim is {row['dim']}, and F{number} of {suite} has {protocol.own_dims[number]} dimensions"
        )
    return Place(
        from_spreadsheet(row["algorithm"]),
        number,
        0 if dims == [0] else _whole("dim", row.get("dim", str(dims[0]))),
    )


def _each(convert: Callable[[str], float], texts: list[str], lines: list[int], path: Path) -> np.ndarray:
    values = []
    for number, text in zip(lines, texts, strict=True):
        with _at_line(path, number):
            values.append(convert(_clean(text)))
    return np.array(values)


def _errors(group: _Group, decimal: str, path: Path) -> np.ndarray:
    """At once if all are plain numbers, and otherwise one by one."""
    joined = "\n".join(group.errors)
    if _PLAIN.fullmatch(joined) and ".,".replace(decimal, "") not in joined and joined.count("\n") < len(group.errors):
        with contextlib.suppress(ValueError):
            return np.array(list(map(float, joined.replace(",", ".").split("\n"))))
    return _each(lambda text: _error(text, decimal), group.errors, group.lines, path)


def _runs(group: _Group, path: Path) -> np.ndarray:
    if re.fullmatch("[0-9]*", "".join(group.runs)):
        with contextlib.suppress(ValueError, OverflowError):
            return np.array(list(map(int, group.runs)), np.int64)
    return _each(lambda text: _whole("run", re.sub(r"[.,](?=\d{3}$)", "", text)), group.runs, group.lines, path)
