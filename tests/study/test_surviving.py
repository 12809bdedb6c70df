"""Long studies meet damaged files, full disks, failing cells and mistakes in the user's code."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import pytest

from jaxde.cli import main
from jaxde.study import Results, Study, run_study

from helpers import ROOT, contents

DE = "DE/rand/1/bin:pop_size=10"


def small(**options):
    return Study([DE], **{"suite": "cec2013", "functions": "1,2", "dim": 2, "runs": 3, "budget": 400} | options)


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield (tmp_path / "fragile.py").write_text
    sys.modules.pop("fragile", None)


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_text(file.read_text()[:200])])
def test_a_damaged_manifest_is_replaced_by_its_copy(tmp_path, damage):
    run_study(small(), tmp_path)
    before = contents(tmp_path)
    damage(tmp_path / "manifest.json")
    with pytest.warns(UserWarning, match="spare copy"):
        assert len(Results.load(tmp_path).errors) == 2
        run_study(small(), tmp_path)
    assert contents(tmp_path) == before


def test_cells_without_any_manifest_are_taken_over_by_their_command_alone(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-2", tmp_path / "study")
    (folder / "manifest.json").write_text("")
    before, cells = contents(folder), contents(folder / "cells")
    with pytest.raises(ValueError, match="run the study's command again"):
        Results.load(folder)
    for other in ({"seed": 1}, {"budget": 500}):
        with pytest.raises(ValueError, match="another suite, seed or budget"):
            run_study(small(**other), folder)
    assert contents(folder) == before
    with pytest.warns(UserWarning, match="only their seed and their budget could be checked"):
        assert len(run_study(small(), folder).errors) == 2
    assert contents(folder / "cells") == cells


def test_a_full_disk_is_named_with_the_remedy(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run_study(small(functions=1), tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"cannot write {tmp_path}.*No space.*make room"):
        run_study(small(), tmp_path)
    assert contents(tmp_path) == before


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    assert len(run_study(small(), tmp_path).errors) == 2
    with filelock.SoftFileLock(tmp_path / ".lock-held"), pytest.raises(ValueError, match=r"in use.*delete"):
        run_study(small(), tmp_path)


def test_a_table_that_excel_holds_open_stops_nothing(tmp_path, monkeypatch):
    def as_on_windows(partial, target):
        if target.suffix == ".csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        os.replace(partial, target)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match=r"\.csv is out of date"):
        patch.setattr(Path, "replace", as_on_windows)
        assert len(run_study(small(), tmp_path).errors) == 2
    run_study(small(), tmp_path)
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 7


def test_the_other_cells_finish_when_an_objective_raises(module, capsys):
    module(
        "import jaxde\n"
        "def simulate(x):\n"
        "    return (x @ x) * {2: 1, 4: 1}[len(x)]\n"
        "def problem(dim):\n"
        "    return jaxde.Problem(simulate, [-1] * dim, 1, host=True)\n"
    )
    arguments = "--problem fragile:problem --dim 2 --dim 3 --dim 4 --runs 2 --budget 30 --out s --quiet"
    assert main(["run", "--algorithm", DE, *arguments.split()]) == 2
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == f"jaxde: error: {DE} on F1 at 3D: KeyError: 3"
    assert "fragile.py, line 3" in lines[1]
    assert len(lines) < 6
    assert [place.dim for place in Results.load("s").errors] == [2, 4]


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        ("ops.Parameters(gen.rng.uniform(gen.size), 0.9)", ["fragile.py, line 5", "gen.rows"]),
        ("ops.Parameters(0.5 if gen.nit > 3 else 0.6, 0.9)", ["fragile.py, line 5", "jnp.where"]),
        ("ops.Parameters(gen.rng.unifrom(), 0.9)", ["AttributeError", "fragile.py, line 5"]),
        ("ops.Parameters(gen.x[0], 0.9)", ["F of shape (2,)", "Mine is in", "fragile.py, line 3"]),
        ("ops.Parameters(float('nan'), 0.9)", ["run 1 ended in generation 1", "NaN", "fragile.py, line 3"]),
        ("ops.Parameters(0.5, 0.9", ["SyntaxError", "fragile.py, line 5"]),
    ],
)
def test_a_mistake_in_an_operator_names_the_algorithm_and_the_line(module, capsys, returned, words):
    module(
        "import jaxde\n"
        "from jaxde import operators as ops\n"
        "class Mine(ops.Control):\n"
        "    def sample(self, gen, memory):\n"
        f"        return {returned}\n"
        "variant = jaxde.Recipe(pop_size=10, final_size=4, mutation='rand/1', control=Mine())\n"
    )
    arguments = "--suite cec2013 --dim 2 --functions 1 --runs 1 --budget 50 --out s --quiet"
    assert main(["run", "--algorithm", "fragile:variant", *arguments.split()]) == 2
    message = capsys.readouterr().err
    assert message.startswith("jaxde: error: fragile:variant")
    assert [word for word in words if word not in message] == []
    assert len(message.splitlines()) < 6


def command(arguments):
    return [sys.executable, "-m", "jaxde", "run", *arguments.split()]


@pytest.mark.exhaustive
def test_ctrl_c_ends_a_run_that_would_take_an_hour(tmp_path):
    arguments = (
        f"--algorithm DE --suite cec2013 --functions 9 --runs 1 --budget 2e9 --cache {tmp_path}/c --out {tmp_path}/s"
    )
    with subprocess.Popen(command(arguments)) as process:
        try:
            while len(list(tmp_path.glob("c/*"))) < 3 and process.poll() is None:  # until its programs are compiled
                time.sleep(0.1)
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their caches elsewhere")
def test_the_command_keeps_programs_in_the_users_cache_unless_told_not_to(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    for flag, is_kept in (("--no-cache", False), ("", True)):
        arguments = (
            f"--algorithm {DE} --suite cec2013 --dim 2 --functions 1 --budget 50 --out {tmp_path}/s{flag} {flag}"
        )
        subprocess.run(command(arguments), env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, check=True)
        assert any(tmp_path.glob("jaxde/*-cache")) == is_kept
