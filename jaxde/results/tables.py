"""The tables in which results print their parameters."""

from __future__ import annotations

_MOST_ROWS = 100


def aligned(rows: list[list[str]]) -> list[str]:
    """Return a line for the heading and for each row. A row has a name, any numbers, and last a note."""
    shown = rows[: _MOST_ROWS + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), note]).rstrip()
        for name, *numbers, note in shown
    ]
    return lines + [f"and {len(rows) - len(shown)} more"] * (len(rows) > len(shown))
