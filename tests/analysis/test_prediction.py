"""Humps from relaxation functions: given, measured, and in reduced time."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import analysis
import kmc
from analysis.theory import linear_hump, modes
from tests.curves import random_case, true_hump
from tests.helpers import ROOT, RUNS, consistent

HALF = {"T0": 1.1, "T1": 0.9, "T": 1.0}
POLYMER = {"T0": 313.15, "T1": 293.15, "T": 303.15}
TNM = {"activation": 70_000, "nonlinearity": 0.35}
KWW = (0.4804530139, 0.4077697062, 0.2512917126)
TIMES = np.geomspace(1e-3, 1e2, 120)
PHI = np.exp(-np.sqrt(TIMES))


def predicted(**source):
    found = analysis.summary(analysis.predict(**HALF, **source))
    values, errors = (
        [found["linear"].get(n + end) for n in ("t_w", "s_k", "K_max")] for end in ("", "_error")
    )
    return np.array(values), np.array(errors), " ".join(found["warnings"])


def test_prediction_from_a_stretched_exponential():
    np.testing.assert_allclose(predicted(kww=(1, 0.5))[0], KWW, rtol=1e-9)
    np.testing.assert_allclose(
        predicted(kww=(60, 0.5))[0], np.multiply(KWW, [60, 60, 1]), rtol=1e-9
    )
    assert "no hump" in predicted(kww=(1, 1))[2]
    with pytest.raises(kmc.InputError, match="BETA"):
        predicted(kww=(1, 1.5))


def test_prediction_from_a_file(kovacs):
    rows = [f"{value:.6e};{t:.6e}".replace(".", ",") for t, value in zip(TIMES, PHI, strict=True)]
    Path("data.csv").write_text("\n".join(["Probe 7", "Signal;Time (s)", *rows]), encoding="utf-16")
    found = kovacs(
        "predict", "--data", "data.csv", "--T0", 1.1, "--T1", 0.9, "--T", 1, "--out", "a", "--json"
    ).json
    np.testing.assert_allclose(
        [found["linear"][n] for n in ("t_w", "s_k", "K_max")], KWW, rtol=0.01
    )
    assert not found["warnings"]
    assert Path("a/kovacs.png").exists()


@pytest.mark.survey
def test_noisy_predictions_know_their_uncertainty():
    scores = []
    for seed in range(12):
        values, errors, _ = predicted(
            data=(TIMES, PHI + np.random.default_rng(seed).normal(0, 0.005, 120))
        )
        assert values[2] == pytest.approx(KWW[2], rel=0.05)
        scores.append((values - KWW) / errors)
    # Twelve standard scores have a root mean square outside these bounds once in a thousand times.
    assert (np.abs(np.sqrt(np.mean(np.square(scores), axis=0)) - 1.05) < 0.65).all()


@pytest.mark.parametrize(
    ("offset", "scale"),
    [
        (5, -3),
        *(
            pytest.param(*ends, marks=pytest.mark.survey)
            for ends in [(0, 100), (300, 2e-3), (1, -1)]
        ),
    ],
)
def test_other_curves_are_normalised(offset, scale):
    values, errors, warnings = predicted(data=(TIMES, offset + scale * PHI))
    np.testing.assert_allclose(values, KWW, rtol=0.01)
    assert (errors < 0.05 * values).all()
    assert (np.abs(values - KWW) < 2 * errors).all()
    assert (np.abs(values - np.multiply(1.3, KWW)) > 2 * errors).all()
    assert "normalised" in warnings


def test_given_ends_leave_hardly_any_error():
    values, errors, _ = predicted(data=(TIMES, 5 - 3 * PHI), initial=2, final=5)
    np.testing.assert_allclose(values, KWW, rtol=0.001)
    assert (errors < 0.005 * values).all()


def test_predictions_warn_of_what_the_data_cannot_show():
    assert "outside the data" in predicted(data=(TIMES[:60], PHI[:60]))[2]
    assert "miss the data" in predicted(data=(TIMES, np.exp(-(TIMES**2))))[2]
    assert "single exponential" in predicted(data=(TIMES, np.exp(-TIMES)))[2]
    with pytest.raises(kmc.InputError, match="do not change"):
        predicted(data=(TIMES, np.ones(120)))


def root(t):
    return np.exp(-np.sqrt(t))


def volume(t):
    return np.exp(-((t / 3600) ** 0.57))


def hyperbola(t):
    return 1 / (1 + t / 50)


def slow(t):
    return np.exp(-(t**0.6))


@pytest.mark.parametrize(
    ("phi", "t", "final", "span", "noise", "seeds"),
    [
        (root, np.geomspace(0.3, 300, 15), 0, 1000, 0, 1),
        (root, np.geomspace(0.2, 300, 60), 0, 1000, 0, 1),
        (volume, np.geomspace(10, 3e5, 60), 0.843, 4e-4, 2e-6, 4),
        (slow, np.geomspace(1e-3, 100, 100), 0.04, 0.96, 0.015, 4),
        (hyperbola, np.linspace(0, 150, 60), 0, 180, 0, 1),
        (root, np.linspace(0, 100, 5000), -7, -2, 0.02, 1),
    ],
)
@pytest.mark.survey
def test_ends_that_the_data_do_not_show(phi, t, final, span, noise, seeds):
    t_w, K_max = true_hump(phi, 0.5)
    for seed in range(seeds):
        data = final + span * phi(t) + np.random.default_rng(seed).normal(0, noise, len(t))
        found = analysis.summary(analysis.predict(**HALF, data=(t, data)))
        ends, linear = found["normalisation"], found["linear"]
        for name, truth in (("initial", final + span), ("final", final)):
            assert consistent(ends[name], ends[f"{name}_error"], truth)
        for name, truth in (("t_w", t_w), ("K_max", K_max)):
            assert consistent(linear[name], linear[f"{name}_error"], truth)
        assert not consistent(linear["t_w"], linear["t_w_error"], 3.6 * t_w)
        assert ends["shape"] in ends["explanation"]


def test_too_open_an_end_is_asked_for():
    t = np.geomspace(1e-3, 0.1, 40)
    data = t, 5 + 3 * root(t) + np.random.default_rng(1).normal(0, 0.01, 40)
    with pytest.raises(kmc.InputError, match=r"final value open.*Give --final"):
        predicted(data=data)
    values, errors, warnings = predicted(data=data, final=5)
    assert consistent(values[0], errors[0], KWW[0])
    assert "rests on extrapolation" in warnings


@pytest.mark.parametrize(
    "model", [kmc.East(size=8), kmc.Trap(), kmc.TLS(barriers=[1, 3, 5, 7], gamma=0)]
)
@pytest.mark.survey
def test_the_curve_of_a_solved_model(model):
    phi, jumps = modes(model, 0.7), {"T0": 0.77, "T1": 0.63, "T": 0.7}
    t, truth = (
        np.geomspace(phi.waiting_time(0.98), phi.waiting_time(0.02), 80),
        linear_hump(model, **jumps),
    )
    found = analysis.summary(analysis.predict(**jumps, data=(t, 3 + 2 * phi.phi(t))))["linear"]
    assert consistent(found["t_w"], found["t_w_error"], truth.t_w)
    assert consistent(found["K_max"], found["K_max_error"], truth.K_max)
    assert not consistent(found["t_w"], found["t_w_error"], 2 * truth.t_w)
    assert found["t_w_error"] < 0.1 * truth.t_w
    ends = {"initial": 5, "final": 3}
    known = analysis.summary(analysis.predict(**jumps, data=(t, 3 + 2 * phi.phi(t)), **ends))
    assert consistent(known["linear"]["t_w"], known["linear"]["t_w_error"], truth.t_w)
    assert known["linear"]["t_w"] == pytest.approx(truth.t_w, rel=1e-3)
    assert known["linear"]["t_w_error"] < 0.01 * truth.t_w


@pytest.mark.survey
def test_a_small_slow_tail_beside_a_sharp_line():
    def phi(t):
        return 0.95 * np.exp(-t / 100) + 0.05 * np.exp(-np.sqrt(t / 1e5))

    t = np.geomspace(0.01, 1.5e6, 120)
    values, errors, warnings = predicted(data=(t, phi(t).round(6)))
    np.testing.assert_allclose(values[[0, 2]], true_hump(phi, 0.5), rtol=0.02)
    assert (np.abs(values[[0, 2]] - true_hump(phi, 0.5)) < 2 * errors[[0, 2]]).all()
    assert not warnings


@pytest.mark.parametrize("more", [{}, {"activation": 2}])
def test_one_exponential_gives_no_false_hump(more):
    result = analysis.predict(**HALF, data=(TIMES, 5 - 3 * np.exp(-TIMES)), **more, out="a")
    found = analysis.summary(result)
    linear, warnings = found["linear"], " ".join(found["warnings"])
    assert consistent(linear["t_w"], linear["t_w_error"], np.log(2))
    assert (linear["K_max"], linear["s_k"], result.linear.any()) == (0, None, False)
    assert not more or found["nonlinear"]["s_k"] is None
    assert "There is no hump" in warnings
    assert "miss the data" not in warnings


@pytest.mark.survey
def test_noise_seldom_makes_a_hump_and_seldom_hides_one():
    t = np.geomspace(0.01, 10, 50)

    def share_with_a_hump(beta, seeds):
        noises = (np.random.default_rng([24, seed]).normal(0, 0.02, 50) for seed in range(seeds))
        curves = ((t, np.exp(-(t**beta)) + noise) for noise in noises)
        return np.mean([predicted(data=data, initial=1, final=0)[0][2] > 0 for data in curves])

    print("humps in noisy exponentials:", false_alarms := share_with_a_hump(1, 100))
    assert false_alarms <= 0.15
    assert share_with_a_hump(0.8, 20) >= 0.9


def relative_miss_and_error(beta, noise):
    t = np.geomspace(1e-4, 100, 80)
    data = t, np.exp(-(t**beta)) + np.random.default_rng(1).normal(0, noise, len(t))
    (t_w, *_), (error, *_), _ = predicted(data=data)
    truth = np.log(2) ** (1 / beta)
    return abs(t_w / truth - 1), error / truth


def test_a_whole_curve_without_noise_is_sharp():
    miss, error = relative_miss_and_error(0.5, 0)
    assert miss < min(0.005, 2 * error)
    assert error < 0.01


@pytest.mark.survey
@pytest.mark.parametrize("beta", [0.3, 0.5, 0.8])
def test_errors_shrink_with_the_noise(beta):
    misses, errors = np.transpose([relative_miss_and_error(beta, size) for size in (0, 2e-4, 5e-3)])
    assert (np.diff(errors) > 0).all()
    assert (misses < 3 * errors).all()


def test_a_curve_from_one_to_zero_gives_what_it_gave():
    stored = analysis.load(ROOT / "tests/data/format-1/prediction-data")
    again = analysis.predict(T0=2, T1=0.7, T=1.2, data=(stored.t.values, stored["data"].values))
    for name in ("t_w", "s_k", "K_max"):
        assert analysis.summary(again)["linear"][name] == pytest.approx(
            analysis.summary(stored)["linear"][name],
            abs=analysis.summary(again)["linear"][f"{name}_error"],
        )


def test_a_logarithm_has_no_ends():
    with pytest.raises(kmc.InputError, match="Give --initial"):
        predicted(data=(TIMES, -np.log(TIMES)))


def test_clock_stamps_are_refused():
    with pytest.raises(kmc.InputError, match="subtract the time of the jump"):
        predicted(data=(1.7e9 + TIMES, PHI))


@pytest.mark.parametrize(
    "temperatures",
    [POLYMER, {"T0": "40C", "T1": "20 °C", "T": "303.15K"}],
)
def test_the_reference_times_in_reduced_time(temperatures):
    found = analysis.summary(analysis.predict(**temperatures, kww=(3600, 0.57), **TNM))
    times = [found[method][name] for method in ("nonlinear", "linear") for name in ("t_w", "s_k")]
    assert times == pytest.approx([10755.335, 652.26994, 1892.5568, 1578.8336], rel=1e-7)
    assert found["nonlinear"]["K_max"] == found["linear"]["K_max"]
    assert any("taken as kelvin" in each for each in found["warnings"]) == (temperatures is POLYMER)


@pytest.mark.parametrize(
    "activation", ["582.0124kJ/mol", "582012.4 J mol-1", "139.1043kcal/mol", "6.032133eV", "7e4K"]
)
def test_an_activation_with_its_unit(kovacs, no_figures, activation):
    options = "--kww 3600 0.57 --T0 40C --T1 20C --T 30C --nonlinearity 0.35 --json"
    found = kovacs("predict", *options.split(), "--activation", activation).json
    assert found["nonlinear"]["t_w"] == pytest.approx(10755.335, rel=1e-5)
    assert not found["warnings"]


def test_a_small_plain_activation_may_have_lost_its_unit():
    found = analysis.predict(T0="40C", T1="20C", T="30C", kww=(1, 0.5), activation=582)
    assert "as in 582kJ/mol" in analysis.summary(found)["warnings"][0]


@pytest.mark.parametrize("source", [{"kww": (1, 0.3)}, {"data": (TIMES, PHI)}])
@pytest.mark.survey
def test_no_activation_is_linear_response(source):
    result = analysis.predict(**HALF, **source, activation=0, nonlinearity=0.2)
    found = analysis.summary(result)
    assert found["nonlinear"] == pytest.approx(found["linear"], rel=1e-9)
    np.testing.assert_allclose(result.nonlinear_s, result.s, rtol=1e-12)


def test_heating_first_below_zero_against_the_clocks_own_equation():
    T0, T1, T, H, X = 253.15, 268.15, 263.15, 40_000, 0.5
    result = analysis.predict(
        T0="-20C", T1="-5C", T="-10C", kww=(1, 0.5), activation=H, nonlinearity=X
    )
    found = analysis.summary(result)
    wait, x = found["linear"]["t_w"], 1 / 3

    def reduced(bath, fictive, time):
        def rate(_, xi):
            return np.exp(-H * (X / bath + (1 - X) / fictive(np.abs(xi)) - 1 / T))

        return solve_ivp(rate, (0, time), [0], rtol=1e-10, atol=1e-14).y[0, -1]

    def after(xi):
        return T + (T0 - T) * (root(xi + wait) - x * root(xi)) / (1 - x)

    assert reduced(
        T1, lambda xi: T1 + (T0 - T1) * root(xi), found["nonlinear"]["t_w"]
    ) == pytest.approx(wait)
    assert reduced(T, after, float(result.nonlinear_s[60])) == pytest.approx(float(result.s[60]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--T0 40 --T1 20 --T 30 --activation 70000", "C for Celsius"),
        ("--T0 5 --T1 -15 --T -5 --activation 100", "C for Celsius"),
        ("--T0 40C --T1 20 --T 30C", "some none"),
        ("--T0 40F --T1 20F --T 30F", "313.15K or -10C"),
        ("--T0 0C --T1 -300C --T -10C", "absolute zero"),
        ("--T0 inf --T1 1 --T 2", "finite"),
        ("--T0 3 --T1 1 --T 4", "strictly between"),
        ("--T0 3 --T1 1 --T 2 --nonlinearity 0.5", "needs --activation"),
        ("--T0 3 --T1 1 --T 2 --activation -1", "from 0 up"),
        ("--T0 3 --T1 1 --T 2 --activation 1 --nonlinearity 2", "from 0 to 1"),
        ("--T0 40K --T1 20K --T 30K --activation 70000", "check the temperatures"),
        ("--T0 40C --T1 20C --T 30C --activation 582000", "write 582kJ/mol"),
        ("--T0 313 --T1 293 --T 303 --activation 582000", "write 582kJ/mol"),
        ("--T0 40 --T1 20 --T 30 --activation 582kJ/mol", "C for Celsius"),
        ("--T0 40C --T1 20C --T 30C --activation 582eV", "Check its unit"),
        ("--T0 40C --T1 20C --T 30C --activation 582kJ", "written as 582kJ/mol"),
        ("--T0 3 --T1 1 --T 2 --time 1", "columns of a file"),
        ("--T0 3 --T1 1 --T 2 --lines 1:9", "columns of a file"),
    ],
)
def test_bad_options(kovacs, options, words):
    outcome = kovacs("predict", "--kww", 1, 0.5, *options.split())
    assert outcome.status == 2
    assert words in outcome.err


def test_linear_response_takes_any_scale_and_says_what_it_assumes(kovacs, no_figures):
    outcome = kovacs("predict", "--kww", 1, 0.5, "--T0", 5, "--T1", -15, "--T", -5)
    assert "t_w = 0.480453" in outcome.out
    assert "--activation" in outcome.out


def test_the_worked_example_in_its_own_units(kovacs):
    options = "--T0 40C --T1 20C --T 30C --activation 70000 --nonlinearity 0.35"
    found = kovacs(
        "predict", "--data", RUNS / "dilatometer.csv", *options.split(), "--out", "a", "--json"
    ).json
    assert found["columns"]["time"] == {"column": 2, "name": "Time", "unit": "s"}
    nonlinear, height = found["nonlinear"], found["height"]
    assert consistent(nonlinear["t_w"], nonlinear["t_w_error"], 10755.335)
    assert consistent(nonlinear["s_k"], nonlinear["s_k_error"], 652.26994)
    assert not consistent(nonlinear["t_w"], nonlinear["t_w_error"], 1892.5568)
    assert consistent(height["value"], height["error"], 4e-4 * true_hump(volume, 0.5)[1])
    assert height["unit"] == "cm³/g"
    hump = analysis.plot("a").axes[1]
    assert hump.get_xlabel().endswith("(s)")
    assert hump.child_axes[0].get_ylabel().endswith("cm³/g)")
    report = html.unescape(re.sub(r"<[^>]*>", "", Path("a/report.html").read_text("utf-8")))
    command = shlex.split(re.search(r"kovacs (predict .*)", report)[1])
    assert kovacs(*command, "--out", "b", "--json").json == found


def misses_in_errors(case):
    """Of t_w and K_max, and their errors; or None if the curve is refused."""
    try:
        result = analysis.predict(T0=2, T1=1, T=1 + case.x, data=(case.t, case.values))
    except kmc.InputError as refusal:
        assert re.search("Give --|scatter as much", str(refusal))
        return None
    linear = analysis.summary(result)["linear"]
    values, errors = np.array([[linear[n + e] for n in ("t_w", "K_max")] for e in ("", "_error")])
    return np.abs(values - (case.t_w, case.K_max)) / errors, errors / (case.t_w, 1)


@pytest.mark.survey
def test_many_curves():
    """Every curve counts, also those with a step that lies outside the data."""
    cases = [random_case(seed) for seed in range(24_000, 24_600)]
    answered = [(case, *found) for case in cases if (found := misses_in_errors(case))]

    def describe(name, belongs):
        misses, errors = np.array([found for case, *found in answered if belongs(case)]).swapaxes(
            0, 1
        )
        cover, share = (misses < 1.96).mean(axis=0), len(misses) / sum(map(belongs, cases))
        print(f"{name}: {len(misses)}, or {share:.0%}; cover {cover}; {np.median(errors, axis=0)}")
        return share, cover, (misses < 1.96 / 4).mean(axis=0)

    describe("all", lambda _: True)
    describe("a hidden step", lambda case: case.hidden > 0.1)
    names = sorted({name for case in cases for name in case.groups})
    groups = {name: describe(name, lambda case, name=name: name in case.groups) for name in names}
    assert groups["95% shown"][0] >= 0.95
    for name, (share, cover, with_a_quarter_of_the_errors) in groups.items():
        assert share > 0.5, name
        assert (cover >= 0.9).all(), name
        assert (with_a_quarter_of_the_errors < 0.9).all(), name


@pytest.mark.survey
def test_many_precise_curves():
    """Their errors are the smallest, so a hidden step is missed by the most."""
    cases = [random_case(seed, noises=(1e-6, 5e-4)) for seed in range(25_000, 25_200)]
    answered = [(case, found[0]) for case in cases if (found := misses_in_errors(case))]
    for least_shown in (0, 0.95):
        misses = np.array([miss for case, miss in answered if case.shown >= least_shown])
        print(least_shown, len(misses), cover := (misses < 1.96).mean(axis=0))
        assert len(misses) > 50
        assert (cover >= 0.9).all()
        assert ((misses < 1.96 / 4).mean(axis=0) < 0.9).all()
