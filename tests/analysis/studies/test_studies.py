"""Validity maps, sweeps, predictions and the paper."""

import csv
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump, linear_hump
from tests.helpers import BUILT_IN, RUNS, consistent, linear_error

KWW = (0.4804530139, 0.4077697062, 0.2512917126)
HALF = {"T0": 1.1, "T1": 0.9, "T": 1.0}
TIMES = np.geomspace(1e-3, 1e2, 120)
PHI = np.exp(-np.sqrt(TIMES))


@pytest.mark.parametrize(
    ("a", "b", "error"),
    [
        (0.001, 0.001, 0.00712659),
        (0.01, 0.01, 0.0742773),
        (0.1, 0.001, 0.00133591),
        (0.001, 0.1, 1.17212),
    ],
)
def test_linear_response_errors(a, b, error):
    model, jumps = kmc.TLS(gamma=0.1), {"T0": 0.43 * (1 + a), "T1": 0.43 * (1 - b), "T": 0.43}
    found = linear_error(exact_hump(model, **jumps), linear_hump(model, **jumps))
    assert found == pytest.approx(error, rel=1e-5)


@pytest.mark.long
def test_validity(kovacs):
    found = kovacs("validity", RUNS / "paper-hump.toml", "--points", 9, "--out", "a", "--json").json
    assert found["max_jump"] == pytest.approx(0.00683114, rel=1e-6)
    assert found["t_w_error"] == pytest.approx(1 - 1358.372783 / 1368.054783, rel=1e-6)
    assert found["error"] == pytest.approx(6.430634788 / 6.385176471 - 1, rel=1e-6)
    assert "0.683%" in found["finding"]

    stored, model = analysis.load("a"), kmc.TLS(gamma=0.1)
    jumps = {
        "T0": 0.43 * (1 + float(stored.a[7])),
        "T1": 0.43 * (1 - float(stored.b[2])),
        "T": 0.43,
    }
    assert stored.error[7, 2] == pytest.approx(
        linear_error(exact_hump(model, **jumps), linear_hump(model, **jumps))
    )
    assert Path("a/validity.png").exists()
    assert kovacs("report", "a").status == 0
    assert kovacs("validity", "--tolerance", "nan").status == 2


@pytest.mark.parametrize("name", ["many-barriers", "network", "landscape", "trap", "ising", "fa"])
@pytest.mark.mostly_long(every=4)
def test_every_model_has_a_validity_map_and_a_sweep(name):
    solvable = {"model.size": 10} if name == "fa" else {}
    study = analysis.Study.load(RUNS / f"{name}.toml", {"ensemble.trajectories": 0} | solvable)
    result = analysis.validity(study, points=2)
    jump, T = analysis.summary(result)["max_jump"], study.protocol.T
    edge = {"T0": T * (1 + jump), "T1": T * (1 - jump), "T": T}
    assert linear_error(
        exact_hump(study.model, **edge), linear_hump(study.model, **edge)
    ) == pytest.approx(0.05, rel=1e-5)
    assert np.isfinite(result.error).all()
    swept = analysis.sweep(study.replace({"sweep.protocol.T0": [5, 6]}))
    assert (swept.status == "done").all()


def test_validity_says_when_the_humps_differ():
    def warnings(model, protocol):
        result = analysis.validity(analysis.Study(model=model, protocol=protocol), points=2)
        return " ".join(analysis.summary(result)["warnings"])

    assert "differ in shape" in warnings(
        kmc.TLS(barriers=[2, 5, 8], gamma=1e-4), {"T0": 2, "T1": 0.4, "T": 0.7}
    )
    assert "differ in sign" in warnings(
        kmc.TLS(), BUILT_IN | {"waiting_time": 20, "T1": 0.3, "T0": 1.5}
    )
    assert "differ" not in warnings(kmc.TLS(), {"T0": 0.7, "T1": 2, "T": 1.2})
    assert "no exact hump" in warnings(kmc.TLS(v_plus=3), BUILT_IN)


@pytest.mark.long
def test_a_sweep_finds_the_resonance(kovacs):
    found = kovacs(
        "sweep",
        RUNS / "resonance.toml",
        "--set",
        "ensemble.trajectories=0",
        "--set",
        "sweep.protocol.T=[0.5, 1, 2, 4]",
        "--out",
        "a",
        "--json",
    ).json
    peak = found["peak"]["exact"]
    assert (round(peak["at"]["protocol.T"], 3), round(peak["K_max"], 4)) == (1.298, 0.2335)
    rows = list(csv.DictReader(Path("a/sweep.csv").read_text().splitlines()))
    assert [float(row["exact_K_max"]) for row in rows] == analysis.load("a").K_max.sel(
        by="exact"
    ).values.tolist()
    assert {"sweep.png", "curves.png", "report.html"} <= {path.name for path in Path("a").iterdir()}


def test_a_failed_point_is_marked_and_streams_are_independent():
    sweep = {"protocol": {"t1": [0.7, 1.5, 0.7]}, "ensemble.estimator": ["conditional", "=1+1"]}
    study = analysis.Study(
        protocol=BUILT_IN, ensemble={"trajectories": 5000, "seed": 1}, sweep=sweep
    )
    result = analysis.sweep(study, out="a")
    assert result.status.values.tolist() == [
        ["done", "failed"],
        ["failed", "failed"],
        ["done", "failed"],
    ]
    assert "strictly between" in result.reason[1, 0].item()
    first, last = result.K_max.sel(by="kmc")[::2, 0]
    assert first != last
    assert consistent([first, last], result.K_max_error[::2, 0], 0.1553998058)
    assert ",'=1+1," in Path("a/sweep.csv").read_text()


def test_sweeping_in_step():
    sweep = {
        "mode": "step",
        "model.gamma": {"from": 0.01, "to": 1, "points": 3, "scale": "log"},
        "protocol.T0": {"from": 2, "to": 4, "points": 3},
    }
    result = analysis.sweep(
        analysis.Study(protocol=BUILT_IN, ensemble={"trajectories": 0}, sweep=sweep)
    )
    assert result["model.gamma"].values.tolist() == [0.01, 0.1, 1]
    assert result.K_max[1, 0] == exact_hump(kmc.TLS(gamma=0.1), **BUILT_IN | {"T0": 3}).K_max


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({}, "nothing to sweep"),
        ({"model.gama": [1]}, "did you mean model.gamma"),
        ({"model.gamma": 1}, "should be a list"),
        ({"model.gamma": {"from": 0, "to": 1, "points": 3, "scale": "log"}}, "positive ends"),
        ({"model.gamma": {"from": 0, "to": 1, "points": 10**9}}, "at most 10000"),
        ({"model.gamma": range(200), "model.alpha": range(200)}, "limit is 10,000"),
        ({"mode": "step", "model.gamma": [1], "model.alpha": [1, 2]}, "same number"),
    ],
)
def test_bad_sweeps(sweep, cause):
    with pytest.raises(kmc.InputError, match=cause):
        analysis.sweep(analysis.Study(protocol=BUILT_IN, sweep=sweep))
