"""Imports run only down the list of layers, and the library needs no Lightning."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the bottom. `app` and `studies` are at the top.
LAYERS = [
    {"errors", "progress", "init_args", "values"},
    {"storage"},
    {"config", "io"},
    {"equations", "kernels"},
    {"spaces"},
    {"machine"},
    {"stepping"},
    {"problem"},
    {"solvers"},
    {"networks"},
    {"perturbative"},
    {"inverse"},
    {"discovery"},
    {"evaluation"},
    {"data"},
    {"models"},
    {"callbacks"},
]
FILES = [*(ROOT / "pneusa").rglob("*.py"), *(ROOT / "callbacks").glob("*.py")]


def level(name):
    return next((i for i, names in enumerate(LAYERS) if name in names), len(LAYERS))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_module_imports_only_from_its_own_layer_and_below(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    own = level(parts[parts[0] == "pneusa"])
    for package, name, *_ in (f"{found}.".split(".") for found in imports(path)):
        assert package != "pneusa" or name == "__version__" or level(name) <= own, name
        assert "lightning" not in package or own >= level("data")


def test_the_models_are_the_four_and_their_base():
    names = {path.stem for path in (ROOT / "pneusa/models").glob("*.py")}
    shared = {"__init__", "base", "identity", "optimisation"}
    assert names == shared | {"direct", "neusa", "perturbative", "pinn"}
