"""Imports run one way, solvers know no pandas, and folders stay small."""

import ast
import re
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
    "arrays errors checks criteria running control call wide wild",
    "basis",
    "formula",
    "design.columns",
    "design.covariates design.drivers",
    "design.curves",
    "design.scalar",
    "design reshape datasets",
    "storage storage.legacy.upgrades",
    "results",
    "curves.core",
    "curves.core.fitting curves.core.inference",
    "curves.events.hazard curves.events.spells curves.events.tilting curves.classes.mixture",
    "curves.tuning storage.legacy",
    "curves",
    "curves.results curves.classes.members curves.classes.tables curves.events.figures "
    "curves.events.ratios "
    "curves.events.risks curves.events.scoring curves.events.simulation curves.events.tables "
    "curves.trials.imputation curves.trials.moves curves.trials.sensitivity curves.trials.tables "
    "curves.trials.visits curves.charts.curves curves.charts.figures curves.charts.predictions "
    "curves.charts.result curves.charts.tables curves.charts.view curves.spread.tables",
    "curves.remote",
    "scalar",
    "motion surfaces",
    "api validation sklearn __init__",
]
SOLVERS = [
    name
    for name in FILES
    if name.startswith(("basis", "curves.core", "curves.tuning"))
    or name.endswith((".hazard", ".tilting", ".mixture", ".likelihood"))
    or name.endswith((".solver", ".tuning", ".stopping", ".process"))
]


def stage(name):
    holders = [
        (len(prefix), place)
        for place, prefixes in enumerate(STAGES)
        for prefix in prefixes.split()
        if f"{name}.".startswith(f"{prefix}.")
    ]
    return max(holders)[1]


def imports(node, typed=False):
    """The dotted names that are imported at run time, and if `typed` for type checkers too."""
    if not typed and isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child, typed)


def own_module(dotted):
    name = dotted.removeprefix("pfda_py.")
    return name if name in FILES else name.rpartition(".")[0]


TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}
IMPORTS = {name: set(imports(tree)) for name, tree in TREES.items()}
GRAPH = {
    name: {own_module(each) for each in found if each.startswith("pfda_py.")}
    for name, found in IMPORTS.items()
}


def test_no_module_imports_a_later_stage():
    assert not [(a, b) for a, used in GRAPH.items() for b in used if stage(b) > stage(a)]


def test_there_is_no_cycle_even_for_type_checkers():
    graph = {
        name: {own_module(each) for each in imports(tree, True) if each.startswith("pfda_py.")}
        for name, tree in TREES.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_every_public_field_of_a_dataclass_is_documented():
    lacking = [
        f"{name}.{node.name}.{field.target.id}"
        for name, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.ClassDef)
        and "dataclass" in str(list(map(ast.unparse, node.decorator_list)))
        for field in node.body
        if isinstance(field, ast.AnnAssign)
        and not re.search(rf"\b{field.target.id}\b", ast.get_docstring(node) or "")
        and not (field.target.id.startswith("_") or "ClassVar" in ast.unparse(field.annotation))
    ]
    assert not lacking, ", ".join(lacking)


@cache
def reached(name):
    return {name}.union(*map(reached, GRAPH[name]))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_needs_no_pandas(name):
    assert not [m for m in reached(name) if any(i.startswith("pandas") for i in IMPORTS[m])]


def test_no_folder_has_more_than_14_files():
    paths = [*ROOT.rglob("*.py"), *Path(__file__).parent.rglob("*.py")]
    assert max(Counter(path.parent for path in paths).values()) <= 14
