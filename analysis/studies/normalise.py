"""Turn a measured curve into a relaxation function that runs from 1 to 0."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analysis.inputs.table import column_key, read_table
from analysis.statistics.relaxation import fit_exponentials
from kmc.arrays import Array
from kmc.errors import InputError

MIN_ROWS, MAX_ROWS = 8, 100_000
_TIME_HEADINGS = ("t", "time", "s", "tau", "delay", "zeit", "temps", "tiempo")
_LEVELLED = 0.01  # of the whole fall, over the last factor of 2 in time


def read_curve(path: Path) -> tuple[Array, Array, list[str]]:
    """Times and values from the first two columns of a table, and any warnings."""
    table = read_table(path, max_rows=MAX_ROWS)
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


@dataclass(frozen=True)
class Normalised:
    t: Array
    phi: Array
    initial: float
    final: float
    explanation: str
    warnings: list[str]


def _smoothed(t: Array, values: Array) -> tuple[Array, Array, float]:
    """A free fit at (0, 1, 3, 9) times the first time, and at (½, 1, ∞) times the last, and the
    noise about it."""
    sign = np.sign(values[: len(t) // 4].mean() - values[-len(t) // 4 :].mean())
    if not sign:
        raise InputError("the values do not change, so there is no relaxation to fit")
    # A floor well below the data turns the free constant into one more positive weight.
    floor = (sign * values).min() - np.ptp(values)
    fit = fit_exponentials(t, sign * values - floor, starts_at_one=False, constant=True)
    early = t[t > 0][0] * np.array([0, 1, 3, 9])
    curve = sign * (fit.phi(np.concatenate([early, t[-1] * np.array([0.5, 1, 1e3]), t])) + floor)
    return curve[:4], curve[4:7], float(np.std(curve[7:] - values))


def _start(t: Array, early: Array, noise: float) -> float:
    if t[0] == 0:
        return float(early[0])
    first, second = np.diff(early[1:])
    # Relaxation begins as a power of t, so the steps at 1, 3, 9 form a geometric series.
    if abs(first) > 10 * noise and second / first > 1.1:
        return float(early[1] - first / (second / first - 1))
    return float(early[1])


def normalise(
    t: Array, values: Array, initial: float | None, final: float | None, *, usual: bool = True
) -> Normalised:
    """φ = (value − final)/(initial − final). Ends that are not given are judged from the data.

    With `usual`, ends that the data put near 1 and 0 are taken to be exactly those.
    """
    if (
        t.shape != values.shape
        or t.ndim != 1
        or not (np.isfinite([t, values]).all() and (t >= 0).all())
    ):
        raise InputError(
            "times and values must be equally many finite numbers, with no time below 0"
        )
    if not MIN_ROWS <= len(np.unique(t)) <= MAX_ROWS:
        raise InputError(
            f"a fit needs {MIN_ROWS} to {MAX_ROWS:,} different times, not {len(np.unique(t))}"
        )
    order = np.lexsort((values, t))
    t, values = t[order], values[order]
    early, late, noise = _smoothed(t, values)
    start, fall, warnings = _start(t, early, noise), abs(early[1] - late[1]), []
    if fall < 5 * noise:
        raise InputError("the values scatter as much as they relax, so no fit can be trusted")

    from_one = abs(start - 1) < 0.02 + 3 * noise or (
        t[0] > 0 and late[1] < early[1] < 1 and start > 0.9 and abs(late[1]) < 0.02
    )
    from_one = from_one and usual
    levelled = abs(late[0] - late[1]) < _LEVELLED * fall + 2 * noise
    how = ["as given", "as given"]
    if initial is None:
        initial, how[0] = (1.0, "as is usual") if from_one else (start, "extrapolated to t = 0")
        if not from_one and t[0] > 0 and abs(start - early[1]) > 0.02 * fall:
            warnings.append(
                "The curve is already falling at its first time; state its start with --initial."
            )
    if final is None:
        falls_to_zero = -3 * noise < late[1] * np.sign(initial) < abs(initial)
        if (usual and abs(late[1]) < 0.01 * fall + 3 * noise) or (
            from_one and falls_to_zero and not levelled
        ):
            final, how[1] = 0.0, "as is usual"
        else:
            final, how[1] = (
                (float(late[1]), "where it levels off")
                if levelled
                else (float(late[2]), "extrapolated")
            )
        if not levelled and abs(late[1] - final) > 0.02 * fall:
            warnings.append(
                f"The curve has not levelled off, and was taken to end at {final:.4g}; state its end with --final."
            )
    if not np.isfinite(initial - final) or (initial - final) * (early[1] - late[1]) <= 0:
        raise InputError(
            f"the data do not run from initial = {initial:g} towards final = {final:g}"
        )
    explanation = f"φ = (value − final)/(initial − final), with initial = {initial:.6g} ({how[0]}) and final = {final:.6g} ({how[1]})."
    if (initial, final) == (1, 0):
        explanation = "The values were taken as φ itself, which runs from 1 to 0."
    else:
        warnings.insert(0, f"The curve was normalised: {explanation}")
    return Normalised(
        t, (values - final) / (initial - final), initial, final, explanation, warnings
    )
