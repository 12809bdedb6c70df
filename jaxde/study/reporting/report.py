"""Writing a study's report: one HTML page, and tables and figures for a paper."""

from __future__ import annotations

import base64
import io
from importlib import resources
from os import PathLike
from pathlib import Path

from jaxde._base.files import atomically, write_text
from jaxde._base.text import csv_text
from jaxde.study.reporting import formats
from jaxde.study.reporting.published import part_of_paper
from jaxde.study.reporting.tables import Table, summary_rows, tables, which_error
from jaxde.study.storing.manifest import doubts
from jaxde.study.storing.results import Results


def heading(results: Results) -> tuple[str, str]:
    """The title, and the facts that go below it."""
    settings = results.manifest["settings"]
    budgets = ", ".join(
        f"{value:,} evaluations {name.removeprefix('budget ')}".removesuffix(" at 0D")
        for name, value in settings.items()
        if name.startswith("budget ")
    )
    counts = [len(curves) for _, curves in results.curves.values()] or [settings["runs"]]
    runs = " to ".join(map(str, sorted({min(counts), max(counts)})))
    facts = f"{settings['suite']}; {runs} runs; {budgets}; seed {settings['seed']}."
    if settings["target"] is not None:
        facts += f" A run stops once its error is at most {settings['target']:g}."
    if any("shared_start" in entry for entry in results.manifest["algorithms"].values()):
        labels = [label for label, entry in results.manifest["algorithms"].items() if "shared_start" in entry]
        facts += f" In each run, {', '.join(labels)} start from the same points."
    if results.counts:
        facts += f" This report uses {which_error(results)}."
    if len(results.errors) < len(results.planned):
        facts += f" Unfinished: {len(results.errors)} of {len(results.planned)} cells are done."
    if any(label[:2].upper() == "U-" for label in results.algorithms):
        facts += " U- stands for unrestrained: a mutation may draw the same member more than once."
    facts = " ".join(filter(None, [facts, part_of_paper(results), *doubts(results.manifest), *results.caveats]))
    return results.manifest["title"] or f"A study on {settings['suite']}", facts


def report_text(results: Results, width: int = 120) -> str:
    """The report's tables as plain text, at most `width` characters wide where columns can be split."""
    return "\n".join(
        [
            "\n".join(filter(None, [*heading(results), results.manifest["claim"]])) + "\n",
            *(formats.as_text(table, width) for table in tables(results)),
        ]
    )


def write_summary(results: Results, path: Path) -> None:
    write_text(path, csv_text(summary_rows(results)))


def write_table(table: Table, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, render in formats.FILE_FORMATS.items():
        write_text(folder / f"{table.name}.{suffix}", render(table))


def write_report(results: Results, out: str | PathLike, *, mean: bool = False) -> Path:
    """Write the report into the folder `out`, and return the path of its page.

    Convergence curves show the median run, or with `mean` the mean error.
    """
    import jinja2
    import matplotlib

    from jaxde.study.reporting import figures

    folder = Path(out)
    made = tables(results)
    images = []
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    write_summary(results, folder / "summary.csv")
    for table in made:
        write_table(table, folder / "tables")
    with matplotlib.rc_context(figures.STYLE):
        for plot in figures.plots(results, mean):
            svg = io.BytesIO()
            plot.figure.savefig(svg, format="svg", metadata={"Date": None})
            plot.figure.set_layout_engine("none")  # it is laid out now, and that is the slow part
            write_text(folder / "figures" / f"{plot.name}.svg", svg.getvalue().decode())
            with atomically(folder / "figures" / f"{plot.name}.pdf") as file:
                plot.figure.savefig(file, format="pdf", metadata={"CreationDate": None})
            images.append((plot, base64.b64encode(svg.getvalue()).decode()))
    template = jinja2.Template(
        (resources.files("jaxde.study.reporting") / "report.html.jinja").read_text("utf-8"), autoescape=True
    )
    title, facts = heading(results)
    page = template.render(title=title, facts=facts, tables=made, images=images, manifest=results.manifest)
    write_text(folder / "index.html", page)
    return folder / "index.html"
