"""`jaxde tune`: its search, its verdict and its folder."""

import json
import sys
import warnings

import numpy as np
import pytest

import jaxde
from jaxde import cli
from jaxde.study import Results, Tuning, tune
from jaxde.study.planning import specs
from jaxde.study.running import runner
from jaxde.study.tuning import ranges, search

DE = "DE/rand/1/bin:pop_size=20,CR=0.9"
SMALL = {"functions": 1, "held_out": 5, "dim": 5, "budget": 200, "settings": 4, "runs": 1, "test_runs": 2}


def test_no_function_outweighs_the_others():
    field = np.array([[[1e-30], [2], [2]], [[1e9], [1], [1]], [[np.nan], [3], [2]]])
    expected = np.array([2.5 + 1.5 + 1, 1.5 + 2.5 + 2.5, 0.5 + 0.5 + 1]) / 9
    np.testing.assert_allclose(search.chances_against(field, field), expected)
    assert search.chances_against(field, np.zeros((1, 3, 2))) == [1]


def test_the_race_sees_through_luck():
    """At first the larger F looks better, and in every later run the smaller one is."""
    calls = []

    def errors_of(labels, runs):
        calls.append((labels, runs))
        F = np.array([float(specs.name_and_options(label)[1]["F"]) for label in labels])
        return np.tile((-F if runs == 2 else F - 1.5)[:, None, None], (1, 3, runs))

    scores = search.ranked_settings("DE:F=0.25", ranges.space_of({"F": (0.0, 1.0)}), errors_of, 12, 2, seed=0)
    (sample, _), (later, _), (first_heat, _), (second_heat, _), _ = calls
    assert [runs for _, runs in calls] == [2, 2, 6, 18, 18]
    assert sorted(int(6 * float(label.removeprefix("DE:F="))) for label in sample) == list(range(6))
    assert len(first_heat) == 4 and set(first_heat) <= {max(sample), *later}
    assert sorted(second_heat) == sorted(first_heat)[:2]
    assert next(iter(scores)) == min(first_heat)
    assert list(scores)[-1] == "DE:F=0.25" and scores["DE:F=0.25"] == (1, 18)


@pytest.mark.parametrize(
    ("given", "value", "expected"),
    [
        ((0.0, 1.0), 2.2e-16, 0.0),
        ((0.1, 1.0), 0.98765, 0.988),
        ((0.9999, 0.99999), 0.99991234, 0.9999123),
        ((0.12344, 0.9), 0.12345, 0.12344),
        (jaxde.Log(1e-9, 1), 1.23456e-7, 1.23e-7),
    ],
)
def test_a_setting_is_short_and_stays_in_its_range(given, value, expected):
    assert ranges.rounded(ranges.space_of({"p": given}), {"p": value}) == {"p": expected}


@pytest.mark.parametrize(
    ("effect", "p", "marks", "verdict"),
    [
        (0.7, 0.01, "++-", "The tuned setting is better. Use b"),
        (0.7, 0.06, "+==", "There is no gain. Keep a"),
        (0.55, 0.01, "+--", "There is no gain. Keep a"),
        (0.3, 0.01, "+--", "There is no gain, and the tuned setting is worse. Keep a"),
    ],
)
def test_the_verdict(effect, p, marks, verdict):
    tuning = Tuning("a", "b", {"b": 0.8, "a": 0.4}, None, effect, p, dict(enumerate(marks)))
    assert str(tuning).endswith(verdict)


@pytest.mark.exhaustive
def test_it_finds_a_gain_and_says_when_there_is_none(tmp_path, capsys):
    flags = ["--suite", "cec2013", "--dim", "5", "--functions", "1", "--held-out", "5", "--budget", "2000"]
    flags += ["--settings", "12", "--test-runs", "10", "--quiet", "--out"]
    assert cli.main(["tune", f"{DE},F=1.5", "--range", "F=0.3:1.5", *flags, str(tmp_path / "a")]) == 0
    assert "The tuned setting is better" in capsys.readouterr().out
    assert (tmp_path / "a/settings.csv").read_text().splitlines()[-1].startswith(f'"{DE},F=1.5"')
    assert {place.function for place in Results.load(tmp_path / "a/held-out").errors} == {5}
    seeds = [Results.load(path.parent).manifest["settings"]["seed"] for path in tmp_path.glob("a/**/manifest.json")]
    assert len(set(seeds)) == len(seeds) == 6
    assert cli.main(["tune", f"{DE},F=0.6", "--range", "F=1.2:1.5", *flags, str(tmp_path / "b")]) == 0
    assert "There is no gain, and the tuned setting is worse" in " ".join(capsys.readouterr().out.split())


