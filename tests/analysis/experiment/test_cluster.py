"""Dask clusters on this machine's loopback address, in good health and bad."""

import json
import sys
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import analysis
import kmc
from kmc.sampling import cluster
from tests.helpers import BUILT_IN, same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")


def study(trajectories):
    return analysis.Study.load(None, {"ensemble.trajectories": trajectories, "output.points": 10})


def address(workers):
    while not Path("dask.json").exists() or not Path("dask.json").read_text().endswith("}"):
        time.sleep(0.05)
    found = json.loads(Path("dask.json").read_text())["address"]
    with Client(found, set_as_default=False) as client:
        if workers:
            client.wait_for_workers(workers)
    return found


ABSENT, OTHER = "raise ImportError", "__version__ = '9.9'"


@pytest.mark.parametrize("worker", [ABSENT, OTHER])
@pytest.mark.mostly_long(every=2)
def test_another_installation_gets_one_message(kovacs, dask, worker):
    dask("scheduler"), dask("worker", worker)
    refused = kovacs("run", "--scheduler", address(1))
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert f"install kovacs-kmc {kmc.__version__} there" in refused.err
    assert ("it has kovacs-kmc 9.9" in refused.err) == (worker == OTHER)


@pytest.mark.long
def test_the_scheduler_needs_no_installation(dask):
    dask("scheduler", ABSENT), dask("worker", folder="nowhere")
    assert same_numbers(
        analysis.run(study(10**5), scheduler=address(1)), analysis.run(study(10**5))
    )


def test_a_worker_that_joins_late_is_checked_too(dask, monkeypatch):
    dask("scheduler")
    monkeypatch.setattr(cluster, "WORKER_PATIENCE_SECONDS", 1e9)
    with cluster.connect(address(0)) as client:
        monkeypatch.setattr(cluster, "_check", lambda client: client)
        dask("worker", ABSENT)
        with pytest.raises(kmc.InputError, match="a Dask worker cannot import"):
            analysis.run(study(10**6), scheduler=client)


def test_a_cluster_without_workers_says_so(monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_PATIENCE_SECONDS", 0.3)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, **options) as empty,
        Client(empty) as client,
        pytest.raises(kmc.InputError, match="no workers"),
    ):
        analysis.run(analysis.Study(protocol=BUILT_IN), scheduler=client)


def test_without_dask_the_message_says_how_to_get_it(kovacs, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused = kovacs("run", "--scheduler", "local")
    assert (refused.status, "[cluster]" in refused.err) == (2, True)
