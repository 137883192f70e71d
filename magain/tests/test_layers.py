"""Imports point down the floors only, and never run in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1]
#: From the top down, as in docs/development.rst. The longest matching name counts.
FLOORS = [
    {"cli", "ginga", "__main__", "conftest"},
    {"__init__"},
    {"deconvolver", "psf.builder", "datasets"},
    {"pipeline"},
    {"report"},
    {"result", "psf"},
    {"io", "visualization"},
    {"calibration", "tiling", "photometry"},
    {"inputs", "parallel"},
    {"machine"},
    {"solver.search"},
    {"solver.solution"},
    {"solver.inference"},
    {"solver.model"},
    {"solver.numerics"},
    {"_records", "exceptions", "flags", "solver"},
]
#: What the ways in may use beside the public names: the drawing and writing of their own output.
FOR_WAYS_IN = {"cli", "ginga", "__init__", "datasets", "io", "visualization", "machine"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {name_of(path): path for path in PACKAGE.rglob("*.py") if "tests" not in name_of(path)}


def part_of(module):
    known = [name for floor in FLOORS for name in floor if f"{module}.".startswith(f"{name}.")]
    assert known, f"{module} belongs to no floor"
    return max(known, key=len)


def depth(module):
    return next(n for n, floor in enumerate(FLOORS) if part_of(module) in floor)


def imported_names(path):
    """Yield the parts of each imported name, also of those that functions import."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name.split(".") for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            here = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            base = [*here, *(node.module.split(".") if node.module else ())]
            yield from ([*base, each.name] for each in node.names)


def module_of(parts):
    names = (".".join(parts[1:end]) for end in range(len(parts), 1, -1))
    return next((name for name in names if name in SOURCES), "__init__")


IMPORTS = {
    name: {module_of(parts) for parts in imported_names(path) if parts[0] == "magain"}
    for name, path in SOURCES.items()
}
EDGES = [(name, other) for name, others in IMPORTS.items() for other in others]


def test_imports_point_down():
    assert len(EDGES) > 300
    assert [edge for edge in EDGES if depth(edge[1]) < depth(edge[0])] == []


def test_imports_run_in_no_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(SOURCES)


def test_the_ways_in_do_no_work_of_their_own():
    used = {part_of(other) for name, other in EDGES if part_of(name) in ("cli", "ginga")}
    assert used <= FOR_WAYS_IN


def test_few_files_lie_loose():
    assert [path.name for path in PACKAGE.glob("_[a-z]*.py")] == ["_records.py"]
    assert len(list((PACKAGE / "solver").glob("*.py"))) <= 3


@pytest.mark.parametrize("library", ["astropy", "photutils", "regions", "matplotlib"])
def test_the_solver_knows_only_arrays(library):
    solver = [path for name, path in SOURCES.items() if name.startswith("solver.")]
    assert solver
    assert not [path for path in solver for parts in imported_names(path) if parts[0] == library]
