"""The contest of 2026, peers' curves, suites of one's own, and tuning."""

import dataclasses
import itertools
import json

import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import cli
from jaxde.study import Results, Study, export, replay, report_text, run_study, statistics
from jaxde.study.reporting import figures
from jaxde.study.reporting.figures.overall import runtime_distribution
from jaxde.study.reporting.figures.parameters import sweep_plots

from helpers import bowl

SWEEP = "DE/rand/1/bin:pop_size=20,F=[0.4,0.6],CR=[0.1,0.9]"
DE = "DE/rand/1/bin:pop_size=20"


def test_u_scores_by_hand():
    """Two algorithms of four runs, with the totals of the organisers' example. The curves are our own."""
    first = [[1, 1, 1, 1], [4, 4, 4, 4], [9, 9, 5, 5], [9, 9, 9, 8]]
    second = [[9, 9, 8, 2], [9, 9, 9, 3], [9, 6, 6, 6], [9, 9, 9, 7]]
    accuracy, speed = statistics.u_scores([first, second])
    assert list(accuracy) == [14, 14] and list(speed) == [18, 10]


def test_u_scores_equal_a_loop_over_the_pairs():
    rng = np.random.default_rng(0)
    curves = [np.minimum.accumulate(rng.integers(0, 9, (runs, 6)), axis=1) for runs in (3, 5, 4)]
    runs = [(owner, run) for owner, table in enumerate(curves) for run in table]
    expected = np.zeros((2, 3))
    for (owner, ours), (_, theirs) in itertools.permutations(runs, 2):
        level = max(ours[-1], theirs[-1])
        pairs = (ours[-1], theirs[-1]), (np.argmax(ours <= level), np.argmax(theirs <= level))
        expected[:, owner] += [(a < b) + (a == b) / 2 for a, b in pairs]
    assert np.array_equal(statistics.u_scores(curves), expected) and expected.sum() == 12 * 11


def test_van_elteren_on_one_function_is_the_rank_sum_test():
    a, b = np.random.default_rng(0).integers(0, 9, (2, 20)) + np.array([[0], [2]])
    effect, p = statistics.stratified_rank_sum([(a, b)])
    assert effect > 0.5 and p == pytest.approx(stats.mannwhitneyu(a, b, use_continuity=False).pvalue)
    assert statistics.stratified_rank_sum([(a, b), (1e9 * b, 1e9 * a)]) == (0.5, 1)


@pytest.fixture(scope="module")
def contest(tmp_path_factory):
    study = Study([SWEEP], "cec2026", functions=1, dim=10, runs=3)
    return run_study(study, tmp_path_factory.mktemp("contest"), progress=False)


def test_the_contests_files_and_scores(contest, tmp_path):
    file = export(contest, tmp_path, "cec")[0]
    table = np.loadtxt(file)
    counts, curves = contest.curves[contest.algorithms[0], 1, 10]
    assert table.shape == (1001, 3) and counts[0] == 20
    assert np.array_equal(table[[0, 1, 7]], curves.T[np.isin(counts, [20, 100, 700])])
    rows = [line.split() for line in report_text(contest).split("U-scores")[1].split("Average")[0].splitlines()]
    assert sum(float(row[1]) for row in rows if row and row[0].startswith("DE/")) == 12 * 11


@pytest.mark.exhaustive
def test_a_study_of_cec2017_with_those_counts_gets_the_contests_rows(tmp_path):
    study = Study([DE], "cec2017", functions=1, dim=10, runs=2, record_at=[20, *range(100, 100_001, 100)])
    assert np.loadtxt(export(run_study(study, tmp_path / "a", progress=False), tmp_path, "cec")[0]).shape == (1001, 2)


def test_curves_have_five_markers_and_say_their_scale(contest):
    with matplotlib.rc_context(figures.STYLE):
        for plot in (figures.convergence(contest, 10, False), runtime_distribution(contest, 10)):
            assert {len(line.get_xdata()) for line in plot.figure.axes[0].lines if line.get_marker()} == {5}
        assert "scale is logarithmic" in figures.convergence(contest, 10, False).note


def test_a_sweeps_legend_and_labels_lie_outside_its_panels(contest):
    place, *_ = contest.errors
    others = {place._replace(algorithm=name): contest.errors[place] + j for j, name in enumerate(["JADE", "jSO"])}
    results = dataclasses.replace(contest, errors=contest.errors | others, planned=[*contest.planned, *others])
    with matplotlib.rc_context(figures.STYLE):
        [plot] = sweep_plots(results, 10)
        plot.figure.draw_without_rendering()
    for axes in plot.figure.axes:
        assert axes.texts and not any(
            axes.bbox.overlaps(x.get_window_extent()) for x in [axes.get_legend(), *axes.texts]
        )


