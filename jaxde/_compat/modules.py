"""Module paths of earlier releases. Importing one gives the module that took its place."""

from __future__ import annotations

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

_ROOMS = {
    "planning": "blame plan problems specs sweeps",
    "running": "check cluster compute replaying runner side_by_side tasks",
    "storing": "foreign identity manifest results runs store",
    "reporting": "exporting figures formats published report statistics tables terminal",
}
_MOVED = {
    **{f"study.{name}": f"study.{room}.{name}" for room, names in _ROOMS.items() for name in names.split()},
    **{
        f"study.figures.{name}": f"study.reporting.figures.{name}"
        for name in ("functions", "overall", "parameters", "style")
    },
    "study.text": "_base.text",
    "layout": "_base.layout",
    "algorithms.polish": "_compat.polish",
    "algorithms.relay": "algorithms.default",
    "scipy_compat.start": "scipy_compat.population",
}
# Names that an old path had, and that now live elsewhere than in its successor.
_STRAYS = {
    "study.problems": {"fingerprint": "_compat.folders.fingerprint_of_source"},
    "study.formats": {"latex_text": "study.reporting.latex.latex_text"},
    "scipy_compat.start": {
        "GivenTrials": "scipy_compat.strategies.GivenTrials",
        "algorithm_of": "scipy_compat.strategies.algorithm_of",
    },
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_moved = name.startswith("jaxde.") and name.removeprefix("jaxde.") in _MOVED
        return importlib.util.spec_from_loader(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("jaxde.")
        successor = importlib.import_module(f"jaxde.{_MOVED[old]}")
        for name, path in _STRAYS.get(old, {}).items():
            home, _, attribute = path.rpartition(".")
            setattr(successor, name, getattr(importlib.import_module(f"jaxde.{home}"), attribute))
        sys.modules[module.__name__] = successor


def moved_submodules(package: str) -> Callable[[str], ModuleType]:
    """A package's `__getattr__`, by which a former submodule is still its attribute without an import of its own."""

    def submodule(name: str) -> ModuleType:
        if f"{package}.{name}".removeprefix("jaxde.") not in _MOVED:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return submodule
