"""A study as a researcher lives in it."""

import csv
import json
import shutil
import sys

import numpy as np
import pytest

import jaxde
from jaxde.cli import main
from jaxde.study import Results, Study, export, remove_algorithms, replay, run_study
from jaxde.study.running import compute

from helpers import ROOT, contents, sphere

DE = "DE/rand/1/bin:pop_size=10"
OPERATOR = """
import jaxde

def leap(gen, F):
    r1, r2 = gen.donors(2)
    gen.expose(stride=abs(gen[r1] - gen[r2]))
    return gen.x + PULL * (gen[gen.best] - gen.x) + F * (gen[r1] - gen[r2])

PULL = 0.1

def variant(F=0.5):
    return jaxde.Recipe(pop_size=10, mutation=leap, control=jaxde.operators.Constant(F=F))
"""


def small(algorithms=(DE,), **options):
    return Study(algorithms, **{"suite": "cec2013", "functions": 2, "dim": 2, "runs": 3, "budget": 400} | options)


@pytest.mark.exhaustive
def test_the_whole_loop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    mine = "daily:variant"

    def write(source):
        (tmp_path / "daily.py").write_text(source)
        sys.modules.pop("daily", None)

    def run(*arguments):
        fixed = "run --suite cec2013 --dim 2 --functions 1,2 --budget 300 --out s --quiet"
        return main([*fixed.split(), *arguments])

    write(OPERATOR)
    assert run("--algorithm", mine, "--runs", "2", "--trace") == 0
    first = Results.load("s").errors[mine, 2, 2]

    write(OPERATOR.replace("0.1", "0.6"))
    assert run("--algorithm", mine, "--runs", "2") == 2
    assert "--redo daily:variant" in capsys.readouterr().err
    with pytest.raises(ValueError, match="PULL"):
        replay("s", mine, 2)
    assert run("--algorithm", mine, "--runs", "2", "--trace", "--redo", mine) == 0
    edited = Results.load("s").errors[mine, 2, 2]
    assert not set(edited) & set(first)

    assert run("--algorithm", mine, "--algorithm", DE, "--runs", "4") == 0
    assert run("--algorithm", f"{mine}:F=[0.3,0.6,0.9]", "--runs", "4") == 0
    assert main(["remove", "s", f"{mine}:F=0.9"]) == 0
    results = Results.load("s")
    assert results.algorithms == [mine, DE, f"{mine}:F=0.3", f"{mine}:F=0.6"]
    np.testing.assert_array_equal(results.errors[mine, 2, 2][:2], edited)
    assert results.traces[mine, 2, 2]["stride"].shape == results.curves[mine, 2, 2][1].shape == (4, 41)

    names = ["--rename", f"{mine}=Leap", "--rename", f"{DE}=DE, NP=10"]
    assert main(["report", "s", *names, "--proposed", "Leap"]) == 0
    header, *_, counts = csv.reader((tmp_path / "s/report/tables/errors-2d.csv").read_text().splitlines())
    assert header[:3] == ["function", "Leap", "DE, NP=10"]
    assert [bool(cell) for cell in counts[1:]] == [False, True, True, True]
    figures = {path.stem for path in tmp_path.glob("s/report/figures/*.pdf")}
    assert {"sweep-2d", "trace-stride-2d", "trace-f-2d", "ecdf-2d", "critical-difference-2d"} <= figures

    assert main(["export", "s", "--format", "cec", "--only", "Leap", *names]) == 0
    table = np.loadtxt("s/export-cec/Leap_2_2.txt")
    assert table.shape == (11, 4)
    np.testing.assert_array_equal(table[-1], results.errors[mine, 2, 2])

    again = replay("s", mine, 2, run=4, trace=True)
    np.testing.assert_allclose(again.fun, results.errors[mine, 2, 2][3], rtol=1e-9)
    np.testing.assert_allclose(again.x, results.solutions[mine, 2, 2][3], rtol=1e-9)
    np.testing.assert_allclose(again.traces["stride"], results.traces[mine, 2, 2]["stride"][3], rtol=1e-9)


def test_more_runs_compute_only_the_new_ones_and_fewer_lose_nothing(tmp_path, monkeypatch):
    whole = run_study(small(runs=5), tmp_path / "whole")
    run_study(small(), tmp_path / "grown")
    gathered, computed = compute._gathered, []
    monkeypatch.setattr(
        compute, "_gathered", lambda cell, parts: (computed.extend(cell.keys()), gathered(cell, parts))[1]
    )
    for runs in (5, 2):
        grown = run_study(small(runs=runs), tmp_path / "grown")
    assert len(computed) == 2
    np.testing.assert_equal((grown.curves, grown.solutions), (whole.curves, whole.solutions))
    assert (tmp_path / "grown/results.csv").read_text() == (tmp_path / "whole/results.csv").read_text()


