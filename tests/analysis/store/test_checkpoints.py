"""Checkpoints, resuming, merging, clusters and stored results."""

import errno
import fcntl
import itertools
import multiprocessing
import os
import random
import shutil
import signal
import socket
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import analysis
import kmc
from analysis.experiment import planning
from analysis.experiment.kernel_choice import choose_sampler
from analysis.store import journal
from analysis.store.folder import claim, numbered_folder
from analysis.store.journal import Journal
from tests.helpers import RUNS, consistent, same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")


def study(trajectories=40_000, seed=1, **changes):
    small = {"ensemble.trajectories": trajectories, "ensemble.seed": seed, "output.points": 10}
    return analysis.Study.load(None, small | changes)


def exit_code(function):
    """Forked, so that the child need not import and compile everything again."""
    process = multiprocessing.get_context("fork").Process(target=function, daemon=True)
    process.start()
    process.join()
    return process.exitcode


def at_checkpoint(patch, number, action):
    """Make every step of a run write a checkpoint, and act in the middle of one of the writes."""
    calls, fsync = itertools.count(1), os.fsync
    patch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    patch.setattr(os, "fsync", lambda file: action() if next(calls) == number else fsync(file))


def stored_count(file):
    if not Path(file).exists():
        return 0
    return int(analysis.load(file).group_counts.sum())


@pytest.mark.parametrize("kills", [4])
@pytest.mark.long
def test_kills_change_nothing(kills, monkeypatch):
    """Each lands after a seeded number of calls into the package, wherever that is."""
    analysis.run(study(), out="warm")
    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    endless = study(10**9, **{"ensemble.estimator": "conditional"})
    source, counts = random.Random(1), []

    def child(write, calls):
        def count_down(frame, event, argument):
            nonlocal calls
            if (calls := calls - 1) < 0:
                os.kill(os.getpid(), signal.SIGKILL)

        at_checkpoint(monkeypatch, write, lambda: sys.setprofile(count_down))
        analysis.run(endless, out="a", threads=1, resume=True)

    for _ in range(kills):
        kill = partial(child, source.randint(1, 3), int(10 ** source.uniform(0, 5.5)))
        assert exit_code(kill) == -signal.SIGKILL
        counts.append(stored_count("a/checkpoint.nc"))
    assert counts == sorted(counts)
    assert counts[-1] > counts[0]
    whole = endless.replace({"ensemble.trajectories": counts[-1] + 50_000})
    assert same_numbers(analysis.run(whole, out="a", resume=True), analysis.run(whole))
    assert not Path("a/checkpoint.nc").exists()


class Interrupting:
    """Sends a signal from a `__del__`, where Python drops exceptions, while a checkpoint that
    holds samples is being written."""

    def __init__(self, patch, number):
        self.number, self.armed, real = number, False, Journal.keep

        def keep(folder, partial):
            if self.armed and partial.ensemble.count:
                self.armed = False
                type("Doomed", (), {"__del__": lambda _: signal.raise_signal(self.number)})()
            real(folder, partial)

        patch.setattr(journal, "CHECKPOINT_SECONDS", 0)
        patch.setattr(Journal, "keep", keep)

    def arm(self):
        self.armed = True


@pytest.mark.parametrize("count", [4])
@pytest.mark.long
def test_signals_aimed_at_checkpoint_writes_all_stop_the_run(count, monkeypatch, default_signals):
    """Each lands at a seeded call inside xarray or h5py; every other one is inside a finaliser."""
    source, real = random.Random(1), Journal.keep
    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)

    def send(number):
        signal.raise_signal(number)

    for trial in range(count):
        number, left = source.choice([signal.SIGINT, signal.SIGTERM]), source.randrange(100_000)

        def aim(frame, event, argument, number=number, hidden=trial % 2):
            nonlocal left
            if (left := left - 1) == -1:
                sys.setprofile(None)
                weakref.finalize(set(), send, number) if hidden else send(number)

        def keep(folder, partial, aim=aim):
            sys.setprofile(aim)
            real(folder, partial)
            sys.setprofile(None)

        monkeypatch.setattr(Journal, "keep", keep)
        with pytest.raises(KeyboardInterrupt):
            analysis.run(study(10**6), out=f"run {trial}", threads=1)
        assert analysis.load(f"run {trial}").attrs["stopped_by"] == "interrupt"
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_signal_that_python_drops_during_the_theory_still_stops(monkeypatch, default_signals):
    real = planning.cautions

    def dropping(*arguments):
        weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)
        return real(*arguments)

    monkeypatch.setattr(planning, "cautions", dropping)
    with pytest.raises(KeyboardInterrupt):
        analysis.run(study(), out="a")
    assert not Path("a").exists()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.mostly_long(every=2)
