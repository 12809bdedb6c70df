"""Runs the examples of the README, the docs and the notebooks."""

import doctest
import inspect
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

import jaxde
import jaxde.study
from jaxde import cli

from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Commands run in miniature; later flags override earlier ones.
MINIATURE = ["--runs", "2", "--budget", "600", "--functions", "1", "--quiet"]
FOR_TUNING = ["--held-out", "3", "--settings", "4", "--test-runs", "2"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    matplotlib.use("Agg")
    yield
    jax.config.update("jax_enable_x64", True)


def run_command(line):
    arguments = shlex.split(line, comments=True)
    if "--scheduler" in arguments or any(word.startswith("scripts/") for word in arguments):
        cli.arguments.parser().parse_args(arguments)  # these need a cluster or an hour; see their own tests
    else:
        miniature = {"run": MINIATURE, "reproduce": MINIATURE, "tune": MINIATURE + FOR_TUNING}.get(arguments[0], [])
        assert cli.main(arguments + miniature) == 0, line


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.exhaustive] * (page.name != "README.md"), id=page.name)
        for page in PAGES
        if "```" in page.read_text("utf-8")
    ],
)
def test_examples(page):
    """A block whose first line is a comment naming a file is that file. Python blocks share their variables."""
    jax.config.update("jax_enable_x64", False)
    variables = {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if named := re.match(r"# (\w+\.\w+)\n", block):
            Path(named[1]).write_text(block, "utf-8")
        elif language == "python":
            exec(compile(block, page.name, "exec"), variables)
        elif language == "sh":
            for line in re.findall(r"(?:^|\.venv/bin/)jaxde (.*)", block.replace("\\\n", " "), re.M):
                run_command(line)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.exhaustive
def test_notebooks(notebook):
    jax.config.update("jax_enable_x64", False)
    cells = [
        "".join(cell["source"])
        for cell in json.loads(notebook.read_text("utf-8"))["cells"]
        if cell["cell_type"] == "code"
    ]
    assert any("assert " in cell for cell in cells), "a notebook should check its own outcome"
    exec(compile("\n".join(cells), notebook.name, "exec"), {})


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_come_with_their_plots(notebook):
    outputs = [
        output for cell in json.loads(notebook.read_text("utf-8"))["cells"] for output in cell.get("outputs", ())
    ]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert notebook.stat().st_size < 200_000


PUBLIC = {name: getattr(module, name) for module in (jaxde, jaxde.benchmarks, jaxde.study) for name in module.__all__}
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples(name):
    jax.config.update("jax_enable_x64", False)
    variables = {"jax": jax, "jaxde": jaxde, "np": np}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, variables, name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_every_factory_has_an_example():
    factories = [
        name
        for name, value in PUBLIC.items()
        if inspect.isfunction(value) and value.__module__.split(".")[1] in ("algorithms", "solvers")
    ]
    assert set(factories) - set(WITH_EXAMPLES) == {"algorithm_names"}


@pytest.mark.parametrize(
    "module", [jaxde, jaxde.operators, jaxde.benchmarks, jaxde.study], ids=lambda module: module.__name__
)
def test_every_public_name_is_documented(module):
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in module.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert [name for name in module.__all__ if not inspect.getdoc(getattr(module, name))] == []


def test_the_sites_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    shown = set(re.findall(r"^::: jaxde\.(?:[\w.]+\.)?(\w+)$", pages, re.M))
    assert {*jaxde.__all__, *jaxde.study.__all__} - shown == set()


def test_the_site_sets_equations_and_leaves_code_alone():
    pytest.importorskip("griffe", reason="it comes with the extra 'docs'")
    typeset = runpy.run_path(str(ROOT / "scripts/docs/equations.py"))["typeset"]
    assert typeset("So v = x_i + F(a − b), and f* is CR^(k − 1).") == (
        r'So <span class="equation">v = x<sub>i</sub> + F(a − b)</span>, and f\* is CR<sup>k − 1</sup>.'
    )
    assert typeset("So:\n\n    m ← 2") == 'So:\n\n<span class="equation displayed">m ← 2</span>\n'
    untouched = "`x_i` and ord_best.\n\nArgs:\n    f_scale: a size.\n\nExamples:\n    >>> x_i = f*2"
    assert typeset(untouched) == untouched


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_each_script_study_loads(monkeypatch):
    monkeypatch.chdir(ROOT / "scripts/studies")
    assert [len(jaxde.study.Study.from_file(file).functions) for file in sorted(Path().glob("*.toml"))] == [29, 29]