def test_a_folder_of_format_1_grows(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-1", tmp_path / "study")
    before, after = Results.load(folder), run_study(small(runs=4), folder)
    np.testing.assert_array_equal(after.errors[DE, 2, 2][:3], before.errors[DE, 2, 2])
    assert np.isnan(after.solutions[DE, 2, 2]).all(axis=1).tolist() == [True, True, True, False]
    assert "3 to 4 runs" in jaxde.study.report_text(after)
    np.testing.assert_allclose(replay(folder, DE, 2, run=3).fun, before.errors[DE, 2, 2][2], rtol=1e-6)


def test_format_3_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-3", tmp_path / "study")  # never rewrite the original
    rows = (folder / "results.csv").read_text()
    results = run_study(small(runs=4), folder)
    assert [len(results.errors[DE, function, 2]) for function in (1, 2)] == [2, 4]
    np.testing.assert_allclose(results.traces[DE, 2, 2]["CR"][:, -1], [0.9] * 4)
    assert (folder / "results.csv").read_text().startswith(rows)


def test_removing_deletes_one_algorithm_and_a_wrong_name_nothing(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-1", tmp_path / "study")
    before = contents(folder)
    with pytest.raises(ValueError, match="did you mean JADE"):
        remove_algorithms(folder, [DE, "JAED"])
    assert contents(folder) == before
    assert remove_algorithms(folder, "jade").algorithms == [DE]
    assert len(list(folder.glob("cells/*"))) == 2
    assert not any(b"JADE" in data for data in contents(folder).values())


@pytest.mark.parametrize(
    ("algorithms", "labels"),
    [
        (["JADE:p=[0.05,0.2],c=[0.1, 0.3]"], [f"JADE:p={p},c={c}" for p in (0.05, 0.2) for c in (0.1, 0.3)]),
        (["U-DE:F=[(0.5,1),0.7],CR=0"], ["U-DE:F=(0.5,1),CR=0", "U-DE:F=0.7,CR=0"]),
        (["DE:F=[0.5,0.9],CR=[0]"], ["DE:F=0.5,CR=0", "DE:F=0.9,CR=0"]),
        ({"mine": "JADE:c=0.2,repair=[clip,wrap]"}, ["mine:repair=clip", "mine:repair=wrap"]),
    ],
)
def test_lists_sweep(algorithms, labels):
    study = small(algorithms)
    assert list(study.algorithms) == study.labels(next(iter(algorithms))) == labels
    assert len(set(map(repr, study.algorithms.values()))) == len(labels)


def test_a_list_that_was_a_range_of_F_in_the_first_release_still_is():
    with pytest.warns(UserWarning, match="no sweep"):
        assert small(["DE:F=[0.5,1]"]).algorithms["DE:F=[0.5,1]"].control.F == [0.5, 1]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("JADE:p=[]", "0 algorithms"),
        ("JADE:p=[0.1,0.1]", "twice"),
        ("JADE:p=[0.1,7]", "p=7"),
        (f"DE:F={[1] * 99},CR={[1] * 99}", "9,801"),
    ],
)
def test_bad_sweeps(spec, message):
    with pytest.raises(ValueError, match=message):
        small([spec])


def test_replaying_objects_needs_the_study(tmp_path):
    study = Study({"mine": jaxde.de(pop_size=10)}, jaxde.Problem(sphere, [1, 1], 2), runs=2, budget=100)
    [errors] = run_study(study, tmp_path).errors.values()
    assert replay(tmp_path, "mine", 1, run=2, study=study).fun == errors[1]
    with pytest.raises(ValueError, match="pass study="):
        replay(tmp_path, "mine", 1)
    with pytest.raises(ValueError, match="at most 2"):
        replay(tmp_path, "mine", 1, run=3, study=study)


def test_the_export_for_iohanalyzer_has_the_form_of_iohs_own_logger(tmp_path):
    import ioh

    problem, logger = ioh.get_problem(1, 1, 2), ioh.logger.Analyzer(root=str(tmp_path), folder_name="ioh")
    problem.attach_logger(logger)
    problem([0, 0])
    problem.reset()
    logger.close()
    results = Results.load(ROOT / "tests/formats/study-2").renamed({DE: "../a b"})
    export(results, tmp_path / "ours", "ioh")

    def outline(node):
        return (
            {key: outline(value) for key, value in node.items()}
            if isinstance(node, dict)
            else outline(node[0])
            if isinstance(node, list)
            else isinstance(node, str)
        )

    theirs, ours = (
        json.loads(next(tmp_path.glob(files)).read_text()) for files in ("ioh/*.json", "ours/a-b/*_f2_*.json")
    )
    assert outline(ours) == outline(theirs)
    assert (tmp_path / "ours/a-b" / ours["scenarios"][0]["path"]).read_text().count("raw_y\n1 ") == 3
    _, *runs = (tmp_path / "ours/a-b" / ours["scenarios"][0]["path"]).read_text().split("evaluations raw_y\n")
    assert [np.loadtxt(run.splitlines())[-1].tolist() for run in runs] == [
        [400, e] for e in results.errors["../a b", 2, 2]
    ]


def test_the_export_for_cec2022_follows_its_rules(tmp_path):
    results = run_study(Study([DE], "cec2022", functions=1, dim=10, runs=2, budget=2000), tmp_path)
    results.curves[DE, 1, 10][1][0, -1] = 0
    [file] = export(results, tmp_path / "out", "cec")
    table = np.loadtxt(file)
    assert table.shape == (17, 2)
    assert table[-2:].tolist() == [[1e-8, results.errors[DE, 1, 10][1]], [2000, 2000]]
