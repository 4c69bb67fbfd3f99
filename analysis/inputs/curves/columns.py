"""A measured curve from a table: which column is the time, and which the value."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from analysis.inputs.layout import column_key
from analysis.inputs.table import Table, read_table
from kmc.arrays import Array
from kmc.errors import InputError

MIN_ROWS, MAX_ROWS = 8, 100_000

_TIME_UNIT = re.compile(r"[fpnuµμmk]?s|secs?|mins?|h|hrs?|d|(second|minute|hour|day|year)s?")
_TIME = re.compile(r"(elapsed|test|step|lag)?(times?|zeit|temps|tiempo|tempo)|elapsed|delay|lag")
_TEMPERATURE = re.compile(r"temp|temperature?|temperatura|température|t[rs]")
_DEGREES = re.compile(r"([°º]|deg\.?) ?[cf]?|[ck℃]|kelvin|celsius")
_ASIDE = re.compile(
    r"err(or)?s?|sigma|σ|std(ev|dev|err)?|sd|sem|unc(ertainty)?|index|idx|row|point"
)
# Also numbers in forms that are refused, so that no other column is read in their place.
_NUMERIC = re.compile(r"\W?[-+−–]?[.,]?\d[\d.,'’\s]*([ed][-+−]?\d+)?[^\d:/]{0,8}", re.IGNORECASE)
_FUNCTION = re.compile(r"\w\([tτ]\)|\b(phi|φ)\b")


class Label(NamedTuple):
    column: int  # from 1
    name: str
    unit: str


class Curve(NamedTuple):
    t: Array
    values: Array
    labels: tuple[Label, Label] | None = None  # of the time and the value, if from a file
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Column:
    table: Table
    index: int

    def __str__(self) -> str:
        return f"{self.index + 1} ({self.heading or 'from ' + self.table.rows[0][self.index]})"

    @property
    def heading(self) -> str:
        return self.table.headings[self.index]

    @cached_property
    def label(self) -> Label:
        """Besides brackets, headings give units as in Time/min and time_s."""
        name, unit = self.heading, self.table.units[self.index]
        if unit:
            name = re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", name) if unit in name else name
        elif parts := re.fullmatch(r"(.+?) ?/ ?(.+)", name):
            is_ratio = re.search(r"[0₀∞]|max|inf", parts[2])
            name, unit = (name, "") if is_ratio else parts.groups()
        elif (parts := re.fullmatch(r"(.+?)(?:_| in | )(\w+)", name)) and _TIME_UNIT.fullmatch(
            parts[2].lower()
        ):
            name, unit = parts.groups()
        return Label(self.index + 1, name, unit)

    def _says(self, pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, re.findall(r"[^\W\d_]+", self.label.name.lower())))

    @property
    def names_time(self) -> bool:
        name, unit = self.label.name, self.label.unit
        named = self._says(_TIME) or name == "t" or (name != "S" and _TIME_UNIT.fullmatch(name))
        return bool((named or _TIME_UNIT.fullmatch(unit.lower())) and not self._in_degrees)

    @property
    def _in_degrees(self) -> bool:
        return bool(_DEGREES.fullmatch(self.label.unit.lower()))

    @property
    def is_aside(self) -> bool:
        """A temperature, an error bar or a row's number."""
        unheaded_count = not self.heading and any(self.table.headings) and self.counts
        warm = self._says(_TEMPERATURE) or (
            self.label.name == "T" and (self._in_degrees or not self.is_regular)
        )
        return (
            warm
            or self._says(_ASIDE)
            or self.heading.lower() in ("#", "n", "no", "no.")
            or unheaded_count
        )

    @cached_property
    def numbers(self) -> Array:
        """Only for judging it: NaN where a cell is none."""
        return self.table.readable(self.index)

    @cached_property
    def _known(self) -> Array:
        return np.asarray(self.numbers[np.isfinite(self.numbers)])

    @property
    def counts(self) -> bool:
        return bool((np.diff(self._known) == 1).all())

    @property
    def rises(self) -> bool:
        steps = np.diff(self._known)
        return bool(len(steps) and (steps >= 0).all() and (steps > 0).mean() > 0.25)

    @cached_property
    def is_regular(self) -> bool:
        """Whether it is evenly spaced, in itself or in its logarithm, in whatever order."""
        ordered = np.sort(self._known)
        for steps in (np.diff(ordered), np.diff(np.log(ordered[ordered > 0]))):
            usual = np.median(steps) if len(steps) > len(ordered) / 2 else 0
            if usual > 0 and np.mean(np.abs(steps / usual - 1) < 0.05) > 0.8:
                return True
        return False

    def _along(self, time: "_Column") -> tuple[Array, Array]:
        order = np.flatnonzero(np.isfinite(time.numbers + self.numbers))
        order = order[time.numbers[order].argsort()]
        return time.numbers[order], self.numbers[order]

    def changes_with(self, time: "_Column") -> bool:
        """By more than it scatters, or for all that can be read of it."""
        _, values = self._along(time)
        return len(values) < 3 or bool(np.var(values - values[0]) > np.var(np.diff(values)))

    def slows_with(self, time: "_Column") -> bool:
        t, values = self._along(time)
        if not len(t):
            return False
        middle = np.interp((t[0] + t[-1]) / 2, t, values)
        return bool(abs(middle - values[0]) > 1.1 * abs(values[-1] - middle))


