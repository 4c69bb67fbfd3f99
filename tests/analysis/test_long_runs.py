"""Checkpoints, resuming, merging, clusters and stored results."""

import errno
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
import xarray as xr

import analysis
import kmc
from analysis.experiment import sampling
from analysis.storage.folder import claim
from kmc.ensemble import cluster
from tests.helpers import BUILT_IN, ROOT, RUNS, consistent, same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")
FORMAT_1 = ROOT / "tests/data/format-1"


def study(trajectories=40_000, seed=1, **changes):
    small = {"ensemble.trajectories": trajectories, "ensemble.seed": seed, "output.points": 10}
    return analysis.Study.load(None, small | changes)


def started(function):
    """Forked, so that the child need not import and compile everything again."""
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    return process


def stored_count(file):
    if not Path(file).exists():
        return 0
    return int(analysis.load(file).group_counts.sum())


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_twenty_kills_change_nothing(monkeypatch):
    monkeypatch.setattr(sampling, "CHECKPOINT_SECONDS", 0.02)
    analysis.run(study(), out="warm")
    endless, source, counts = (
        study(10**9, **{"ensemble.estimator": "conditional"}),
        random.Random(1),
        [],
    )
    for _ in range(20):
        process = started(lambda: analysis.run(endless, out="a", threads=1, resume=True))
        if source.random() < 0.3:  # some kills wait for new samples, and the rest land anywhere
            wait_until(lambda: stored_count("a/checkpoint.nc") > max(counts, default=0))
        time.sleep(source.uniform(0, 0.3))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        counts.append(stored_count("a/checkpoint.nc"))
    assert counts == sorted(counts)
    assert len(set(counts)) > 3
    whole = endless.replace({"ensemble.trajectories": counts[-1] + 50_000})
    assert same_numbers(analysis.run(whole, out="a", resume=True), analysis.run(whole))
    assert not Path("a/checkpoint.nc").exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_partial_result(stop, monkeypatch, kovacs):
    monkeypatch.setattr(sampling, "CHECKPOINT_SECONDS", 0.2)
    arguments = ("run", "--set", "ensemble.trajectories=1e9", "--out", "a")

    def child():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.exit(kovacs(*arguments).status)

    process = started(child)
    wait_until(lambda: stored_count("a/checkpoint.nc"))
    os.kill(process.pid, stop)
    process.join()
    found = analysis.summary(analysis.load("a"))
    assert (process.exitcode, found["partial"], found["kmc"]["stopped_by"]) == (
        130,
        True,
        "interrupt",
    )
    assert consistent(found["kmc"]["K_max"], found["kmc"]["K_max_error"], 0.1553998058)
    assert kovacs("report", "a").status == 0
    more = f"ensemble.trajectories={found['kmc']['trajectories'] + 1}"
    assert not kovacs("run", "--set", more, "--out", "a", "--resume", "--json").json["partial"]


def test_a_finished_run_can_be_extended():
    analysis.run(study(20_001, seed=None), out="a")
    longer = analysis.run(study(50_000, seed=None), out="a", resume=True)
    seed = analysis.summary(longer)["kmc"]["seed"]
    assert same_numbers(longer, analysis.run(study(50_000, seed)))
    tighter = study(None, seed, **{"ensemble.target_error": 0.004})
    assert same_numbers(analysis.run(tighter, out="a", resume=True), analysis.run(tighter))


@pytest.mark.parametrize(
    "change",
    [
        {"model.gamma": 0.02},
        {"protocol.T1": 0.6},
        {"ensemble.seed": 2},
        {"output.points": 9},
        {"ensemble.estimator": "direct"},
    ],
)
def test_other_physics_is_not_resumed(change):
    analysis.run(study(), out="a")
    with pytest.raises(kmc.InputError, match=next(iter(change))):
        analysis.run(study().replace(change), out="a", resume=True)


def test_an_edited_table_is_not_resumed():
    shutil.copytree(RUNS, "runs")
    small = {"ensemble.trajectories": 100}
    analysis.run(analysis.Study.load("runs/network.toml", small), out="a")
    analysis.run(analysis.Study.load(RUNS / "network.toml", small), out="a", resume=True)
    table = Path("runs/network/transitions.csv")
    table.write_text(table.read_text().replace("6.5", "6.6"))
    with pytest.raises(kmc.InputError, match="states or rates differ"):
        analysis.run(analysis.Study.load("runs/network.toml", small), out="a", resume=True)


def test_a_sweep_resumes(monkeypatch):
    swept = study(seed=None, **{"sweep.model.gamma": [0.01, 0.02, 0.03]})
    real, calls = sampling.choose, iter([True, False])

    def interrupted(*arguments):
        if not next(calls):
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(sampling, "choose", interrupted)
        with pytest.raises(KeyboardInterrupt):
            analysis.sweep(swept, out="a")
    assert analysis.load("a").status.values.tolist() == ["done", "pending", "pending"]
    with pytest.raises(kmc.InputError, match=r"model\.alpha"):
        analysis.sweep(swept.replace({"model.alpha": 2}), out="a", resume=True)
    Path("a/points/00001/result.nc").write_bytes(b"damaged")
    resumed = analysis.sweep(swept, out="a", resume=True)
    unbroken = analysis.sweep(swept.replace({"ensemble.seed": analysis.summary(resumed)["seed"]}))
    assert np.array_equal(resumed.kmc, unbroken.kmc)


