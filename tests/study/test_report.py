import csv
import re
import shutil
import subprocess

import numpy as np
import pytest

from jaxde.cli import main
from jaxde.study import Results, Study, report_text, run_study, write_report
from jaxde.study.planning.plan import Place
from jaxde.study.reporting import figures, formats
from jaxde.study.reporting.tables import tables
from jaxde.study.reporting.terminal import brief_text
from jaxde.study.storing.manifest import manifest_of

from helpers import ROOT

FOLDER = ROOT / "tests/formats/study-1"
CLEAN = "algorithm,suite,function,dim,run,error,evaluations\n"
CLEAN += "Méthode,cec2013,1,2,1,1.5e-3,400\nMéthode,cec2013,1,2,2,1234.5,400\n"


@pytest.mark.exhaustive
def test_a_papers_table_stands_beside_its_figures(tmp_path, capsys):
    assert main(["reproduce", "wang2016-table5", "--functions", "8", "--runs", "3", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "2 of 2 cells agree" in printed
    assert "a part of the paper's experiment: 1 of its 14 functions and 3 of its 25 runs" in " ".join(printed.split())
    assert re.search(r"the paper says +measured here +agrees\n.*\n.* worse on 1 ", printed)
    assert str(tmp_path / "report/index.html") in printed
    assert (tmp_path / "report/figures/convergence-30d.pdf").exists()
    assert "0/1/0" in (tmp_path / "report/tables/pairs-30d.csv").read_text()
    row = next(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert (row["algorithm"], row["runs"], row["published_mean"], row["agrees"]) == (
        "DE/rand/1/bin",
        "3",
        "20.9",
        "yes",
    )


def test_another_budget_is_not_compared_with_the_paper(tmp_path):
    study = Study.from_paper("wang2016-table5", functions=8, runs=2, budget=100)
    assert "agree" not in report_text(run_study(study, tmp_path))


def test_marks_counts_and_the_heat_map(tmp_path):
    specs = [
        f"{prefix}DE/best/1/bin:pop_size=10,F={F},CR={CR}" for F in (0, 0.8) for CR in (0.5, 1) for prefix in ("", "U-")
    ]
    study = Study(specs, "cec2013", functions=1, dim=2, runs=8, budget=400, compare=[[specs[4], specs[0]]])
    results = run_study(study, tmp_path)
    page = write_report(results, tmp_path / "report").read_text("utf-8")
    pairs = list(csv.reader((tmp_path / "report/tables/pairs-2d.csv").read_text().splitlines()))
    assert pairs[1][:5] == [specs[4], specs[0], "1/0/0", "1", "0"]
    for name in ("convergence", "boxes", "average-ranks", "heat-map"):
        assert f'id="{name}-2d"' in page
        assert (tmp_path / f"report/figures/{name}-2d.pdf").read_bytes().startswith(b"%PDF")
    assert "http" not in page.replace("base64", "").split("<h2")[0]


@pytest.mark.parametrize(
    ("specs", "maps"),
    [
        (["rand/1/bin:F=0.5,CR=0.9", "best/1/bin:F=0.5,CR=0.1", "rand/1/bin:F=0.7,CR=0.9"], 0),
        (["rand/1/bin:F=0.5,CR=0.9", "rand/1/bin:F=0.7,CR=0.1,pop_size=9"], 0),
        ([f"{name}/1/bin:F={F},CR={CR}" for name in ("rand", "best") for F in (0.5, 0.7) for CR in (0.1, 0.9)], 2),
    ],
)
def test_a_heat_map_is_only_for_algorithms_that_differ_in_nothing_else(specs, maps):
    study = Study(specs, "cec2013", functions=1, dim=2)
    places = [cell.place for cell in study.cells()]
    results = Results({place: np.arange(3.0) + j for j, place in enumerate(places)}, {}, places, manifest_of(study))
    assert len(list(figures.heat_maps(results, 2))) == maps


@pytest.mark.parametrize("kept", [0, 1, 3])
def test_an_unfinished_study(tmp_path, kept):
    folder = shutil.copytree(FOLDER, tmp_path / "study")
    for cell in sorted(folder.glob("cells/*"))[kept:]:
        cell.unlink()
    assert main(["report", str(folder)]) == 0
    assert f"Unfinished: {kept} of 4 cells" in (folder / "report/index.html").read_text("utf-8")


def test_users_text_stays_text(tmp_path):
    label = r"=<b>$\bad{$ 5% a_b|../x"
    results = run_study(
        Study({label: "DE:pop_size=10"}, "cec2013", functions=1, dim=2, runs=2, budget=50, title="<script>"), tmp_path
    )
    page = write_report(results, tmp_path / "report").read_text("utf-8")
    assert "<b>" not in page
    assert "<script>" not in page
    written = tmp_path / "report/tables"
    assert r"=\textless{}b\textgreater{}\$\textbackslash{}bad\{\$ 5\% a\_b\textbar{}../x" in (
        written / "errors-2d.tex"
    ).read_text("utf-8")
    assert r"a\_b\|" in (written / "errors-2d.md").read_text("utf-8")
    assert (tmp_path / "results.csv").read_text().splitlines()[1].startswith("'=")
    assert len(list(tmp_path.glob("cells/*.npz"))) == 1
    assert results.with_csv(tmp_path / "results.csv").algorithms == [label, f"{label} (results)"]


def made_up(errors, published=None, **options):
    """Results with these errors, by label, on the first function."""
    study = Study(dict.fromkeys(errors, "DE"), "cec2005", functions=1, dim=30, published=published, **options)
    cells = {Place(label, 1, 30): np.array(values, float) for label, values in errors.items()}
    return Results(cells, {}, list(cells), manifest_of(study))


THREE = {"A-1": np.arange(10, 15), "B_2": -np.arange(1, 6) * 1e-3, "C": np.arange(20, 25)}


def table(results, name):
    return next(table for table in tables(results) if table.name == f"{name}-30d")


@pytest.mark.parametrize(
    ("change", "last_row", "claim"),
    [
        (lambda results: results, ["", "1/0/0", "0/1/0"], "not different from A-1"),
        (lambda results: results.against("c"), ["1/0/0", "1/0/0", ""], "not different from C"),
        (lambda results: results.proposing("A-1"), ["", "0/1/0", "1/0/0"], "A-1 is better than"),
        (lambda results: results.only(["C", "A-1"]).renamed({"C": "old"}), ["", "1/0/0"], "not different from old"),
    ],
)
def test_marks_are_beside_the_means_and_the_caption_says_whose_they_are(change, last_row, claim):
    errors = table(change(made_up(THREE)), "errors")
    assert errors.rows[-1][1:] == last_row
    assert claim in errors.note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--only SHADE", "unknown label"),
        ("--rename JADE", "OLD=NEW"),
        ("--rename DE/rand/1/bin:pop_size=10=JADE", "twice"),
    ],
)
def test_bad_selections(capsys, arguments, message):
    assert main(["report", str(FOLDER), "--text", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_best_mean_is_bold_and_latex_has_minus_signs():
    errors = table(made_up(THREE), "errors")
    assert "| **-3.00e-03 ± 1.58e-03 +** |" in formats.as_markdown(errors)
    latex = formats.as_latex(errors)
    assert r"{\bfseries\boldmath {$-$}3.00e{$-$}03 {$+$}}" in latex
    assert r"{\bfseries\boldmath $\pm$ 1.58e{$-$}03}" in latex
    assert (latex.count("bfseries"), r"function & A-1 & B\_2" in latex) == (2, True)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_with_its_captions(tmp_path):
    results = made_up(THREE | {r"[*]$\bad{ 5% a^b|~ é": [1, np.inf]}).proposing(r"[*]$\bad{ 5% a^b|~ é")
    floats = (
        r"\begin{table}" + formats.as_latex(table).removeprefix("%") + r"\end{table}" for table in tables(results)
    )
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + "".join(floats) + r"\end{document}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


def test_the_terminal_begins_with_the_comparison_and_explains_itself():
    errors = {"DE/best/2/bin": [1600, 1700], "U-DE/best/2/bin": [1e-11, 3e-11], "DE/rand/2/bin": [6000, 6100]}
    results = made_up(errors, "wang2016-table2")
    text = " ".join(brief_text(results).split())
    assert text.index("U- stands for unrestrained") < text.index("verdicts") < text.index("3 of 3 cells agree")
    assert "wide deviation" not in text
    assert "yes, by a wide deviation" in report_text(results)
    assert "Effect sizes" not in text
    assert "3 of 3 cells agree" in report_text(results.renamed({"DE/best/2/bin": "classical"}))
    assert "published +/-/=" not in report_text(results.against("DE/rand/2/bin").only(list(errors)[1:]))


@pytest.mark.parametrize("labels", [list("ABCDEFGHIJKLMN"), [u + x for x in "ABCDEFG" for u in ("", "U-")]])
def test_fourteen_algorithms_differ_without_their_colours(labels):
    styles = figures.style.line_styles(labels).values()
    assert len({(style["marker"], style["markerfacecolor"] == "white") for style in styles}) == 14


def read(tmp_path, data, **options):
    (tmp_path / "other.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Results.load(FOLDER).with_csv(tmp_path / "other.csv", **options)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("e-3", "E-03"),
        "Results, May\n\n"
        + CLEAN.replace("algorithm", " Algorithm ").replace("error", "ERROR").replace("400\n", "400\n,,,,,,\n\n"),
        "Error,Function,Algorithm\n0.0015,F1,Méthode\n1234.5,1.0000000e+00,méthode",
    ],
)
def test_other_programs_files_read_like_clean_ones(tmp_path, data):
    results = read(tmp_path, data)
    np.testing.assert_array_equal(results.errors[Place("Méthode", 1, 2)], [0.0015, 1234.5])
    assert "Méthode" in report_text(results)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\xef\xbb\xbf" + CLEAN.encode("cp1252"), "line 2: byte 0xe9"),
        (CLEAN.replace("error", "value"), "line 1: no column is called error"),
        (CLEAN.replace("1234.5", "1234,5"), "line 3: 8 fields"),
        (CLEAN.replace("1234.5", "#DIV/0!"), "line 3: the error '#DIV/0!' is not a number"),
        (CLEAN.replace("1234.5", "nan"), "line 3: the error 'nan' is not a number"),
        (CLEAN.replace("1234.5", "-NaN"), "line 3: the error '-NaN' is not a number"),
        (CLEAN + "Total,cec2013,1,2,1,1234.5,800\n", "line 4: 'Total' looks like a summary"),
        (CLEAN + "MEAN:,,,,,617,400\n", "line 4: 'MEAN:' looks like a summary"),
        (CLEAN.replace("1234.5", ""), "line 3: the error is empty"),
        (CLEAN.replace("1234.5", "-1400"), "line 3: .* negative"),
        (CLEAN.replace("2,2,", "2,1,"), "line 3: run 1 .* line 2"),
        (CLEAN.replace("cec2013", "cec2017"), "line 2: the suite is"),
        ("algorithm;function;error\nA;1;1,234\n", "line 2: '1,234' may have decimals or thousands"),
        ("algorithm;function;error\nA;1;1,5\nA;1;2.5\n", "line 3: .* another decimal mark"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_ambiguous_files_name_the_line_and_the_cause(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2: byte 0xe9 .* read as cp1252"):
        assert "Méthode" in read(tmp_path, CLEAN.encode("cp1252")).algorithms


def test_options_settle_an_ambiguous_file(tmp_path):
    results = read(tmp_path, "algorithm;function;error\nЖ;1;1,234\n".encode("cp1251"), encoding="cp1251", decimal=",")
    assert results.errors[Place("Ж", 1, 2)] == 1.234


def test_a_constrained_suite_reports_feasible_and_successful_runs(tmp_path):
    study = Study(["DE:pop_size=20"], "cec2006", functions="5,8", runs=4, budget=2000)
    results = run_study(study, tmp_path)
    assert re.search(r"F5 +0% / 0%\nF8 +100% / 100%\nall +50% / 50%", report_text(results))
    assert results.violations["DE:pop_size=20", 5, 0].min() > 0
    np.testing.assert_allclose(results.solutions["DE:pop_size=20", 8, 0], [[1.228, 4.245]] * 4, atol=0.01)
    assert {row["dim"] for row in csv.DictReader((tmp_path / "results.csv").read_text().splitlines())} == {"4", "2"}
    assert "0D" not in write_report(results, tmp_path / "report").read_text("utf-8").split("base64")[0]
    assert len(results.with_csv(tmp_path / "results.csv").errors) == 4
