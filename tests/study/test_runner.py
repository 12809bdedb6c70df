import csv
import json
import shutil
import signal
import subprocess
import sys
import time

import filelock
import jax
import numpy as np
import pytest

import jaxde
from jaxde.cli import main
from jaxde.study import Results, Study, paper_names, run_study
from jaxde.study.planning.plan import Place
from jaxde.study.running import compute
from jaxde.study.storing.store import Folder

from helpers import ROOT, contents, interrupt_a_garbage_collection, sphere

DE = "DE/rand/1/bin:pop_size=10"


def small(algorithms=(DE,), **options):
    return Study(algorithms, **{"suite": "cec2013", "functions": "1,2", "dim": 2, "runs": 3, "budget": 400} | options)


def test_the_folder(tmp_path):
    spec = "de/rand/1/bin:pop_size=10,F=(0.5,1)"
    arguments = ["--suite", "cec2013", "--dim", "2", "--functions", "1", "--runs", "2", "--budget", "5e3"]
    assert main(["run", "--algorithm", spec, *arguments, "--out", str(tmp_path)]) == 0
    header, *rows = csv.reader((tmp_path / "results.csv").read_text().splitlines())
    assert ",".join(header) == "algorithm,suite,function,dim,run,error,evaluations"
    assert [row[:6] for row in rows] == [[spec, "cec2013", "1", "2", run, "0.0"] for run in "12"]
    assert all(int(row[6]) < 5000 for row in rows)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["format_version"] == 5
    assert manifest["algorithms"][spec]["settings"]["control.F"] == [0.5, 1]
    assert manifest["environments"][0]["jax"] == jax.__version__
    [(counts, curves)] = Results.load(tmp_path).curves.values()
    assert {50, 500, 5000} <= set(counts)
    assert (np.diff(curves) <= 0).all()


def test_a_run_depends_only_on_seed_cell_and_number(tmp_path):
    def errors(name, *algorithms, **options):
        study = small([*algorithms, DE], suite="cec2005", dim=10, **options)
        return run_study(study, tmp_path / name).errors[Place(DE, 4, 10)]

    alone = errors("alone", functions=4)
    assert len(set(alone)) == 3
    np.testing.assert_array_equal(alone, errors("among", "jDE", functions="1,4,9", runs=5)[:3])
    assert not set(alone) & set(errors("reseeded", functions=4, seed=1))


def test_only_new_cells_are_run(tmp_path):
    run_study(small(), tmp_path)
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "cells").iterdir()}
    results = run_study(small([DE, f"{DE},F=0.7"], functions="2,3"), tmp_path)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert len(results.errors) == 5


def test_a_grid_of_numbers_compiles_once(tmp_path):
    jaxde.optimizer.batch.executables.KEPT.places.cache_clear()
    run_study(small([f"{DE},F={F},CR={CR}" for F in (0.5, 1) for CR in (0, 0.9)]), tmp_path)
    assert (
        jaxde.optimizer.batch.executables.KEPT.places.cache_info().misses == 3
    )  # sampling, the first evaluation, and the loop


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"trace": True}, "no traces"),
        ({"seed": 1}, "seed"),
        ({"budget": 500}, "budget at 2D"),
        ({"stop_early": False}, "target"),
        ({"algorithms": {DE: "jDE"}}, "for DE/rand"),
    ],
)
def test_a_conflicting_folder_is_refused_and_untouched(tmp_path, other, cause):
    run_study(small(), tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"other settings .*{cause}"):
        run_study(small(**other), tmp_path)
    assert contents(tmp_path) == before


def test_a_busy_or_foreign_folder_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="in use"):
        run_study(small(), tmp_path)
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ValueError, match="other than a study"):
        run_study(small(), tmp_path)
    assert contents(tmp_path) == {tmp_path / "results.csv": b"mine"}


