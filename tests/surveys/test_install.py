"""The product in a notebook, and as a wheel in an empty folder."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
from hatchling.builders.wheel import WheelBuilder
from nbclient import NotebookClient

import kmc
from tests.helpers import CHEAP_PILOTS, ROOT, RUNS, SMALLER

IN_THE_WHEEL = """
import sys
from pathlib import Path
from unittest import mock
import analysis
from analysis.cli import main
from analysis.presentation import publish

assert Path(analysis.__file__).parent.parent.name == "site"
for name, value in CHEAP_PILOTS.items():
    mock.patch(name, value).start()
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
    small = ["--set", "ensemble.trajectories=300"]
    small += [f"--models={path}" for path in Path("runs").glob("*.py")]
    small += [f"--set={setting}" for setting in SMALLER.get(file.stem, ())]
    kovacs("sweep" if "\\n[sweep]" in file.read_text("utf-8") else "run", str(file), *small)
"""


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
        [sys.executable, "-c", f"SMALLER, CHEAP_PILOTS = {SMALLER}, {CHEAP_PILOTS}" + IN_THE_WHEEL],
        cwd="empty",
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        text=True,
    )
    assert printed.startswith(f"kovacs-kmc {kmc.__version__}\n")
    assert printed.count("Results are in") == len(list(RUNS.glob("*.toml"))) + 2
    for file in RUNS.rglob("*.*"):
        assert (Path("empty/runs") / file.relative_to(RUNS)).read_bytes() == file.read_bytes()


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


def test_make_mends_a_half_made_environment():
    shutil.copy(ROOT / "Makefile", ".")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", ".venv"], check=True)
    pip = [".venv/bin/python", "-m", "pip", "--version"]
    assert subprocess.run(pip, capture_output=True).returncode
    subprocess.run(["make", f"PYTHON={sys.executable}", ".venv/made.stamp"], check=True)
    subprocess.run(pip, check=True)
