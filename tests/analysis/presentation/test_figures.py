"""What figures show, read back from Matplotlib's own objects."""

import re
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests.helpers import BUILT_IN, RUNS


def run(file="tls", trajectories=3000, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    study = analysis.Study.load(
        RUNS / f"{file}.toml", {"ensemble.trajectories": trajectories} | changes
    )
    return (analysis.sweep if study.sweep else analysis.run)(study)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")]
)
@pytest.mark.mostly_long(every=3)
def test_the_command_writes_each_format(kovacs, suffix, start):
    analysis.save(run(), "a.nc")
    assert kovacs("plot", "a.nc", "--out", f"new/figure.{suffix}").status == 0
    content = Path(f"new/figure.{suffix}").read_bytes()
    assert content.startswith(start)
    assert b"/Type3" not in content


def test_what_cannot_be_drawn_is_named(kovacs):
    assert "no result at missing" in kovacs("plot", "missing", "--out", "a.png").err
    assert ".png, .pdf or .svg" in kovacs("plot", "missing", "--out", "a.doc").err
    with pytest.raises(kmc.InputError, match="nothing to show"):
        analysis.plot([])


@pytest.mark.parametrize("file", ["tls", "stages"])
def test_no_panel_is_empty(file):
    both, theory = (analysis.plot(run(file, count)).axes for count in (3000, 0))
    assert any("residual" in axes.get_ylabel() for axes in both)
    assert not any("residual" in axes.get_ylabel() for axes in theory)
    assert all(axes.has_data() for axes in both + theory)


@pytest.mark.parametrize("stages", [1, 3])
def test_each_stage_has_a_logarithmic_time(stages):
    history = [{"T": 1 + stage % 2, "duration": 1e4} for stage in range(stages)]
    result = run("stages", 0, protocol__stages=history)
    swept = run("stages", 0, protocol__stages=history, sweep__model__gamma=[0.01, 0.1])
    for shown in (result, [result, result], swept):
        assert [axes.get_xscale() for axes in analysis.plot(shown).axes] == ["log"] * stages


@pytest.mark.long
def test_comparisons_are_labelled_by_what_differs():
    runs = [run(model__gamma=gamma) for gamma in (0.01, 0.0100001)]
    for index, result in enumerate(runs):
        analysis.save(result, f"some/long/path/{index}.nc")
    assert legend(analysis.plot(sorted(Path("some/long/path").glob("*.nc"))))[:2] == [
        r"$\gamma$ = 0.01",
        r"$\gamma$ = 0.0100001",
    ]
    assert legend(analysis.plot({"_mine": runs[0], "$5": runs[1]}))[:2] == [" _mine", r"\$5"]
    models = [run(trajectories=0), run("fa", 0, model__size=10)]
    assert legend(analysis.plot(models))[:2] == [
        "two-level system, $T_1$ = 0.7, $T$ = 1.2",
        "Fredrickson–Andersen, $T_1$ = 0.4, $T$ = 0.7",
    ]
    mixed = [runs[0], analysis.predict(**BUILT_IN, kww=(30, 0.6)), run("stages")]
    assert analysis.plot(mixed, out="mixed.png").subfigs


def test_a_sweeps_simulated_s_k_has_its_interval():
    result = run(sweep__model__gamma=[0.003, 0.01])
    (bars,) = analysis.plot(result).axes[1].collections
    np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], result.s_k_interval)


def test_sweeps_over_names_and_against_each_other_are_drawn():
    sweeps = [
        run(model__gamma=gamma, sweep__ensemble__estimator=["direct", "conditional"])
        for gamma in (0.001, 0.01)
    ]
    figure = analysis.plot(sweeps, out="a.png")
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == [
        "direct",
        "conditional",
    ]
    assert legend(figure)[:2] == [r"$\gamma$ = 0.001", r"$\gamma$ = 0.01"]


@pytest.mark.parametrize("model", [{"barriers": [0, 5, 9], "gamma": 0}, {"gamma": 0, "v_plus": 60}])
def test_the_default_grid_holds_the_rise(model):
    result = analysis.run(
        analysis.Study(model=model, protocol=BUILT_IN, ensemble={"trajectories": 0})
    )
    assert abs(result.exact[0]) < 0.1 * abs(result.K_max[0])


def test_numbers_do_not_break_in_a_report(no_figures):
    page = analysis.report(run("paper-hump")).read_text("utf-8")
    assert '<span class="number">6.385176e-06</span>' in page
    assert re.search(r'<span class="number">[\d.]+e-06 ± [\d.]+e-0\d</span>', page)
