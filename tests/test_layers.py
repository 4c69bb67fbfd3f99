"""Imports point down the layers of docs/architecture.md, and form no circle."""

import ast
import graphlib

import pytest

from tests.helpers import ROOT

LAYERS = [
    ("analysis.__main__", "analysis.cli", "analysis.api"),
    ("analysis.presentation", "analysis.storage"),
    ("analysis.studies", "analysis.experiment", "analysis.legacy.outdated"),
    ("analysis.inputs", "analysis.legacy.tables"),
    ("analysis.statistics", "analysis.theory", "analysis.solvers", "analysis.legacy.format_one"),
    ("analysis.records", "analysis.log", "analysis.legacy.upgrade"),
    ("kmc",),
]
# Libraries that show or store, and the lowest layer that may use each.
LIBRARIES = {"typer": 0, "matplotlib": 1, "rich": 1, "jinja2": 1, "filelock": 1, "h5py": 1}


def imports_of(source):
    """Those inside functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in FILES else node.module


FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for package in ("kmc", "analysis")
    for file in (ROOT / package).rglob("*.py")
}
IMPORTS = {name: set(imports_of(file.read_text("utf-8"))) for name, file in FILES.items()}


def layer(module):
    if module in ("analysis", "analysis.legacy"):
        return 0
    if module.split(".")[0] not in ("kmc", "analysis"):
        return LIBRARIES.get(module.split(".")[0], len(LAYERS))
    (index,) = (
        i
        for i, names in enumerate(LAYERS)
        if f"{module}.".startswith(tuple(f"{n}." for n in names))
    )
    return index


def upward(imports):
    return [(a, b) for a, used in imports.items() for b in used if layer(b) < layer(a)]


def test_imports_point_down():
    assert upward(IMPORTS) == []
    assert upward(
        {"analysis.studies.x": imports_of("def f():\n from analysis.storage import folder")}
    )
    assert upward({"kmc.x": imports_of("import matplotlib.pyplot")})


def test_imports_form_no_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(IMPORTS | {"kmc.models.base": {"kmc.models.chain"}}).prepare()
