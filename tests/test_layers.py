"""Imports point down the layers of docs/architecture.md, and form no circle."""

import ast
import graphlib
import importlib
import re

import pytest

from kmc.core.model import Model
from tests.helpers import ROOT

# What each folder may import, besides itself and whatever those may import.
MAY_IMPORT = {
    "kmc.errors": [],
    "kmc.arrays": [],
    "kmc.kernels": ["kmc.errors", "kmc.arrays"],
    "kmc.core": ["kmc.kernels"],
    "kmc.models": ["kmc.core"],
    "kmc.sampling": ["kmc.core"],
    "analysis.log": ["kmc.errors"],
    "analysis.inputs": ["kmc.models", "kmc.sampling", "analysis.log"],
    "analysis.store": ["kmc.sampling", "filelock", "h5py"],
    "analysis.theory": ["analysis.store", "analysis.log", "kmc.models.two_level.tls"],
    "analysis.experiment": ["analysis.theory"],
    "analysis.studies": ["analysis.experiment", "analysis.inputs"],
    "analysis.presentation": ["analysis.studies", "matplotlib", "rich", "jinja2"],
    "analysis.api": ["analysis.presentation"],
    "analysis.cli": ["analysis.api", "analysis", "typer"],
    "analysis.__main__": ["analysis.cli"],
}
LIBRARIES = {"typer", "matplotlib", "rich", "jinja2", "filelock", "h5py"}  # that show or store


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


def within(module, folder):
    """A top-level package stands for its `__init__` alone."""
    return module == folder or (folder != "analysis" and module.startswith(f"{folder}."))


def allowed_to(folder):
    return {folder}.union(*map(allowed_to, MAY_IMPORT.get(folder, ())))


def upward(imports):
    """`kmc` itself holds only the version and lazy names."""
    return [
        (module, used)
        for module, all_used in imports.items()
        for folder in MAY_IMPORT
        for used in all_used
        if within(module, folder)
        and used != "kmc"
        and used.partition(".")[0] in {"kmc", "analysis", *LIBRARIES}
        and not any(within(used, each) for each in allowed_to(folder))
    ]


def test_imports_point_down():
    unplaced = [name for name in FILES if not any(within(name, each) for each in MAY_IMPORT)]
    assert sorted(unplaced) == ["analysis", "kmc"]
    assert upward(IMPORTS) == []
    late = "def f():\n from analysis.inputs import study"
    assert upward({"analysis.experiment.x": list(imports_of(late))})
    assert upward({"kmc.sampling.x": list(imports_of("from kmc.models import chain"))})
    assert upward({"kmc.core.x": list(imports_of("import matplotlib.pyplot"))})


def test_imports_form_no_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(IMPORTS | {"kmc.core.model": {"kmc.models.chain"}}).prepare()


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
