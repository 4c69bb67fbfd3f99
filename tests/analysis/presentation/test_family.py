"""Kovacs's own picture, and stages that are named by their number."""

from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests import oracles
from tests.helpers import BUILT_IN, ROOT, RUNS

THEORY = {"trajectories": 0}
STAGES = {"T0": 2, "stages": [{"T": 0.7, "duration": 75}, {"T": 1.2, "rate": 0.01}]}


@pytest.mark.parametrize(
    ("model", "system"),
    [({}, oracles.tls()), ({"kind": "east", "size": 4}, oracles.ring("east", 4))],
)
@pytest.mark.parametrize("wait", [{}, {"waiting_time": 0}, {"T0": 0.7, "T1": 2}])
@pytest.mark.mostly_long(every=2)
def test_the_direct_quench(model, system, wait):
    protocol = BUILT_IN | wait
    result = analysis.run(analysis.Study(model=model, protocol=protocol, ensemble=THEORY))
    result = analysis.load(analysis.save(result, "result.nc"))
    t = np.append(result.wait_t, result.t_w[0] + result.s)
    energy = oracles.through_ramps(system, protocol["T0"], [{"T": 1.2, "duration": t[-1]}], [t])
    first, last = (system.energies @ system.equilibrium(T) for T in (protocol["T0"], 1.2))
    found = np.append(result.wait_direct_quench, result.direct_quench)
    np.testing.assert_allclose(found, (energy - last) / (first - last), atol=1e-7)
    assert result.wait_exact[0] > 0.99
    assert result.wait_t[-1] == result.t_w[0]


def test_a_sweep_over_T1_draws_the_family(no_figures):
    study = analysis.Study.load(RUNS / "family.toml", {"ensemble.trajectories": 0})
    result = analysis.sweep(study, out="a")
    assert Path("a/family.png").exists()
    assert (np.diff(result.K_max[:, 0]) < 0).all()
    (axes,) = analysis.plot("a").axes
    assert "total time" in axes.get_xlabel()
    lines = {line.get_label(): line for line in axes.lines}
    assert lines["$T_1$ = 0.9"].get_xdata()[0] == result.t_w[0, 0]
    assert (np.diff(lines["direct quench"].get_ydata()) < 1e-9).all()


@pytest.mark.parametrize(
    ("changes", "stages"),
    [
        ({"protocol.stages[1].T": 0.5}, [(0.5, 75), (1.2, 70)]),
        ({"protocol.stages.2.rate": 0.1, "Protocol.Stages.1.t": 1}, [(1, 75), (1.2, 2)]),
        ({"protocol.stages[1].rate": 0.1}, [(0.7, 13), (1.2, 50)]),
        ({"protocol.stages[2].duration": 3}, [(0.7, 75), (1.2, 3)]),
        ({"protocol.stages[2]": None}, [(0.7, 75)]),
    ],
)
def test_a_stage_is_set_by_its_number(changes, stages):
    result = analysis.run(
        analysis.Study(protocol=STAGES).replace(changes | {"ensemble.trajectories": 0})
    )
    np.testing.assert_allclose(np.c_[result.stage_T, result.stage_duration], stages)


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("protocol.stages[0].T", "count from 1 to 2"),
        ("protocol.stages.3.T", "count from 1 to 2"),
        ("protocol.stages.T", "count from 1 to 2"),
        ("protocol.T0.low", "no list or table"),
    ],
)
def test_an_entry_that_is_not_there(key, cause):
    with pytest.raises(kmc.InputError, match=cause):
        analysis.Study(protocol=STAGES).replace({key: 1})
    with pytest.raises(kmc.InputError, match=cause):
        analysis.sweep(analysis.Study(protocol=STAGES, sweep={key: [1, 2]}))


@pytest.mark.parametrize("key", ['"protocol.stages[1].T"', "protocol.stages.1.T"])
def test_a_stage_is_swept_by_its_number(key, no_figures):
    Path("a.toml").write_text(
        "[protocol]\nT0 = 2\nstages = [{T = 0.7, duration = 1e9}]\n[ensemble]\ntrajectories = 0\n"
        f"[sweep]\n{key} = [0.8, 1.5]"
    )
    analysis.sweep(analysis.Study.load("a.toml"), out="a")
    result = analysis.load("a")
    T = result[key.strip('"')].values
    np.testing.assert_allclose(result.exact[:, -1], 1 / (1 + np.exp(1 / T)))
    assert "T of stage 1" in Path("a/report.html").read_text("utf-8")


def test_a_density_is_swept_by_its_keys():
    model = {"barriers": {"density": "uniform", "low": 3, "high": 7}}
    study = analysis.Study(model=model, protocol=BUILT_IN).replace({"model.barriers.high": 5})
    assert study.settings()["model"]["barriers"] == {"density": "uniform", "low": 3, "high": 5}


def test_an_old_history_is_replayed_at_its_own_times():
    stored = analysis.load(ROOT / "tests/data/format-1/stages")
    again = analysis.run(analysis.replay(stored).replace({"ensemble.trajectories": 0}))
    np.testing.assert_allclose(again.t, stored.t)
    np.testing.assert_allclose(again.exact, stored.exact)
