"""Validity from the exact solution: the terms, the limits, the verdict and the map."""

import csv
from pathlib import Path

import numpy as np
import pytest

import analysis
from analysis.studies.validity import exact
from analysis.studies.validity.limits import FINE, along_equal_jumps
from analysis.studies.validity.verdict import miss_of
from tests import oracles
from tests.combinations import validity as survey
from tests.helpers import BUILT_IN, ROOT, RUNS

FIGURES = ("t_w", "s_k", "K_max")
EAST = {"kind": "east", "size": 8}


def study(model, T, a, b, **protocol):
    jumps = {"T0": T * (1 + a), "T1": T * (1 - b), "T": T}
    return analysis.Study(model=model, protocol=jumps | protocol)


def found(*setting, tolerance=0.05, **protocol):
    result = analysis.validity(study(*setting, **protocol), tolerance=tolerance, points=2)
    return analysis.summary(result)


def true_miss(gamma, T, a, b, figure):
    """linear/exact − 1, in 150 digits. For two barriers that of K_max is the whole curve's."""
    humps, index = oracles.precise_tls(gamma, T * (1 + a), T * (1 - b), T), FIGURES.index(figure)
    return humps["linear"][index] / humps["exact"][index] - 1


@pytest.mark.parametrize(
    ("setting", "rows"),
    [
        (
            ({"gamma": 0.01}, 1.2, 0.12, 0.04),
            {
                "t_w": (-0.015888, -0.117062, 0.101174, -0.015922),
                "K_max": (0.114579, 0.132811, -0.018232, 0.108695),
            },
        ),
        (({"gamma": 0.1}, 0.43, 0.1, 0.1), {"K_max": (-0.709430, 0.008854, -0.718284, -0.787705)}),
        (
            (EAST, 0.7, 0.1, 0.1),
            {
                "t_w": (-0.122154, -0.118245, -0.003909, -0.123914),
                "s_k": (-0.121344, -0.079539, -0.041806, -0.114689),
                "K_max": (0.081106, 0.010160, 0.070945, 0.082570),
            },
        ),
    ],
)
def test_the_first_order_terms(setting, rows):
    summary = found(*setting)
    for figure, row in rows.items():
        true = np.log(summary["exact"][figure] / summary["linear"][figure])
        terms = [summary["first_order"][figure][part] for part in ("total", "equilibria", "rates")]
        assert [*terms, true] == pytest.approx(row, abs=1e-5)


@pytest.mark.parametrize("T", [0.43, 0.15])
@pytest.mark.parametrize("model", [{}, {"barriers": [3, 3, 7], "weights": [1, 1, 2]}])
@pytest.mark.mostly_long(every=4)
def test_the_terms_of_tiny_humps(model, T):
    """At T = 0.15 the hump is 1e-17. The second model is the first without its closed form."""
    a, b, small = 1e-3, 2e-3, 1e-3
    summary = found(model | {"gamma": 0.1}, T, a, b)
    for figure in ("t_w", "K_max"):
        ahead, behind = (
            -np.log1p(true_miss(0.1, T, k * a, k * b, figure)) for k in (small, -small)
        )
        true = (ahead - behind) / (2 * small)
        assert summary["first_order"][figure]["total"] == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize(
    ("T", "withheld"), [(0.375, []), (0.25, ["K_max"]), (0.125, ["t_w", "K_max"])]
)
def test_terms_on_a_plateau_are_right_or_withheld(T, withheld):
    """With static disorder φ lingers at 1/2, which is where equal jumps end the wait. At T = 0.25
    the series in λ holds only for jumps of 1e-6, and at 0.125 for none that float64 can tell."""
    jump, small = 2**-7, 2**-34
    summary = found({"gamma": 0}, T, jump, jump)
    for figure in ("t_w", "K_max"):
        term = summary["first_order"][figure]["total"]
        if figure in withheld:
            assert term is None
            assert f"{figure} is withheld, since it cannot be computed" in str(summary["warnings"])
            continue
        ahead, behind = (-np.log1p(true_miss(0, T, j, j, figure)) for j in (small, -small))
        assert term == pytest.approx((ahead - behind) / (2 * small) * jump, rel=1e-4)


