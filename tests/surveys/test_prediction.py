"""Humps from relaxation functions: given, measured, and in reduced time."""

import re

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import linear_hump, modes
from tests.analysis.studies.test_prediction import (
    HALF,
    KWW,
    PHI,
    TIMES,
    predicted,
    relative_miss_and_error,
    root,
    volume,
)
from tests.curves import random_case, true_hump
from tests.helpers import consistent, covers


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


@pytest.mark.parametrize(
    "model", [kmc.East(size=8), kmc.Trap(), kmc.TLS(barriers=[1, 3, 5, 7], gamma=0)]
)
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


def test_a_small_slow_tail_beside_a_sharp_line():
    def phi(t):
        return 0.95 * np.exp(-t / 100) + 0.05 * np.exp(-np.sqrt(t / 1e5))

    t = np.geomspace(0.01, 1.5e6, 120)
    values, errors, warnings = predicted(data=(t, phi(t).round(6)))
    np.testing.assert_allclose(values[[0, 2]], true_hump(phi, 0.5), rtol=0.02)
    assert (np.abs(values[[0, 2]] - true_hump(phi, 0.5)) < 2 * errors[[0, 2]]).all()
    assert not warnings


def test_noise_seldom_makes_a_hump_and_seldom_hides_one():
    t = np.geomspace(0.01, 10, 50)

    def share_with_a_hump(beta, seeds):
        noises = (np.random.default_rng([24, seed]).normal(0, 0.02, 50) for seed in range(seeds))
        curves = ((t, np.exp(-(t**beta)) + noise) for noise in noises)
        return np.mean([predicted(data=data, initial=1, final=0)[0][2] > 0 for data in curves])

    print("humps in noisy exponentials:", false_alarms := share_with_a_hump(1, 100))
    assert false_alarms <= 0.15
    assert share_with_a_hump(0.8, 20) >= 0.9


@pytest.mark.parametrize("beta", [0.3, 0.5, 0.8])
def test_errors_shrink_with_the_noise(beta):
    misses, errors = np.transpose([relative_miss_and_error(beta, size) for size in (0, 2e-4, 5e-3)])
    assert (np.diff(errors) > 0).all()
    assert (misses < 3 * errors).all()


@pytest.mark.parametrize("source", [{"kww": (1, 0.3)}, {"data": (TIMES, PHI)}])
def test_no_activation_is_linear_response(source):
    result = analysis.predict(**HALF, **source, activation=0, nonlinearity=0.2)
    found = analysis.summary(result)
    assert found["nonlinear"] == pytest.approx(found["linear"], rel=1e-9)
    np.testing.assert_allclose(result.nonlinear_s, result.s, rtol=1e-12)


def misses_in_errors(case):
    """Of t_w and K_max, and their errors; or None if the curve is refused."""
    try:
        result = analysis.predict(T0=2, T1=1, T=1 + case.x, data=(case.t, case.values))
    except kmc.InputError as refusal:
        assert re.search("Give --|scatter as much|no relaxation fits", str(refusal))
        return None
    linear = analysis.summary(result)["linear"]
    values, errors = np.array([[linear[n + e] for n in ("t_w", "K_max")] for e in ("", "_error")])
    return np.abs(values - (case.t_w, case.K_max)) / errors, errors / (case.t_w, 1)


def test_some_curves():
    cases = [random_case(seed) for seed in range(24_000, 24_060)]
    cases += [random_case(seed, noises=(1e-6, 5e-4)) for seed in range(25_000, 25_015)]
    misses = np.array([found[0] for case in cases if (found := misses_in_errors(case))])
    assert len(misses) > len(cases) / 2
    assert all(covers(share, len(misses)) for share in (misses < 1.96).mean(axis=0))
    assert ((misses < 1.96 / 4).mean(axis=0) < 0.9).all()


@pytest.mark.slow
@pytest.mark.timeout(7200)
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

    assert describe("all", lambda _: True)[0] >= 0.81
    describe("a hidden step", lambda case: case.hidden > 0.1)
    names = sorted({name for case in cases for name in case.groups})
    groups = {name: describe(name, lambda case, name=name: name in case.groups) for name in names}
    assert groups["95% shown"][0] >= 0.92
    for name, (share, cover, with_a_quarter_of_the_errors) in groups.items():
        assert share > 0.5, name
        assert (cover >= 0.9).all(), name
        assert (with_a_quarter_of_the_errors < 0.9).all(), name


@pytest.mark.slow
@pytest.mark.timeout(7200)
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
