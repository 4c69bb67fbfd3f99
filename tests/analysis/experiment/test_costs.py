"""What a run keeps in memory, what it says that it is doing, and what max_seconds covers."""

import itertools
import re
from pathlib import Path
from typing import ClassVar

import numba
import pytest

import analysis
import kmc
from analysis.experiment.machine import Machine
from kmc.core import activity
from kmc.models.spins.family import SpinKernels


class Gas(kmc.Lattice):
    values: ClassVar = (0, 1)

    def energy(self, at):
        return at[0, 0] * (at[0, 1] + at[1, 0] - 1)

    def proposals(self, at):
        yield kmc.Move({(0, 0): 1 - at[0, 0]})


def test_a_low_state_of_a_large_lattice_comes_from_a_small_one(monkeypatch):
    annealed, relax = set(), SpinKernels.relax

    def counting(model, *arguments):
        annealed.add(model.sites)
        return relax(model, *arguments)

    monkeypatch.setattr(SpinKernels, "relax", counting)
    model = Gas(size=240, dimension=2)
    assert model.energy_of(model.equilibrium_part.low_state) < -0.4
    assert 0 < max(annealed) < 5000


@pytest.fixture
def shown(monkeypatch, capsys):
    """Gives the lines of progress so far, of which none is left out."""
    monkeypatch.setattr("analysis.presentation.progress.LOG_SECONDS", 0)
    return lambda: capsys.readouterr().err.splitlines()


ANNEALED = {"protocol": {"T0": "inf", "T1": 0.3, "T": 1}, "ensemble": {"trajectories": 200}}


def test_annealing_has_its_label_and_counts_against_the_limit(monkeypatch, shown):
    monkeypatch.setattr("analysis.experiment.pilots.working_seconds", itertools.count().__next__)
    study = analysis.Study(model=Gas(size=30, dimension=2), **ANNEALED)
    with pytest.raises(kmc.InputError, match="still annealing a state of low energy"):
        analysis.run(study.replace({"ensemble.max_seconds": 3}), progress=True)
    assert "Pilots: annealing a state of low energy" in shown()


def test_tabulating_has_its_label(kovacs, no_figures, monkeypatch):
    monkeypatch.setattr("analysis.presentation.progress.LOG_SECONDS", 0)
    tables = "[model]\nkind = 'potts'\nq = 4\nsize = 3\n[protocol]\nT0 = inf\n"
    Path("a.toml").write_text(
        tables + "stages = [{T = 1, duration = 1}]\n[ensemble]\ntrajectories = 9"
    )
    assert "Tabulating the rule" in kovacs("run", "a.toml").err


def test_the_compiler_is_named_and_stops_the_clock():
    shown, before = [], activity._compiler.seconds
    machine = Machine(threads=1, show=lambda *each: shown.append(each))
    machine.progress("Simulating", 0.5)
    with activity.shown_by(machine.interlude):
        numba.njit(lambda x: x + 1)(1)
    first, second, third = shown
    assert (first, "once" in second[0], third) == (("Simulating", 0.5), True, first)
    assert activity._compiler.seconds > before


@pytest.mark.long
def test_a_sweeps_progress_never_runs_backwards(cheap_pilots, shown):
    study = analysis.Study(
        model=kmc.East(size=6),
        protocol={"T0": 2, "T1": 0.4, "T": 0.7},
        ensemble={"trajectories": 20_000, "theory": False, "seed": 1},
        sweep={"protocol.T1": [0.4, 0.45]},
    )
    analysis.sweep(study, progress=True)
    said = "\n".join(shown())
    shares = list(map(int, re.findall(r": (\d+)%", said)))
    assert "pilots" in said
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 100)


@pytest.mark.long
def test_snapshots_end_with_max_seconds(monkeypatch):
    """Each look at their clock takes a third of a second."""
    clock = itertools.count(step=1 / 3)
    monkeypatch.setattr("analysis.experiment.snapshots.working_seconds", clock.__next__)
    study = analysis.Study(
        model=kmc.Ising(size=3, dimension=2),
        protocol={"T0": "inf", "stages": [{"T": 5, "duration": 1e12}]},
        ensemble={"trajectories": 0, "max_seconds": 3},
        output={"times": [0, 1], "snapshots": [0, 1, 1e12]},
    )
    result = analysis.run(study)
    assert len(result.snapshots) == 2
    assert "ran out before the snapshot at t = 1e+12" in analysis.summary(result)["warnings"][-1]
