"""A `Table` as LaTeX, in pieces that each fit a page of the class `article`."""

from __future__ import annotations

import math
import re
import textwrap
from typing import NamedTuple

from jaxde.study.reporting.tables import TALLY, Table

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
    "−": "$-$",
    "²": "$^2$",
    "³": "$^3$",
}
_SIGNS = (TALLY, "R+", "R-", "R+ / R- / p")
# In points: the text of an `article`, less room for a caption.
_PAGE_WIDTH = 345
_PAGE_HEIGHT = 500
# In ems of Computer Modern, rounded up. Any other character is a capital, or as wide as one.
_WIDTHS = {"0123456789/abcdeghknopqsuvxyz$*{}_\\": 0.53, " .,:;'!|[]()fijlrt": 0.39, "mw%&@MW": 1.03}
_CAPITAL = 0.79


class _Style(NamedTuple):
    """A size of type, with its em and its line height in points, and the characters at which a cell is wrapped."""

    command: str
    em: float
    line_height: float
    wrap: float


_STYLES = (
    _Style("", em=10, line_height=12, wrap=math.inf),
    _Style(r"\footnotesize", em=8.5, line_height=9.5, wrap=math.inf),
    _Style(r"\footnotesize", em=8.5, line_height=9.5, wrap=18),
    _Style(r"\scriptsize", em=8, line_height=8, wrap=18),
)
Cell = list[str]
"""The lines of a cell, as plain text."""


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _latex_figure(text: str) -> str:
    return re.sub(r"[-+=]", r"{$\g<0>$}", latex_text(text))


def as_latex(table: Table) -> str:
    """Bare `tabular` environments, each for a float of the paper's own. The caption is in a comment.

    The type is the largest in which the table is one piece. If there is none, the table is split.
    """
    words = latex_text(f"{table.title}. {table.caption}")
    words = re.sub(r"\+, - and =|\+/-/=|R\+, R-|R\+(?= )", lambda signs: _latex_figure(signs[0]), words)
    pieces = min((_pieces(table, style) for style in _STYLES), key=len)
    advice = [f"% Each of these {len(pieces)} pieces fits a page, so give each a float of its own."] * (len(pieces) > 1)
    return "\n".join([rf"% \caption{{{words}}}", r"% Needs \usepackage{booktabs}.", *advice, *pieces])


def _lines(text: str, wrap: float) -> Cell:
    if len(text) <= wrap:
        return [text]
    if spread := re.fullmatch(r"(\S+) (± \S+)( [-+=])?", text):
        return [spread[1] + (spread[3] or ""), spread[2]]
    # A label has no spaces, and is best broken after its punctuation.
    lines = textwrap.wrap(re.sub(r"(?<=[,:])(?=\S)", "\0 ", text), int(wrap), break_on_hyphens=False)
    return [line.replace("\0 ", "").replace("\0", "") for line in lines]


def _ems(cell: Cell) -> float:
    def width(character: str) -> float:
        return next((width for characters, width in _WIDTHS.items() if character in characters), _CAPITAL)

    return max(sum(map(width, line)) for line in cell)


def _groups(sizes: dict[int, float], room: float) -> list[list[int]]:
    """The keys in order, in groups whose sizes add up to at most `room`."""
    groups: list[list[int]] = [[]]
    for key, size in sizes.items():
        if groups[-1] and size + sum(sizes[other] for other in groups[-1]) > room:
            groups.append([])
        groups[-1].append(key)
    return groups


def _pieces(table: Table, style: _Style) -> list[str]:
    # The header is row -1.
    rows = {i: [_lines(text, style.wrap) for text in row] for i, row in enumerate([table.header, *table.rows], -1)}
    gap = 6 if style.command else 12
    widths = {
        j: gap + style.em * max(_ems(row[j]) * (1.16 if (i, j) in table.bold else 1) for i, row in rows.items())
        for j in range(len(table.header))
    }
    labels = list(range(table.labels))
    room = _PAGE_WIDTH - sum(widths.pop(j) for j in labels)
    if max(widths.values(), default=0) > room and style != _STYLES[-1]:
        return _pieces(table, _STYLES[-1])
    pieces = []
    for columns in (labels + group for group in _groups(widths, room)):
        heights = {i: style.line_height * max(len(row[j]) for j in columns) for i, row in rows.items()}
        header_height = heights.pop(-1) + 12  # with the rules
        for group in _groups(heights, _PAGE_HEIGHT - header_height):
            header, *body = (_row(table, i, {j: rows[i][j] for j in columns}) for i in [-1, *group])
            lines = [rf"\begin{{tabular}}{{{'l' * len(columns)}}}", r"\toprule", header, r"\midrule", *body]
            tabular = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
            sized = rf"{{{style.command}\setlength{{\tabcolsep}}{{{gap // 2}pt}}%" + f"\n{tabular}}}"
            pieces.append(f"\\noindent\n{sized if style.command else tabular}\n")
    return pieces


def _row(table: Table, row: int, cells: dict[int, Cell]) -> str:
    """A row of the table, which is as many rows of the `tabular` as its tallest cell has lines."""

    def marked(column: int, line: int) -> str:
        text = cells[column][line] if line < len(cells[column]) else ""
        is_figure = (row >= 0 and column >= table.labels) or text.removeprefix("published ") in _SIGNS
        latex = _latex_figure(text) if is_figure else latex_text(text)
        return rf"{{\bfseries\boldmath {latex}}}" if (row, column) in table.bold and text else latex

    lines = range(max(map(len, cells.values())))
    return "\n".join(" & ".join(marked(column, line) for column in cells) + r" \\" for line in lines)
