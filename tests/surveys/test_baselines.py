"""Humps from a baseline, and in another quantity than the energy."""

from math import inf
from pathlib import Path

import pytest

import analysis
from analysis.theory import exact_hump
from tests.analysis.experiment.test_baselines import AGING, TRAPS, agrees
from tests.helpers import RUNS, consistent

pytestmark = pytest.mark.usefixtures("no_figures")


def test_validity_follows_the_observable():
    study = analysis.Study.load(RUNS / "defects.toml", {"protocol.T0": 305, "protocol.T1": 295})
    exact = analysis.summary(analysis.validity(study, points=2))
    in_energy = analysis.summary(
        analysis.validity(study.replace({"protocol.observable": None}), points=2)
    )
    alone = study.replace({"ensemble.theory": False, "ensemble.trajectories": 20_000})
    found = analysis.summary(analysis.validity(alone))
    assert exact["exact"]["K_max"] != pytest.approx(in_energy["exact"]["K_max"], 0.01)
    assert agrees(found["kmc"], "K_max", exact["exact"]["K_max"])
    assert found["error_interval"][0] <= exact["error"] <= (found["error_interval"][1] or inf)


def test_a_sweep_of_simulated_humps_has_a_family_and_heights():
    study = analysis.Study(
        model=TRAPS,
        protocol=AGING | {"baseline": -3},
        ensemble={"trajectories": 40_000, "theory": False, "seed": 1},
        output={"points": 12},
        sweep={"protocol.baseline": [-3, -3.5, inf]},
    )
    result = analysis.sweep(study, out="a")
    assert list(result.status.values) == ["done", "done", "failed"]
    for baseline in -3, -3.5:
        truth = exact_hump(study.model, **AGING, baseline=baseline)
        point = result.sel({"protocol.baseline": baseline, "by": "kmc"})
        assert consistent(point.height, point.height_error, truth.K_max * (-1 - baseline))
        assert not consistent(point.height, point.height_error, 0)
        direct = baseline + (-1 - baseline) * truth.direct_quench(point.quench_t.values)
        assert consistent(point.quench_kmc, point.quench_kmc_error, direct)
        assert not consistent(point.quench_kmc, point.quench_kmc_error, 1.05 * direct)
    assert Path("a/family.png").exists()
    assert "kmc_height_error" in Path("a/sweep.csv").read_text("utf-8")
    legend = [text.get_text() for text in analysis.plot(result).legends[0].texts]
    assert [text for text in legend if "baseline" in text] == ["baseline = -3", "baseline = -3.5"]
