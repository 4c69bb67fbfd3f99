"""What commands and reports say, so that they need no covering note."""

import html
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.api.results import result_in
from analysis.experiment.statistics.reading import holm
from analysis.presentation.canvas import drawn
from analysis.presentation.page import page_of
from analysis.theory import exact_hump
from tests.helpers import BUILT_IN, RUNS, same_numbers

STATIC = {"gamma": 0, "barriers": {"density": "uniform", "low": 3, "high": 7}}


def run(model=None, protocol=BUILT_IN, **ensemble):
    ensemble = {"trajectories": 0, "seed": 1} | ensemble
    return analysis.run(analysis.Study(model=model, protocol=protocol, ensemble=ensemble))


def text_of(results):
    page = analysis.report(results, out="page.html").read_text("utf-8")
    return html.unescape(re.sub(r"<[^>]*>", "", page.replace("</td>", "|")))


def test_the_description_comes_first_and_is_the_same_everywhere(kovacs, no_figures):
    quick = "--set=ensemble.trajectories=0"
    first = kovacs("run", quick, "--out", "a").out.splitlines()[0]
    assert all(part in first for part in ("Two-level", "γ = 0.01", "T0 = 2", "T1 = 0.7", "T = 1.2"))
    as_json = kovacs("run", quick, "--json")
    assert json.loads(as_json.out)["description"] == as_json.err.splitlines()[0] == first
    assert first in text_of("a")
    assert kovacs("validity", "--points", "2").out.startswith(first)
    predicted = kovacs("predict", "--kww", "2", "0.5", "--T0=1.1", "--T1=0.9", "--T=1")
    assert predicted.out.startswith("The relaxation φ = exp(−(t/2)^0.5): from equilibrium at T0")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("gap", "from equilibrium at epsilon = 0.5, a wait at epsilon = 2 until the mean excited"),
        ("kelvin", "(energies in eV): from equilibrium at T0 = 320 K"),
        ("ramps", "then a ramp to T = 0.3 at the rate 0.001"),
        ("defects", "the defects of defects.csv"),
        (
            "samples",
            "the lognorm density (s = 0.3, scale = 5), gaps Gaussian (mean = 0, width = 1)",
        ),
    ],
)
def test_descriptions(name, words):
    study = analysis.Study.load(RUNS / f"{name}.toml", {"ensemble.trajectories": 0})
    assert words in analysis.summary(analysis.run(study))["description"]


def test_a_report_says_what_was_sampled_and_its_settings_repeat_it(no_figures):
    result = run(STATIC, trajectories=5000)
    text = text_of(result)
    for part in ("K*(s) = (E(t_w + s)", "The disorder", "only the disorder was sampled", "Casella"):
        assert part in text
    assert "rejection-free" not in text
    assert "Gillespie" in text_of(run(STATIC, trajectories=5000, estimator="direct"))
    settings = text.partition("Settings that repeat it")[2].rpartition("python")[0]
    assert same_numbers(analysis.run(analysis.Study(**tomllib.loads(settings))), result)


class Quicker(kmc.TLS):
    def rates(self, T):
        return 2 * super().rates(T)


def test_a_report_says_what_its_settings_lack(no_figures):
    made = run(kmc.TLS(defects={"barrier": [3, 5], "gap": [1, 2]}))
    merged = analysis.merge([run(trajectories=500, seed=seed) for seed in (1, 2)])
    study = analysis.Study(model=Quicker(), protocol=BUILT_IN, ensemble={"trajectories": 0})
    for result, words in (
        (made, "made in Python"),
        (merged, "seeds 1, 2"),
        (analysis.run(study), "subclass of “tls”"),
        (analysis.sweep(study.replace({"sweep.protocol.T0": [2, 3]})), "subclass of “tls”"),
        (analysis.validity(study, points=2), "subclass of “tls”"),
    ):
        assert words in (text := text_of(result))
        assert "that repeat it" not in text


@pytest.mark.parametrize(
    ("a", "b", "verdict"), [(0.02, 0.02, "safe"), (0.12, 0.04, "not safe"), (0.1, 0.1, "not safe")]
)
@pytest.mark.mostly_long(every=3)
def test_the_one_verdict_on_linear_response_is_that_of_validity(a, b, verdict, no_figures):
    """The first run can tell the two curves apart, and the last misses only t_w."""
    result = run(protocol={"T": 1.2, "T0_ratio": 1 + a, "T1_ratio": 1 - b}, trajectories=2e6)
    found, validity = analysis.summary(result), analysis.validity(analysis.replay(result), points=2)
    assert f"Linear response is {verdict} for this run" in analysis.summary(validity)["finding"]
    errors = {key: pytest.approx(analysis.summary(validity)[key]) for key in ("error", "t_w_error")}
    assert found["linear_response"] == {"verdict": verdict, **errors}
    assert (found["kmc"]["agreement"]["linear"]["verdict"] == "agrees") == (verdict == "safe")
    assert re.findall(r"Linear response is [a-z ]*safe", text_of(result)) == [
        f"Linear response is {verdict}"
    ]


