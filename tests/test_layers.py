"""Imports point down the layers of docs/architecture.md, and form no circle."""

import ast
import graphlib
import importlib
import re

import pytest

from kmc.models.base import Model
from tests.helpers import ROOT

LAYERS = [
    ("analysis.__main__", "analysis.cli", "analysis.api"),
    ("analysis.presentation", "analysis.storage"),
    ("analysis.studies", "analysis.experiment"),
    ("analysis.inputs",),
    ("analysis.statistics", "analysis.theory", "analysis.solvers"),
    ("analysis.records", "analysis.log"),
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


GENERAL = {
    name: ast.parse(file.read_text("utf-8"))
    for name, file in FILES.items()
    if name.startswith("analysis.") and not name.startswith("analysis.inputs")
}


def probes_of_models(tree):
    return [
        ast.unparse(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("isinstance", "issubclass", "getattr", "hasattr", "type")
        and re.search(r"(model|chain|rule|_part)$", ast.unparse(node.args[0]))
    ]


def models_imported_by(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "kmc":
            module = importlib.import_module(node.module)
            for imported in (getattr(module, alias.name) for alias in node.names):
                if isinstance(imported, type) and issubclass(imported, Model):
                    yield imported.__name__


def test_general_code_imports_no_concrete_model():
    """The two-level system is the exception, for its closed forms."""
    found = {name for tree in GENERAL.values() for name in models_imported_by(tree)}
    assert found == {"Model", "TLS"}
    assert list(models_imported_by(ast.parse("from kmc import Ising, History"))) == ["Ising"]


def test_general_code_asks_a_model_what_it_has_and_never_what_it_is():
    probes = {name: probes_of_models(tree) for name, tree in GENERAL.items()}
    assert {name: found for name, found in probes.items() if found} == {}
    assert probes_of_models(ast.parse("isinstance(study.model, TLS)"))
    assert probes_of_models(ast.parse("getattr(model, 'alpha', 1)"))
