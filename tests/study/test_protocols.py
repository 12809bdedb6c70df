"""A study follows its protocol: stated counts, shared first populations, and CEC2006's whole budget."""

import json
import shutil

import numpy as np
import pytest

from jaxde.cli import main
from jaxde.cli.cache import _restore_access_times
from jaxde.study import Results, Study, export, replay, report_text, run_study
from jaxde.study.storing import migrations

from helpers import ROOT, contents

DE, OTHER = "DE:pop_size=10", "DE:pop_size=10,F=0.9"


def small(**options):
    return Study([DE, OTHER], "cec2013", **{"functions": "1-2", "dim": 2, "runs": 3, "budget": 400} | options)


def test_the_error_at_a_count_is_that_of_a_run_with_that_budget(tmp_path, capsys):
    whole = run_study(small(compare_at={"133": "2"}, record_at=77), tmp_path / "whole")
    short = run_study(small(budget=133), tmp_path / "short")
    mixed = whole.at(133, "2")
    np.testing.assert_allclose(mixed.errors[DE, 2, 2], short.errors[DE, 2, 2], rtol=1e-9)
    np.testing.assert_array_equal(mixed.errors[DE, 1, 2], whole.errors[DE, 1, 2])
    assert (whole.at(77).errors[DE, 1, 2] > whole.errors[DE, 1, 2]).all()

    words = "the error after 133 evaluations on F2, and the final error on the other functions"
    text = " ".join(report_text(whole).split())
    assert text.index("All use the final error.") < text.index("Comparison at stated counts") < text.index(words)
    assert f"{short.errors[DE, 2, 2].mean():.2e}" in text
    assert main(["report", str(tmp_path / "whole"), "--at", "133:2", "--at", "77:1", "--text"]) == 0
    assert "after 77 evaluations on F1, and the error after 133" in " ".join(capsys.readouterr().out.split())
    with pytest.raises(ValueError, match=r"no record after 135 .* nearest are 130 and 133.*--record-at 135"):
        whole.at(135)
    with pytest.raises(ValueError, match="file of final errors"):
        whole.with_csv(tmp_path / "whole/results.csv").at(133)


def test_runs_that_lack_a_count_are_named_and_can_still_grow(tmp_path):
    run_study(small(), tmp_path)
    with pytest.warns(UserWarning, match="did not record their errors after 133 .*--redo"):
        results = run_study(small(compare_at=133, runs=4), tmp_path)
    assert len(results.errors[DE, 1, 2]) == 4
    with pytest.warns(UserWarning, match="did not record"):
        results = run_study(small(compare_at=133, runs=4), tmp_path, redo=DE)
    assert f"Left out, with no record at those counts: {OTHER}" in " ".join(report_text(results).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record_at": [401]}, "more than the budget"),
        ({"record_at": [1.5]}, "not a whole number"),
        ({"compare_at": {100: "1-2", 200: "2"}}, "F2 two counts"),
    ],
)
def test_counts_that_make_no_sense(options, message):
    with pytest.raises(ValueError, match=message):
        small(**options)


def test_li_and_gongs_studies_compare_nine_functions_at_6600():
    for name in ("li-gong2021-classic", "li-gong2021-as-programmed"):
        assert Study.from_paper(name).compare_at == dict.fromkeys([6, 10, 11, 12, 13, 23, 24, 25, 26], 6600)
        assert not Study.from_paper(name, budget=600).compare_at


@pytest.mark.parametrize("side_by_side", [False, True])
def test_a_shared_start_shares_the_first_population_and_nothing_else(tmp_path, side_by_side):
    study = Study({"a": DE, "b": DE}, "cec2013", functions=1, dim=2, runs=3, budget=400, shared_start=True)
    results = run_study(study, tmp_path, side_by_side=side_by_side)
    (counts, ours), (_, theirs) = results.curves["a", 1, 2], results.curves["b", 1, 2]
    np.testing.assert_array_equal(ours[:, counts <= 10], theirs[:, counts <= 10])
    assert len(set(ours[:, 0])) == 3
    assert (ours[:, -1] != theirs[:, -1]).all()
    np.testing.assert_allclose(replay(tmp_path, "b", 1, run=2).history, theirs[1], rtol=1e-6)
    with pytest.raises(ValueError, match="made with --shared-start"):
        run_study(Study({"a": DE}, "cec2013", functions=1, dim=2, runs=4, budget=400), tmp_path)


def test_wangs_table_1(tmp_path, capsys):
    assert main(["reproduce", "wang2016-table1", "--out", str(tmp_path)]) == 0
    rows = [line.split(",") for line in (tmp_path / "tables/wang2016-table1.csv").read_text("utf-8").splitlines()[1:]]
    np.testing.assert_allclose([float(row[2]) for row in rows], [float(row[4][:7]) for row in rows], rtol=0.1)
    assert [row[0] for row in rows if row[3] == "NO"] == ["rand/2 gives its base", "best/2 gives its base"]
    assert main(["reproduce", "wang2016-table1", "--runs", "3", "--out", str(tmp_path)]) == 2
    assert "leave --runs out" in capsys.readouterr().err