@pytest.mark.exhaustive
def test_it_goes_on_after_an_interruption(tmp_path, monkeypatch):
    def tuned(out):
        return tune(DE, {"F": (0.3, 1.5)}, "cec2013", tmp_path / out, progress=False, **SMALL)

    saved = []
    save = runner.Folder.save

    def counted(folder, place, *others):
        save(folder, place, *others)
        saved.append(place)
        if len(saved) == 5 and "broken" in folder.path.parts:
            raise KeyboardInterrupt

    monkeypatch.setattr(runner.Folder, "save", counted)
    with pytest.raises(KeyboardInterrupt):
        tuned("broken")
    resumed = tuned("broken")
    cells = len(saved)
    whole = tuned("whole")
    assert len(saved) == 2 * cells
    assert list(resumed.scores.items()) == list(whole.scores.items())
    np.testing.assert_array_equal(resumed.results.errors["tuned", 5, 5], whole.results.errors["tuned", 5, 5])


@pytest.mark.exhaustive
def test_a_folder_is_for_one_tuning_of_one_variant(tmp_path, monkeypatch):
    def tuned(step="F", F=(0.3, 0.9), **options):
        (tmp_path / "to_tune.py").write_text(
            "import jaxde\n"
            f"def towards_best(gen, F):\n    return gen.x + {step} * (gen[gen.best] - gen.x)\n"
            "def variant(F=0.5):\n    return jaxde.de(pop_size=10, F=F).replace(mutation=towards_best)\n"
        )
        sys.modules.pop("to_tune", None)
        return tune("to_tune:variant", {"F": F}, "cec2013", tmp_path / "out", progress=False, **SMALL | options)

    def files():
        return {path: path.read_bytes() for path in (tmp_path / "out").rglob("[!.]*.*")}

    monkeypatch.syspath_prepend(tmp_path)
    tuned()
    before = files()
    with pytest.raises(ValueError, match=r"the range of F was 'Real\(0.3, 0.9\)'"):
        tuned(F=(0.3, 1.0))
    with pytest.raises(ValueError, match="held_out was"):
        tuned(held_out=4)
    with pytest.raises(ValueError, match=r"from before a change.*choose another folder$") as refusal:
        tuned(step="1.5 * F")
    assert "--redo" not in str(refusal.value)
    assert files() == before


def test_a_number_that_is_compiled_for_each_value_gets_a_warning(tmp_path, monkeypatch):
    (tmp_path / "capturing.py").write_text(
        "import jaxde\n"
        "def variant(p=0.5):\n"
        "    return jaxde.Recipe(pop_size=10, mutation=lambda gen, F: gen[gen.pbest(p)] + F)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="each value of p must be compiled"):
        tune("capturing:variant", {"p": (0.1, 0.9)}, "cec2013", tmp_path / "out", **SMALL)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "", "something other than a tuning"),
        ("tuning.json", "[]", "is damaged"),
        ("tuning.json", json.dumps({"format_version": 2, "arguments": {}}), "upgrade it"),
    ],
)
def test_another_folder_is_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        tune(DE, {"F": (0.3, 1.5)}, "cec2013", tmp_path, **SMALL)
    assert {path.name: path.read_text() for path in tmp_path.glob("[!.]*")} == {name: text}


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({}, {}, "must name the options"),
        ({"F": 0.5}, {}, "range of F"),
        ({"F": (0.5, 0.5)}, {}, "only one value"),
        ({"G": (0.1, 1.0)}, {}, "option of"),
        ({"CR": (0.5, 1.5)}, {}, "CR=1.5"),
        ({"CR": (0, 1)}, {}, "0.0 and 1.0"),
        ({"F": (0.1, 1.0)}, {"functions": "1-3", "held_out": "3-5"}, "F3 is both"),
        ({"F": (0.1, 1.0)}, {"functions": "1-28"}, "hold out"),
        ({"F": (0.1, 1.0)}, {"dim": [5, 10]}, "one at a time"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(tmp_path, given, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(DE, given, "cec2013", tmp_path / "out", **{"dim": 5} | options)
    assert not (tmp_path / "out").exists()
