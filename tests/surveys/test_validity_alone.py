"""Validity by simulation, against the exact solution."""

import re
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.experiment.machine import Machine
from analysis.studies import experiment_of
from analysis.studies.validity import growing
from analysis.theory import modes
from tests.analysis.studies.test_validity_alone import RINGS, found, study
from tests.helpers import BUILT_IN, consistent, counts


def holds(interval, value):
    return interval[0] <= value <= interval[1]


def test_both_orders_of_jumps_are_bracketed(no_figures):
    heating = {"T0": 0.7, "T1": 2, "T": 1.2}
    truth = found(study({}, heating), points=2)
    simulated = found(study({}, heating, trajectories=2e5), out="a")
    for key in ("error", "max_jump", "max_jump_heating_first"):
        assert holds(simulated[f"{key}_interval"], truth[key])
        assert not holds(simulated[f"{key}_interval"], 1.6 * truth[key])
    assert simulated["exact"] is None
    assert holds(simulated["t_w_error_interval"], truth["t_w_error"])
    assert not holds(simulated["t_w_error_interval"], 1.2 * truth["t_w_error"])
    assert "is not safe" in simulated["finding"]
    assert "Only equal jumps were simulated" in simulated["finding"]
    assert "The waiting time is wrong: it is too long by" in simulated["finding"]
    assert consistent(
        simulated["linear"]["t_w"], simulated["linear"]["t_w_error"], truth["linear"]["t_w"]
    )
    assert analysis.summary(analysis.load("a")) == simulated
    assert Path("a/jumps.csv").exists()
    assert analysis.plot("a").axes[0].get_xlabel() == "equal jumps (% of $T$)"


def test_it_repeats_on_any_threads_and_says_what_is_undecided(kovacs, no_figures):
    settings = [
        f"--set=ensemble.{each}"
        for each in ("theory=false", "trajectories=3000", "max_seconds=1e4")
    ]
    first, second = (
        kovacs("validity", *settings, "--tolerance=0.01", "--threads", threads, "--json").json
        for threads in (1, 2)
    )
    assert first == second
    assert re.search(
        r"undecided\. Deciding it takes .* ensemble\.max_seconds = \d",
        str(first["warnings"] + first["notes"]),
    )
    assert holds(
        first["max_jump_interval"], found(study({}, BUILT_IN), tolerance=0.01, points=2)["max_jump"]
    )


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_what_it_asks_for_decides_it():
    def warnings(count):
        said = found(study({}, BUILT_IN, trajectories=count), tolerance=0.07)
        return " ".join(said["warnings"] + said["notes"])

    asked = re.findall(r"roughly ensemble\.trajectories = ([\d,e.]*\d)", warnings(2000))
    count = max(float(each.replace(",", "")) for each in asked)
    assert "undecided" not in warnings(count)
    assert "undecided" in warnings(count // 30)


@pytest.mark.parametrize("stencil", [False, True])
def test_both_ways_to_phi(stencil, monkeypatch):
    monkeypatch.setattr(growing, "_STENCIL_COST", 0 if stencil else np.inf)
    own, times = study(*RINGS["east"][:2], trajectories=1e6), np.geomspace(0.3, 100, 10)
    measure = growing.Response(experiment_of(own), growing.Budget(own, Machine(), 1e4), times, 0.1)
    measure.grow(1.0)
    phi, _ = measure.read()
    assert consistent(phi.mean, phi.error, modes(own.model, 0.7).phi(times))
    assert not consistent(phi.mean, phi.error, modes(own.model, 0.77).phi(times))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_a_bump_in_the_error_is_not_passed_over():
    """The built-in model's error peaks near jumps of 12%, and falls again up to 30%."""
    truth = found(study({}, BUILT_IN), tolerance=0.04, points=2)["max_jump"]
    assert truth < 0.12
    simulated = found(study({}, BUILT_IN, trajectories=1e5), tolerance=0.04)
    assert holds(simulated["max_jump_interval"], truth)
    assert not holds(simulated["max_jump_interval"], truth / 3)


@counts(4, 40)
@pytest.mark.parametrize("ring", ["east", "ising"])
def test_intervals_over_many_seeds(ring, count, monkeypatch):
    """With fewer trajectories the intervals still cover, but exclude too little to show it."""
    model, protocol, tolerance = RINGS[ring]
    truth = found(study(model, protocol), tolerance=tolerance, points=2)
    pilots, make = {}, growing.PilotRunner  # they do not depend on the seed
    monkeypatch.setattr(growing, "PilotRunner", lambda *given: make(*given[:3], pilots))
    runs = [
        found(study(model, protocol, trajectories=3e5, seed=seed), tolerance=tolerance, threads=1)
        for seed in range(count)
    ]
    jumps, errors = ([run[f"{key}_interval"] for run in runs] for key in ("max_jump", "error"))
    covered = sum(holds(interval, truth["max_jump"]) for interval in jumps)
    print(ring, covered, "hold", truth["max_jump"], "; median", np.median(jumps, axis=0))
    assert covered >= int(0.9 * count)
    assert sum(holds((low, high or np.inf), truth["error"]) for low, high in errors) >= int(
        0.9 * count
    )
    waits = [(low, high or np.inf) for low, high in (run["t_w_error_interval"] for run in runs)]
    assert sum(holds(interval, truth["t_w_error"]) for interval in waits) >= int(0.9 * count)
    assert sum(holds(interval, 2 * truth["t_w_error"]) for interval in waits) < count / 2
    wrong = truth["max_jump"] * (2 if ring == "east" else 0.3)
    assert sum(holds(interval, wrong) for interval in jumps) < max(count / 2, 3)


def test_a_linear_peak_at_the_jump_is_read_there():
    protocol = {"T0": 0.6828, "T1": 0.7229, "T": 0.691, "waiting_time": 7.6}
    linear = found(study(RINGS["east"][0], protocol, trajectories=2e4))["linear"]
    assert linear["s_k"] == 0
    assert consistent(linear["K_max"], linear["K_max_error"], -1.90763)
    assert not consistent(linear["K_max"], linear["K_max_error"], -1.8168)


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_one_thin_rung_does_not_decide():
    pairs = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 5), (5, 0)]
    model = kmc.SpinGlass.from_bonds(pairs, [1, 2, -3, 1, 2, 3, -1, 2])
    protocol = {"T0": 4.5, "T1": 1.5, "T": 3}
    truth = found(study(model, protocol), tolerance=0.1, points=2)["max_jump"]
    assert truth == pytest.approx(0.246, abs=1e-3)
    simulated = found(study(model, protocol, trajectories=8192, seed=3), tolerance=0.1)
    assert holds(simulated["max_jump_interval"], truth)
    assert not holds(simulated["max_jump_interval"], 3.5 * truth)