def write_csv(results, label, file, pick=slice(None)):
    counts, curves = results.curves[label, 1, 10]
    rows = [
        f"peer,1,10,{run},{count},{error!r}"
        for run, curve in enumerate(curves.tolist(), 1)
        for count, error in list(zip(counts, curve, strict=True))[pick]
    ]
    file.write_text("\n".join(["algorithm,function,dim,run,evaluations,error", *rows]))
    return file


@pytest.mark.parametrize("form", ["csv", "cec", "ioh"])
def test_a_peers_curves_are_read(contest, tmp_path, form):
    label = contest.algorithms[0]
    export(contest.only([label]).renamed({label: "peer"}), tmp_path, form) if form != "csv" else None
    results = contest.with_csv(write_csv(contest, label, tmp_path / "peer.csv") if form == "csv" else tmp_path)
    assert np.array_equal(results.errors["peer", 1, 10], contest.errors[label, 1, 10])
    assert np.array_equal(*(results.at(700).errors[name, 1, 10] for name in ("peer", label)))
    rows = [line.split() for line in report_text(results).split("U-scores")[1].split("Average")[0].splitlines()]
    scores = {row[0]: row[1:] for row in rows if row}
    assert scores["peer"] == scores[label] and not results.caveats


def test_iohs_own_logs_are_read(tmp_path):
    import ioh

    problem = ioh.get_problem(1, 1, 2)
    logger = ioh.logger.Analyzer(root=str(tmp_path), folder_name="peer", algorithm_name="random")
    problem.attach_logger(logger)
    expected = []
    for points in np.random.default_rng(0).uniform(-5, 5, (3, 200, 2)):
        expected.append(np.minimum.accumulate(np.array(problem(points)) - problem.optimum.y))
        problem.reset()
    logger.close()
    ours = run_study(Study([DE], "bbob", functions=1, dim=2, runs=2, budget=200), tmp_path / "ours", progress=False)
    counts, curves = ours.with_csv(tmp_path / "peer").curves["random", 1, 2]
    assert curves == pytest.approx(np.array(expected)[:, counts - 1], abs=1e-9) and len(counts) > 30


def test_captions_name_a_peer_without_curves(contest, tmp_path):
    results = contest.with_csv(write_csv(contest, contest.algorithms[0], tmp_path / "peer.csv", slice(-1, None)))
    for note in (figures.convergence(results, 10, False).note, runtime_distribution(results, 10).note):
        assert "only final errors were read: peer" in note
    assert "every 10·D evaluations: peer" in " ".join(report_text(results).split())


@pytest.mark.parametrize(
    ("form", "spoil", "message"),
    [
        ("cec", lambda text: text.split("\n", 5)[-1], "has 996 rows"),
        ("cec", lambda text: "\n".join(text.splitlines()[::-1]), "least error so far"),
        ("cec", lambda text: text.replace("\n", " x\n", 1), "line 1: 'x' is not a number"),
        ("ioh", lambda text: text.replace("evaluations raw_y\n", "", 2), "does not fit the columns"),
        ("ioh", lambda text: text.rpartition("evaluations")[0], "has 2 runs"),
    ],
)
def test_damaged_logs_are_refused(contest, tmp_path, form, spoil, message):
    files = export(contest.only(contest.algorithms[:1]), tmp_path, form)
    files[0].write_text(spoil(files[0].read_text()))
    with pytest.raises(ValueError, match=message):
        contest.with_csv(tmp_path)


def test_logs_of_another_suite_or_of_no_kind_are_refused(contest, tmp_path):
    with pytest.raises(ValueError, match="has neither"):
        contest.with_csv(tmp_path)
    file = export(contest.only(contest.algorithms[:1]), tmp_path, "ioh")[-1]
    file.write_text(json.dumps(json.loads(file.read_text()) | {"suite": "BBOB"}))
    with pytest.raises(ValueError, match="holds 'BBOB'"):
        contest.with_csv(tmp_path)


def lifted(x):
    return bowl(x) + 7


def deep(x):
    return 1e4 * bowl(x) - 3.3e5


OWN = {
    "lifted bowl": (jaxde.Problem(lifted, [-5, -5], 5), 7),
    "<deep>": jaxde.Problem(deep, [-5, -5, -5], 5, host=True),
}


