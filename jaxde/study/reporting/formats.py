"""A `Table` as terminal text, Markdown, LaTeX or CSV."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable

from jaxde._base.text import csv_text
from jaxde.study.reporting.latex import as_latex
from jaxde.study.reporting.tables import Table


def _widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]


def column_groups(table: Table, width: int) -> list[list[int]]:
    """The columns in groups that fit the width; each repeats the labels."""
    widths = _widths(table)
    labels = list(range(table.labels))
    groups = [labels.copy()]
    for column in range(table.labels, len(widths)):
        if groups[-1] != labels and sum(widths[j] + 2 for j in (*groups[-1], column)) - 2 > width:
            groups.append(labels.copy())
        groups[-1].append(column)
    return groups


def as_text(table: Table, width: int = 120) -> str:
    widths = _widths(table)
    blocks = []
    for group in column_groups(table, width):
        rows = table.header, ["-" * size for size in widths], *table.rows
        blocks.append("\n".join("  ".join(row[j].ljust(widths[j]) for j in group).rstrip() for row in rows))
    return (
        f"{table.title}\n\n" + "\n\n".join([*blocks, textwrap.fill(table.note, width, break_on_hyphens=False)]) + "\n"
    )


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def as_markdown(table: Table) -> str:
    cells = [list(map(_markdown_text, row)) for row in [table.header, *table.rows]]
    for row, column in table.bold:
        cells[1 + row][column] = f"**{cells[1 + row][column]}**"
    header, *rows = ("| " + " | ".join(row) + " |" for row in cells)
    rule = "|" + "---|" * len(table.header)
    return "\n".join([f"**{table.title}.** {_markdown_text(table.caption)}", "", header, rule, *rows]) + "\n"


def as_csv(table: Table) -> str:
    return csv_text([table.header, *table.rows])


FILE_FORMATS: dict[str, Callable[[Table], str]] = {"md": as_markdown, "tex": as_latex, "csv": as_csv}