def test_a_signal_leaves_a_partial_result(stop, monkeypatch, kovacs):
    def child():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        Interrupting(monkeypatch, stop).arm()
        sys.exit(kovacs("run", "--set", "ensemble.trajectories=1e7", "--out", "a").status)

    assert exit_code(child) == 130
    found = analysis.summary(analysis.load("a"))
    assert (found["partial"], found["kmc"]["stopped_by"]) == (True, "interrupt")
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
@pytest.mark.mostly_long(every=2)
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


@pytest.mark.long
def test_a_sweep_resumes(monkeypatch):
    swept = study(seed=None, **{"sweep.model.gamma": [0.01, 0.02, 0.03]})
    real, calls = choose_sampler, iter([True, False])

    def interrupted(*arguments):
        if not next(calls):
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr("analysis.experiment.run.choose_sampler", interrupted)
        with pytest.raises(KeyboardInterrupt):
            analysis.sweep(swept, out="a")
    assert analysis.load("a").status.values.tolist() == ["done", "pending", "pending"]
    with pytest.raises(kmc.InputError, match=r"model\.alpha"):
        analysis.sweep(swept.replace({"model.alpha": 2}), out="a", resume=True)
    point = Path("a/points/00001/result.nc")
    point.write_bytes(point.read_bytes()[:-3000])
    resumed = analysis.sweep(swept, out="a", resume=True)
    unbroken = analysis.sweep(swept.replace({"ensemble.seed": analysis.summary(resumed)["seed"]}))
    assert np.array_equal(resumed.kmc, unbroken.kmc)


def test_one_writer_for_a_folder():
    with claim("a", "run", overwrite=False), pytest.raises(kmc.InputError, match="another process"):
        analysis.run(study(), out="a")


def test_runs_that_start_together_get_a_folder_each():
    def take(_):
        with numbered_folder("kovacs") as folder:
            (folder / "result.nc").touch()
            return folder

    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(take, range(40)))) == 40
    with numbered_folder("kovacs") as first, numbered_folder("kovacs") as second:
        assert first != second


def test_a_disk_without_locks(monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with claim("a", "run", overwrite=False):
        left_by_a_kill = (
            Path("a/.kovacs/lock").read_text().replace(socket.gethostname(), "elsewhere")
        )
    Path("a/.kovacs").mkdir(parents=True)
    Path("a/.kovacs/lock").write_text(left_by_a_kill)
    with pytest.raises(kmc.InputError, match=r"stale: delete .*a/\.kovacs/lock"):
        analysis.run(study(), out="a")
    Path("a/.kovacs/lock").unlink()
    assert analysis.run(study(), out="a").attrs["stopped_by"] == "trajectories"


def test_a_lock_that_cannot_be_taken_names_the_remedy(kovacs):
    Path("a/.kovacs/lock").mkdir(parents=True)
    refused = kovacs("run", "--out", "a")
    assert (refused.status, "delete a/.kovacs/lock" in refused.err) == (2, True)


def test_a_full_disk_damages_nothing(kovacs, monkeypatch):
    analysis.run(study(), out="a")
    before = {path: path.read_bytes() for path in Path("a").glob("[!.]*")}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    failed = kovacs("run", "--set", "ensemble.trajectories=60000", "--out", "a", "--resume")
    assert (failed.status, "No space left" in failed.err) == (1, True)
    assert {path: path.read_bytes() for path in Path("a").glob("[!.]*")} == before


def test_a_file_that_another_program_holds_open(kovacs, monkeypatch):
    """As Windows reports it."""
    analysis.run(study(), out="a")
    before, replace = Path("a/curves.csv").read_bytes(), Path.replace

    def refuse_the_table(draft, target):
        if target.suffix == ".csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", refuse_the_table)
    failed = kovacs("run", "--set", "ensemble.trajectories=60000", "--out", "a", "--resume")
    assert (failed.status, "another program has it open" in failed.err) == (1, True)
    assert "make room" not in failed.err
    assert Path("a/curves.csv").read_bytes() == before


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


@pytest.mark.parametrize("name", ["paper-hump", "network", "trap", "stages"])
@pytest.mark.mostly_long(every=2)
def test_a_stored_run_replays_from_its_own_settings(name):
    changes = {"ensemble.seed": None, "ensemble.trajectories": 30_000}
    result = analysis.run(analysis.Study.load(RUNS / f"{name}.toml", changes), out="a")
    xr.testing.assert_equal(analysis.load("a"), result)
    assert same_numbers(analysis.run(analysis.replay(analysis.load("a"))), result)


@pytest.mark.long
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
