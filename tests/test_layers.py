"""Imports point down the tree of docs/contributing.md."""

import ast
import graphlib

from helpers import ROOT

LAYERS = [
    "_compat",
    "cli",
    "study",
    "api",
    "optimizer",
    "storage",
    "results",
    "drivers",
    "algorithms",
    "chains",
    "solvers",
    "engine",
    "benchmarks",
    "problem",
    "contract",
    "operators",
    "_base",
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxde").rglob("*.py")
}


def imports_of(module):
    """Yield the modules that a module imports when it runs, each with the name that it takes."""
    tree = ast.parse(SOURCES[module].read_text("utf-8"))
    for_types = [node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"]
    skipped = {inner for node in for_types for inner in ast.walk(node)}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxde") and node not in skipped:
            for name in (alias.name for alias in node.names):
                yield f"{node.module}.{name}" if f"{node.module}.{name}" in SOURCES else node.module, name


def layer_of(module):
    return LAYERS.index(module.split(".")[1])


INNER = [module for module in SOURCES if module not in ("jaxde", "jaxde.__main__")]


def test_no_module_imports_from_above():
    pairs = {(module, other) for module in INNER for other, _ in imports_of(module) if other != "jaxde"}
    assert len(pairs) > 500
    assert [(module, other) for module, other in pairs if layer_of(other) < layer_of(module)] == []


def test_there_is_no_cycle():
    graph = {module: {other for other, _ in imports_of(module)} - {module} for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_module_takes_a_private_name():
    taken = [(module, name) for module in INNER for _, name in imports_of(module)]
    assert [(module, name) for module, name in taken if name.startswith("_") and not name.startswith("__")] == []
