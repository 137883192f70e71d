"""Imports point down the layers only."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1]
LAYERS = [
    {"exceptions", "flags", "solver"},
    {"inputs", "_unified_io"},
    {"_psf_models"},
    {"psf", "tiling"},
    {"datasets", "deconvolver", "result"},  # and the other private modules
    {"cli", "ginga", "io", "visualization", "_monitoring", "__init__", "__main__", "conftest"},
]
SOURCES = sorted(
    path for path in PACKAGE.rglob("*.py") if "tests" not in path.relative_to(PACKAGE).parts
)


def layer_of(name):
    known = [n for n, names in enumerate(LAYERS) if name in names]
    assert known or name.startswith("_"), f"{name} belongs to no layer"
    return known[0] if known else 4


def imports_of(path):
    """Yield each imported name's parts, and whether a function imports it."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    lazy = {node for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((each.name.split("."), node in lazy) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            here = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            base = [*here, *(node.module.split(".") if node.module else ())]
            yield from (([*base, each.name], node in lazy) for each in node.names)


def is_module(name):
    return (PACKAGE / name).is_dir() or (PACKAGE / f"{name}.py").exists()


def test_imports_point_down():
    upward = []
    for path in SOURCES:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for parts, is_lazy in imports_of(path):
            if parts[0] != "magain" or len(parts) < 2 or not is_module(parts[1]):
                continue
            is_plot = is_lazy and path.name == "result.py" and parts[1] == "visualization"
            if layer_of(parts[1]) > layer_of(own) and not is_plot:
                upward.append(f"{path.relative_to(PACKAGE)} imports {'.'.join(parts)}")
    assert len(SOURCES) > 100
    assert not upward


@pytest.mark.parametrize("library", ["astropy", "photutils", "regions", "matplotlib"])
def test_the_solver_knows_only_arrays(library):
    solver = [path for path in SOURCES if path.parent.name == "solver"]
    assert solver
    assert not [path for path in solver for parts, _ in imports_of(path) if parts[0] == library]
