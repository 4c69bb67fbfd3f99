"""Validity maps, sweeps, predictions and the paper."""

from pathlib import Path

import pytest

import analysis
from tests.helpers import RUNS, consistent


def test_the_paper_when_time_is_short(kovacs):
    found = kovacs("paper", "--seconds", 0.01, "--out", "a", "--json").json
    computed = " ".join(row["computed"] for row in found["statements"] if not row["holds"])
    assert all(value in computed for value in ("29.8609", "1.298", "0.2335", "2.4-fold", "1.17212"))
    assert len(list(Path("a").glob("*.png"))) == 7
    result = analysis.load("a")
    assert result.resolved.all() or "did not resolve" in found["warnings"][0]
    done = result.isel(curve=result.resolved.values)
    assert consistent(done.K_max.sel(by="kmc"), done.K_max_error, done.K_max.sel(by="exact").values)


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_a_thousand_east_spins_give_a_resolved_hump():
    found = analysis.summary(analysis.run(analysis.Study.load(RUNS / "east.toml")))
    assert found["exact"] is None
    assert found["kmc"]["resolved"]
    assert found["kmc"]["t_w_error"] > 0
