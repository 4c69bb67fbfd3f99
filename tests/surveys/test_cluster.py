"""Dask clusters on this machine's loopback address, in good health and bad."""

import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from dask import config as dask_config

import analysis
from kmc.sampling import cluster
from tests.analysis.experiment.test_cluster import address, study
from tests.helpers import same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")


def after_some_tasks(patch, action):
    """Act once, as the run hands out its 40th block."""
    submit, done = cluster.Cluster.submit, []

    def submit_and_act(self, shares):
        if shares[0][0] > 40 and not done:
            done.append(action())
        return submit(self, shares)

    patch.setattr(cluster, "_TASK_SECONDS", 0.01)
    patch.setattr(cluster.Cluster, "submit", submit_and_act)
    return done


def test_a_cluster_that_loses_a_worker_gives_the_same_bits(monkeypatch):
    with cluster.connect("local", 2) as client:
        workers = list(client.run(os.getpid).values())
        listening = [
            connection.laddr.ip
            for process in map(psutil.Process, [os.getpid(), *workers])
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        assert (len(workers), set(listening)) == (2, {"127.0.0.1"})
        killed = after_some_tasks(monkeypatch, lambda: os.kill(workers[0], signal.SIGKILL))
        result = analysis.run(study(1_200_000), scheduler=client)
    assert killed
    assert same_numbers(result, analysis.run(study(1_200_000)))


def test_a_scheduler_that_dies_gets_one_message(kovacs, dask, monkeypatch):
    scheduler, _ = dask("scheduler"), dask("worker")
    after_some_tasks(monkeypatch, scheduler.kill)
    settings = ("--set", "ensemble.trajectories=1e6", "--out", "a")
    lost = kovacs("run", *settings, "--scheduler", address(1))
    assert (lost.status, lost.err.count("\n")) == (2, 1)
    assert "scheduler was lost" in lost.err
    assert kovacs("run", *settings, "--resume").status == 0


@pytest.mark.parametrize("deaths", [2, math.inf])
def test_a_task_that_dask_gives_up_is_tried_again(deaths, kovacs, monkeypatch):
    """Dask is told to give up at the first death, in place of the fourth."""
    submit, killed = cluster.Cluster._submit, []

    def deadly_at_one_block(self, shares):
        if not any(index == 40 for index, _ in shares) or len(killed) >= deaths:
            return submit(self, shares)
        killed.append(True)
        return self._client.submit(os._exit, 1, pure=False)

    monkeypatch.setattr(cluster.Cluster, "_submit", deadly_at_one_block)
    monkeypatch.setattr(cluster, "WORKER_PATIENCE_SECONDS", 200)
    settings = ("--set=ensemble.trajectories=1200000", "--set=output.points=10", "--out", "a")
    with dask_config.set({"distributed.scheduler.allowed-failures": 0}):
        first = kovacs("run", *settings, "--scheduler", "local", "--threads", 2)
    assert len(killed) >= 2
    if deaths == math.inf:
        assert (first.status, first.err.count("\n")) == (2, 1)
        assert "keep dying" in first.err
        assert kovacs("run", *settings, "--resume").status == 0
    assert same_numbers(analysis.load("a"), analysis.run(study(1_200_000)))


SCRIPT = """
from typing import ClassVar
import numpy as np
import analysis, kmc

class Own(kmc.Settings, kmc.Chain):
    kind: ClassVar[str] = "own"
    level_energies = property(lambda self: np.array([0.0, 1.0]))

    def transitions(self, T):
        return [[0, 2.7 ** (-1 / T)], [1, 0]]

protocol = {"T0": 2, "stages": [{"T": 1, "duration": 1}]}
study = analysis.Study(model=Own(), protocol=protocol, ensemble={"trajectories": 1e5, "seed": 1})
print(analysis.summary(analysis.run(study, scheduler="local", threads=1))["kmc"]["trajectories"])
"""


@pytest.mark.parametrize("how", [["script.py"], ["-m", "script"]])
def test_a_script_needs_no_main_guard(how):
    Path("script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, *how], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (0, "100000\n", False)