def test_a_term_without_a_figure_is_withheld():
    summary = found({"v_plus": 3}, 1.2, 0.1, 0.1)
    assert summary["first_order"]["K_max"] == dict.fromkeys(("total", "equilibria", "rates"))
    assert "term of K_max is withheld, since linear response has no hump" in str(
        summary["warnings"]
    )
    assert summary["max_jump_any"] is None
    assert summary["first_order"]["t_w"]["total"] > 0
    assert "is not safe" in summary["finding"]  # its waiting time is still wrong


@pytest.mark.parametrize(
    ("gamma", "T", "equal", "of_t_w", "any_pair", "worst_ratio"),
    [
        (0.001, 1, 0.129530, 0.052097, 0.043368, 1.5),
        (0.01, 1.2, 0.338868, 0.047114, 0.054689, 2.57),
    ],
)
def test_the_limits(gamma, T, equal, of_t_w, any_pair, worst_ratio):
    summary = found({"gamma": gamma}, T, 0.12, 0.04)
    limits = [summary[key] for key in ("max_jump", "max_jump_t_w", "max_jump_any")]
    assert limits == pytest.approx([equal, of_t_w, any_pair], rel=2e-4)
    miss = true_miss(gamma, T, any_pair, any_pair / worst_ratio, "K_max")
    assert miss == pytest.approx(-0.05, rel=1e-3)


@pytest.mark.parametrize(
    ("gamma", "T", "jump", "ratio", "between"),
    [(0.001, 1, 0.045143, 10**0.25, 1.5), (0.01, 1.2, 0.055209, 10**0.5, 2.57)],
)
def test_four_ratios_a_decade_would_miss_the_worst_pair(gamma, T, jump, ratio, between):
    """Among those ratios the limit is `jump`, at which a pair between them is not safe."""
    assert true_miss(gamma, T, jump, jump / ratio, "K_max") == pytest.approx(-0.05, rel=1e-4)
    assert true_miss(gamma, T, jump, jump / between, "K_max") < -0.0504


def test_heating_first_has_limits_of_its_own():
    summary = found({"gamma": 0.01}, 1.2, -0.12, -0.04)
    jump = summary["max_jump_t_w"]
    assert abs(true_miss(0.01, 1.2, -jump, -jump, "t_w")) == pytest.approx(0.05, rel=1e-5)
    assert summary["max_jump"] == pytest.approx(0.338868, rel=1e-5)
    assert summary["max_jump_any"] <= summary["max_jump_heating_first"]
    assert "heating first" in summary["finding"]


def test_a_bump_between_two_jumps_ends_the_safe_range():
    def error(jump):
        return 0.8 * jump + 1.0001 * np.exp(-((np.log(jump / 0.0437) / 0.5) ** 2)) * (
            1 - 0.8 * jump
        )

    assert along_equal_jumps(error, FINE).jump == pytest.approx(0.0437, rel=0.01)


@pytest.mark.long
def test_a_wrong_wait_is_never_called_safe(kovacs):
    settings = ["model.gamma=0", "protocol.T=0.43", "protocol.T0=0.602", "protocol.T1=0.258"]
    printed = kovacs("validity", "--points=2", *(f"--set={each}" for each in settings)).out
    assert "is safe" not in printed
    assert "The hump's shape is within the tolerance" in printed
    assert "The waiting time is wrong: it is too short by a factor of 1.1e6." in printed
    assert "100%" not in printed


def test_the_limit_for_unequal_jumps_comes_first():
    limits, run, reason = found({"gamma": 0.001}, 1, 0.12, 0.04)["finding"].splitlines()
    assert limits.index("any two jumps up to 4.34%") < limits.index("if they are equal")
    assert "13%" in limits
    assert "is not safe" in run
    assert "cancel in t_w, by accident" in reason
    assert "curvature of equilibrium dominates the error in K_max" in reason


def test_a_safe_run_and_a_given_wait():
    finding = found({"gamma": 0.1}, 0.43, 1e-3, 1e-3)["finding"]
    assert "is safe for this run" in finding
    assert "the change of the rates dominates the error in t_w and K_max" in finding
    given = found({}, 1.2, 0.3, 0.3, waiting_time=20)
    assert "The waiting time is given" in given["finding"]
    assert "too large for first order" in given["finding"]
    assert given["first_order"]["t_w"] == {"total": 0, "equilibria": 0, "rates": 0}


