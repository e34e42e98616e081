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
LAYERS = ["__init__", "_sampling", "_steps", "_conditionals", "_effects", "_models", "_graph"]
LAYERS += ["_analysis", "_compat", "_linear", "_jump", "_inputs", "_arguments"]
LAYERS += ["_warnings", "_blas", "_numba"]
UNSTABLE = ("pymc.distributions", "pymc.initial_point", "pymc.logprob", "pymc.pytensorf")
UNSTABLE += ("pymc.sampling", "pymc.step_methods", "pymc.util", "pytensor.compile", "pytensor.link")
UNSTABLE += ("pytensor.graph.rewriting", "numba", "llvmlite", "dask", "distributed")


def layer_of(path):
    return path.parts[0].removesuffix(".py")


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level < 2
            yield from (f"{node.module}.{alias.name}" for alias in node.names if not node.level)


@pytest.mark.parametrize("path", sorted(MODULES), ids=str)
def test_imports(path):
    rank = LAYERS.index(layer_of(path))
    for name in imports(MODULES[path]):
        library, *inside = name.split(".")
        if library == "pymc_tgs":
            assert LAYERS.index(inside[0]) >= rank, f"{name} is above it"
        if rank >= LAYERS.index("_linear") or layer_of(path) == "_analysis":
            assert library not in ("pymc", "pytensor")
        if name.startswith(UNSTABLE):
            assert layer_of(path) in ("_compat", "_numba"), f"{name} belongs in _compat"


def test_no_class_name_stands_for_two_things():
    nodes = (node for tree in MODULES.values() for node in tree.body)
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
