"""Validity by simulation, against the exact solution."""

import logging

import numpy as np
import pytest

import analysis
import kmc
from analysis.experiment.statistics import alone
from analysis.experiment.statistics.samples import Samples
from analysis.studies.validity import exact, growing
from analysis.studies.validity.departure import Band, departure, safe_jump
from tests.helpers import BUILT_IN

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


@pytest.mark.long
def test_the_interval_of_the_safe_jump_is_narrow_and_right():
    model, protocol, tolerance = RINGS["east"]
    truth = found(study(model, protocol), tolerance=tolerance, points=2)["max_jump"]
    simulated = found(study(model, protocol, trajectories=3e5), tolerance=tolerance)
    low, high = simulated["max_jump_interval"]
    assert truth / 3 < low <= truth <= high < 3 * truth


def test_a_time_that_is_too_short_to_begin_says_what_to_give():
    large = study({"kind": "east", "size": 200}, RINGS["east"][1], max_seconds=1e-9)
    with pytest.raises(kmc.InputError, match=r"takes at least ensemble\.max_seconds = \d"):
        analysis.validity(large)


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


@pytest.mark.long
def test_a_nudged_phi_is_never_shortened(monkeypatch):
    """Interpolation adds to the systematic error too, and smaller jumps would not mend that."""
    real = alone.cross
    monkeypatch.setattr(alone, "cross", lambda *given: real(*given)._replace(bias=0.2))
    monkeypatch.setattr(growing, "_STENCIL_COST", np.inf)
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
