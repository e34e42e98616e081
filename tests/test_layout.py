"""The direction of the imports, and what each layer may know of other libraries."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import pymc_tgs

ROOT = Path(pymc_tgs.__file__).parent
MODULES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")
}
# Each may import only those after it.
LAYERS = ["__init__", "_sampling", "_step", "_choose", "_labels", "_fine_mapping"]
LAYERS += ["effects", "sources", "models", "recognise", "quadratic", "engine", "design", "formula"]
LAYERS += ["tables", "_regression", "_continuous", "_discrete", "_chain", "_summaries", "_graph"]
LAYERS += ["_compat", "_jump", "_base"]
WITHOUT_PYMC = (
    "quadratic",
    "engine",
    "design",
    "formula",
    "tables",
    "_summaries",
    "_jump",
    "_base",
)
UNSTABLE = ("pymc.distributions", "pymc.initial_point", "pymc.logprob", "pymc.pytensorf")
UNSTABLE += ("pymc.sampling", "pymc.step_methods", "pymc.util", "pytensor.compile", "pytensor.link")
UNSTABLE += ("pytensor.graph.rewriting", "numba", "llvmlite", "dask", "distributed")


def layer_of(parts):
    names = [part.removesuffix(".py") for part in parts]
    return names[1] if names[0] == "_regression" and names[1] != "__init__" else names[0]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level < 2
            yield from (f"{node.module}.{alias.name}" for alias in node.names if not node.level)


@pytest.mark.parametrize("path", sorted(MODULES), ids=str)
def test_imports(path):
    layer = layer_of(path.parts)
    for name in imports(MODULES[path]):
        library, *inside = name.split(".")
        if library == "pymc_tgs":
            assert LAYERS.index(layer_of(inside)) >= LAYERS.index(layer), f"{name} is above it"
        if layer in WITHOUT_PYMC:
            assert library not in ("pymc", "pytensor")
        if name.startswith(UNSTABLE):
            assert layer == "_compat" or path.stem == "kernels", f"{name} belongs in _compat"


def test_no_file_name_stands_for_two_things():
    names = Counter(path.name for path in MODULES if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []


def test_no_class_name_stands_for_two_things():
    nodes = (node for tree in MODULES.values() for node in tree.body)
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
