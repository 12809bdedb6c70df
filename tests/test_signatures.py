"""`help()` and a type checker see every option of the entry points and the factories."""

import dataclasses
import inspect
import re
import subprocess
import sys

import pytest

import jaxde
from jaxde.api.options import ProblemOptions, RunOptions

from helpers import ROOT

ENTRY_POINTS = [jaxde.minimize, jaxde.maximize, jaxde.least_squares, jaxde.pareto]
ENTRY_POINTS += [jaxde.maximum_likelihood, jaxde.minima, jaxde.sample]
FACTORIES = [
    found
    for found in vars(jaxde).values()
    if inspect.isfunction(found)
    and ".algorithms." in found.__module__
    and not found.__module__.endswith(("names", "hybrids"))
]


def declared(options):
    return {name: kind.__forward_arg__ for name, kind in options.__annotations__.items()}


def test_the_declared_options_are_those_that_are_taken():
    assert declared(ProblemOptions).items() <= jaxde.Problem.__init__.__annotations__.items()
    assert set(jaxde.Problem.__init__.__kwdefaults__) == set(declared(ProblemOptions))
    assert declared(RunOptions) == {
        name: jaxde.minimize.__annotations__[name] for name in jaxde.minimize.__kwdefaults__
    }


@pytest.mark.parametrize("call", ENTRY_POINTS)
def test_an_entry_point_shows_every_option_with_its_default(call):
    parameters = inspect.signature(call).parameters
    assert declared(RunOptions).keys() | declared(ProblemOptions).keys() <= parameters.keys()
    assert str(parameters["host"]) == "host: 'bool' = False" and parameters["gradient"].default is True


@pytest.mark.parametrize("factory", FACTORIES, ids=lambda factory: factory.__name__)
def test_a_factory_shows_every_field_and_takes_what_it_shows(factory):
    shown = set(inspect.signature(factory).parameters) - {"dim"}
    leading = (5,) if factory is jaxde.default_algorithm else ()
    assert {field.name for field in dataclasses.fields(factory(*leading))} - shown <= {"is_search_ours"}
    for name in shown:
        try:
            factory(*leading, **{name: object()})
        except (TypeError, ValueError, AttributeError) as error:
            assert "unexpected keyword" not in str(error)


@pytest.mark.exhaustive
def test_a_type_checker_finds_misspelt_and_mistyped_options(tmp_path):
    pytest.importorskip("mypy")
    lines = ["import jax, jaxde", "key = jax.random.key(0)"]
    for call in ENTRY_POINTS:
        start = f"jaxde.{call.__name__}(abs, [0, 0], 1, key=key"
        lines += [f"{start}, host=True, budget=99, args=(1,), algorithm=jaxde.de(pop_size=9, repair=None))"]
        lines += [f"{start}, hots=True)  # wrong", f"{start}, host='yes')  # wrong", f"{start}, budget='9')  # wrong"]
    for name in ("jade", "rede", "rdex", "relay", "gde3"):
        lines += [f"jaxde.{name}(pop_size=9, constraint_handling=True)"]
        lines += [f"jaxde.{name}(popsize=9)  # wrong", f"jaxde.{name}(restrained='no')  # wrong"]
    (program := tmp_path / "program.py").write_text("\n".join(lines))
    report = subprocess.run([sys.executable, "-m", "mypy", program], cwd=ROOT, capture_output=True, text=True).stdout
    found = set(map(int, re.findall(r"program\.py:(\d+): error", report)))
    assert found == {number for number, line in enumerate(lines, 1) if line.endswith("wrong")}, report


@pytest.mark.exhaustive
def test_a_type_checker_accepts_the_manuals_examples(tmp_path):
    pytest.importorskip("mypy")
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        (tmp_path / f"page_{page.stem}.py").write_text("\n".join(blocks), "utf-8")
    # A page uses a name again for something else, as people do at a prompt.
    flags = ["--config-file=", "--allow-redefinition", "--disable-error-code=no-redef", "--ignore-missing-imports"]
    command = [sys.executable, "-m", "mypy", *flags, "--follow-imports=silent", *tmp_path.glob("*.py")]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert report.startswith("Success"), report
