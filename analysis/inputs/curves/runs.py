"""Files that hold more than one decay: several tables, several runs, or a loading before it."""

import math
import re
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from analysis.inputs.layout import (
    COMMENT,
    could_be_row,
    is_number,
    numeric_layout,
    row_width,
    separator_of,
    split,
)
from analysis.inputs.table import HEAD, Table, Text
from kmc.arrays import Array, Indices
from kmc.errors import InputError

MIN_ROWS = 8
_MOST_LISTED = 12
_SLIGHT = 0.05  # of the values' range: a smaller turn back is left to the fit, which may refuse it
_NEIGHBOURS = 30  # rows, whose scatter gives the noise at a turn


class Lines(NamedTuple):
    """A stretch of a file, with both its ends."""

    first: int
    last: float

    @classmethod
    def of(cls, text: str) -> Self:
        if parts := re.fullmatch(r"\s*(\d{0,12})\s*[:-]\s*(\d{0,12})\s*", str(text)):
            lines = cls(int(parts[1] or 1), int(parts[2]) if parts[2] else math.inf)
            if 1 <= lines.first <= lines.last:
                return lines
        raise InputError(
            f"--lines {text} is not allowed: it should be FIRST:LAST, counted from 1, as 40:69 is"
        )

    def __str__(self) -> str:
        return f"{self.first}:{self.last}"


class PickLines(InputError):
    """A refusal that some lines of the file may get round. `advice` has {} where they go."""

    def __init__(self, cause: str, advice: str, lines: Lines) -> None:
        super().__init__(f"{cause}. {advice.format(lines)}")
        self.cause, self.advice, self.lines = cause, advice, lines