def test_ctrl_c_during_garbage_collection_is_not_lost(tmp_path, monkeypatch):
    save = Folder.save
    monkeypatch.setattr(Folder, "save", lambda *arguments: (save(*arguments), interrupt_a_garbage_collection()))
    with pytest.raises(KeyboardInterrupt):
        run_study(small(), tmp_path)
    assert len(Results.load(tmp_path).errors) == 1


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_kill_and_resume_equals_an_undisturbed_study(tmp_path):
    arguments = [
        "run",
        "--algorithm",
        DE,
        "--algorithm",
        "jDE",
        "--suite",
        "cec2005",
        "--dim",
        "10",
        "--functions",
        "2-4,9",
    ]
    arguments += ["--runs", "12", "--budget", "100000", "--no-stop-early", "--cache", str(tmp_path / "cache"), "--out"]
    command = [sys.executable, "-m", "jaxde", *arguments]

    def finished():
        return len(list((tmp_path / "disturbed").glob("cells/*.npz")))

    for stop, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        earlier = finished()
        with subprocess.Popen([*command, tmp_path / "disturbed"]) as process:
            while finished() == earlier and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(stop)
        assert process.returncode == status
    assert 2 <= finished() < 8
    subprocess.run([*command, tmp_path / "disturbed"], check=True)
    study = Study([DE, "jDE"], "cec2005", dim=10, functions="2-4,9", runs=12, budget=100_000, stop_early=False)
    run_study(study, tmp_path / "undisturbed")
    assert (tmp_path / "disturbed/results.csv").read_bytes() == (tmp_path / "undisturbed/results.csv").read_bytes()
    assert any((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--algorithm SHAED", "did you mean SHADE"),
        ("--algorithm JADE:popsize=9", "did you mean pop_size"),
        ("--algorithm JADE:50", "name=value"),
        ("--algorithm JADE --algorithm JADE", "twice"),
        ("--algorithm JADE --functions 1-99999999999", "it has 1-28"),
        ("--algorithm JADE --dim 7", "dim=7"),
        ("--algorithm JADE --runs 1e12", "at most 100,000"),
        ("--algorithm JADE --budget 50", "JADE at 30D: budget=50"),
        ("--algorithm JADE:pop_size=70000000 --budget 2e9", "GiB"),
        ("", "give a study file"),
    ],
)
def test_bad_commands_are_refused_before_any_work(tmp_path, capsys, monkeypatch, arguments, message):
    monkeypatch.setattr(jaxde.optimizer.batch, "memory_of", lambda devices: 2**34)
    assert main(["run", "--suite", "cec2013", *arguments.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")]
)
def test_study_files_in_any_unicode_form(tmp_path, encoding, newline):
    text = 'Title = "Größe"\n\nsuite = "CEC2017"\nfunctions = ["1-4", "levy"]\ndim = [10, 30]\nalgorithms = ["jade"]\n'
    (tmp_path / "study.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    study = Study.from_file(tmp_path / "study.toml")
    assert (study.title, study.functions, study.budgets, study.runs) == (
        "Größe",
        [1, 3, 4, 9],
        {10: 10**5, 30: 3 * 10**5},
        51,
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [(b"suite = ", "not valid TOML"), (b"run = 5", "did you mean runs"), (b'suite = "cec2013"', "has no algorithms")],
)
def test_bad_study_files(tmp_path, text, message):
    (tmp_path / "study.toml").write_bytes(text)
    with pytest.raises(ValueError, match=message):
        Study.from_file(tmp_path / "study.toml")


@pytest.mark.parametrize("host", [False, True])
def test_a_problem_and_an_algorithm_from_python(tmp_path, host):
    def study(upper):
        problem = jaxde.Problem(sphere, [1, 1], upper, host=host)
        return Study({"mine": jaxde.de(pop_size=10)}, problem, runs=2, budget=200)

    [errors] = run_study(study(2), tmp_path).errors.values()
    assert ((errors >= 2) & (errors < 2.5)).all()
    with pytest.raises(ValueError, match="problem at 2D"):
        run_study(study(3), tmp_path)


def test_an_edited_operator_is_a_conflict(tmp_path):
    def first(gen, F):
        return gen.x * F

    def edited(gen, F):
        return gen.x + F

    edited.__qualname__ = first.__qualname__
    run_study(small({"mine": jaxde.Recipe(pop_size=10, mutation=first)}, functions=1), tmp_path)
    with pytest.raises(ValueError, match="source"):
        run_study(small({"mine": jaxde.Recipe(pop_size=10, mutation=edited)}, functions=1), tmp_path)


@pytest.mark.parametrize("name", paper_names())
def test_each_papers_study_is_a_file_to_copy(tmp_path, capsys, name):
    assert main(["list", name]) == 0
    (tmp_path / "copy.toml").write_text(capsys.readouterr().out, "utf-8")
    cells = Study.from_file(tmp_path / "copy.toml").cells()
    assert [cell.place for cell in cells] == [cell.place for cell in Study.from_paper(name).cells()]
    assert min(compute.runs_that_fit(cells[-1:], 2**30).values()) > 1


def test_list(capsys):
    assert main(["list"]) == main(["list", "real-world"]) == 0
    assert {"JADE/eig,", "cec2022", "wang2016-table2", "chebyshev"} <= set(capsys.readouterr().out.split())


@pytest.fixture
def format_1(tmp_path):
    """A folder as the first release wrote it. Never rewrite the original."""
    return shutil.copytree(ROOT / "tests/formats/study-1", tmp_path / "study")


def test_format_1_opens_whole_and_goes_on(format_1):
    rows = (format_1 / "results.csv").read_text()
    results = run_study(small([DE, "JADE"], functions="1-3"), format_1)
    assert len(results.errors) == len(results.curves) == 6
    assert (format_1 / "results.csv").read_text().startswith(rows)
    assert all(errors.shape == (3,) for errors in Results.load(format_1).errors.values())


def test_format_2_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-2", tmp_path / "study")  # never rewrite the original
    rows = (folder / "results.csv").read_text()
    results = run_study(small(functions="1-3"), folder)
    assert len(results.errors) == len(results.solutions) == len(results.violations) == 3
    assert (folder / "results.csv").read_text().startswith(rows)


def test_damage_and_newer_formats_are_named(format_1):
    cell = next(format_1.glob("cells/*.npz"))
    cell.write_bytes(cell.read_bytes()[:100])
    with pytest.raises(ValueError, match=f"{cell.name} is damaged"):
        Results.load(format_1)
    (format_1 / "manifest.json").write_text('{"format_version": 99}')
    with pytest.raises(ValueError, match="format version 99"):
        Results.load(format_1)