def test_one_writer_for_a_folder():
    with claim("a", overwrite=False), pytest.raises(kmc.InputError, match="another process"):
        analysis.run(study(), out="a")


def test_a_full_disk_damages_nothing(kovacs, monkeypatch):
    analysis.run(study(), out="a")
    before = {path: path.read_bytes() for path in Path("a").iterdir()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    failed = kovacs("run", "--set", "ensemble.trajectories=60000", "--out", "a", "--resume")
    assert (failed.status, "No space left" in failed.err) == (1, True)
    assert {path: path.read_bytes() for path in Path("a").iterdir()} == before


def test_damaged_files(kovacs):
    result = analysis.run(study(), out="a")
    whole = Path("a/result.nc").read_bytes()
    Path("a/checkpoint.nc").write_bytes(whole[:5000])
    recovered = analysis.run(study(), out="a", resume=True)
    assert same_numbers(recovered, result)
    assert any("was damaged" in warning for warning in analysis.summary(recovered)["warnings"])

    place = whole.index(result.group_sums.values[0, 7, :4].tobytes())
    for damaged in (whole[:-3000], b"", whole[:place] + bytes(8) + whole[place + 8 :]):
        Path("a/result.nc").write_bytes(damaged)
        for command in (
            ("report", "a"),
            ("run", "--out", "a", "--resume"),
            ("merge", "a", "--out", "b"),
        ):
            refused = kovacs(*command)
            assert (refused.status, "damaged" in refused.err) == (2, True)
        assert Path("a/result.nc").read_bytes() == damaged


def test_a_newer_format_is_refused():
    analysis.run(study(), out="a")
    with h5py.File("a/result.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(kmc.InputError, match="format_version 99"):
        analysis.load("a")


@pytest.mark.parametrize("name", ["result.nc", "checkpoint.nc"])
def test_format_1_still_opens_replays_and_resumes(name):
    stored = analysis.load(FORMAT_1 / name)
    assert all(variable.dtype.kind in "biufU" for variable in stored.variables.values())
    assert stored.K_max.sel(by="exact") == pytest.approx(0.1553998058)
    again = analysis.run(analysis.replay(stored))
    assert np.array_equal(again.events, stored.events)
    np.testing.assert_allclose(again.kmc, stored.kmc, rtol=1e-12)  # the last bit depends on the CPU

    Path("a").mkdir()
    shutil.copy(FORMAT_1 / name, "a")
    assert analysis.report("a").exists()
    longer = analysis.replay(stored).replace({"ensemble.trajectories": 70_000})
    np.testing.assert_allclose(
        analysis.run(longer, out="a", resume=True).kmc, analysis.run(longer).kmc, rtol=1e-12
    )


@pytest.mark.parametrize("name", ["paper-hump", "network", "trap", "stages"])
def test_a_stored_run_replays_from_its_own_settings(name):
    changes = {"ensemble.seed": None, "ensemble.trajectories": 30_000}
    result = analysis.run(analysis.Study.load(RUNS / f"{name}.toml", changes), out="a")
    xr.testing.assert_equal(analysis.load("a"), result)
    assert same_numbers(analysis.run(analysis.replay(analysis.load("a"))), result)


def test_merge(kovacs):
    runs = [
        analysis.run(study(count, 2**70 + count), out=name)
        for name, count in (("a", 10_000), ("b", 30_000))
    ]
    found = kovacs("merge", "b", "a", "--out", "ab", "--json").json["kmc"]
    merged = analysis.load("ab")
    assert (found["trajectories"], found["seeds"]) == (40_000, [2**70 + 10_000, 2**70 + 30_000])
    np.testing.assert_allclose(merged.kmc, 0.25 * runs[0].kmc + 0.75 * runs[1].kmc)
    assert found["K_max_error"] == pytest.approx(float(runs[0].K_max_error) / 2, rel=0.05)
    assert same_numbers(merged, analysis.merge(runs))

    analysis.run(study(**{"model.gamma": 0.02}), out="c")
    for folders, cause in (
        (("a", "a"), "overlap"),
        (("ab", "b"), "overlap"),
        (("a", "c"), "model.gamma"),
    ):
        refused = kovacs("merge", *folders, "--out", "d")
        assert (refused.status, cause in refused.err) == (2, True)


def test_a_cluster_that_loses_a_worker_gives_the_same_bits(monkeypatch):
    long, submit, victims = study(1_200_000), cluster.Cluster.submit, []
    with cluster.connect("local", 2) as client:
        workers = list(client.run(os.getpid).values())
        listening = [
            connection.laddr.ip
            for process in map(psutil.Process, [os.getpid(), *workers])
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        assert (len(workers), set(listening)) == (2, {"127.0.0.1"})

        def kill_midway(self, shares):
            if shares[0][0] > 40 and not victims:
                victims.append(workers[0])
                os.kill(workers[0], signal.SIGKILL)
            return submit(self, shares)

        monkeypatch.setattr(cluster, "_TASK_SECONDS", 0.05)
        monkeypatch.setattr(cluster.Cluster, "submit", kill_midway)
        result = analysis.run(long, scheduler=client)
    assert victims
    assert same_numbers(result, analysis.run(long))


def test_a_cluster_without_workers_says_so(monkeypatch):
    from distributed import Client, LocalCluster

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
