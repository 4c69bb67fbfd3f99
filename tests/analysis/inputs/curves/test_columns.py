"""Curves as instruments write them: the right columns and rows, or a question."""

from pathlib import Path

import numpy as np
import pytest

import kmc
from analysis.inputs.curves import read_curve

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


def saved(*parts):
    """Each part is a line, or a list of rows."""
    lines = ([p] if isinstance(p, str) else [",".join(map(str, r)) for r in p] for p in parts)
    Path("curve.csv").write_text("\n".join(line for part in lines for line in part), "utf-8")
    return Path("curve.csv")


def decay(tau, *labels, t=TIMES):
    return [(*labels, each, np.exp(-np.sqrt(each / tau))) for each in t.tolist()]


@pytest.mark.parametrize("header", ["sample,who,where,time,volume", "# no header"])
def test_columns_of_text(header):
    curve = read_curve(saved(header, decay(1, "A", "someone", "lab 2"), "Mean,0.4"))
    np.testing.assert_array_equal(curve[:2], [TIMES, COLUMNS["y"]])


def test_a_label_before_the_headings():
    curve = read("Data:\tTime\tStrain\tModulus\n\t[s]\t[%]\t[Pa]", "tzy", "", "\t", value="Modulus")
    assert curve.labels == ((1, "Time", "s"), (3, "Modulus", "Pa"))


@pytest.mark.parametrize(
    "header",
    [
        "          Time - Temperature  /  Relative length  /  Length difference",
        "              Time    Relative length     Length difference",
    ],
)
def test_headings_that_do_not_match_the_columns_are_not_guessed(header):
    rows = np.transpose([COLUMNS[key] for key in "itWyz"])
    path = saved(header, *("".join(f"{cell:16.8f}" for cell in row) for row in rows))
    for name in ("Relative length", "Relative"):
        with pytest.raises(kmc.InputError, match=r"one heading for each column.*--value a number"):
            read_curve(path, time=2, value=name)
    np.testing.assert_allclose(read_curve(path, time=2, value=4).values, COLUMNS["y"], atol=1e-8)


@pytest.mark.parametrize(
    ("heading", "base", "unit"),
    [
        ("log10(t/s)", 10, "s"),
        ("log(t)", 10, ""),
        ("lg t", 10, ""),
        ("Log Time (min)", 10, "min"),
        ("log (time [h])", 10, "h"),
        ("logt", 10, ""),
        ("ln_t", np.e, ""),
        ("log2(t)", 2, ""),
    ],
)
def test_logarithmic_times(heading, base, unit):
    rows = zip(COLUMNS["y"], np.log(TIMES) / np.log(base), strict=True)
    curve = read_curve(saved(f"delta,{heading}", rows))
    np.testing.assert_allclose(curve[:2], [TIMES, COLUMNS["y"]])
    assert curve.labels[0].unit == unit
    assert ["logarithms" in warning for warning in curve.warnings] == [True]


def test_a_loggers_clock_is_no_logarithm():
    assert read_curve(saved("Log time,y", decay(100, t=100 * TIMES))).t[-1] == 1e4


@pytest.mark.parametrize(
    ("parts", "listed", "second"),
    [
        (["T (C),t,y", decay(1, 35), decay(10, 30)], r"2:31 \(T \(C\) = 35\), lines 32:61", "32:"),
        (["t,y", decay(1), "t,y", decay(10)], "2 runs: lines 2:31, lines 33:62", "33:62"),
        ([decay(1), "", "# again", decay(10)], "2 runs: lines 1:30, lines 33:62", "31:99"),
        (
            ["[step]", "one", "t,y", "s,Pa", decay(1), "[step]", "two", "t,y", "s,Pa", decay(10)],
            "2 tables: lines 5:34.*lines 39:68",
            "39:68",
        ),
        (["t,T,y", [(t, 20, y) for t, y in decay(1)], "t,y", decay(10)], "2 tables", "33-62"),
    ],
)
def test_several_runs_are_listed_and_one_can_be_picked(parts, listed, second):
    with pytest.raises(kmc.InputError, match=f"{listed}.*Pick one, as with --lines"):
        read_curve(saved(*parts))
    curve = read_curve(saved(*parts), lines=second)
    np.testing.assert_array_equal(curve[:2], np.transpose(decay(10)))
    assert not curve.warnings


def test_runs_in_alternate_rows_are_refused():
    rows = [row for pair in zip(decay(1, "A"), decay(10, "B"), strict=True) for row in pair]
    with pytest.raises(kmc.InputError, match="alternate rows, which column 1 tells apart"):
        read_curve(saved("sample,t,y", rows))


def test_runs_that_repeat_one_curve_are_pooled():
    noise = np.random.default_rng(2).normal(0, 0.01, (60, 2)) * [0, 1]
    curve = read_curve(saved("t,y", decay(1) * 2 + noise))
    assert len(curve.t) == 60
    assert "2 runs that agree" in curve.warnings[0]


@pytest.mark.parametrize(("final", "scale"), [(0, 1), (0.6, 0.4), (0, -3)])
def test_a_loading_is_refused_and_the_remedy_counts_time_from_its_end(final, scale):
    t, values = np.array(decay(100, t=np.arange(0.0, 900, 2))).T
    values = final + scale * (values + np.random.default_rng(3).normal(0, 0.003, len(t)))
    path = saved("t,y", [(0, 0), (2, values[0] / 2)], np.transpose([t + 4, values]))
    with pytest.raises(kmc.InputError, match=r"line 4: .*decay starts, give --lines 4:453"):
        read_curve(path)
    for lines, skipped in (("4:453", 0), ("10:", 6)):
        curve = read_curve(path, lines=lines)
        np.testing.assert_array_equal(curve[:2], [t[skipped:], values[skipped:]])
        assert "from line 4" in curve.warnings[0]


def test_a_stray_reading_is_no_loading():
    rows = np.array(decay(100))
    rows[3, 1] += 0.2
    curve = read_curve(saved("t,y", rows))
    np.testing.assert_array_equal(curve.t, np.delete(rows[:, 0], 3))
    assert "line 5" in curve.warnings[0]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [("7", "FIRST:LAST"), ("9:2", "FIRST:LAST"), ("50:60", "last line is 31"), ("2:5", "4 rows")],
)
def test_bad_lines(lines, cause):
    with pytest.raises(kmc.InputError, match=cause):
        read_curve(saved("t,y", decay(1)), lines=lines)
