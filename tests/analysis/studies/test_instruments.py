"""Curves as real instruments give them: `predict` is right, or it asks."""

from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests.curves import true_hump
from tests.helpers import consistent

JUMPS = {"T0": 1.1, "T1": 0.9, "T": 1}


def stretched(t):
    return np.exp(-np.sqrt(t / 20))


def noise(size, count, seed=1):
    return np.random.default_rng(seed).normal(0, size, count)


def saved(t, values, heading="t (s),signal (V)"):
    np.savetxt("curve.csv", np.c_[t, values], "%.6g", ",", header=heading, comments="")
    return Path("curve.csv")


def require_right(data, phi=stretched, **options):
    found = analysis.summary(analysis.predict(**JUMPS, data=data, **options))
    values, errors = ([found["linear"][n + e] for n in ("t_w", "K_max")] for e in ("", "_error"))
    t_w, K_max = true_hump(phi, 0.5)
    assert consistent(values, errors, [t_w, K_max])
    assert not consistent(values, errors, [3 * t_w, 0])
    return found


@pytest.mark.parametrize(("share", "size"), [(0.08, 1e-4), (0.2, 5e-4)])
@pytest.mark.long
def test_a_slow_step_that_has_only_begun(share, size):
    def phi(t):
        return (1 - share) * np.exp(-np.sqrt(t)) + share * np.exp(-t / 3000)

    t = np.geomspace(1e-3, 100, 100)
    with pytest.raises(kmc.InputError, match="Give --final"):
        analysis.predict(**JUMPS, data=(t, phi(t) + noise(size, 100)))
    require_right((t, phi(t) + noise(size, 100)), phi, final=0)


@pytest.mark.parametrize("wander", [0.001, 0.003])
@pytest.mark.mostly_long(every=2)
def test_a_load_and_hold_that_wanders(wander):
    t = np.arange(1201) / 2
    force = np.where(t < 2, 1.5 * t, 1 + 2 * stretched(np.abs(t - 2)))
    file = saved(t, force + 2 * wander * np.sin(t / 15) + noise(1e-4, len(t)))
    with pytest.raises(kmc.InputError, match="give --lines 6:1202"):
        analysis.predict(**JUMPS, data=file)
    require_right(file, lines="6:1202")


@pytest.mark.parametrize(("low", "high"), [(0, 0.75), (0, 0.93), (0.05, 2)])
@pytest.mark.mostly_long(every=2)
def test_readings_at_a_detectors_limit_are_left_out(low, high):
    t = np.geomspace(0.02, 1000, 120)
    file = saved(t, 5 + np.clip(stretched(t) + noise(0.002, 120), low, high))
    assert "left out" in " ".join(require_right(file)["warnings"])


@pytest.mark.parametrize("spike", [[0.4], [1, 0.6]])
def test_a_step_that_rests_on_the_first_rows_is_named(spike):
    t = np.arange(1.0, 181)
    values = 40 + stretched(t) + noise(0.002, 180) + np.pad(spike, (0, 180 - len(spike)))
    with pytest.raises(kmc.InputError, match=r"rests on lines 2:|Give --initial"):
        analysis.predict(**JUMPS, data=saved(t, values))
    require_right(saved(t, values), lines="4:")


def test_a_curve_that_no_relaxation_fits_is_refused():
    t = np.linspace(0, 4, 100)
    with pytest.raises(kmc.InputError, match=r"no relaxation fits .* lines \d+:\d+"):
        analysis.predict(**JUMPS, data=saved(t, np.exp(-(t**2)) + noise(0.002, 100)))


def test_a_few_noisy_readings_do_not_prove_that_there_is_no_hump():
    t = np.array([0.2, 0.5, 1, 2, 5, 15, 40, 120, 400, 1200])
    file = saved(t, 3 - 2.6 * np.exp(-t / 8) + noise(0.15, 10))
    found = analysis.summary(analysis.predict(**JUMPS, data=file, final=3))
    assert "cannot be told from none" in " ".join(found["warnings"])
    assert "There is no hump" not in " ".join(found["warnings"])


@pytest.mark.long
def test_logarithms_of_the_value_and_brackets_in_its_name():
    t = np.geomspace(0.01, 1000, 80)
    require_right(saved(t, np.log10(stretched(t)), "t (s),log10 G"))
    found = require_right(saved(t, 2 + stretched(t), 't (s),"Force(Frame (2,1):Force) (kN)"'))
    assert found["height"]["unit"] == "kN"


@pytest.mark.parametrize(
    ("unit", "activation", "cause"),
    [("", "400kJ/mol", "end each in K"), ("", 48_000, "end each in K"), ("C", 400, "400kJ/mol")],
)
def test_a_plain_number_that_may_have_a_unit_is_refused(unit, activation, cause):
    options = {"kww": (100, 0.5), "nonlinearity": 0.5}
    jumps = {"T0": f"105{unit}", "T1": f"95{unit}", "T": f"100{unit}"}
    with pytest.raises(kmc.InputError, match=cause):
        analysis.predict(**jumps, **options, activation=activation)
    meant = analysis.predict(T0="105C", T1="95C", T="100C", activation="400kJ/mol", **options)
    assert analysis.summary(meant)["nonlinear"]["t_w"] == pytest.approx(92.39, abs=0.01)
