"""Dask clusters on this machine's loopback address, in good health and bad."""

import contextlib
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from dask import config as dask_config
from distributed import Client, LocalCluster

import analysis
import kmc
from kmc.ensemble import cluster
from tests.helpers import BUILT_IN, ROOT, same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def study(trajectories):
    return analysis.Study.load(None, {"ensemble.trajectories": trajectories, "output.points": 10})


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


def address(workers):
    while not Path("dask.json").exists() or not Path("dask.json").read_text().endswith("}"):
        time.sleep(0.05)
    found = json.loads(Path("dask.json").read_text())["address"]
    with Client(found, set_as_default=False) as client:
        if workers:
            client.wait_for_workers(workers)
    return found


@pytest.mark.survey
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


ABSENT, OTHER = "raise ImportError", "__version__ = '9.9'"


@pytest.mark.parametrize(
    ("scheduler", "worker", "message"),
    [
        (ABSENT, None, "scheduler has no kovacs-kmc; install"),
        (OTHER, None, "scheduler has kovacs-kmc 9.9; install"),
        (None, ABSENT, "has no kovacs-kmc; install"),
        (None, OTHER, "has kovacs-kmc 9.9; install"),
    ],
)
def test_another_installation_gets_one_message(kovacs, dask, scheduler, worker, message):
    dask("scheduler", scheduler)
    if worker:
        dask("worker", worker)
    refused = kovacs("run", "--scheduler", address(bool(worker)))
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert message in refused.err


def test_a_worker_that_joins_late_is_checked_too(dask, monkeypatch):
    dask("scheduler")
    monkeypatch.setattr(cluster, "WORKER_PATIENCE_SECONDS", 1e9)
    with cluster.connect(address(0)) as client:
        monkeypatch.setattr(cluster, "_check", lambda client: client)
        dask("worker", ABSENT)
        with pytest.raises(kmc.InputError, match="joined during the run has no kovacs-kmc"):
            analysis.run(study(10**6), scheduler=client)


@pytest.mark.survey
def test_a_scheduler_that_dies_gets_one_message(kovacs, dask, monkeypatch):
    scheduler, _ = dask("scheduler"), dask("worker")
    after_some_tasks(monkeypatch, scheduler.kill)
    settings = ("--set", "ensemble.trajectories=1e6", "--out", "a")
    lost = kovacs("run", *settings, "--scheduler", address(1))
    assert (lost.status, lost.err.count("\n")) == (2, 1)
    assert "scheduler was lost" in lost.err
    assert kovacs("run", *settings, "--resume").status == 0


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


def test_other_code_under_the_same_version_is_refused(kovacs, dask):
    shutil.copytree(ROOT / "kmc", "edited/kmc", ignore=shutil.ignore_patterns("__pycache__"))
    with Path("edited/kmc/kernels/walk.py").open("a") as file:
        file.write("# another kernel\n")
    dask("scheduler")
    dask("worker", folder="edited")
    refused = kovacs("run", "--scheduler", address(1))
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert f"has kovacs-kmc {kmc.__version__} (code " in refused.err


@pytest.mark.survey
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
@pytest.mark.survey
def test_a_script_needs_no_main_guard(how):
    Path("script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, *how], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (0, "100000\n", False)
