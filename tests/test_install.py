"""What the installed product offers: its examples, its names and its log."""

import json
import logging
from pathlib import Path

import analysis
import kmc
from analysis.presentation import progress
from tests.helpers import BUILT_IN


def test_examples_keep_a_users_changes(kovacs):
    Path("runs").mkdir()
    Path("runs/tls.toml").write_text("mine")
    assert "tls.toml differs" in kovacs("examples").err
    assert Path("runs/tls.toml").read_text() == "mine"
    assert Path("runs/network/states.csv").exists()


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
