"""Reading text as people save it, and writing their words where they stay words."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

MOST_BYTES = 200 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, the given `encoding` or else cp1252, with its line ends made "\\n"."""
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than {MOST_BYTES // 2**20} MiB; is it the right file?")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB ")):
        raise ValueError(f"{path} is a workbook or an archive, not text; save it as CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and 4 * data[:200].count(0) > len(data[:200]):
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try cp1252") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        trouble = f"{path}, line {line}: byte {data[error.start]:#x} is not {error.encoding}"
        if marked or encoding:
            raise ValueError(f"{trouble}; is the file damaged, or in another encoding?") from None
        # Numbers are ASCII in every code page, so a wrong guess can only misspell a label.
        warnings.warn(f"{trouble}, so the file is read as cp1252; if names look wrong, give --encoding", stacklevel=2)
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def from_spreadsheet(text: str) -> str:
    """The inverse of `spreadsheet_text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    buffer = io.StringIO()
    safe = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(buffer, lineterminator="\n").writerows(safe)
    return buffer.getvalue()


def slug(text: str) -> str:
    """A part of a file name that is safe everywhere. Different texts can share one."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-").lower()[:40] or "x"
