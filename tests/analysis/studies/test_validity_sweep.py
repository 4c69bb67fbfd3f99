"""Validity over a [sweep] table."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import analysis
import kmc
from analysis.studies import validity as sweep
from tests.helpers import BUILT_IN, RUNS

SMALL = ["--set=sweep.protocol.T=[1, 1.2]", "--set=sweep.model.gamma=[0.001, 0.01]"]


def study(table, **ensemble):
    return analysis.Study(protocol=BUILT_IN, sweep=table, ensemble=ensemble)


@pytest.mark.long
def test_the_command(kovacs):
    done = kovacs("validity", RUNS / "safe-jumps.toml", "--sweep", *SMALL, "--out", "a")
    assert (done.status, "ignores" in done.err) == (0, False)
    assert "4 of 4 points are done" in done.out
    result = analysis.load("a")
    cold, warm = (
        result.sel({"model.gamma": gamma, "protocol.T": T}) for gamma, T in ((1e-3, 1), (0.01, 1.2))
    )
    assert [cold.max_jump, cold.max_jump_t_w] == pytest.approx([0.129530, 0.052097], rel=1e-4)
    assert warm.first_order.sel(figure="t_w").values == pytest.approx(
        [-0.015888, -0.117062, 0.101174], abs=1e-5
    )
    rows = list(csv.DictReader(Path("a/validity.csv").read_text().splitlines()))
    assert [
        float(row["max_jump_any"]) for row in rows
    ] == result.max_jump_any.values.ravel().tolist()
    assert float(rows[-1]["t_w_rates"]) == pytest.approx(0.101174, abs=1e-5)
    assert {"limits.png", "errors.png", "report.html"} <= {p.name for p in Path("a").iterdir()}
    assert analysis.summary(analysis.load("a/points/00004"))["error"] == warm.error
    assert len(analysis.plot("a/points/00004").axes) == 2


def test_a_failed_point_is_marked_and_each_has_its_own_order(no_figures):
    table = {"mode": "step", "protocol.T0": [2, 1, 0.7, "inf"], "protocol.T1": [0.7, 0.7, 2, 0.7]}
    result = analysis.validity(study(table), sweep=True, out="a")
    assert result.status.values.tolist() == ["done", "failed", "done", "failed"]
    assert "strictly between" in result.reason[1].item()
    assert "finite jumps" in result.reason[3].item()
    assert np.isfinite(result.error).values.tolist() == [True, False, True, False]
    equal = analysis.plot(result).axes[1]
    assert "failed" in equal.get_legend_handles_labels()[1]
    assert np.nanmax(equal.lines[0].get_ydata()) == 100 * result.max_jump[0]
    assert np.nanmin(equal.lines[0].get_ydata()) == 100 * result.max_jump_heating_first[2]


@pytest.mark.long
def test_nothing_is_lost_on_a_stop(monkeypatch, no_figures):
    asked, solved, find = study({"model.gamma": [0.01, 0.03, 0.1]}, seed=1), [], sweep.find_validity

    def stopping(study, *given, **options):
        solved.append(study.model.gamma)
        if solved == [0.01, 0.03]:
            raise KeyboardInterrupt
        return find(study, *given, **options)

    monkeypatch.setattr(sweep, "find_validity", stopping)
    with pytest.raises(KeyboardInterrupt):
        analysis.validity(asked, sweep=True, out="a")
    stopped = analysis.load("a")
    assert stopped.status.values.tolist() == ["done", "pending", "pending"]
    assert stopped.max_jump[0] == pytest.approx(0.338868, rel=1e-5)
    assert "33.9%" in analysis.report("a").read_text("utf-8")
    for changed, options, cause in (
        (asked, {"tolerance": 0.1}, "its tolerance is 0.05"),
        (asked.replace({"protocol.T": 1.1}), {}, "protocol.T is 1.1"),
    ):
        with pytest.raises(kmc.InputError, match=cause):
            analysis.validity(changed, sweep=True, out="a", resume=True, **options)
    resumed = analysis.validity(asked, sweep=True, out="a", resume=True)
    assert solved == [0.01, 0.03, 0.03, 0.1]
    xr.testing.assert_equal(resumed, analysis.validity(asked, sweep=True))


def test_overwriting_leaves_no_old_point(no_figures):
    """Not even if the first point had failed, and so has no folder."""
    analysis.validity(study({"model.gamma": [-1, 0.01]}), sweep=True, out="a")
    analysis.validity(study({"model.gamma": [0.1]}), sweep=True, out="a", overwrite=True)
    assert [path.name for path in Path("a/points").iterdir()] == ["00001"]


@pytest.mark.parametrize(
    ("asked", "options", "cause"),
    [
        (study({}), {"sweep": True}, "nothing to sweep"),
        (study({}), {"resume": True, "out": "a"}, "only validity over a sweep"),
        (study({"model.gamma": [1]}), {"sweep": True, "tolerance": 0}, "tolerance = 0"),
    ],
)
def test_what_cannot_be_asked(asked, options, cause):
    with pytest.raises(kmc.InputError, match=cause):
        analysis.validity(asked, **options)


def test_sweeps_are_compared_along_their_setting():
    results = [
        analysis.validity(
            study({"model.gamma": [0.01, 0.1]}).replace({"protocol.T": T}), sweep=True
        )
        for T in (1, 1.2)
    ]
    limits = analysis.plot(results).axes[0]
    curves = [line.get_ydata() for line in limits.lines if len(line.get_ydata())]
    np.testing.assert_allclose(curves, [100 * result.max_jump_any for result in results])