def _undecided(table: Table, columns: list[_Column], what: str, cause: str) -> InputError:
    return InputError(
        f"{table.path}: {cause}. Its columns of numbers are {', '.join(map(str, columns))}; give "
        f"--{what} a name or a number"
    )


def _named(table: Table, columns: list[_Column], what: str, asked: str | int) -> _Column:
    every, text = (
        [_Column(table, index) for index in range(len(table.headings))],
        str(asked).strip(),
    )
    for matches in (
        [column for column in every if str(column.index + 1) == text],
        [column for column in every if text in (column.heading, column.label.name)],
        [
            column
            for column in every
            if text.casefold()
            in (column.heading.casefold(), column.label.name.casefold(), column_key(column.heading))
        ],
    ):
        if text and len(matches) == 1:
            return matches[0]
    raise _undecided(table, columns, what, f"--{what} {text} names no single column")


def _narrowed(columns: list[_Column], *tests: Callable[[_Column], object]) -> list[_Column]:
    """By each test in turn that leaves any."""
    for test in tests:
        columns = list(filter(test, columns)) or columns
    return columns


def _proportional(a: _Column, b: _Column) -> bool:
    ours, theirs = (each.numbers / np.nanmax(np.abs(each.numbers)) for each in (a, b))
    return bool(np.nanmax(np.abs(ours - theirs)) < 1e-3)


def _times(columns: list[_Column]) -> list[_Column]:
    """Those that could be the time."""
    columns = _narrowed(
        columns, lambda c: not c.is_aside, lambda c: not _FUNCTION.search(c.heading)
    )
    steady = [column for column in columns if column.rises or column.is_regular]
    if headed := [column for column in columns if column.names_time]:
        if found := [column for column in headed if column in steady]:
            return found[:1] if all(_proportional(found[0], other) for other in found) else found
        return headed + [column for column in steady if column.rises and column.is_regular]
    if len(columns) > 2 and len(steady) > 1 and any(column.counts for column in steady):
        return steady  # a row's number, or a time in whole units?
    if len(columns) == 2:
        steady = _narrowed(steady, lambda c: c.is_regular, lambda c: c.rises)
        return _narrowed(
            steady, lambda c: any(other.slows_with(c) for other in columns if other is not c)
        )
    return _narrowed(steady, lambda c: c.rises and c.is_regular, lambda c: c.rises)


def read_curve(path: Path, time: str | int | None = None, value: str | int | None = None) -> Curve:
    """`time` and `value` name columns, or count them from 1. Otherwise the evidence chooses."""
    table = read_table(path, max_rows=MAX_ROWS, remarks=True)
    if len(table.rows) < MIN_ROWS:
        raise InputError(
            f"a fit needs {MIN_ROWS} different times, and {path} has {len(table.rows)} rows"
        )
    columns = [
        _Column(table, index)
        for index in range(len(table.headings))
        if sum(bool(_NUMERIC.fullmatch(cell)) for cell in table.text(index)) > len(table.rows) / 2
    ]
    y = None if value is None else _named(table, columns, "value", value)
    if time is not None:
        t = _named(table, columns, "time", time)
    elif len(found := _times([c for c in columns if not y or c.index != y.index])) == 1:
        (t,) = found
    else:
        cause = "several columns could be the time" if found else "no column rises as a time does"
        raise _undecided(table, columns, "time", cause)
    if y is None:
        others = [column for column in columns if column.index != t.index]
        found = _narrowed(
            others,
            lambda c: not (c.names_time and (c.rises or c.is_regular)),
            lambda c: not c.is_aside,
            lambda c: c.changes_with(t),
            lambda c: _FUNCTION.search(c.heading),
        )
        if len(table.headings) > 2:  # then a temperature is not the value for want of another
            found = [column for column in found if not column.is_aside]
        if len(found) != 1:
            raise _undecided(
                table,
                columns,
                "value",
                f"{'several columns' if found else 'no column'} could be the value",
            )
        (y,) = found
    if y.index == t.index:
        raise _undecided(table, columns, "value", "the time and the value are one column")

    times = table.numbers(t.index)
    for row in np.flatnonzero(times < 0)[:1]:
        raise table.error(row, f"the time {times[row]:g} is negative; count time from the jump")
    warnings = list(table.warnings)
    if time is None and not t.names_time and t.index > y.index:
        warnings.append(f"Column {t} was taken for the time by its numbers alone; --time chooses.")
    return Curve(times, table.numbers(y.index), (t.label, y.label), tuple(warnings))