@pytest.mark.parametrize(
    ("ratios", "words"),
    [
        ([0.97], "too short by 3%"),
        ([40], "too long by a factor of 40"),
        ([0.2, 0.4], "too short by a factor of 2.5 to 5"),
        ([1.1, 1.2], "too long by 10% to 20%"),
    ],
)
def test_large_misses_are_factors(ratios, words):
    assert miss_of("t_w", *ratios) == words


@pytest.mark.parametrize(("a", "b"), [(30, 0.8), (-0.7, -2), (1e-6, 1e-5), (0.5, 1)])
def test_the_map_holds_the_run_and_its_limits(a, b):
    result = analysis.validity(study({"v_minus": 0, "v_plus": 2}, 1.2, a, b), points=3)
    limits = [v for key, v in analysis.summary(result).items() if key.startswith("max_jump")]
    for axis, own in ((result.a, abs(a)), (result.b, abs(b))):
        assert axis[0] < min(own, *limits) and max(own, *limits) <= axis[-1]
    assert np.isfinite(result.t_w_ratio).all()


@pytest.mark.long
def test_the_map_has_signs_and_one_zero_line():
    result = analysis.validity(analysis.Study.load(RUNS / "paper-hump.toml"), points=12, out="a")
    for row, column in ((3, 7), (11, 0)):
        a, b = float(result.a[row]), float(result.b[column])
        for figure in ("t_w", "K_max"):
            miss = result[f"{figure}_ratio"][row, column] - 1
            assert miss == pytest.approx(true_miss(0.1, 0.43, a, b, figure), rel=1e-5)
    assert result.K_max_ratio[3, 7] > 1 > result.K_max_ratio[11, 0]
    shape = next(axes for axes in analysis.plot(result).axes if "shape" in axes.get_title("left"))
    (zero,) = (each for each in shape.collections if list(each.levels) == [0])
    assert len(zero.allsegs[0]) == 1
    assert next(csv.reader(Path("a/map.csv").read_text().splitlines()))[:3] == ["a", "b", "error"]


def test_a_stop_during_the_limits_keeps_the_verdict():
    def show(label, share):
        if "largest safe" in label:
            raise KeyboardInterrupt

    stopped = exact.solve_validity(analysis.Study(protocol=BUILT_IN), 0.05, None, show).summary
    assert (stopped.partial, stopped.max_jump_any) == (True, None)
    assert stopped.first_order["K_max"].total == pytest.approx(0.5765, abs=1e-4)


def test_several_results_compare_their_limits_and_errors(no_figures):
    results = [analysis.validity(study({"gamma": g}, 1, 0.12, 0.04), points=2) for g in (1e-3, 0.1)]
    old = analysis.load(ROOT / "tests/data/format-2/validity-alone")
    limits, errors, _ = analysis.plot([*results, old]).axes
    for axes, key in ((limits, "max_jump_any"), (errors, "error")):
        drawn = axes.lines[0].get_xdata()[:2]
        assert drawn == pytest.approx([100 * analysis.summary(each)[key] for each in results])
    assert "4.34%" in analysis.report(results).read_text("utf-8")


@pytest.mark.long
def test_a_few_combinations():
    """In the last, the error peaks sharply beside a plateau of φ."""
    verdicts = [survey.judge(seed) for seed in (2, 3, 9, 74)]
    assert [verdict.faults for verdict in verdicts] == [[]] * 4
    assert min(verdict.figures for verdict in verdicts) > survey.PAIRS


@pytest.mark.parametrize(("seed", "ray"), [(197, 0.23), (419, 0.52)])
@pytest.mark.mostly_long(every=2)
def test_peaks_between_the_rays_of_a_coarse_search(seed, ray):
    case, tolerance = survey.case_of(seed), survey.tolerance_of(seed)
    summary = analysis.summary(analysis.validity(case.study, tolerance=tolerance, points=2))
    jump = summary["max_jump_any"]
    assert 0.9 < survey.misses(case, jump, jump / 10**ray)[0] / tolerance < 1.002


@pytest.mark.parametrize("key", ["max_jump_any", "max_jump_t_w", "first_order"])
@pytest.mark.mostly_long(every=2)
def test_the_checks_reject_wrong_figures(key):
    def spoiled(summary):
        if key == "first_order":
            summary[key]["K_max"]["equilibria"] *= 1.001
            return summary
        return summary | {key: 1.1 * summary[key]}

    assert survey.judge(2, spoiled).faults
