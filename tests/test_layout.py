"""Imports run one way, solvers know no pandas, and folders stay small."""

import ast
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "pfda_py"
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
# A module belongs to the stage that names it most closely, and imports none from a later one.
STAGES = [
    "arrays errors checks criteria running control call hints wide",
    "basis",
    "formula",
    "design.columns",
    "design.covariates design.drivers",
    "design.curves",
    "design.scalar",
    "design reshape datasets",
    "storage",
    "results",
    "curves.core",
    "curves.core.fitting curves.core.inference",
    "curves.tuning",
    "curves",
    "curves.results",
    "curves.remote",
    "scalar",
    "motion",
    "registration",
    "api validation sklearn __init__",
]
SOLVERS = [
    name
    for name in FILES
    if name.startswith(("basis", "curves.core", "curves.tuning"))
    or name.endswith((".solver", ".tuning", ".scores", ".stopping", ".process"))
]


def stage(name):
    holders = [
        (len(prefix), place)
        for place, prefixes in enumerate(STAGES)
        for prefix in prefixes.split()
        if f"{name}.".startswith(f"{prefix}.")
    ]
    return max(holders)[1]


def imports(node):
    """The dotted names that are imported at run time."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def own_module(dotted):
    name = dotted.removeprefix("pfda_py.")
    return name if name in FILES else name.rpartition(".")[0]


IMPORTS = {name: set(imports(ast.parse(path.read_text("utf-8")))) for name, path in FILES.items()}
GRAPH = {
    name: {own_module(each) for each in found if each.startswith("pfda_py.")}
    for name, found in IMPORTS.items()
}


def test_no_module_imports_a_later_stage():
    assert not [(a, b) for a, used in GRAPH.items() for b in used if stage(b) > stage(a)]


def test_there_is_no_cycle():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(FILES)


@cache
def reached(name):
    return {name}.union(*map(reached, GRAPH[name]))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_needs_no_pandas(name):
    assert not [m for m in reached(name) if any(i.startswith("pandas") for i in IMPORTS[m])]


def test_no_folder_has_more_than_14_files():
    paths = [*ROOT.rglob("*.py"), *Path(__file__).parent.rglob("*.py")]
    assert max(Counter(path.parent for path in paths).values()) <= 14
