import contextlib
import json
import os
import signal
import subprocess
import sys
from collections import defaultdict
from itertools import count
from pathlib import Path
from types import SimpleNamespace

# Two test processes share two cores, and BLAS threads would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from analysis.inputs.model_table import BUILT_IN, KINDS
from tests.helpers import CHEAP_PILOTS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SURVEYS = Path(__file__).parent / "surveys"


@pytest.hookimpl(tryfirst=True)  # before -m selects by the marks
def pytest_collection_modifyitems(items):
    cases = defaultdict(count)
    for item in items:
        if item.path.parent == SURVEYS and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.survey)
        mark = item.get_closest_marker("mostly_long")
        if mark and next(cases[item.function]) % mark.kwargs["every"]:
            item.add_marker(pytest.mark.long)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def with_the_built_in_kinds():
    yield
    for kind in KINDS.keys() - BUILT_IN:
        del KINDS[kind]


@pytest.fixture
def outside_data():
    if not (folder := os.environ.get("KOVACS_TEST_DATA")):
        pytest.skip("KOVACS_TEST_DATA does not name the folder of published test cases")
    return Path(folder)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than the rest of a small run, and has tests of its own."""
    monkeypatch.setattr("analysis.presentation.publish._render", lambda picture: b"")


@pytest.fixture
def kovacs(capsys, monkeypatch):
    """The command, in this process. A traceback fails the test."""
    from analysis.cli import main

    monkeypatch.setattr("analysis.presentation.progress.LOG_SECONDS", 1e9)

    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        printed = json.loads(out, parse_constant=refuse) if "--json" in arguments and out else None
        return SimpleNamespace(status=stop.value.code, out=out, err=err, json=printed)

    return call


@pytest.fixture
def dask():
    """Starts a scheduler or a worker. It imports kmc from `folder` if that exists, and
    `package` is a source to put there."""
    with contextlib.ExitStack() as stack:

        def start(role, package=None, folder="other"):
            environment = os.environ | {"PYTHONPATH": str(Path(folder).resolve())}
            if package is not None:
                Path("other/kmc").mkdir(parents=True)
                Path("other/kmc/__init__.py").write_text(package)
            own = ["--port", "0"] if role == "scheduler" else ["--no-nanny", "--nthreads", "1"]
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *own]
            process = subprocess.Popen(
                [*command, "--scheduler-file", "dask.json"],
                env=environment,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def default_signals():
    """A background job inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def cheap_pilots(monkeypatch):
    for name, value in CHEAP_PILOTS.items():
        monkeypatch.setattr(name, value)
