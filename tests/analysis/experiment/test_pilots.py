"""Simulation alone: its hard cases, its limits, and stopping it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.experiment import pilots
from analysis.experiment.grid import Range
from analysis.experiment.machine import Machine
from analysis.experiment.planning import alone as planning
from analysis.experiment.search.wait import Wait
from analysis.experiment.statistics.crossing import cross
from analysis.experiment.statistics.samples import Samples
from analysis.theory import exact_hump, linear_hump
from kmc.sampling.driver import Goal
from tests import oracles
from tests.helpers import BUILT_IN, consistent, plan_and_task, same_numbers, seeded_readings

pytestmark = pytest.mark.usefixtures("no_figures")


def study(model, protocol, output=None, **ensemble):
    ensemble = {"seed": 1, "theory": False} | ensemble
    return analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)


def found(*arguments, **options):
    return analysis.summary(analysis.run(study(*arguments, **options)))


@pytest.mark.parametrize("estimator", ["direct", "reweighted", "conditional"])
@pytest.mark.mostly_long(every=3)
def test_the_whole_curve_with_each_estimator(estimator, cheap_pilots):
    t_w, _, _ = oracles.precise_tls(0.01, **BUILT_IN)["exact"]
    s, oracle = [0, 2, 20, 100], oracles.tls()
    result = analysis.run(
        study(kmc.TLS(), BUILT_IN, {"times": s}, trajectories=2e5, estimator=estimator)
    )
    start, end = (oracle.equilibrium(T) @ oracle.energies for T in (2, 1.2))
    truth = (oracle.mean_energy(2, [(0.7, t_w), (1.2, 100)], [[], s]) - end) / (start - end)
    assert consistent(result.kmc, result.kmc_error + 1e-9, truth)
    assert not consistent(result.kmc, result.kmc_error + 1e-9, 1.5 * truth)


@pytest.mark.parametrize("waiting_time", [1, 20, 90, 500])
@pytest.mark.mostly_long(every=2)
def test_own_waiting_time(waiting_time):
    protocol = BUILT_IN | {"waiting_time": waiting_time}
    summary = found(kmc.TLS(), protocol, trajectories=1e5)
    for figures, solve in ((summary["kmc"], exact_hump), (summary["linear"], linear_hump)):
        truth = solve(kmc.TLS(), **protocol)
        assert consistent(figures["K_max"], figures["K_max_error"], truth.K_max)
        assert not consistent(figures["K_max"], figures["K_max_error"], 1.1 * truth.K_max)
    low, high = summary["kmc"]["s_k_interval"]
    assert low <= exact_hump(kmc.TLS(), **protocol).s_k <= high
    assert summary["kmc"]["t_w"] == waiting_time


@pytest.mark.long
def test_observables_are_taken_at_t_w_too():
    model = kmc.Network.from_saddles(
        [0, 1, 2], [(0, 1), (1, 2)], [4, 2.5], observables={"x": [0, 1, 0]}
    )
    alone, solved = (
        analysis.run(study(model, BUILT_IN, {"times": [0, 1, 10]}, trajectories=2e5, theory=theory))
        for theory in (False, True)
    )
    assert consistent(
        alone.observable_kmc, alone.observable_kmc_error, solved.observable_exact.values
    )
    assert not consistent(
        alone.observable_kmc, alone.observable_kmc_error, 1.1 * solved.observable_exact.values
    )


@pytest.mark.parametrize(
    ("first", "last", "reason"),
    [(0.1, 8, "may yet be higher after"), (60, 2000, "may be higher before")],
)
def test_a_curve_that_is_highest_at_an_end_is_not_resolved(first, last, reason, monkeypatch):
    monkeypatch.setattr(planning, "find_range", lambda *_: Range(first, last, 0.0))
    summary = found(kmc.TLS(), BUILT_IN, trajectories=1e5, target_error=0.05)
    assert (summary["kmc"]["resolved"], summary["kmc"]["s_k"]) == (False, None)
    assert reason in " ".join(summary["warnings"])


def test_a_bracket_that_misses_t_w_is_not_resolved(monkeypatch):
    monkeypatch.setattr(planning, "find_wait", lambda *_: Wait(np.geomspace(30, 50, 4)))
    summary = found(kmc.TLS(), BUILT_IN, trajectories=2e4)
    assert (summary["kmc"]["resolved"], summary["kmc"]["t_w"]) == (False, None)
    assert "outside the pilots' bracket" in " ".join(summary["warnings"])


def test_no_hump_is_never_resolved():
    plan, task = plan_and_task(kmc.TLS(v_plus=3), BUILT_IN, {"points": 40}, theory=False)
    readings = seeded_readings(plan, task, "direct", Goal(4096), 4096, range(60))
    assert sum(reading.measured().resolved for reading in readings) <= 1


def test_interpolating_between_forks_is_within_its_allowance():
    """Without noise, on seeded brackets around t_w."""
    source = np.random.default_rng(1)
    for _ in range(40):
        model = kmc.TLS(gamma=10 ** source.uniform(-4, 0))
        jumps = {
            "T0": 1 + 10 ** source.uniform(-2, 0.5),
            "T1": 1 / (1 + 10 ** source.uniform(-2, 0)),
            "T": 1,
        }
        truth = exact_hump(model, **jumps)
        start, low, end = map(model.equilibrium_energy, jumps.values())
        room = min((end - low) / (start - end), 1)
        slope = -np.diff(truth.approach(truth.t_w * np.array([1, 1.001])))[0] / 0.001
        forks = truth.t_w * np.exp(
            0.35 * min(room / slope, 1) * (np.linspace(-1, 1, 4) + source.uniform(-0.7, 0.7))
        )
        values = np.array(
            [exact_hump(model, **jumps, waiting_time=t)([0, truth.s_k]) for t in forks]
        )
        faint = 1e-9 * np.resize([1, -1], (128, 1))  # with none at all, nothing would be trusted
        starts, curves = (Samples(np.ones(128, int), column + faint, np.inf) for column in values.T)
        crossing = cross(forks, starts, curves)
        assert abs(crossing.t_w - truth.t_w) < 2 * crossing.t_w_error < 2e-3 * truth.t_w
        assert abs(crossing.curve.mean[0] / truth.K_max - 1) < 2 * crossing.bias < 4e-3


@pytest.mark.long
def test_pilots_survive_a_stop(kovacs, monkeypatch):
    settings = ["--set=ensemble.theory=false", "--set=ensemble.trajectories=3000"]
    real, calls = Machine.simulate, []

    def simulate(machine, job, *arguments):
        calls.append(job.seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(machine, job, *arguments)

    monkeypatch.setattr(Machine, "simulate", simulate)
    stopped = kovacs("run", *settings, "--out", "a")
    assert (stopped.status, "go on with --resume" in stopped.err) == (130, True)
    assert kovacs("run", "--out", "a", "--resume").status == 0
    assert calls[:5] == [0, 1, 2, 3, 3]
    assert not Path("a/pilots.nc").exists()
    kovacs("run", *settings, "--out", "b")
    assert same_numbers(analysis.load("a"), analysis.load("b"))


def test_the_time_limit_covers_the_pilots(kovacs, monkeypatch):
    """On a clock by which every pilot takes a second. They get three quarters of the limit."""
    real, limits = Machine.simulate, []

    def simulate(machine, job, goal, *arguments):
        limits.append(goal.max_seconds)
        return real(machine, job, replace(goal, max_seconds=None), *arguments)

    monkeypatch.setattr(Machine, "simulate", simulate)
    monkeypatch.setattr("analysis.experiment.run.working_seconds", lambda: 0.0)
    monkeypatch.setattr(pilots.PilotRunner, "seconds", property(lambda _: len(limits)))
    settings = ["--set=ensemble.theory=false", "--set=ensemble.trajectories=3000"]
    refused = kovacs("run", *settings, "--set=ensemble.max_seconds=4", "--out", "a")
    assert (refused.status, limits) == (2, [3, 2, 1])
    assert "A result takes at least about" in refused.err
    assert kovacs("run", "--set=ensemble.max_seconds=100", "--out", "a", "--resume").status == 0
    assert limits[-1] == 100 - (len(limits) - 1)


def test_pilots_enter_the_cost_estimate():
    model = kmc.TLS(gamma=0.1)
    as_network = kmc.Network(model.level_energies, model.transitions)
    with pytest.raises(kmc.InputError, match="would take about"):
        found(as_network, {"T0": 0.0501, "T1": 0.0499, "T": 0.05}, kernel="rejection_free")


def test_the_range_of_s_does_not_overshoot_where_the_search_leaps():
    """The conditional estimator's pilots make next to no events, however long they are. The
    relaxation takes a time of 14, and an observable is watched for a decade after it has faded."""
    jumps = {"control": "epsilon", "X0": 0.43, "X1": 0.84, "X": 0.59}
    study = analysis.Study(
        model={"gamma": 3, "v_minus": 3.24, "v_plus": 1.73},
        protocol=jumps | {"T": 0.71, "observable": "excited"},
        ensemble={"trajectories": 1000, "seed": 1, "theory": False},
    )
    assert 5 * 14 < analysis.run(study).s[-1] < 1000 * 14
