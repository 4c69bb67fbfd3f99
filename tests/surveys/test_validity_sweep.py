"""Validity over a [sweep] table."""

from pathlib import Path

import numpy as np

import analysis
from tests.analysis.studies.test_validity_sweep import study


def test_solved_and_simulated_points(no_figures):
    asked = study({"ensemble.theory": [True, False]}, trajectories=3e4, max_seconds=1e4, seed=1)
    result = analysis.validity(asked, tolerance=0.2, sweep=True, out="a")
    solved, simulated = result.isel({"ensemble.theory": 0}), result.isel({"ensemble.theory": 1})
    for name in ("max_jump", "error", "t_w_error"):
        low, high = simulated[f"{name}_interval"].values
        assert low <= solved[name] <= high
        assert not low <= 3 * solved[name] <= high
    assert np.isnan(simulated.max_jump_any)
    assert "only equal jumps were tried" in Path("a/report.html").read_text("utf-8")
    more = asked.replace({"ensemble.trajectories": 6e4})
    again = analysis.validity(more, tolerance=0.2, sweep=True, out="a", resume=True)
    assert np.ptp(again.t_w_error_interval[1].values) < np.ptp(simulated.t_w_error_interval.values)
