"""Measured curves with rows that no decay explains, and the lines that refusals offer."""

import re
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.inputs.curves import read_curve
from tests.curves import true_hump
from tests.helpers import consistent

HALF = {"T0": 1.1, "T1": 0.9, "T": 1.0}
TIMES = np.geomspace(0.05, 500, 40)
FILE = Path("curve.csv")


def phi(t):
    return np.exp(-((t / 8) ** 0.6))


def noisy(values, size=0.01, seed=1):
    return values + np.random.default_rng(seed).normal(0, size, len(values))


def write(t, values):
    FILE.write_text("time (s),signal\n" + "".join(map("{:.6g},{:.6g}\n".format, t, values)))


def offered(**options):
    with pytest.raises(kmc.InputError) as refusal:
        read_curve(FILE, **options)
    return re.search(r"--lines (\d+:\d+)", str(refusal.value))[1], str(refusal.value)


@pytest.mark.parametrize(
    ("rows", "value"), [([0], 23), ([17], -999), ([37, 38, 39], 0), ([5, 30], 9.9e37), ([20], 14.5)]
)
def test_strays_are_named_and_left_out(rows, value):
    values = noisy(10 + 5 * phi(TIMES))
    values[rows] = value
    write(TIMES, values)
    curve = read_curve(FILE)
    np.testing.assert_allclose(curve.t, np.delete(TIMES, rows), rtol=1e-5)
    assert re.findall(r"line (\d+)", curve.warnings[0]) == [str(row + 2) for row in rows]


def test_a_start_up_point_does_not_drive_the_fit():
    t = np.arange(1.0, 81)
    values = noisy(30 + 2.5 * phi(t))
    values[0] += 6
    found = analysis.summary(analysis.predict(**HALF, data=(t, values)))
    assert "index 0" in found["warnings"][0]
    linear, (t_w, K_max) = found["linear"], true_hump(phi, 0.5)
    assert consistent(linear["t_w"], linear["t_w_error"], t_w)
    assert consistent(linear["K_max"], linear["K_max_error"], K_max)
    assert not consistent(linear["K_max"], linear["K_max_error"], 3 * K_max)


def test_the_lines_after_a_ringing_start_can_be_read():
    t = np.append(np.arange(0, 0.1, 0.001), np.geomspace(0.1, 500, 50))
    ringing = np.exp(-t / 0.012) * np.cos(2 * np.pi * t / 0.01)
    write(t, noisy((20 + 35 * phi(t)) * (1 - 4 * ringing) + 165 * np.exp(-t / 3e-4), 0.1))
    lines, said = offered()
    assert "turn back" in said
    found = analysis.summary(analysis.predict(**HALF, data=FILE, lines=lines))["linear"]
    assert consistent(found["t_w"], found["t_w_error"], true_hump(phi, 0.5)[0])
    assert not consistent(found["t_w"], found["t_w_error"], 3 * true_hump(phi, 0.5)[0])


def test_blocks_under_three_rows_of_headings():
    text = "Job:\tmade up\n"
    for block in (1, 2):
        text += f"\nBlock and rows:\t{block}\t40\n"
        text += "Block data:\tNo.\tTime\tStress\tForce\tState\tShape\n"
        text += "\t\t\t\t\t\tRaw wave\n\t\t[s]\t[Pa]\t[N]\t\t[1]\n"
        rows = range(1, 41), TIMES, 10 + 50 * phi(TIMES / block), noisy(0 * TIMES)
        text += "".join(map("\t{}\t{:.5g}\t{:.5g}\t{:.3f}\tok\t\n".format, *rows))
    FILE.write_text(text)
    assert offered(value="Stress")[0] == "7:46"
    for block, lines in ((1, "7:46"), (2, "52:91")):
        curve = read_curve(FILE, value="Stress", lines=lines)
        np.testing.assert_allclose(curve.values, 10 + 50 * phi(TIMES / block), rtol=1e-4)
        assert [label.unit for label in curve.labels] == ["s", "Pa"]


def test_runs_whose_labels_have_a_unit():
    rows = [(t, f"{age}s", 4 - 3 * phi(20 * t / age)) for age in (20, 200) for t in TIMES]
    lines = (f"{n},{t:.5g},{label},{value:.5g}\n" for n, (t, label, value) in enumerate(rows, 1))
    FILE.write_text("row,time_s,bath_group,heat\n" + "".join(lines))
    picked, said = offered()
    assert (picked, "holds 2 runs" in said) == ("2:41", True)
    np.testing.assert_allclose(read_curve(FILE, lines=picked).values, 4 - 3 * phi(TIMES), rtol=1e-4)
