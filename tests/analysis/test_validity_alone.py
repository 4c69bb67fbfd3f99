"""Validity by simulation, against the exact solution."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.experiment.machine import Machine
from analysis.statistics import alone
from analysis.statistics.samples import Samples
from analysis.studies.validity import exact, growing, response
from analysis.studies.validity.departure import Band, departure, safe_jump
from analysis.theory import modes
from tests.helpers import BUILT_IN, consistent

RINGS = {
    "east": ({"kind": "east", "size": 6}, {"T0": 1, "T1": 0.55, "T": 0.7}, 0.2),
    "ising": ({"kind": "ising", "size": 8}, {"T0": 1.5, "T1": 0.8, "T": 1.2}, 0.3),
}


def study(model, protocol, **ensemble):
    # The trajectories end it, and never the clock.
    alone = {"theory": False, "seed": 1, "max_seconds": 1e4} if ensemble else {}
    return analysis.Study(model=model, protocol=protocol, ensemble=alone | ensemble)


def found(study, **options):
    return analysis.summary(analysis.validity(study, **options))


def holds(interval, value):
    return interval[0] <= value <= interval[1]


@pytest.mark.survey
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


@pytest.mark.survey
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
        r"undecided\. Deciding it takes .* ensemble\.max_seconds = \d", str(first["warnings"])
    )
    assert holds(
        first["max_jump_interval"], found(study({}, BUILT_IN), tolerance=0.01, points=2)["max_jump"]
    )


@pytest.mark.survey
def test_what_it_asks_for_decides_it():
    def warnings(count):
        return " ".join(found(study({}, BUILT_IN, trajectories=count), tolerance=0.07)["warnings"])

    asked = re.findall(r"roughly ensemble\.trajectories = ([\d,e.]*\d)", warnings(2000))
    count = max(float(each.replace(",", "")) for each in asked)
    assert "undecided" not in warnings(count)
    assert "undecided" in warnings(count // 30)


def test_a_time_that_is_too_short_to_begin_says_what_to_give():
    large = study({"kind": "east", "size": 200}, RINGS["east"][1], max_seconds=1e-9)
    with pytest.raises(kmc.InputError, match=r"takes at least ensemble\.max_seconds = \d"):
        analysis.validity(large)


@pytest.mark.parametrize("stencil", [False, True])
@pytest.mark.survey
def test_both_ways_to_phi(stencil, monkeypatch):
    monkeypatch.setattr(response, "_STENCIL_COST", 0 if stencil else np.inf)
    own, times = study(*RINGS["east"][:2], trajectories=1e6), np.geomspace(0.3, 100, 10)
    measure = response.Response(own, growing.Budget(own, Machine(), 1e4), times, 0.1)
    measure.grow(1.0)
    phi, _ = measure.read()
    assert consistent(phi.mean, phi.error, modes(own.model, 0.7).phi(times))
    assert not consistent(phi.mean, phi.error, modes(own.model, 0.77).phi(times))


@pytest.mark.parametrize("error", [0, 0.05, 0.3])
def test_the_band_covers_a_known_departure(error):
    source, s = np.random.default_rng(1), np.linspace(-3, 3, 21)
    hump, bands = np.exp(-(s**2) / 2), []
    for _ in range(100):
        noisy = (
            Samples(np.full(64, 100), 100 * (curve + source.normal(0, 0.1, (64, 21))), 1e-9)
            for curve in (hump, hump + error * np.exp(-((s - 1.2) ** 2)))
        )
        bands.append(departure(*noisy, 0 * s))
    low, _, high = np.transpose(bands)
    assert np.mean((low <= error) & (error <= high)) >= 0.9
    assert np.mean(high < error + 0.12) > 0.9


def test_no_line_is_drawn_across_a_leap():
    def bands(*errors):
        return {
            jump: Band(0.98 * e, e, 1.02 * e) for jump, e in zip((0.2, 0.28), errors, strict=True)
        }

    assert safe_jump(bands(0.04, 0.056), 0.05, 0.9) == pytest.approx((0.24, 0.25, 0.26), abs=1e-3)
    assert safe_jump(bands(0.04, 0.5), 0.05, 0.9)[::2] == (0.2, 0.28)
    assert safe_jump(bands(0.06, 0.08), 0.05, 0.9)[::2] == (0, 0.2)


@pytest.mark.survey
def test_a_bump_in_the_error_is_not_passed_over():
    """The built-in model's error peaks near jumps of 12%, and falls again up to 30%."""
    truth = found(study({}, BUILT_IN), tolerance=0.04, points=2)["max_jump"]
    assert truth < 0.12
    simulated = found(study({}, BUILT_IN, trajectories=1e5), tolerance=0.04)
    assert holds(simulated["max_jump_interval"], truth)


