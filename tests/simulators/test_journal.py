import errno
import json
import os
import shutil
import signal
import subprocess
import sys

import jax
import numpy as np
import pandas
import pytest

import jaxde
from jaxde import Choice, Integer, Log

from helpers import KEY, ROOT, Recorded, bowl, contents

OPTIONS = {"host": True, "key": KEY, "algorithm": jaxde.de(pop_size=20), "budget": 60}
SPACE = {"rate": Log(1e-5, 0.1), "depth": Integer(1, 9), "kind": Choice(["=1+1", "NA", 'é,"\n']), "w": (0, 1)}
KILLED = """
import os, signal, sys, jax, jaxde
calls = iter(range(1, 100))
def bowl(x):
    if next(calls) == 25:
        print("busy", flush=True)
        sys.stdin.read()
    return ((x - 1) ** 2).sum(-1)
options = {"host": True, "key": jax.random.key(0), "algorithm": jaxde.de(pop_size=20), "budget": 60}
jaxde.minimize(bowl, [-5, -5], 5, journal=sys.argv[1], **options)
"""


def solve(fun=bowl, **options):
    """Return the result, and the number of calls that it took."""
    fun = Recorded(fun)
    return jaxde.minimize(fun, **{"lower": [-5, -5], "upper": 5} | OPTIONS | options), len(fun.points)


def score(p):
    if p["depth"] == 9:
        raise RuntimeError("too deep")
    return -(np.log(p["rate"] / 1e-3) ** 2) - abs(p["depth"] - 4) - (p["kind"] != "NA") - p["w"]


def keep_lines(journal, count, more=0):
    file = journal / "evaluations.jsonl"
    lines = file.read_bytes().splitlines(keepends=True)
    file.write_bytes(b"".join(lines[:count]) + lines[count][:more])


@pytest.mark.exhaustive
def test_a_live_run_keeps_a_second_out_and_a_killed_one_goes_on(tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as job:
        assert job.stdout.readline() == b"busy\n"
        before = contents(tmp_path)
        with pytest.raises(RuntimeError, match=f"{tmp_path.name} is in use"):
            solve(journal=tmp_path)
        assert contents(tmp_path) == before
        job.send_signal(signal.SIGKILL)
    result, calls = solve(journal=tmp_path)
    assert calls == 36 and np.array_equal(result.state.population, solve()[0].state.population)


def test_a_second_run_in_the_same_process_is_refused(tmp_path):
    with pytest.raises(RuntimeError, match="is in use"):
        solve(lambda x: solve(journal=tmp_path), journal=tmp_path)


@pytest.mark.parametrize(("more", "calls"), [(0, 27), (30, 27), (-1, 26)], ids=["whole", "torn", "no newline"])
def test_only_what_is_missing_is_evaluated(tmp_path, more, calls):
    whole, _ = solve(journal=tmp_path)
    before = jaxde.trials(tmp_path).drop(columns=["started", "seconds"])
    keep_lines(tmp_path, 33, more)
    result, made = solve(journal=tmp_path)
    assert (result.fun, made) == (whole.fun, calls) and jaxde.trials(tmp_path)[before.columns].equals(before)


def test_a_larger_budget_continues_the_run(tmp_path):
    assert [solve(journal=tmp_path, budget=budget)[1] for budget in (60, 100, 100)] == [60, 40, 0]
    options = {"budget": 100, "history_at": [10, 80]}
    resumed, unbroken = solve(journal=tmp_path, **options)[0], solve(**options)[0]
    assert np.array_equal(resumed.state.population, unbroken.state.population)
    assert np.array_equal(resumed.history, unbroken.history)


@pytest.mark.exhaustive
@pytest.mark.parametrize("batched", [False, True])
def test_constraints_and_aux_come_back(tmp_path, batched):
    def simulate(x):
        return bowl(x), {"g": 2 - x}, {"whole": x.astype(int), "both": (x[..., 0], 2 * x)}

    options = {"constraints": True, "has_aux": True, "batched": batched, "journal": tmp_path}
    whole, _ = solve(simulate, **options)
    keep_lines(tmp_path, 45)
    for _ in range(2):
        result, calls = solve(simulate, **options)
        assert jax.tree.all(jax.tree.map(np.array_equal, (result.x, result.aux), (whole.x, whole.aux)))
    assert calls == 0 and result.aux["whole"].dtype == int


def test_another_search_adopts_the_values(tmp_path):
    first, _ = solve(journal=tmp_path, history_at=[7, 60])
    options = {"journal": tmp_path, "budget": 100, "x0": [4, 4], "history_at": [7, 60]}
    with pytest.warns(UserWarning, match="best of those 60 evaluations"):
        second, calls = solve(**options)
    assert (second.nfev, calls) == (100, 40) and second.fun <= first.fun
    assert np.array_equal(second.history, first.history)
    again, calls = solve(**options)
    assert (again.fun, calls) == (second.fun, 0)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*evaluations failed", "ignore:the search no longer asks")
def test_the_sample_of_format_1_goes_on(tmp_path):
    journal = shutil.copytree(ROOT / "tests/formats/journal-1", tmp_path / "run")
    table = pandas.read_json(journal / "evaluations.jsonl", lines=True, precise_float=True)
    assert set(table["x.kind"]) == set(SPACE["kind"].options) and table["error"].notna().equals(table["x.depth"] == 9)
    calls = []
    options = {"host": True, "key": KEY, "catch": RuntimeError, "journal": journal, "budget": 70}
    result = jaxde.maximize(lambda p: calls.append(p) or score(p), SPACE, **options)
    assert result.nfev == 70 and len(calls) <= 70 - len(table) and result.fun >= table["value"].max()
    assert score(result.x) == result.fun
    assert result.failures >= table["error"].notna().sum() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": {"c": Choice(["a", "b", "c"]), "w": (0, 1)}}, "parameter c was"),
        ({"lower": {"c": Choice(["a", "b"]), "w": (0, 2)}}, "parameter w was"),
        ({"lower": {"c": Choice(["a", "b"]), "v": (0, 1)}}, "parameter v was None"),
        ({"key": jax.random.key(1)}, "key was"),
        ({"algorithm": jaxde.de(pop_size=20, F=0.3)}, "F was"),
        ({"algorithm": None}, "algorithm was"),
        ({"constraints": lambda p: 0.0}, "constraints was"),
    ],
)
def test_another_run_is_refused(tmp_path, change, message):
    options = {"lower": {"c": Choice(["a", "b"]), "w": (0, 1)}, "upper": None, "journal": tmp_path}
    solve(lambda _: 1.0, **options)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"{message}.*new journal"):
        solve(pytest.fail, **options | change)
    assert contents(tmp_path) == before


