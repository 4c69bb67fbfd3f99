"""The product in a notebook, and as a wheel in an empty folder."""

import json
import logging
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from hatchling.builders.wheel import WheelBuilder
from nbclient import NotebookClient

import analysis
import kmc
from analysis.presentation import progress
from tests.helpers import BUILT_IN, ROOT, RUNS, SMALLER

IN_THE_WHEEL = """
import sys
from pathlib import Path
import analysis
from analysis.cli import main
from analysis.presentation import publish

assert Path(analysis.__file__).parent.parent.name == "site"
publish._render = lambda picture: b""

def kovacs(*arguments):
    try:
        main(list(arguments))
    except SystemExit as stop:
        assert stop.code == 0, arguments

kovacs("--version")
kovacs("examples")
for kind in ("network", "landscape"):
    Path(f"{kind}.toml").write_text(analysis.template(kind), "utf-8")
for file in sorted(Path().rglob("*.toml")):
    small = ["--set", "ensemble.trajectories=300", "--models", "runs/lattice_gas.py"]
    small += [f"--set={setting}" for setting in SMALLER.get(file.stem, ())]
    kovacs("sweep" if "\\n[sweep]" in file.read_text("utf-8") else "run", str(file), *small)
"""


@pytest.mark.survey
def test_every_example_runs_from_a_wheel(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory="dist", versions=["standard"])
    zipfile.ZipFile(wheel).extractall("site")
    Path("empty").mkdir()
    if (compiled := ROOT / "kmc/kernels/__pycache__").exists():  # spares compiling them again
        shutil.copytree(
            compiled,
            "site/kmc/kernels/__pycache__",
            ignore=shutil.ignore_patterns("*.pyc", "*.tmp"),
        )
    printed = subprocess.check_output(
        [sys.executable, "-c", f"SMALLER = {SMALLER}" + IN_THE_WHEEL],
        cwd="empty",
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert printed.startswith(f"kovacs-kmc {kmc.__version__}\n")
    assert printed.count("Results are in") == len(list(RUNS.glob("*.toml"))) + 2
    for file in RUNS.rglob("*.*"):
        assert (Path("empty/runs") / file.relative_to(RUNS)).read_bytes() == file.read_bytes()


def test_examples_keep_a_users_changes(kovacs):
    Path("runs").mkdir()
    Path("runs/tls.toml").write_text("mine")
    assert "tls.toml differs" in kovacs("examples").err
    assert Path("runs/tls.toml").read_text() == "mine"
    assert Path("runs/network/states.csv").exists()


@pytest.mark.survey
def test_the_notebook_runs_with_progress_and_figures():
    notebook = nbformat.read(RUNS / "tour.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    shown = []

    class Watching(NotebookClient):
        def process_message(self, message, *arguments):
            shown.append(message["content"].get("data", {}))
            return super().process_message(message, *arguments)

    Watching(notebook).execute()
    assert sum("image/png" in data for data in shown) == 3
    assert any("<progress" in data.get("text/html", "") for data in shown)
    assert Path("humps.pdf").exists()
    assert Path("hump.html").exists()


def test_a_log_gets_a_line_now_and_then(kovacs, no_figures, monkeypatch):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    logged = kovacs("run", "--set", "ensemble.trajectories=1e5", "--json").err
    assert "Simulating (conditional): 100%, about" in logged


def test_dir_lists_the_public_names():
    for package in (analysis, kmc):
        assert [name for name in dir(package) if name[0] != "_"] == sorted(package.__all__)


def test_warnings_are_logged_and_all_stored(caplog):
    study = analysis.Study(model={"v_plus": 3}, protocol=BUILT_IN, ensemble={"trajectories": 5})
    result = analysis.run(study)
    warnings = analysis.summary(result)["warnings"]
    assert "no exact hump" in warnings[0]
    assert "does not resolve" in " ".join(warnings)
    assert json.loads(result.attrs["warnings"]) == warnings
    assert caplog.record_tuples == [("analysis", logging.WARNING, text) for text in warnings]


@pytest.mark.survey
def test_make_mends_a_half_made_environment():
    shutil.copy(ROOT / "Makefile", ".")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", ".venv"], check=True)
    pip = [".venv/bin/python", "-m", "pip", "--version"]
    assert subprocess.run(pip, capture_output=True).returncode
    subprocess.run(["make", f"PYTHON={sys.executable}", ".venv/made.stamp"], check=True)
    subprocess.run(pip, check=True)