def within(text: Text, lines: Lines) -> Text:
    """Those lines, and whatever above them may be their headings."""
    chosen = [line for line in text.lines if lines.first <= line[0] <= lines.last]
    separator = separator_of(chosen[:HEAD])
    if not any(row_width(split(line, separator)) for _, line in chosen):
        raise InputError(
            f"{text.path} has no rows of numbers within --lines {lines}; its last line is "
            f"{text.lines[-1][0]}"
        )

    def is_worded(line: str) -> bool:
        cells = split(line, separator)
        return bool(COMMENT.match(line)) or not (is_number(cells[0]) or row_width(cells))

    above = [line for line in text.lines if line[0] < lines.first and is_worded(line[1])]
    return text._replace(lines=above[-HEAD // 10 :] + chosen)


def _several(path: Path, what: str, parts: list[tuple[Lines, str]]) -> PickLines:
    listed = [f"lines {lines}{name and f' ({name})'}" for lines, name in parts[:_MOST_LISTED]]
    if len(parts) > _MOST_LISTED:
        listed.append("...")
    cause = f"{path} holds {len(parts)} {what}: {', '.join(listed)}"
    return PickLines(cause, "Pick one, as with --lines {}", parts[0][0])


def require_one_table(text: Text) -> None:
    """Tables are parted by lines of text, other than the first one's headings over again."""
    layout = numeric_layout(text.path, text.lines[:HEAD])
    rows = [(n, split(line, layout.separator)) for n, line in text.lines if not COMMENT.match(line)]

    def continues(row: tuple[int, list[str]]) -> bool:
        cells = row[1]
        is_title = cells[0].endswith(":")  # which may have numbers, as "Block and rows: 2 30" does
        return could_be_row(cells, layout.numeric) or bool(row_width(cells) and not is_title)

    rows = [row for row in rows if row[1] not in (layout.headings, layout.units)]
    tables, title = [], ""
    for is_table, group in groupby(rows, continues):
        numbers, cells = zip(*group, strict=True)
        if not is_table:
            title = " ".join(filter(None, cells[-1]))[:40]
        elif len(numbers) >= MIN_ROWS:
            tables.append((Lines(numbers[0], numbers[-1]), title and f"below {title!r}"))
    if len(tables) > 1:
        raise _several(text.path, "tables", tables)


def run_starts(t: Array) -> Indices:
    """The rows at which the time starts again, and 0. Rows in no order are one run."""
    steps = np.diff(t)
    direction = 1 if np.count_nonzero(steps > 0) >= np.count_nonzero(steps < 0) else -1
    starts = np.append(0, 1 + np.flatnonzero(direction * steps < 0))
    lengths = np.diff(starts, append=len(t))
    is_long = lengths >= MIN_ROWS
    in_order = lengths[is_long].sum() > 0.75 * len(t)
    return starts if in_order and np.count_nonzero(is_long) > 1 else starts[:1]


def _noise(values: Array) -> float:
    """The scatter of one reading, from second differences. Their median ignores a corner."""
    median_of_normal = 0.6745
    return float(np.median(np.abs(np.diff(values, 2)))) / median_of_normal / math.sqrt(6)


def _agree(t: Array, values: Array, first: Indices, second: Indices) -> bool:
    """Whether two sets of rows lie on one curve, as far as their own scatter shows."""
    ours, theirs = (rows[t[rows].argsort()] for rows in (first, second))
    shared = ours[(t[theirs[0]] <= t[ours]) & (t[ours] <= t[theirs[-1]])]
    if len(shared) < 2 or min(len(ours), len(theirs)) < 3:
        return True
    differences = values[shared] - np.interp(t[shared], t[theirs], values[theirs])
    noise = math.hypot(_noise(values[ours]), _noise(values[theirs]))
    return bool(np.sqrt(np.mean(differences**2)) <= 2 * noise)


def _label_of(table: Table, rows: Indices) -> str:
    """The columns that stay the same through those rows, but not through the table."""
    cells = ((heading, table.text(column)) for column, heading in enumerate(table.headings))
    return ", ".join(
        f"{heading} = {column[rows[0]]}".removeprefix(" = ")
        for heading, column in cells
        if len({column[row] for row in rows}) == 1 < len(set(column))
    )


def _interleaved(table: Table, t: Array) -> tuple[int, list[Indices]] | None:
    """A column that tells apart the rows which share a time, and the rows of each of its values."""
    if len(np.unique(t)) > 0.75 * len(t):
        return None
    for column in range(len(table.headings)):
        labels, which = np.unique(table.text(column), return_inverse=True)
        if len(labels) > 1 and np.bincount(which).min() >= MIN_ROWS:
            groups = [np.flatnonzero(which == label) for label in range(len(labels))]
            if np.isin(t[groups[0]], t[groups[1]]).mean() > 0.5:
                return column, groups
    return None


def require_one_run(table: Table, t: Array, values: Array) -> list[str]:
    """Runs that repeat one curve are pooled, and the warning says so."""
    runs = np.split(np.arange(len(t)), run_starts(t)[1:])
    column, runs = (len(runs) == 1 and _interleaved(table, t)) or (None, runs)
    pairs = {*pairwise(range(len(runs))), *((0, later) for later in range(1, len(runs)))}
    if all(_agree(t, values, runs[a], runs[b]) for a, b in pairs):
        pooled = f"{table.path.name} holds {len(runs)} runs that agree, so they were pooled."
        return [pooled] * (len(runs) > 1)
    if column is not None:
        raise InputError(
            f"{table.path} holds {len(runs)} runs in alternate rows, which column {column + 1} "
            "tells apart. Sort the rows by that column, and pick one run with --lines FIRST:LAST"
        )
    spans = (Lines(table.lines[rows[0]], table.lines[rows[-1]]) for rows in runs)
    labels = (_label_of(table, rows) if i < _MOST_LISTED else "" for i, rows in enumerate(runs))
    raise _several(table.path, "runs", list(zip(spans, labels, strict=True)))


def turning_row(t: Array, values: Array) -> int | None:
    """The row at which values that first move one way turn back, by more than noise could make
    them."""
    order = t.argsort(kind="stable")
    for sign in (1, -1):
        ordered = sign * values[order]
        peak = int(ordered.argmax())
        if not 0 < peak < len(ordered) - 3:
            continue
        noise = max(_noise(ordered), _noise(ordered[peak : peak + _NEIGHBOURS]))
        by_chance = (math.sqrt(2 * math.log(len(ordered))) + 3) * noise
        top = np.median(ordered[peak : peak + 3])  # one stray reading makes no peak
        rise, fall = top - ordered[0], top - np.median(ordered[-3:])
        if min(rise, fall) > max(by_chance, _SLIGHT * np.ptp(ordered)):
            return int(order[peak])
    return None