def test_a_nudged_phi_is_never_shortened(monkeypatch):
    """Interpolation adds to the allowance too, and smaller jumps would not mend that."""
    real = alone.cross
    monkeypatch.setattr(alone, "cross", lambda *given: real(*given)._replace(bias=0.2))
    monkeypatch.setattr(response, "_STENCIL_COST", np.inf)
    low, high = found(study({}, BUILT_IN, trajectories=20_000))["error_interval"]
    assert low <= found(study({}, BUILT_IN), points=2)["error"] <= high


def test_what_cannot_be_asked():
    large = {"kind": "east", "size": 100}
    with pytest.raises(kmc.InputError, match="finite jumps"):
        analysis.validity(study(large, BUILT_IN | {"T0": "inf"}))
    with pytest.raises(kmc.InputError, match=r"ensemble\.trajectories above 0"):
        analysis.validity(study(large, BUILT_IN).replace({"ensemble.trajectories": 0}))


def test_the_finding_comes_before_a_slow_map_and_outlasts_it(monkeypatch, caplog):
    def show(label, share):
        if share and share > 0.5:
            assert "safe up to" in caplog.text
            raise KeyboardInterrupt

    monkeypatch.setattr(exact, "SLOW_MAP_SECONDS", 0)
    with caplog.at_level(logging.INFO, "analysis"):
        stopped = exact.solve_validity(study({}, BUILT_IN), 0.05, 4, show)
    assert stopped.summary.partial
    assert stopped.summary.max_jump > 0
    assert np.isfinite(stopped.arrays.error).sum() == 9


@pytest.mark.parametrize(
    ("ring", "count"),
    [
        pytest.param("east", 3e5, marks=pytest.mark.survey),
        pytest.param("ising", 3e5, marks=[pytest.mark.slow, pytest.mark.timeout(2400)]),
    ],
)
def test_intervals_over_forty_seeds(ring, count, monkeypatch):
    """With fewer trajectories the intervals still cover, but exclude too little to show it."""
    model, protocol, tolerance = RINGS[ring]
    truth = found(study(model, protocol), tolerance=tolerance, points=2)
    pilots, make = {}, growing.PilotRunner  # they do not depend on the seed
    monkeypatch.setattr(growing, "PilotRunner", lambda *given: make(*given[:3], pilots))
    runs = [
        found(study(model, protocol, trajectories=count, seed=seed), tolerance=tolerance, threads=1)
        for seed in range(40)
    ]
    jumps, errors = ([run[f"{key}_interval"] for run in runs] for key in ("max_jump", "error"))
    covered = sum(holds(interval, truth["max_jump"]) for interval in jumps)
    print(
        f"{ring}: {covered} of 40 hold {truth['max_jump']:.3g}; median {np.median(jumps, axis=0)}"
    )
    assert covered >= 36
    assert sum(holds((low, high or np.inf), truth["error"]) for low, high in errors) >= 36
    waits = [(low, high or np.inf) for low, high in (run["t_w_error_interval"] for run in runs)]
    assert sum(holds(interval, truth["t_w_error"]) for interval in waits) >= 36
    assert sum(holds(interval, 2 * truth["t_w_error"]) for interval in waits) < 20
    wrong = truth["max_jump"] * (2 if ring == "east" else 0.3)
    assert sum(holds(interval, wrong) for interval in jumps) < 20


@pytest.mark.survey
def test_a_linear_peak_at_the_jump_is_read_there():
    protocol = {"T0": 0.6828, "T1": 0.7229, "T": 0.691, "waiting_time": 7.6}
    linear = found(study(RINGS["east"][0], protocol, trajectories=2e4))["linear"]
    assert linear["s_k"] == 0
    assert consistent(linear["K_max"], linear["K_max_error"], -1.90763)
    assert not consistent(linear["K_max"], linear["K_max_error"], -1.8168)


@pytest.mark.survey
def test_one_thin_rung_does_not_decide():
    pairs = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 5), (5, 0)]
    model = kmc.SpinGlass.from_bonds(pairs, [1, 2, -3, 1, 2, 3, -1, 2])
    protocol = {"T0": 4.5, "T1": 1.5, "T": 3}
    truth = found(study(model, protocol), tolerance=0.1, points=2)["max_jump"]
    assert truth == pytest.approx(0.246, abs=1e-3)
    simulated = found(study(model, protocol, trajectories=8192, seed=3), tolerance=0.1)
    assert holds(simulated["max_jump_interval"], truth)
    assert not holds(simulated["max_jump_interval"], 3.5 * truth)
