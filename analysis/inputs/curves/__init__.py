"""A measured curve, from a table as an instrument or a person wrote it."""

import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analysis.inputs.curves.columns import Column, Label, time_and_value
from analysis.inputs.curves.runs import (
    MIN_ROWS,
    Lines,
    PickLines,
    require_one_run,
    require_one_table,
    run_starts,
    turning_row,
    within,
)
from analysis.inputs.curves.strays import Rows, clipped_rows, lies_on_a_decay, stray_rows
from analysis.inputs.table import HEAD, Table, Text, read_lines, table_in
from kmc.arrays import Array
from kmc.errors import InputError

__all__ = ["MAX_ROWS", "MIN_ROWS", "Curve", "curve_of", "read_curve"]

MAX_ROWS = 100_000
_MOST_NAMED, _MOST_OFFERS, _TRIED_STARTS = 10, 8, 40
_LATE_START = 20  # first steps: a stretch that starts later than this may not count from its jump


class Curve(NamedTuple):
    t: Array
    values: Array
    labels: tuple[Label, Label] | None = None  # of the time and the value, if from a file
    warnings: tuple[str, ...] = ()
    lines: Array | None = None  # [row], if from a file

    def place(self, first: float, last: float) -> str:
        """Where the rows between those times are."""
        if self.lines is None:
            return f"t = {first:.3g} to {last:.3g}"
        rows = np.abs(self.t[:, None] - [first, last]).argmin(axis=0)
        return "lines {}:{}".format(*np.sort(self.lines[rows]))


def _strays_and_turn(t: Array, values: Array) -> tuple[Rows, int | None]:
    """The rows that no decay explains, and the row at which the others turn back, if they do. A
    rise at the very start is a loading, and no stray."""
    strays, turn = stray_rows(t, values), turning_row(t, values)
    if turn is not None and strays[t.argmin()]:
        return np.zeros_like(strays), turn
    strays |= clipped_rows(t, values) & (turn is None)
    kept = np.flatnonzero(~strays)
    turn = turning_row(t[kept], values[kept])
    return strays, None if turn is None else int(kept[turn])


def _left_out(places: list[str], values: Array) -> list[str]:
    """A warning that names the strays."""
    if not places:
        return []
    named = [f"{place} ({value:g})" for place, value in zip(places, values, strict=True)]
    more = f" and {len(named) - _MOST_NAMED} more" if named[_MOST_NAMED:] else ""
    return [
        f"No decay that fits the other readings comes near {', '.join(named[:_MOST_NAMED])}{more}. "
        f"{'They were' if named[1:] else 'It was'} left out."
    ]


def curve_of(t: Array, values: Array) -> Curve:
    """From arrays, which are checked as a file's columns are."""
    if t.shape != values.shape or t.ndim != 1 or not np.isfinite([t, values]).all() or any(t < 0):
        raise InputError(
            "times and values must be equally many finite numbers, with no time below 0"
        )
    if not MIN_ROWS <= len(t) <= MAX_ROWS:
        return Curve(t, values)
    strays, turn = _strays_and_turn(t, values)
    if turn is not None:
        raise InputError(
            f"the values turn back at t = {t[turn]:g}, and a relaxation does not. If the decay "
            "starts there, drop the earlier points and count time from it"
        )
    warnings = _left_out([f"index {row}" for row in np.flatnonzero(strays)], values[strays])
    return Curve(t[~strays], values[~strays], warnings=tuple(warnings))


def numbers_of(column: Column) -> tuple[Array, list[str]]:
    """Its numbers, and a warning if it held their logarithms."""
    numbers = column.table.numbers(column.index)
    if not column.base:
        return numbers, []
    power = "e" if column.base == math.e else f"{column.base:g}"
    said = f"Column {column} holds logarithms, so each number is {power} to that power."
    return column.base**numbers, [said]


def _times(column: Column) -> tuple[Array, list[str]]:
    table, (numbers, warnings) = column.table, numbers_of(column)
    for row in np.flatnonzero(numbers < 0)[:1]:
        raise table.error(
            row,
            f"the time {numbers[row]:g} is negative; count time from the jump, skip the rows "
            "before it with --lines, or head a column of logarithms log10(t)",
        )
    return numbers, warnings


