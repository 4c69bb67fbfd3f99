"""Cooling and heating at a rate: solved, simulated and shown."""

import pytest

import analysis
from tests.analysis.theory.test_ramps import run


def test_a_narrow_overshoot_in_a_long_ramp_is_found():
    def top(hot):
        stages = [{"T": 0.1, "rate": 1e-6}, {"T": hot, "rate": 1e-6}]
        (overshoot,) = analysis.summary(run({"T0": 2, "stages": stages}))["exact"]["overshoots"]
        return overshoot["heat_capacity"]

    assert top(100) == pytest.approx(0.5415, abs=1e-4)
    assert top(100) == pytest.approx(top(1), rel=1e-5)
