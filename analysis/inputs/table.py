"""The project's one reader of tables."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from analysis.inputs.numbers import decimal_mark, to_float
from analysis.inputs.text import read_text
from kmc.arrays import Array
from kmc.errors import InputError

MAX_BYTES = 200_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 64
_MAX_LINE = 10_000
_MAX_PREAMBLE = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')
_BLANK = re.compile(r'[\s,;|"]*')
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


class NoHeader(InputError):
    """A table lacks the columns that were asked for."""


def column_key(name: str) -> str:
    """A heading without its letter case or unit: "Energy (eV)" is energy."""
    return _UNIT.sub("", name).strip("#% \t\u00a0").casefold()


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]  # as written; empty strings where there is none
    rows: list[list[str]]
    lines: list[int]
    warnings: list[str]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def find(self, name: str) -> int | None:
        keys = [column_key(heading) for heading in self.headings]
        return keys.index(name) if name in keys else None

    def text(self, column: int | str) -> list[str]:
        index = column if isinstance(column, int) else self.find(column)
        return [""] * len(self.rows) if index is None else [row[index] for row in self.rows]

    def numbers(self, column: int | str, default: float | None = None) -> Array:
        """Finite numbers. `default` fills empty cells, or a column that is not there."""
        cells = self.text(column)
        if self._plain and not any("_" in cell for cell in cells):
            try:
                values = np.array(list(map(float, cells)))
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        name = (
            column if isinstance(column, str) else self.headings[column] or f"column {column + 1}"
        )
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = to_float(cell, self._marks) if cell or default is None else default
                if not math.isfinite(values[row]):
                    raise ValueError("is too large")
            except ValueError as cause:
                raise self.error(
                    row, f"{name} {f'{cell[:40]!r} ' if cell else ''}{cause}"
                ) from None
        return values

    @cached_property
    def _plain(self) -> bool:
        return not any("," in cell for row in self.rows for cell in row)

    @cached_property
    def _marks(self) -> set[str]:
        if self._plain:
            return {"."}
        return {mark for row in self.rows for cell in row if (mark := decimal_mark(cell))}


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        line = line.partition(" #")[0] if " # " in line else line
        cells = line.split() if separator == " " else line.split(separator)
    else:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _lines(path: Path, text: str) -> Iterator[tuple[int, str]]:
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), start=1):
        if match.end() - match.start() > _MAX_LINE:
            raise InputError(f"{path}, line {number}: longer than {_MAX_LINE:,} characters")
        if not _BLANK.fullmatch(match[0]):
            yield number, match[0]


def _is_number(cell: str) -> bool:
    return decimal_mark(cell) is not None


def _named_start(
    path: Path, head: list[tuple[int, str]], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Where the data start in `head`, their separator and their headings."""
    # A header may be commented out, but a comment that mentions the columns is not the header.
    for index in sorted(range(len(head)), key=lambda i: bool(_COMMENT.match(head[i][1]))):
        line = head[index][1].lstrip("#%")
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            if separator == "\t" and "\t\t" in line.strip():  # tabs that only line things up
                continue
            if set(required) <= set(map(column_key, cells)):
                return index + 1, separator, cells
    raise NoHeader(
        f"{path}, line {head[0][0]}: found no header with the columns {', '.join(required)}; add "
        "one"
    )


def _numeric_start(path: Path, head: list[tuple[int, str]]) -> tuple[int, str, list[str]]:
    """The data start at the first line with two numbers. The line before may name the columns."""
    for index, (_, line) in enumerate(head):
        for separator in () if _COMMENT.match(line) else _SEPARATORS:
            cells = _split(line, separator)
            if sum(map(_is_number, cells)) < max(2, sum(map(bool, cells)) / 2):
                continue
            earlier = [(n, _split(text.lstrip("#%"), separator)) for n, text in head[:index]]
            for (number, before), (_, text) in zip(earlier, head, strict=False):
                if _is_number(before[0]) and not _COMMENT.match(text):
                    raise InputError(
                        f"{path}, line {number}: this is neither a full row of numbers nor a "
                        "title; mend it, or start it with #"
                    )
            while not cells[-1]:
                cells.pop()
            for _, names in reversed(earlier[-3:]):
                if (
                    len(names) >= len(cells)
                    and names[len(cells) - 1]
                    and not any(names[len(cells) :])
                ):
                    return index, separator, names[: len(cells)]
            return index, separator, [""] * len(cells)
    raise InputError(f"{path}, line {head[0][0]}: found no row with two or more columns of numbers")


def read_table(
    path: Path, required: Sequence[str] = (), max_rows: int = MAX_ROWS, *, twins: str = ""
) -> Table:
    """With `required`, a table whose header has those columns. Otherwise, columns of numbers.

    Two columns may share the heading `twins`, as j and J do.
    """
    text, warnings = read_text(path, MAX_BYTES)
    too_many = InputError(f"{path} has more than the limit of {max_rows:,} rows")
    if text.count("\n") > 2 * MAX_ROWS:
        raise too_many
    if text.count("\n") > max_rows and next(
        islice(_lines(path, text), max_rows + _MAX_PREAMBLE, None), None
    ):
        raise too_many
    lines = _lines(path, text)
    if not (head := list(islice(lines, _MAX_PREAMBLE))):
        raise InputError(f"{path} is empty")
    start, separator, headings = (
        _named_start(path, head, required) if required else _numeric_start(path, head)
    )
    while required and not headings[-1]:
        headings.pop()
    width, keys = len(headings), [column_key(heading) for heading in headings]
    where = f"{path}, line {head[max(start - 1, 0)][0]}"
    if width > MAX_COLUMNS:
        raise InputError(f"{where}: more than the limit of {MAX_COLUMNS} columns")
    if required and (
        twice := [key for key in keys if key and keys.count(key) > 1 + (key == twins)]
    ):
        raise InputError(f"{where}: the column {twice[0]!r} appears twice; keep one")

    table = Table(path, headings, [], [], warnings)
    for number, line in chain(head[start:], lines):
        if _COMMENT.match(line) or (cells := _split(line, separator))[:width] == headings:
            continue
        table.lines.append(number)
        table.rows.append(cells[:width])
        if line.count('"') % 2 and any(
            cell.lstrip().startswith('"') for cell in line.split(separator)
        ):
            raise table.error(-1, "a quotation mark is never closed; is the line cut off?")
        if len(cells) < width:
            raise table.error(-1, f"{len(cells)} values where {width} belong; is the line cut off?")
        if any(cells[width:]):
            hint = "; with decimal commas, separate columns by semicolons" * (separator == ",")
            raise table.error(-1, f"{len(cells)} values where {width} belong{hint}")
    if not table.rows:
        raise InputError(f"{where}: there are no rows below the header")
    if len(table.rows) > max_rows:
        raise too_many
    return table