def test_cec2006_spends_its_budget_and_marks_infeasible_runs(tmp_path):
    results = run_study(Study(["DE:pop_size=20"], "cec2006", functions="8,22", runs=2, budget=3000), tmp_path)
    assert results.evaluations["DE:pop_size=20", 8, 0].tolist() == [3000, 3000]
    assert results.errors["DE:pop_size=20", 8, 0].max() < 1e-8
    files = {path.name: path.read_text() for path in export(results, tmp_path / "ioh", "ioh")}
    for number, feasible in ((22, 0), (8, 1)):
        [scenario] = json.loads(files[f"IOHprofiler_f{number}_g{number:02}.json"])["scenarios"]
        assert [(run["feasible"], run["best"]["y"] < 1e300) for run in scenario["runs"]] == [(feasible, feasible)] * 2
    assert files["IOHprofiler_f22_DIM22.dat"] == "evaluations raw_y\n1 inf\n" * 2


def test_an_export_names_the_instance(tmp_path):
    results = run_study(Study([DE], "bbob-7", functions=1, dim=2, runs=1, budget=100), tmp_path)
    [description] = (path for path in export(results, tmp_path / "ioh", "ioh") if path.suffix == ".json")
    assert json.loads(description.read_text())["scenarios"][0]["runs"][0]["instance"] == 7


def test_a_cec2006_folder_of_format_3_says_how_it_stopped_and_is_not_mixed(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-3-cec2006", tmp_path / "study")
    with pytest.warns(UserWarning, match="stopped each CEC2006 run at an error of 1e-4.*g17"):
        results = Results.load(folder)
    assert len(results.errors) == len(results.solutions) == 2
    assert "A run stops once its error is at most 0.0001" in report_text(results)
    before = contents(folder)
    study = Study(["DE:pop_size=20"], "cec2006", functions=8, runs=2, budget=2000)
    with pytest.raises(ValueError, match="other settings"):
        run_study(study, folder)
    assert contents(folder) == before
    redone = run_study(study, folder, redo="DE:pop_size=20")
    assert [spent.tolist() for spent in redone.evaluations.values()] == [[2000, 2000]] * 2
    assert "may be wrong" not in report_text(redone)


def test_a_cache_entry_gets_back_its_access_time(tmp_path):
    from jax._src.lru_cache import LRUCache

    LRUCache(str(tmp_path), max_size=-1).put("unlimited", b"program")
    _restore_access_times(tmp_path)
    limited = LRUCache(str(tmp_path), max_size=1000)
    limited.put("limited", b"other")
    assert (limited.get("unlimited"), limited.get("limited")) == (b"program", b"other")


def test_the_earlier_relay_is_never_mixed_with_todays(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-3-relay", tmp_path / "study")
    assert len(Results.load(folder).errors["Relay", 1, 2]) == 2
    with pytest.raises(ValueError, match=r"Relay of jaxde 0\.2\.0.*--redo Relay"):
        run_study(Study(["Relay"], "cec2013", functions=1, dim=2, runs=3, budget=400), folder)
    grown = run_study(Study([DE], "cec2013", functions=1, dim=2, runs=3, budget=400), folder)
    assert [len(errors) for errors in grown.errors.values()] == [2, 3]
    with pytest.raises(ValueError, match="--redo Relay"):
        run_study(Study(["Relay"], "cec2013", functions=2, dim=2, runs=2, budget=400), folder)


def test_format_4_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-4", tmp_path / "study")  # never rewrite the original
    rows = (folder / "results.csv").read_text().splitlines()
    results = run_study(small(functions=1, runs=3, compare_at=133, shared_start=True), folder)
    assert set(rows) < set((folder / "results.csv").read_text().splitlines())
    assert len(results.at(133).errors[DE, 1, 2]) == 3


def test_runs_of_the_cma_es_that_clipped_are_doubted_and_never_added_to(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-4-cma", tmp_path / "study")

    def grow(algorithms, **options):
        return run_study(Study(algorithms, "cec2013", functions=1, dim=2, runs=3, budget=400), folder, **options)

    with pytest.warns(UserWarning, match="runs of CMA-ES, hybrid may be wrong.*clipped"):
        assert len(Results.load(folder).errors) == 4
        assert len(grow({"DE": "DE/rand/1/bin:pop_size=10"}).errors["DE", 1, 2]) == 3
        for label in ("CMA-ES", "Relay"):
            with pytest.raises(ValueError, match=f"clipped samples.*--redo {label}"):
                grow([label])


@pytest.mark.filterwarnings("error")
def test_format_5_opens_whole_and_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/study-5", tmp_path / "study")  # never rewrite the original
    rows = (folder / "results.csv").read_text().splitlines()
    run_study(Study(["CMA-ES"], "cec2013", functions=1, dim=2, runs=3, budget=400), folder)
    assert set(rows) < set((folder / "results.csv").read_text().splitlines())


@pytest.mark.parametrize(("sample", "is_doubted"), [("study-3-cec2006", True), ("study-4", False)])
def test_runs_of_a_population_that_shrank_under_constraints_are_doubted(sample, is_doubted):
    manifest = json.loads((ROOT / "tests/formats" / sample / "manifest.json").read_text())
    manifest["format_version"] = 4
    label, entry = next(iter(manifest["algorithms"].items()))
    entry["settings"]["final_size"] = 4
    upgraded = migrations.upgrade(manifest, [(label, 8, 0)])["algorithms"][label]
    assert all(("uncounted trials" in upgraded.get(mark, "")) == is_doubted for mark in ("doubt", "outdated"))
