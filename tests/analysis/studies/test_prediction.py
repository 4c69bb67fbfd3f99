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
from tests.curves import true_hump
from tests.helpers import ROOT, RUNS, consistent

HALF = {"T0": 1.1, "T1": 0.9, "T": 1.0}
POLYMER = {"T0": "313.15K", "T1": "293.15K", "T": "303.15K"}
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


@pytest.mark.long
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


@pytest.mark.parametrize(("offset", "scale"), [(5, -3)])
@pytest.mark.long
def test_other_curves_are_normalised(offset, scale):
    values, errors, warnings = predicted(data=(TIMES, offset + scale * PHI))
    np.testing.assert_allclose(values, KWW, rtol=0.01)
    assert (errors < 0.05 * values).all()
    assert (np.abs(values - KWW) < 2 * errors).all()
    assert (np.abs(values - np.multiply(1.3, KWW)) > 2 * errors).all()
    assert "normalised" in warnings


@pytest.mark.long
def test_given_ends_leave_hardly_any_error():
    values, errors, _ = predicted(data=(TIMES, 5 - 3 * PHI), initial=2, final=5)
    np.testing.assert_allclose(values, KWW, rtol=0.001)
    assert (errors < 0.005 * values).all()


@pytest.mark.long
def test_predictions_warn_of_what_the_data_cannot_show():
    assert "outside the data" in predicted(data=(TIMES[:60], PHI[:60]), final=0)[2]
    with pytest.raises(kmc.InputError, match="Give --final"):
        predicted(data=(TIMES[:60], PHI[:60]))
    with pytest.raises(kmc.InputError, match="no relaxation fits"):
        predicted(data=(TIMES, np.exp(-(TIMES**2))))
    assert "single exponential" in predicted(data=(TIMES, np.exp(-TIMES)))[2]
    with pytest.raises(kmc.InputError, match="do not change"):
        predicted(data=(TIMES, np.ones(120)))


def root(t):
    return np.exp(-np.sqrt(t))


def volume(t):
    return np.exp(-((t / 3600) ** 0.57))


def test_too_open_an_end_is_asked_for():
    t = np.geomspace(1e-3, 0.1, 40)
    data = t, 5 + 3 * root(t) + np.random.default_rng(1).normal(0, 0.01, 40)
    with pytest.raises(kmc.InputError, match=r"final value open.*Give --final"):
        predicted(data=data)
    values, errors, warnings = predicted(data=data, final=5)
    assert consistent(values[0], errors[0], KWW[0])
    assert "rests on extrapolation" in warnings


@pytest.mark.parametrize("more", [{}, {"activation": 2}])
@pytest.mark.long
def test_one_exponential_gives_no_false_hump(more):
    result = analysis.predict(**HALF, data=(TIMES, 5 - 3 * np.exp(-TIMES)), **more, out="a")
    found = analysis.summary(result)
    linear, warnings = found["linear"], " ".join(found["warnings"])
    assert consistent(linear["t_w"], linear["t_w_error"], np.log(2))
    assert (linear["K_max"], linear["s_k"], result.linear.any()) == (0, None, False)
    assert not more or found["nonlinear"]["s_k"] is None
    assert "There is no hump" in warnings
    assert "miss the data" not in warnings


def relative_miss_and_error(beta, noise):
    t = np.geomspace(1e-4, 100, 80)
    data = t, np.exp(-(t**beta)) + np.random.default_rng(1).normal(0, noise, len(t))
    (t_w, *_), (error, *_), _ = predicted(data=data)
    truth = np.log(2) ** (1 / beta)
    return abs(t_w / truth - 1), error / truth


@pytest.mark.long
def test_a_whole_curve_without_noise_is_sharp():
    miss, error = relative_miss_and_error(0.5, 0)
    assert miss < min(0.005, 2 * error)
    assert error < 0.01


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
    assert not found["warnings"]


@pytest.mark.parametrize(
    "activation", ["582.0124kJ/mol", "582012.4 J mol-1", "139.1043kcal/mol", "6.032133eV", "7e4K"]
)
def test_an_activation_with_its_unit(kovacs, no_figures, activation):
    options = "--kww 3600 0.57 --T0 40C --T1 20C --T 30C --nonlinearity 0.35 --json"
    found = kovacs("predict", *options.split(), "--activation", activation).json
    assert found["nonlinear"]["t_w"] == pytest.approx(10755.335, rel=1e-5)
    assert not found["warnings"]


def test_a_small_plain_activation_may_have_lost_its_unit():
    with pytest.raises(kmc.InputError, match="as in 582kJ/mol"):
        analysis.predict(T0="40C", T1="20C", T="30C", kww=(1, 0.5), activation=582)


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


@pytest.mark.long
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
