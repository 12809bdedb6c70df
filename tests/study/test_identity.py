"""A folder never mixes runs of code that computes different things."""

import dataclasses
import importlib
import json
import linecache
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxde
from jaxde.cli import main
from jaxde.operators import Module
from jaxde.operators.crossover import CROSSOVERS
from jaxde.operators.repair import REPAIRS
from jaxde.study import Results, Study, report_text, run_study
from jaxde.study.storing import identity, manifest

from helpers import ROOT, contents

SOURCE = """
import functools
import jax
import jax.numpy as jnp
import numpy as np
import jaxde
import my_constants

SCALE = 0.5
DATA = np.arange(9.0)

def helper(x):
    return SCALE * x + my_constants.SHIFT

def step(gen, F, weight):
    '''Shrinks.'''
    return weight * helper(gen.x)  # towards zero

class Control(jaxde.operators.Constant):
    RATE = 0.25
    def sample(self, gen, memory):
        return super().sample(gen, memory)._replace(CR=jnp.full(gen.rows, self.RATE))

def variant():
    return jaxde.Recipe(pop_size=10, mutation=functools.partial(step, weight=0.75), control=Control())

class Fit:
    def __init__(self):
        self.y = DATA + 1
    def loss(self, x):
        return abs(helper(x)).sum() + self.y.sum()

def traced():
    return jaxde.Problem(jax.jit(Fit().loss), [-1, -1], 1)

def host():
    return jaxde.Problem(Fit().loss, [-1, -1], 1, host=True)
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes the user's modules with some text replaced, to be imported as by a new process."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(old="", new=""):
        for name, text in {"my_code": SOURCE, "my_constants": "SHIFT = 0.125\n"}.items():
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        linecache.clearcache()

    write()
    return write


def small(algorithms=("my_code:variant",), suite="cec2013", **options):
    return Study(algorithms, suite, **{"functions": 1, "dim": 2, "runs": 2, "budget": 40} | options)


def conflict(saved, study):
    try:
        manifest.check("out", saved, manifest.manifest_of(study), study, list(saved["algorithms"]))
    except ValueError as error:
        return str(error)
    return None


@pytest.mark.parametrize("new_jax", [False, True])
@pytest.mark.parametrize(
    ("subject", "old", "new", "named"),
    [
        ("cec2013", "SCALE = 0.5", "SCALE = 0.6", "helper > SCALE was 0.5 and is now 0.6"),
        ("cec2013", "weight=0.75", "weight=0.8", "weight was 0.75"),
        ("cec2013", "SCALE * x", "SCALE / x", "the source of mutation > function > function > helper"),
        ("cec2013", "SHIFT = 0.125", "SHIFT = 1", "my_constants.SHIFT was 0.125"),
        ("cec2013", "RATE = 0.25", "RATE = 0.5", "RATE was 0.25"),
        ("cec2013", "# towards zero", "# to the origin\n\n", None),
        ("cec2013", "Shrinks.", "Contracts.", None),
        *(
            (problem, *change)
            for problem in ("my_code:traced", "my_code:host")
            for change in [
                ("SCALE = 0.5", "SCALE = 0.6", "SCALE was 0.5"),
                ("arange(9.0)", "arange(9.0) / 2", "DATA was float64[9]"),
                ("[-1, -1]", "[-1, -2]", "lower was"),
                ("def loss(self, x):", "def loss(self, x):  # the misfit\n        'The loss.'", None),
            ]
        ),
    ],
)
def test_a_change_in_what_is_computed_is_named(write, monkeypatch, new_jax, subject, old, new, named):
    algorithms = ["my_code:variant"] if subject == "cec2013" else ["DE:pop_size=10"]
    saved = manifest.manifest_of(small(algorithms, subject))
    write(old, new)
    if new_jax:
        for entry in (*saved["algorithms"].values(), *saved["problems"].values()):
            entry["programs"] = {"another JAX and Python": "0"}
    found = conflict(saved, small(algorithms, subject))
    assert found is None if named is None else named in found


def test_a_renamed_variable_is_no_change_and_a_file_that_is_read_is_one(write, tmp_path):
    reading = f"np.loadtxt({str(tmp_path / 'scale')!r}) * x"
    (tmp_path / "scale").write_text("0.5")
    saved = manifest.manifest_of(small())
    write("weight", "factor")
    assert conflict(saved, small()) is None
    write("SCALE * x", reading)
    saved = manifest.manifest_of(small())
    (tmp_path / "scale").write_text("0.6")
    assert "does it read a file" in conflict(saved, small())


def test_the_record_of_a_function_is_the_same_in_every_python(write):
    found = identity.of_algorithm(small().algorithms["my_code:variant"], {})["ingredients"]
    assert found["mutation > function > function > helper"] == "code 8fe1d82337668171"


def fields_of(module, path=()):
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        yield (*path, field.name), value
        if isinstance(value, Module):
            yield from fields_of(value, (*path, field.name))


def with_field(module, path, value):
    return module.replace(**{path[0]: with_field(getattr(module, path[0]), path[1:], value) if path[1:] else value})


def other_values(name, value):
    words = {"repair": REPAIRS, "crossover": CROSSOVERS, "sampling": ["uniform", "latin-hypercube"]}
    ops = jaxde.operators
    parts = {
        "mutation": [ops.Rand(), ops.OrderedBest()],
        "control": [ops.Constant(), ops.TwoRanges()],
        "host": [ops.Constant()],
        "archive": [None, jaxde.Archive(rate=3)],
        "eigenvector": [None, ops.Eigenvector(elite=0.9)],
        "constraint_handling": [None, ops.EpsilonLevel(power=2.0)],
        "search": [jaxde.jade()],
        "only": [0],
        "origin_pull": [True],
        "nearest": [True, None],
        "ordered_grows": [True, None],
    }
    if name in words or name in parts:
        return st.sampled_from([other for other in (words | parts)[name] if repr(other) != repr(value)])
    if isinstance(value, bool):
        return st.just(not value)
    if isinstance(value, int) or name in ("pop_size", "final_size"):
        return st.integers(1, 9).map(lambda step: step + (value if isinstance(value, int) else 10))
    return st.floats(0.5, 1 - 1e-9).map(lambda factor: factor * (value or 0.5))


@pytest.mark.parametrize("name", jaxde.algorithm_names())
@settings(max_examples=3)
@given(data=st.data())
def test_changing_any_one_setting_is_a_conflict(name, data):
    algorithm = jaxde.algorithm(name)
    saved = manifest.manifest_of(small({"a": algorithm}))
    assert conflict(saved, small({"a": jaxde.algorithm(name)})) is None
    for path, value in fields_of(algorithm):
        try:
            changed = with_field(algorithm, path, data.draw(other_values(path[-1], value)))
        except ValueError:
            continue  # such as too few members for the new mutation
        brought = ("pop_size",) * (path == ("search",))  # a Relay's new search brings its own options
        message = conflict(saved, small({"a": changed}))
        assert any(name in message for name in (path[0], *brought))


def test_a_part_that_goes_is_a_conflict():
    saved = manifest.manifest_of(small({"a": "JADE"}))
    assert "archive was 'Archive' and is now None" in conflict(saved, small({"a": "JADE:archive=false"}))


def test_redo_recomputes_one_label_and_keeps_the_rest(write, tmp_path, capsys):
    def command(out, *flags):
        algorithms = ["--algorithm", "DE:pop_size=10", "--algorithm", "my_code:variant"]
        settings = ["--suite", "cec2013", "--dim", "2", "--runs", "2", "--budget", "40", "--functions", "1,5"]
        return main(["run", *algorithms, *settings, "--out", str(tmp_path / out), *flags])

    assert command("out") == 0
    before, times = contents(tmp_path / "out"), {f: f.stat().st_mtime_ns for f in tmp_path.glob("out/cells/de-*")}
    sys.modules["my_code"].SCALE = 0.9  # as in a notebook: the same function objects
    assert command("out") == 2
    assert "add --redo my_code:variant" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before
    assert command("out", "--redo", "my_code:variant", "--functions", "1") == command("out") == 0
    assert times == {file: file.stat().st_mtime_ns for file in times}
    write("SCALE = 0.5", "SCALE = 0.9")
    assert command("fresh") == 0
    redone = (tmp_path / "out/results.csv").read_bytes()
    assert (tmp_path / "fresh/results.csv").read_bytes() == redone != before[tmp_path / "out/results.csv"]
    assert command("out", "--redo", "nobody") == 2


def test_a_changed_problem_needs_every_label_redone(write, tmp_path):
    labels = ["DE:pop_size=10", "DE:pop_size=10,F=0.7"]
    before = run_study(small(labels, "my_code:host"), tmp_path / "out").errors
    write("DATA + 1", "DATA + 2")
    with pytest.raises(ValueError, match=r"for the problem at 2D.* --redo DE:pop_size=10,F=0.7 to"):
        run_study(small(labels, "my_code:host"), tmp_path / "out", redo=labels[0])
    after = run_study(small(labels, "my_code:host"), tmp_path / "out", redo=labels).errors
    np.testing.assert_allclose([after[place] - before[place] for place in before], 9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("jax_version", "control", "warns"),
    [("0.10.2", "SuccessHistory", True), ("0.12.1", "SuccessHistory", False), ("0.10.2", "RunningMeans", False)],
)
def test_a_first_release_folder_that_may_be_miscompiled_names_the_labels(tmp_path, jax_version, control, warns):
    folder = shutil.copytree(ROOT / "tests/formats/study-1", tmp_path / "study")
    text = (folder / "manifest.json").read_text().replace("0.12.1", jax_version).replace("RunningMeans", control)
    (folder / "manifest.json").write_text(text)
    if warns:
        with pytest.warns(UserWarning, match="The runs of JADE may be wrong.* --redo JADE\\.$"):
            assert "may be wrong" in report_text(Results.load(folder))
        with pytest.warns(UserWarning, match="may be wrong"):
            run_study(small(["DE/rand/1/bin:pop_size=10"], runs=3, budget=400), folder)
        assert "doubt" in json.loads((folder / "manifest.json").read_text())["algorithms"]["JADE"]
        run_study(small(["JADE"], runs=3, budget=400), folder, redo=["JADE"])
    assert len(Results.load(folder).errors) == 4
