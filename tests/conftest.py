import json
import os
from pathlib import Path
from types import SimpleNamespace

# Two test processes share two cores, and BLAS threads would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from analysis.inputs.kinds import BUILT_IN, KINDS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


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