def test_a_suite_of_ones_own(tmp_path):
    def run(suite=OWN, **options):
        study = Study([f"{DE},CR=[0.5,0.9]"], suite, **{"runs": 3, "budget": 400} | options)
        return run_study(study, tmp_path / "own", progress=False)

    assert len(run(functions="lifted bowl").errors) == 2
    results = run()
    label = results.algorithms[0]
    assert results.errors[label, 1, 0] == pytest.approx(bowl(results.solutions[label, 1, 0]), abs=1e-12)
    assert results.curves[label, 1, 0][1][:, -1] == pytest.approx(results.errors[label, 1, 0])
    assert results.errors[label, 2, 0] == pytest.approx(deep(results.solutions[label, 2, 0]))
    text = " ".join(report_text(Results.load(tmp_path / "own")).split())
    assert "F1 is lifted bowl, F2 is <deep> (values)." in text and "Average ranks" in text
    plot = runtime_distribution(results, 0)
    assert "any run recorded" in plot.note and len(set(plot.figure.axes[0].lines[0].get_ydata())) > 10
    (tmp_path / "peer.csv").write_text("algorithm,function,error\npeer,<deep>,-1e5\npeer,lifted bowl,1\n")
    assert results.with_csv(tmp_path / "peer.csv").errors["peer", 2, 0] == [-1e5]
    for suite, message in [
        (dict(reversed(OWN.items())), "keep the order"),
        (OWN | {"lifted bowl": (OWN["lifted bowl"][0], 6)}, "least value of lifted bowl was 7"),
        (OWN | {"<deep>": jaxde.Problem(lifted, [-5, -5, -5], 5, host=True)}, "for <deep> at 3D"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(suite)


def test_values_are_not_called_errors(tmp_path):
    results = run_study(Study([DE], OWN["<deep>"], runs=2, budget=100), tmp_path, progress=False)
    assert "final value" in report_text(results) and "rror" not in report_text(results)
    assert figures.box_plots(results, 3).title == "Final values"


@pytest.mark.exhaustive
def test_ones_own_suite_from_the_command_line_and_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_pair.py").write_text(
        "import jaxde\n"
        "def one(dim): return jaxde.Problem(lambda x: x @ x + 5, [-1] * dim, 1)\n"
        "def two(dim): return jaxde.Problem(lambda x: abs(x).sum(), [-1] * dim, 1)\n"
        "def both(dim): return {'one': (one(dim), 5), 'two': (two(dim), 0)}\n"
    )
    (tmp_path / "s.toml").write_text('[suite]\none = ["own_pair:one", 5]\ntwo = ["own_pair:two", 0]\n')
    flags = ["--algorithm", DE, "--dim", "2", "--runs", "2", "--target", "1e-3", "--quiet"]
    assert cli.main(["run", "--suite", "own_pair:both", "--out", "a", *flags]) == 0
    assert cli.main(["run", "s.toml", "--out", "b", "--side-by-side", *flags]) == 0
    assert cli.main(["report", "a"]) == 0
    for results in map(Results.load, "ab"):
        assert (
            max(map(np.max, results.errors.values())) <= 1e-3 and max(map(np.max, results.evaluations.values())) < 2000
        )
    assert replay("a", DE, 1).fun - 5 == pytest.approx(Results.load("a").errors[DE, 1, 2][0])


@pytest.mark.parametrize(
    ("suite", "options", "message"),
    [
        ({}, {}, "from 1 to"),
        ({"a": 3}, {}, "a gives 3"),
        ({"a": "cec2017"}, {}, "in a module"),
        ({1: OWN["<deep>"]}, {}, "cannot name"),
        ({"a": (OWN["<deep>"], np.nan)}, {}, "least value of a"),
        (OWN, {"dim": 2}, "has 3 dimensions"),
        (OWN, {"target": 1e-8}, "<deep> has no least value"),
        ("cec2017", {"target": 1e-8}, "has its protocol"),
    ],
)
def test_a_bad_suite_is_refused(suite, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Study([DE], suite, **options)


@pytest.mark.exhaustive
def test_the_table_of_complexity(tmp_path):
    assert cli.main(["complexity", "--algorithm", DE, "--dim", "10", "--functions", "1", "--out", str(tmp_path)]) == 0
    t1, t2, ratio = map(float, (tmp_path / "complexity.csv").read_text().splitlines()[1].split(",")[-3:])
    assert ratio == pytest.approx((t2 - t1) / t1, rel=0.02, abs=0.02)