def test_files_that_cannot_be_used_are_named_and_kept(tmp_path):
    solve(journal=tmp_path / "run")
    lines, header = tmp_path / "run/evaluations.jsonl", tmp_path / "run/journal.json"
    text = lines.read_text()
    for ending in ("\r", "\r\n\r\n"):
        lines.write_bytes(b"\xef\xbb\xbf" + text.replace("\n", ending).encode())
        assert solve(journal=tmp_path / "run")[1] == 0
    with pytest.raises(ValueError, match="less than the 60 evaluations"):
        solve(journal=tmp_path / "run", budget=40)
    lines.write_text("{\n" + text)
    with pytest.raises(ValueError, match="line 1 is damaged"):
        solve(journal=tmp_path / "run")
    header.write_text(json.dumps({"format_version": 3}))
    with pytest.raises(ValueError, match="format version 3"):
        solve(journal=tmp_path / "run")
    for path in (tmp_path, lines):
        with pytest.raises(ValueError, match="is no journal"):
            solve(journal=path)
    assert lines.read_text() == "{\n" + text


class Scaled:
    def __init__(self, factor):
        self.factor = factor


def choose(options, journal, **more):
    def value(p):
        return getattr(p["c"], "factor", p["c"] != "a") + p["w"]

    return solve(value, lower={"c": Choice(options), "w": (0, 1)}, upper=None, journal=journal, **more)


@pytest.mark.filterwarnings("error")
def test_the_order_of_options_matters_only_if_they_look_alike(tmp_path):
    choose(["a", "b", float("inf")], tmp_path / "texts")
    result, calls = choose([float("inf"), "b", "a"], tmp_path / "texts")
    assert (result.x["c"], calls) == ("a", 0)

    choose([Scaled(1), Scaled(2), Scaled(3)], tmp_path / "objects")
    assert choose([Scaled(1), Scaled(2), Scaled(3)], tmp_path / "objects")[1] == 0
    with pytest.raises(ValueError, match=r"same label.*order, and that has changed"):
        choose([Scaled(3), Scaled(2), Scaled(1)], tmp_path / "objects")
    with pytest.warns(UserWarning, match="same label"):
        choose([Scaled(3), Scaled(2), Scaled(4)], tmp_path / "objects")


def test_other_numbers_in_args_are_told(tmp_path):
    jaxde.minimize(np.dot, [0, 0], 1, args=(np.ones(2),), journal=tmp_path, **OPTIONS)
    with pytest.warns(UserWarning, match="numbers in args have changed"):
        jaxde.minimize(np.dot, [0, 0], 1, args=(-np.ones(2),), journal=tmp_path, **OPTIONS)


def test_a_journal_stays_where_it_was_named(tmp_path, monkeypatch):
    (tmp_path / "work/run").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    solve(lambda x: os.chdir(tmp_path / "work") or bowl(x), journal="run")
    assert solve(journal=tmp_path / "run")[1] == 0 and not any((tmp_path / "work/run").iterdir())