def _end_of_loading(text: Text, lines: Lines, t: Column, y: Column) -> tuple[int, float] | None:
    """The line and the time at which the decay starts, if `lines` leave out a loading before it."""
    with suppress(InputError):
        earlier = within(text, Lines(max(lines.first - MAX_ROWS // 2, 1), lines.last))
        table = table_in(earlier, remarks=True)
        if table.headings == t.table.headings:
            times, values = _times(Column(table, t.index))[0], table.numbers(y.index)
            begins = run_starts(times)[-1]
            turn = turning_row(times[begins:], values[begins:])
            if turn is not None and table.lines[begins + turn] <= t.table.lines[0]:
                return table.lines[begins + turn], float(times[begins + turn])
    return None


def _from_the_jump(
    times: Array, loading: tuple[int, float] | None, first_line: int
) -> tuple[Array, list[str]]:
    """The times of a stretch that was picked, and a warning about their zero."""
    if loading:
        line, start = loading
        return times - start, [
            f"Time is counted from line {line}, where the loading ends at t = {start:g}. The "
            "loading was no sudden jump, so the curve is blurred for some times as long as it took."
        ]
    first, second = np.sort(times)[:2]
    late = (
        f"Line {first_line} is at t = {first:g}, and time is counted from 0. If the jump came "
        "later than 0, subtract its time from the file's."
    )
    return times, [late] if first > _LATE_START * (second - first) > 0 else []


def _start_of_the_decay(t: Array, values: Array, turn: int) -> int:
    """The first row from a turn on, after which the values lie on a decay. A sample may ring for a
    while after it is loaded. If there is no such row, the turn itself."""
    order = t.argsort(kind="stable")
    later = order[t[order] >= t[turn]]
    skipped = np.unique(np.geomspace(1, max(len(later) - MIN_ROWS, 1), _TRIED_STARTS).astype(int))
    for rows in (later[count - 1 :] for count in skipped):
        if turning_row(t[rows], values[rows]) is None and lies_on_a_decay(
            t[rows] - t[turn], values[rows]
        ):
            return int(rows[0])
    return turn


def _refusal_of_a_turn(table: Table, t: Array, values: Array, turn: int) -> PickLines:
    ends = table.lines[_start_of_the_decay(t, values, turn)], table.lines[t.argmax()]
    cause = table.error(turn, "the values turn back here, and a relaxation does not")
    advice = "To read from where the decay starts, give --lines {}"
    return PickLines(str(cause), advice, Lines(min(ends), max(ends)))


def read_curve(
    path: Path,
    time: str | int | None = None,
    value: str | int | None = None,
    lines: str | None = None,
) -> Curve:
    """`time` and `value` name columns, or count them from 1. `lines` picks a part of the file."""
    picked, whole = None if lines is None else Lines.of(lines), read_lines(path)
    try:
        return _curve_in(whole, time, value, picked)
    except PickLines as refusal:
        first = latest = refusal
    for _ in range(_MOST_OFFERS):  # lines are offered only once they have been read
        try:
            _curve_in(whole, time, value, latest.lines)
        except PickLines as further:
            latest = further
        except InputError as obstacle:
            raise InputError(f"{first.cause}. In lines {latest.lines}: {obstacle}") from None
        else:
            raise InputError(f"{first.cause}. {first.advice.format(latest.lines)}")
    raise InputError(f"{first.cause}. No stretch of it was found that only decays")


def _curve_in(
    whole: Text, time: str | int | None, value: str | int | None, picked: Lines | None
) -> Curve:
    path = whole.path
    text = within(whole, picked) if picked else whole
    require_one_table(text._replace(lines=text.lines[: MAX_ROWS + HEAD]))
    table = table_in(text, max_rows=MAX_ROWS, remarks=True)
    if len(table.rows) < MIN_ROWS:
        where = f"--lines {picked} of {path}" if picked else path
        raise InputError(
            f"a fit needs {MIN_ROWS} different times, and {where} has {len(table.rows)} rows"
        )
    t, y = time_and_value(table, time, value)
    (times, warnings), (values, of_values) = _times(t), numbers_of(y)
    warnings = table.warnings + warnings + of_values + require_one_run(table, times, values)
    if picked:
        loading = _end_of_loading(whole, picked, t, y)
        times, said = _from_the_jump(times, loading, table.lines[0])
        warnings += said
    strays, turn = _strays_and_turn(times, values)
    if turn is not None:
        raise _refusal_of_a_turn(table, times, values, turn)
    places = [f"line {table.lines[row]}" for row in np.flatnonzero(strays)]
    warnings += _left_out(places, values[strays])
    if time is None and not t.names_time and t.index > y.index:
        warnings.append(f"Column {t} was taken for the time by its numbers alone; --time chooses.")
    labels, kept = (t.label, y.label), ~strays
    return Curve(times[kept], values[kept], labels, tuple(warnings), np.array(table.lines)[kept])
