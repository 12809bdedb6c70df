"""The module paths of released versions still import, and programs that were written against them still run."""

import importlib
import json
import runpy
from pathlib import Path

import pytest

from helpers import ROOT

RELEASED = json.loads((ROOT / "tests/formats/names-0.1.json").read_text())
PARTS = {
    f"{file.stem}-{part.__name__}": part
    for file in sorted(Path(__file__).parent.glob("program_*.py"))
    for part in runpy.run_path(str(file))["PARTS"]
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names(module):
    assert [name for name in RELEASED[module].split() if not hasattr(importlib.import_module(module), name)] == []


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PARTS)
def test_released_programs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PARTS[name]()
