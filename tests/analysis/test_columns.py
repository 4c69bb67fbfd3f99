"""Curves as instruments write them: the right columns and rows, or a question."""

from pathlib import Path

import numpy as np
import pytest

import kmc
from analysis.inputs.curve import read_curve

SOURCE = np.random.default_rng(1)
TIMES = np.geomspace(0.01, 100, 30)
COLUMNS = {
    "t": TIMES,
    "m": TIMES / 60,
    "y": np.exp(-np.sqrt(TIMES)),
    "r": -np.expm1(-np.sqrt(TIMES)),  # it rises, as the time does
    "z": np.exp(-TIMES),
    "T": 25 + SOURCE.normal(0, 0.01, 30),
    "W": 25 - np.exp(-TIMES),  # a bath that settles
    "e": np.full(30, 0.01),
    "i": np.arange(30),
    "u": np.sort(SOURCE.uniform(0, 30, 30)),
}
COLUMNS["v"] = -np.expm1(-np.sqrt(COLUMNS["u"]))


def read(above, order, below="", separator=",", rows=slice(None), **options):
    table = np.transpose([COLUMNS[key] for key in order])[rows]
    lines = "".join(separator.join(map(repr, row)) + "\n" for row in table.tolist())
    Path("curve.csv").write_text(f"{above}\n{lines}{below}", "utf-8")
    return read_curve(Path("curve.csv"), **options)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("above", "order", "chosen", "units"),
    [
        ("time_s,S(t)", "ty", "ty", ("s", "")),
        ("S(t),t", "yt", "ty", ("", "")),
        ("Stress,Time/min", "yt", "ty", ("min", "")),
        ("Stress,Zeit\nMPa,s", "yt", "ty", ("s", "MPa")),
        ("a,b\n[mW],[h]", "rt", "tr", ("h", "mW")),
        ("Time,Temperature,Heat flow", "tWy", "ty", ("", "")),
        ("T,t,V (cm3/g)", "Wty", "ty", ("", "cm3/g")),
        ("T,elapsed,V", "Ttr", "tr", ("", "")),
        ("T (K),x,V", "Wtr", "tr", ("", "")),
        ("T,PHI", "ty", "ty", ("", "")),
        ("Time (s),Tf (K)", "ty", "ty", ("s", "K")),
        ("Time (s),Time (min),G/G0,error", "tmye", "ty", ("s", "")),
        (",x,y", "ity", "ty", ("", "")),
        ("", "ty", "ty", ("", "")),
        ("", "tr", "tr", ("", "")),
        ("", "uv", "uv", ("", "")),
        ("", "tye", "ty", ("", "")),
        ("Instrument 7\nMass,12.5\n\nt,y", "ty", "ty", ("", "")),
    ],
)
def test_columns_by_evidence(above, order, chosen, units, separator):
    curve = read(above.replace(",", separator), order, separator=separator)
    np.testing.assert_array_equal(curve[:2], [COLUMNS[key] for key in chosen])
    assert tuple(label.unit for label in curve.labels) == units
    assert not curve.warnings


@pytest.mark.parametrize(("order", "chosen"), [("yt", "ty"), ("rt", "tr"), ("vu", "uv")])
def test_a_time_that_comes_second_unheaded_is_remarked_on(order, chosen):
    curve = read("", order)
    np.testing.assert_array_equal(curve[:2], [COLUMNS[key] for key in chosen])
    assert "--time" in curve.warnings[0]


@pytest.mark.parametrize("rows", [slice(None, None, -1), SOURCE.permutation(30)])
@pytest.mark.parametrize("above", ["", "time,y"])
def test_rows_in_any_order(above, rows):
    np.testing.assert_array_equal(read(above, "ty", rows=rows).t, TIMES[rows])


def test_units_beside_headings_that_spaces_separate():
    curve = read("# Stress (MPa) Time (s)", "yt", separator=" ")
    assert curve.labels == ((2, "Time", "s"), (1, "Stress", "MPa"))


@pytest.mark.parametrize(
    ("above", "order", "option", "answer"),
    [
        ("time,a,b", "tyz", "--value", {"value": "A"}),
        ("", "tyz", "--value", {"value": 2}),
        ("", "ity", "--time", {"time": "2", "value": 3}),
        ("time,step time,y", "uty", "--time", {"time": "step time"}),
    ],
)
def test_two_plausible_readings_are_listed(above, order, option, answer):
    with pytest.raises(kmc.InputError, match=rf"1 \(.*2 \(.*3 \(.*give {option}"):
        read(above, order)
    np.testing.assert_array_equal(read(above, order, **answer)[:2], [TIMES, COLUMNS["y"]])


@pytest.mark.parametrize(
    "options", [{"time": "x"}, {"value": 0}, {"value": 3}, {"time": 1, "value": 1}]
)
def test_a_column_that_is_not_there(options):
    with pytest.raises(kmc.InputError, match=r"columns of numbers are 1 \(t\), 2 \(y\)"):
        read("t,y", "ty", **options)


@pytest.mark.parametrize(
    ("above", "below", "warned"),
    [
        ('@ title "run"\n@type xy', "&", ""),
        ("```csv\nt,y", "```\n", ""),
        ("t,y", "[END]\n", ""),
        ("Rheometer\n25.0,3600\nOperator,none\nt,y", "", "line 2"),
        ("Rheometer\n30\nt,y", "", "line 2"),
        ("t,y", "Mean,0.4\nPoints: 30", "line 32"),
    ],
)
def test_what_surrounds_the_rows(above, below, warned):
    curve = read(above, "ty", below)
    np.testing.assert_array_equal(curve[:2], [TIMES, COLUMNS["y"]])
    assert [warned in warning for warning in curve.warnings] == [True] * bool(warned)


@pytest.mark.parametrize(
    ("above", "below", "cause"),
    [
        ("t,y\n,1.0", "", "line 2: t is empty"),
        ("t,y\nNaN,1.0", "", "line 2: t 'NaN' is not a number"),
        ("NaN,1.0", "", "line 1: column 1 'NaN'"),
        ("t,y\n0,n/a", "", "line 2: y 'n/a'"),
        ("t,y", "NaN,0", "line 32: t 'NaN'"),
        ("t,y", "200", "line 32: .*cut off"),
        ("t,y", "&\n1,2\n3,4", "line 32: .*another follows"),
        ("t,y\n0,1\n0.001,0.97\n0.002,0.96\n0.003,0.95\nsensor,fault", "", "line 6: t 'sensor'"),
    ],
)
def test_no_row_is_dropped_in_silence(above, below, cause):
    with pytest.raises(kmc.InputError, match=cause):
        read(above, "ty", below)


@pytest.mark.parametrize(
    ("cell", "cause"), [("(0.5)", "not a number"), ("0.5-", "not a number"), ("", "no column")]
)
def test_an_unreadable_value_is_not_replaced_by_the_temperature(cell, cause):
    rows = "".join(f"{t},{T},{cell}\n" for t, T in zip(TIMES, COLUMNS["W"], strict=True))
    Path("curve.csv").write_text("Time,Temperature,Heat flow\n" + rows)
    with pytest.raises(kmc.InputError, match=cause):
        read_curve(Path("curve.csv"))
