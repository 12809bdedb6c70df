"""Figures can be read at every budget, tables fit a page, and every p-value names its test."""

import dataclasses
import itertools
import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxde.study import Results, Study
from jaxde.study.planning.plan import Place
from jaxde.study.reporting import figures, formats
from jaxde.study.reporting.tables import average_ranks, tables
from jaxde.study.storing.manifest import manifest_of


def made_up(labels, functions="1-3", budget=5000):
    """Results with falling curves, which nothing had to compute."""
    study = Study(labels, "cec2013", functions=functions, dim=10, runs=5, budget=budget)
    rng, curves = np.random.default_rng(0), {}
    for cell in study.cells():
        counts = np.array(cell.checkpoints)
        curves[cell.place] = counts, 300 * np.exp(-rng.uniform(1, 4, (5, 1)) * (counts / budget) ** 3)
    errors = {place: values[:, -1] for place, (_, values) in curves.items()}
    return Results(errors, curves, list(curves), manifest_of(study))


def tick_labels(figure):
    FigureCanvasAgg(figure).draw()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
            labels = [label for tick in ticks if low <= tick.get_loc() <= high for label in (tick.label1, tick.label2)]
            yield axis, [label for label in labels if label.get_visible() and label.get_text()]


@pytest.mark.parametrize("budget", [130, 5000, 77_777, 2_000_000_000])
def test_tick_labels_are_plain_and_apart(budget):
    with matplotlib.rc_context(figures.STYLE):
        for plot in figures.plots(made_up(["JADE", "jDE"], "1-4", budget)):
            for axis, labels in tick_labels(plot.figure):
                assert not any("$" in label.get_text() for label in labels), plot.name
                boxes = [label.get_window_extent() for label in labels]
                assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2)), plot.name
                assert len(labels) > 1 or not plot.name.startswith("ecdf") or axis.axis_name == "y"


def test_each_p_value_names_its_test():
    notes = {table.name: table.note for table in tables(made_up(["JADE", "jDE", "SHADE"]))}
    assert re.search("signed-rank test.*Holm p is that test's", notes["pairs-10d"])
    assert re.search("Friedman's test .* Holm p is from Friedman's post-hoc z-test", notes["ranks-10d"])


def test_a_sweep_is_drawn_with_the_tables_ranks_and_can_be_selected():
    sweep = "JADE:p=[0.1,0.2,0.3]"
    results = made_up(["JADE", sweep])
    _, test = average_ranks(results, 10)
    [plot] = figures.parameters.sweep_plots(results, 10)
    swept, level = plot.figure.axes[0].lines
    np.testing.assert_array_equal([level.get_ydata()[0], *swept.get_ydata()], test.ranks)
    assert [text.get_text() for text in plot.figure.axes[0].texts] == ["JADE"]
    assert results.only([sweep]).algorithms == results.algorithms[1:]
    assert results.only(["jade"]).algorithms == ["JADE"]
    assert made_up({"mine": sweep, "jDE": "jDE"}).only(["mine"]).algorithms == [f"mine:p=0.{p}" for p in "123"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_every_latex_table_fits_a_page(tmp_path):
    long = {"W" * 70: "JADE", "U-DE/current-to-best/1/bin:pop_size=30,F=0.9,CR=0.9": "jDE"}
    four = made_up(["JADE", "jDE", "SHADE", "L-SHADE"], "1-28")
    many = made_up([f"JADE:c={[k / 20 for k in range(1, 14)]}", "jDE"], "1-28")
    negative = dataclasses.replace(four, errors={Place(*place): -1e-120 * own for place, own in four.errors.items()})
    made = [table for results in (four, many, negative, made_up(long)) for table in tables(results)]
    made.append(made[0]._replace(rows=made[0].rows * 50))
    pieces = [piece for table in made for piece in formats.as_latex(table).split("\\noindent\n")[1:]]
    measured = "".join(rf"\sbox0{{{piece.strip()}}}\typeout{{size \the\wd0 \the\ht0 \the\dp0}}" for piece in pieces)
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + measured + r".\end{document}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    sizes = np.array(re.findall(r"size (.+?)pt(.+?)pt(.+?)pt", (tmp_path / "paper.log").read_text("latin-1")), float)
    assert len(sizes) == len(pieces)
    assert sizes[:, 0].max() <= 345
    assert sizes[:, 1:].sum(axis=1).max() <= 510
    [errors] = (table for table in tables(four) if table.name.startswith("errors"))
    assert formats.as_latex(errors).count(r"\begin{tabular}") == 1
