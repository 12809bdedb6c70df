"""What the terminal says of a study: the comparison first, and little else."""

from __future__ import annotations

import textwrap

from jaxde.study.reporting import formats
from jaxde.study.reporting.report import heading
from jaxde.study.reporting.tables import Table, tables
from jaxde.study.storing.results import Results

_MAX_ROWS = 12


def brief_text(results: Results, width: int = 120) -> str:
    made = tables(results)
    names = {table.name for table in made}
    blocks = ["\n".join(_filled(line, width) for line in heading(results))]
    blocks += [_filled(results.manifest["claim"], width)] * bool(results.manifest["claim"])
    blocks = [f"{block}\n" for block in blocks]
    for table in made:
        kind = table.name.partition("-")[0]
        dim = table.name.removeprefix(kind)
        if kind == "published":
            blocks.append(_disagreeing(table, width))
        elif f"verdicts{dim}" in names:  # they say what the other tables would, beside the paper
            blocks += [formats.as_text(table, width)] * (kind == "verdicts")
        elif kind in ("pairs", "pairs_at_counts", "u_scores"):
            blocks.append(formats.as_text(table, width))
        elif kind in ("errors", "feasibility"):
            is_small = len(table.rows) <= _MAX_ROWS and len(formats.column_groups(table, width)) == 1
            blocks += [formats.as_text(table, width)] * (is_small or f"pairs{dim}" not in names)
        elif kind == "ranks" and len(table.rows) > 2:
            ranks = ", ".join(f"{label}\N{NO-BREAK SPACE}{rank}" for label, rank, _ in table.rows)
            line = _filled(f"{table.title} (1 is best): {ranks}.", width)
            blocks.append(line.replace("\N{NO-BREAK SPACE}", " ") + "\n")
    return "\n".join(blocks)


def _filled(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_on_hyphens=False)


def _disagreeing(table: Table, width: int) -> str:
    """How many cells agree with the paper, and those that do not."""
    rows = [row for row in table.rows if row[-1].startswith("NO")]
    count = f"{len(table.rows) - len(rows)} of {len(table.rows)} cells agree"
    summary = f"{count}: our mean error is the published one, within the scatter of the runs."
    if 0 < len(rows) <= _MAX_ROWS:
        return formats.as_text(table._replace(rows=rows, note=f"{summary} Those shown here do not."), width)
    return _filled(f"{table.title}: {summary}", width) + "\n"
