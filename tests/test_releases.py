"""The module paths of released versions, with their names, still import."""

import importlib
import json

import pytest

from helpers import ROOT

RELEASED = json.loads((ROOT / "tests/formats/names-0.1.json").read_text())


@pytest.mark.parametrize("module", RELEASED)
def test_released_names(module):
    assert [name for name in RELEASED[module].split() if not hasattr(importlib.import_module(module), name)] == []