def test_holms_rule():
    found = holm(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(found, [0.06, np.nan, 0.03, 0.06])


@pytest.mark.long
def test_a_sweep_shows_every_hump_and_lists_its_points(kovacs):
    Path("a.toml").write_text(
        "protocol = { T0 = 2, T = 1.2 }\nensemble = { trajectories = 3000, seed = 1 }\n"
        'output.points = 10\n[sweep]\n"model.gamma" = [0, 0.001, 0.01]\n'
        '"protocol.T1" = [0.6, 0.7, 0.8, 0.9, 1.3]'
    )
    done = kovacs("sweep", "a.toml", "--out", "a")
    rows = [line.split() for line in done.out.splitlines() if re.match(r"\d+   ", line)]
    assert [row[0] for row in rows] == list(map(str, range(1, 16)))
    assert [row[-1] for row in rows] == (["done"] * 4 + ["failed"]) * 3
    assert sum("agrees" in row for row in rows) == 12
    for said in (done.out + done.err, text_of("a")):
        assert said.count("Points 5, 10, 15: It failed") == 1
    picture = page_of(result_in(analysis.load("a"))).pictures[-1]
    panels = [axes for axes in drawn(picture).axes if axes.get_visible()]
    humps = [
        [c for c in axes.lines if len(c.get_xdata()) == 10 and c.get_ls() == "-"] for axes in panels
    ]
    assert list(map(len, humps)) == [4, 4, 4]


def test_an_unresolved_point_is_not_done(no_figures):
    ensemble = {"estimator": "direct", "seed": 1}
    sweep = {"ensemble.trajectories": [20, 1e6]}
    text = text_of(
        analysis.sweep(analysis.Study(protocol=BUILT_IN, ensemble=ensemble, sweep=sweep))
    )
    assert "1 of 2 points are done, 1 unresolved" in text


def test_a_comparison_names_the_settings_and_tests_the_figures(no_figures):
    first, twin = (run(STATIC, trajectories=20_000, seed=seed) for seed in (1, 2))
    text = text_of([first, twin])
    assert "have the same model and protocol. Of their figures, none differs" in text
    colder = run(STATIC | {"alpha": 2}, {"T0": 2, "T1_ratio": 0.5, "T": 1.2}, trajectories=20_000)
    text = text_of([first, colder])
    assert "protocol.T1|0.7|–|" in text
    assert "α = 2, T₁/T = 0.5|simulated K_max" in text
    assert "these differ: t_w, s_k, K_max, simulated K_max" in text


TIMES = np.array([1, 5, 20, 60, 200.0])
MISSES = np.array([1, -2, 0, 0.5, 1])


@pytest.mark.parametrize(
    "layout",
    [
        "s,K,error\n{s},{K},{e}",
        "{s} {K} {e}",
        "Report,,\ns,K,error\n{s},{K},{e}",
        "error,K,s\n{e},{K},{s}",
        "Sample A\nK*;time (s);σ\n{K};{s};{e}",
        "# comment\nt\tT (K)\tK*\tstd\n{s}\t300\t{K}\t{e}",
    ],
)
def test_a_measured_hump_is_laid_over_a_result(kovacs, layout):
    K = exact_hump(kmc.TLS(), **BUILT_IN)(TIMES) + 0.002 * MISSES
    head, _, row = layout.rpartition("\n")
    rows = [row.format(s=s, K=each, e=0.002) for s, each in zip(TIMES, K, strict=True)]
    Path("hump.txt").write_text("\n".join([head, *rows]), "utf-8")
    for data in ("hump.txt", (TIMES, K, 0.002)):
        residuals = analysis.plot(run(), data=data).axes[1].lines[0].get_ydata()
        np.testing.assert_allclose(residuals, MISSES, atol=0.01)


def test_measurements_from_the_command_line(kovacs):
    analysis.save(run(), "a.nc")
    Path("hump.csv").write_text("s,K\n1,0.01\n20,0.05\n1e9,0\n")
    done = kovacs("plot", "a.nc", "--data", "hump.csv")
    assert (done.status, Path("plot.png").exists()) == (0, True)
    assert "1 measured points lie beyond" in done.err
    refused = kovacs("plot", "hump.csv")
    assert (refused.status, "--data" in refused.err, "damaged" in refused.err) == (2, True, False)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (([1, 2], [1, 2, 3]), "equally many"),
        (([1, 2], [1, 2], 0), "errors above 0"),
        (([1e9, 2e9], [1, 2]), "no curve at the measured times"),
    ],
)
def test_unfit_measurements_are_refused(data, words):
    with pytest.raises(analysis.InputError, match=words):
        analysis.plot(run(), data=data)


@pytest.mark.parametrize(
    "sweep",
    [{"protocol.t1": [0.6, 0.8]}, {"protocol": {"T1": {"from": 0.6, "to": 1, "points": 2}}}],
)
def test_a_swept_setting_is_not_described_by_one_of_its_values(sweep):
    study = analysis.Study(protocol=BUILT_IN, ensemble={"trajectories": 0}, sweep=sweep)
    assert "a wait at T1 = (swept) until" in analysis.summary(analysis.sweep(study))["description"]
