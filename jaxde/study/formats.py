"""A `Table` as terminal text, Markdown, LaTeX or CSV."""

from __future__ import annotations

import re
from collections.abc import Callable

from jaxde.study.tables import Table
from jaxde.study.text import csv_text

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # or a row break would read them as its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≥": r"$\geq$",
}
# With more figures than this, a table is wider than a page.
_LATEX_WIDTH = 100


def _widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]


def _column_groups(table: Table, width: int) -> list[list[int]]:
    """The columns in groups that fit the width; each repeats the labels."""
    widths, labels = _widths(table), list(range(table.labels))
    groups = [labels.copy()]
    for column in range(table.labels, len(widths)):
        if groups[-1] != labels and sum(widths[j] + 2 for j in (*groups[-1], column)) - 2 > width:
            groups.append(labels.copy())
        groups[-1].append(column)
    return groups


def as_text(table: Table, width: int = 120) -> str:
    widths, blocks = _widths(table), []
    for group in _column_groups(table, width):
        rows = table.header, ["-" * size for size in widths], *table.rows
        blocks.append("\n".join("  ".join(row[j].ljust(widths[j]) for j in group).rstrip() for row in rows))
    return f"{table.title}\n\n" + "\n\n".join([*blocks, table.note]) + "\n"


def as_markdown(table: Table) -> str:
    def line(row: list[str]) -> str:
        return "| " + " | ".join(re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", cell) for cell in row) + " |"

    rule = "|" + "---|" * len(table.header)
    return "\n".join([f"**{table.title}.** {table.note}", "", line(table.header), rule, *map(line, table.rows)]) + "\n"


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def as_latex(table: Table) -> str:
    """Bare `tabular` environments, to be put in a float of the paper's own."""
    lines = [f"% {table.title}. {table.note}", r"% Needs \usepackage{booktabs}."]
    for group in _column_groups(table, _LATEX_WIDTH):
        header, *rows = (" & ".join(latex_text(row[j]) for j in group) + r" \\" for row in (table.header, *table.rows))
        lines += [
            rf"\begin{{tabular}}{{{'l' * len(group)}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    return "\n".join(lines)


def as_csv(table: Table) -> str:
    return csv_text([table.header, *table.rows])


FILE_FORMATS: dict[str, Callable[[Table], str]] = {"md": as_markdown, "tex": as_latex, "csv": as_csv}