@pytest.mark.parametrize("odd_call", [1, 27])
def test_a_line_of_another_shape_is_named(tmp_path, odd_call):
    def front(faulty):
        fun = Recorded(lambda x: [x[0], -x[0], 0][: 2 + (faulty and len(fun.points) == odd_call)])
        return jaxde.pareto(fun, [0, 0], 1, journal=tmp_path, **OPTIONS | {"algorithm": jaxde.gde3(pop_size=20)})

    with pytest.raises(ValueError, match="same number"):
        front(faulty=True)
    with pytest.raises(ValueError, match=f"line {odd_call} differs: it has 3 outputs where most have 2"):
        front(faulty=False)
    lines = (tmp_path / "evaluations.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "evaluations.jsonl").write_text("".join(lines[: odd_call - 1] + lines[odd_call:]))
    assert front(faulty=False).success


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batched", [False, True])
def test_a_longer_run_evaluates_no_point_twice(tmp_path, batched):
    points = []

    def fun(x):
        points.extend(map(tuple, np.atleast_2d(x)))
        return bowl(x)

    options = {"lower": [0, 0], "upper": 4, "integrality": True, "journal": tmp_path, "batched": batched}
    for budget in (40, 100, 200, 200, 150):  # the last adopts the values
        assert solve(fun, budget=budget, **options)[0].nfev == budget
    assert len(points) == len(set(points))


@pytest.mark.filterwarnings("error")
def test_points_that_an_earlier_release_recorded_twice_do_no_harm(tmp_path):
    options = {"lower": [0, 0], "upper": 4, "integrality": True, "journal": tmp_path}
    solve(**options)
    file = tmp_path / "evaluations.jsonl"
    again = json.loads(file.read_text().splitlines()[0])
    file.write_text(file.read_text() + json.dumps(again | {"coordinates": [x + 0.01 for x in again["x"]]}) + "\n")
    assert solve(budget=100, **options)[0].nfev == 100


def is_free(journal):
    code = "import fcntl, sys; fcntl.flock(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    return subprocess.run([sys.executable, "-c", code, journal / ".lock"], capture_output=True).returncode == 0


def test_a_copy_of_the_folder_does_not_release_the_lock(tmp_path):
    seen = []

    def back_up(state):
        shutil.copytree(tmp_path / "run", tmp_path / "copy", dirs_exist_ok=True)
        seen.append(is_free(tmp_path / "run"))

    solve(journal=tmp_path / "run", callback=back_up)
    assert seen == [False, False] and is_free(tmp_path / "run") and solve(journal=tmp_path / "copy")[1] == 0


FORKED = """
import os, pathlib, sys
from jaxde._base.locks import locked
with locked(pathlib.Path(sys.argv[1]), RuntimeError):
    if os.fork() == 0:
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


@pytest.mark.exhaustive
def test_a_forked_worker_does_not_keep_the_lock_of_a_dead_run(tmp_path):
    command = [sys.executable, "-c", FORKED, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as job:
        assert job.stdout.readline() == b"forked\n" and job.wait() == 0 and is_free(tmp_path)


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    for name in ("flock", "lockf"):
        monkeypatch.setattr(pytest.importorskip("fcntl"), name, no_locks)
    with pytest.raises(RuntimeError, match=r"in use.*delete"):
        solve(lambda x: solve(journal=tmp_path), journal=tmp_path)
    assert [solve(journal=tmp_path)[1] for _ in range(2)] == [60, 0]


def test_lost_lines_are_named(tmp_path):
    for budget in (100, 80):
        solve(journal=tmp_path, budget=budget, callback=lambda state: state.nfev >= 40)
    file = tmp_path / "evaluations.jsonl"
    first = json.loads(file.read_text().splitlines()[0])
    for entry, message in [
        ({"value": 1.0}, "has no 'coordinates'"),
        (first | {"coordinates": [1]}, "is no evaluation.*1 coordinates"),
    ]:
        file.write_text(json.dumps(entry))
        with pytest.raises(ValueError, match=f"line 1 {message}"):
            solve(journal=tmp_path, budget=80)
    file.unlink()
    with pytest.warns(UserWarning, match=r"evaluations\.jsonl had at least 40 evaluations, and now has 0"):
        assert solve(journal=tmp_path, budget=80)[1] == 80


def test_the_table_of_trials_holds_any_journal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    space = {"decay_time": (1e9, 2e9), "n": Choice([2**70, 2**71]), "kind": Choice(["1", "2\u2028"])}
    result, _ = solve(lambda p: 5e-324, lower=space, upper=None, journal="run")
    keep_lines(tmp_path / "run", 59, more=30)
    table = jaxde.trials("run")
    assert len(table) == 59 and set(table["value"]) == {5e-324} and result.x["decay_time"] in set(table["x.decay_time"])
    assert set(table["x.n"]) == {2**70, 2**71} and set(table["x.kind"]) == {"1", "2\u2028"}
