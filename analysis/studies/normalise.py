"""Turn a measured curve into a relaxation function that runs from 1 to 0."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analysis.inputs.layout import column_key
from analysis.inputs.table import read_table
from analysis.statistics.relaxation import fit_exponentials, thinned
from kmc.arrays import Array
from kmc.errors import InputError

MIN_ROWS, MAX_ROWS = 8, 100_000
_TIME_HEADINGS = ("t", "time", "s", "tau", "delay", "zeit", "temps", "tiempo")
_USUAL, _GIVEN = "as is usual", "as given"
_LEVELLED = 0.01  # of the whole fall, over the last factor of 2 in time


def read_curve(path: Path) -> tuple[Array, Array, list[str]]:
    """Times and values from the first two columns of a table, and any warnings."""
    table = read_table(path, max_rows=MAX_ROWS, remarks=True)
    columns = [c for c in range(len(table.headings)) if any(table.text(c))]
    time = next((c for c in columns if column_key(table.headings[c]) in _TIME_HEADINGS), None)
    if (
        time is None
        and len(columns) > 2
        and table.text(columns[0])
        in ([str(first + row) for row in range(len(table.rows))] for first in (0, 1))
    ):
        raise table.error(
            0, "the first column could be the time or a row number; head the time column t"
        )
    time = columns[0] if time is None else time
    value = next((c for c in columns if c > time), columns[0])
    warnings = list(table.warnings)
    if len(columns) > 2:
        warnings.append(f"Read times from column {time + 1} and values from column {value + 1}.")
    t = table.numbers(time)
    for row in np.flatnonzero(t < 0)[:1]:
        raise table.error(row, f"the time {t[row]:g} is negative; count time from the jump")
    return t, table.numbers(value), warnings


class End(NamedTuple):
    """The curve's value at time 0, or in equilibrium."""

    value: float
    how: str
    error: float = 0.0


@dataclass(frozen=True)
class Normalised:
    t: Array
    phi: Array
    initial: End
    final: End
    explanation: str
    warnings: list[str]


class _Shape(NamedTuple):
    """What a smooth curve through the data does at either end."""

    start: float  # extrapolated to time 0
    first: float
    before_last: float  # at half the last time
    last: float
    limit: float  # extrapolated to infinity
    noise: float

    @property
    def fall(self) -> float:
        return abs(self.first - self.last)


def _shape(t: Array, values: Array) -> _Shape:
    sign = np.sign(values[: len(t) // 4].mean() - values[-len(t) // 4 :].mean())
    if not sign:
        raise InputError("the values do not change, so there is no relaxation to fit")
    # A floor well below the data turns the free constant into one more positive weight.
    floor = (sign * values).min() - np.ptp(values)
    fit = fit_exponentials(t, sign * values - floor, starts_at_one=False, constant=True)

    def smooth(times: ArrayLike) -> Array:
        return np.asarray(sign * (fit.phi(times) + floor))

    noise = float(np.std(smooth(t) - values))
    start = first = float(smooth(t[0]))
    step, next_step = np.diff(smooth(t[0] * np.array([1, 3, 9])))
    # Relaxation begins as a power of t, so the steps at 1, 3, 9 form a geometric series.
    if abs(step) > 10 * noise and next_step / step > 1.1:
        start = first - step / (next_step / step - 1)
    before_last, last, limit = smooth(t[-1] * np.array([0.5, 1, 1e3]))
    return _Shape(start, first, before_last, last, limit, noise)


def _initial(shape: _Shape, at_zero: bool) -> End:
    # A normalised curve that is first sampled late starts a little below 1, and ends at 0.
    late_start = not at_zero and shape.start > 0.9 and shape.first < 1 and abs(shape.last) < 0.02
    if abs(shape.start - 1) < 0.02 * shape.fall + 3 * shape.noise or late_start:
        return End(1.0, _USUAL)
    error = math.hypot((shape.start - shape.first) / 4, shape.noise / 2)
    return End(shape.start, "at t = 0" if at_zero else "extrapolated to t = 0", error)


def _final(shape: _Shape, initial: End) -> End:
    last_step = abs(shape.before_last - shape.last)
    levelled = last_step < _LEVELLED * shape.fall + 2 * shape.noise
    cut_short = initial.value == 1 and 0 < shape.last < 1 and not levelled
    if abs(shape.last) < 0.01 * shape.fall + 3 * shape.noise or cut_short:
        return End(0.0, _USUAL)
    if levelled:
        return End(shape.last, "where it levels off", math.hypot(last_step / 4, shape.noise / 2))
    return End(shape.limit, "extrapolated", math.hypot(last_step, shape.limit - shape.last))


def normalise(t: Array, values: Array, initial: float | None, final: float | None) -> Normalised:
    """φ = (value − final)/(initial − final). Ends that are not given are judged from the data."""
    if (
        t.shape != values.shape
        or t.ndim != 1
        or not np.isfinite([t, values]).all()
        or (t < 0).any()
    ):
        raise InputError(
            "times and values must be equally many finite numbers, with no time below 0"
        )
    if not MIN_ROWS <= (count := len(np.unique(t))) <= MAX_ROWS:
        raise InputError(f"a fit needs {MIN_ROWS} to {MAX_ROWS:,} different times, not {count}")
    order = np.lexsort((values, t))
    t, values = t[order], values[order]
    shape = _shape(*thinned(t, values))
    if shape.fall < 5 * shape.noise:
        raise InputError("the values scatter as much as they relax, so no fit can be trusted")

    top = _initial(shape, t[0] == 0) if initial is None else End(initial, _GIVEN)
    bottom = _final(shape, top) if final is None else End(final, _GIVEN)
    span = top.value - bottom.value
    if not math.isfinite(span) or span * (shape.first - shape.last) <= 0:
        raise InputError(f"the data do not run from {top.value:g} towards {bottom.value:g}")

    explanation, warnings = "The values were taken as φ itself, which runs from 1 to 0.", []
    if (top.value, bottom.value) != (1, 0):
        explanation = (
            f"φ = (value − final)/(initial − final), with initial = {top.value:.6g} ({top.how}) "
            f"and final = {bottom.value:.6g} ({bottom.how})."
        )
        warnings.append(f"The curve was normalised: {explanation}")
    for end, seen, name in ((top, shape.first, "initial"), (bottom, shape.last, "final")):
        if end.how != _GIVEN and abs(end.value - seen) > 0.05 * shape.fall + 3 * shape.noise:
            warnings.append(
                f"The data stop short of their {name} value, which was taken to be "
                f"{end.value:.4g}; if you know better, state it with --{name}."
            )
    return Normalised(t, (values - bottom.value) / span, top, bottom, explanation, warnings)
