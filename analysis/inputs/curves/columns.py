"""Which column of a measured curve is the time, and which the value."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analysis.inputs.curves.runs import run_starts
from analysis.inputs.layout import bracketed, column_key
from analysis.inputs.table import Table
from kmc.arrays import Array
from kmc.errors import InputError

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
# As in log10(t/s), lg t, ln_time and Log (Time) [s].
_LOGARITHM = re.compile(
    r"(?P<kind>log[_ ]?(?:10|₁₀|2|e(?![a-z]))?|lg|ln)[ _]*"
    r"(?:[(\[](?P<bracketed>(?:[^()\[\]]|[(\[][^()\[\]]*[)\]])*)[)\]]|(?<=[ _\d₀])|(?=t))"
    r"(?P<rest>.*)",
    re.IGNORECASE,
)
_MOST_DECADES = 40  # larger numbers are no logarithms: "Log time" may be a logger's clock


class Label(NamedTuple):
    column: int  # from 1
    name: str
    unit: str


@dataclass(frozen=True, eq=False)
class Column:
    table: Table
    index: int

    def __str__(self) -> str:
        return f"{self.index + 1} ({self.heading or 'from ' + self.table.rows[0][self.index]})"

    @property
    def heading(self) -> str:
        return self.table.headings[self.index]

    @cached_property
    def _logarithm(self) -> re.Match[str] | None:
        if (parts := _LOGARITHM.fullmatch(self.heading)) is None:
            return None
        return parts if np.abs(self._known).max(initial=0) < _MOST_DECADES * math.log(10) else None

    @property
    def base(self) -> float | None:
        """The base of the logarithm that the column's heading says it holds. A plain "log" is to
        base 10."""
        if not self._logarithm:
            return None
        kind = self._logarithm["kind"].lower()
        return math.e if kind == "ln" or kind[-1] == "e" else 2 if kind[-1] == "2" else 10

    @cached_property
    def label(self) -> Label:
        """Besides brackets, headings give units as in Time/min and time_s. A logarithm's label is
        that of its argument."""
        name, unit = self.heading, self.table.units[self.index]
        if parts := self._logarithm:
            name = ((parts["bracketed"] or "") + parts["rest"]).strip()
            unit = bracketed(name) or ("" if unit in self.heading else unit)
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
    def is_function(self) -> bool:
        """Whether it is headed like G(t) or φ."""
        return bool(_FUNCTION.search(self.label.name if self.base else self.heading))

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
        """Whether the column rises, within each run if it has several."""
        steps = np.delete(np.diff(self._known), run_starts(self._known)[1:] - 1)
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

    def _along(self, time: "Column") -> tuple[Array, Array]:
        """The times in order, and its values there. Of several runs, only the first."""
        order = np.flatnonzero(np.isfinite(time.numbers + self.numbers))
        order, *_ = np.split(order, run_starts(time.numbers[order])[1:])
        order = order[time.numbers[order].argsort()]
        return time.numbers[order], self.numbers[order]

    def changes_with(self, time: "Column") -> bool:
        """By more than it scatters, or for all that can be read of it."""
        _, values = self._along(time)
        return len(values) < 3 or bool(np.var(values - values[0]) > np.var(np.diff(values)))

    def labels_runs_of(self, time: "Column") -> bool:
        """Whether it stays the same within each run."""
        runs = np.split(np.array(self.table.text(self.index)), run_starts(time.numbers)[1:])
        return all((cells == cells[0]).all() for cells in runs)

    def slows_with(self, time: "Column") -> bool:
        t, values = self._along(time)
        if not len(t):
            return False
        middle = np.interp((t[0] + t[-1]) / 2, t, values)
        return bool(abs(middle - values[0]) > 1.1 * abs(values[-1] - middle))


def _undecided(table: Table, columns: list[Column], what: str, cause: str) -> InputError:
    return InputError(
        f"{table.path}: {cause}. Its columns of numbers are {', '.join(map(str, columns))}; give "
        f"--{what} {'a name or a number' if any(table.headings) else 'a number'}"
    )


def _named(table: Table, columns: list[Column], what: str, asked: str | int) -> Column:
    every = [Column(table, index) for index in range(len(table.headings))]
    text = str(asked).strip()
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
    cause = f"--{what} {text} names no single column"
    if not any(table.headings):
        cause += f", since no line above line {table.lines[0]} has one heading for each column"
    raise _undecided(table, columns, what, cause)


def _narrowed(columns: list[Column], *tests: Callable[[Column], object]) -> list[Column]:
    """The columns that pass each test in turn; a test that would leave none is skipped."""
    for test in tests:
        columns = list(filter(test, columns)) or columns
    return columns


def _proportional(a: Column, b: Column) -> bool:
    ours, theirs = (each.numbers / np.nanmax(np.abs(each.numbers)) for each in (a, b))
    return bool(np.nanmax(np.abs(ours - theirs)) < 1e-3)


def _times(columns: list[Column]) -> list[Column]:
    """Those that could be the time."""
    columns = _narrowed(columns, lambda c: not c.is_aside, lambda c: not c.is_function)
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


def time_and_value(
    table: Table, time: str | int | None, value: str | int | None
) -> tuple[Column, Column]:
    """`time` and `value` name columns, or count them from 1. Otherwise the evidence chooses."""
    columns = [
        Column(table, index)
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
            lambda c: not c.labels_runs_of(t),
            lambda c: c.changes_with(t),
            lambda c: c.is_function,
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
    return t, y
