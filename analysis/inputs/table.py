"""The project's one reader of tables."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import chardet
import numpy as np

from analysis.inputs.layout import (
    COMMENT,
    END_MARK,
    Layout,
    Line,
    bracketed,
    column_key,
    could_be_row,
    decimal_mark,
    is_number,
    named_layout,
    numeric_layout,
    split,
    to_float,
)
from analysis.inputs.units import energy_unit
from kmc.arrays import Array
from kmc.errors import InputError

# Digits and separators are the same in every code page, so with the last only names can be wrong.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_EXAMPLE_TABLES = ("states.csv", "transitions.csv", "min.data", "ts.data")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path, max_bytes: int) -> tuple[str, list[str]]:
    """The text with \\n for every line end, and any warnings."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > max_bytes else file.read(max_bytes + 1)
            too_large = len(content) > max_bytes or file.read(1) != b""
    except OSError as error:
        remedy = "check the path"
        if path.name in _EXAMPLE_TABLES or path.parent.name == "runs":
            remedy += ", or write the examples with kovacs examples"
        raise InputError(f"cannot read {path}: {error.strerror}; {remedy}") from None
    if too_large:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6} MB")

    found = chardet.detect(content, max_bytes=max_bytes, include_encodings=_ENCODINGS)["encoding"]
    try:
        text, warnings = content.decode(found or "utf-8"), []
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is damaged, cut off or not plain text; save it as UTF-8"
        ) from None
    if found == "Windows-1252" and not content.isascii():
        warnings = [f"{path.name} is not UTF-8, so its letters were read as Windows-1252."]
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{path}, line {line}: this is not plain text; save it as text or CSV")
    return unicodedata.normalize("NFC", text), warnings


MAX_BYTES = 200_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 64
_MAX_LINE = 10_000
HEAD = 1000  # lines that show the layout
_BLANK = re.compile(r'[\s,;|"]*')
_NO_UNIT = re.compile(r"[-–1]?")


class Text(NamedTuple):
    path: Path
    lines: list[Line]  # those that are not blank
    warnings: list[str]


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]  # as written; empty strings where there is none
    units: list[str]  # likewise, from the headings or the row below them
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

    def readable(self, column: int) -> Array:
        """As `numbers`, with NaN for each cell that it would refuse."""
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(self.text(column)):
            with suppress(ValueError):
                values[row] = to_float(cell, self._marks)
        return values

    @cached_property
    def _plain(self) -> bool:
        return not any("," in cell for row in self.rows for cell in row)

    @cached_property
    def _marks(self) -> set[str]:
        if self._plain:
            return {"."}
        return {mark for row in self.rows for cell in row if (mark := decimal_mark(cell))}


def _lines(path: Path, text: str) -> Iterator[Line]:
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), start=1):
        if match.end() - match.start() > _MAX_LINE:
            raise InputError(f"{path}, line {number}: longer than {_MAX_LINE:,} characters")
        if not _BLANK.fullmatch(match[0]):
            yield number, match[0]


def _unit(heading: str, below: str) -> str:
    """The t of S(t) is none. Two that differ are both given, so that nothing converts by either."""
    named = "" if re.search(r"\S\([tτ]\)$", heading) else bracketed(heading)
    units = (named, bracketed(below) if below.startswith(("(", "[")) else below)
    return " or ".join({energy_unit(u) or u: 0 for u in units if not _NO_UNIT.fullmatch(u)})


def _trimmed(
    path: Path, lines: list[Line], layout: Layout, remarks: bool
) -> tuple[list[Line], list[str]]:
    """The lines of the rows, and a warning for each stretch around them that might have been one.
    Without `remarks`, only end marks may follow the rows."""
    width, end = len(layout.headings), len(lines)

    def cells(line: Line) -> list[str]:
        return split(line[1], layout.separator)

    def follows(line: Line) -> bool:
        if COMMENT.match(line[1]) or (END_MARK.fullmatch(line[1]) and len(cells(line)) < width):
            return True
        begun = re.match(r'\s*"?[-+−.,]?\d', line[1])
        return remarks and not begun and not could_be_row(cells(line), layout.numeric)

    while end > layout.start and follows(lines[end - 1]):
        end -= 1
    before, after = (
        [line for line in part if not (COMMENT.match(line[1]) or END_MARK.fullmatch(line[1]))]
        for part in (lines[: layout.start], lines[end:])
    )
    doubtful = [
        line
        for line in before
        if is_number(cells(line)[0]) or (line is before[-1] and any(map(is_number, cells(line))))
    ]
    return lines[layout.start : end], [
        f"{path.name}, line {part[0][0]}: {part[0][1].strip()[:40]!r} was not read as a row; the "
        f"rows are lines {lines[layout.start][0]} to {lines[end - 1][0]}."
        for part in (doubtful, after)
        if part and remarks and end > layout.start
    ]


def _refuse_skipped(path: Path, skipped: list[Line], separator: str) -> None:
    """Where rows count by their place, none may be taken for a title."""
    for number, text in skipped:
        if not COMMENT.match(text) and (
            is_number((cells := split(text, separator))[0])
            or sum(map(is_number, cells)) > len(cells) / 2
        ):
            raise InputError(
                f"{path}, line {number}: this is neither a full row of numbers nor a title; mend "
                "it, or start it with #"
            )


def _add_row(table: Table, line: Line, separator: str) -> None:
    (number, text), width = line, len(table.headings)
    cells = split(text, separator)
    table.lines.append(number)
    table.rows.append(cells[:width])
    if text.count('"') % 2 and any(cell.lstrip().startswith('"') for cell in text.split(separator)):
        raise table.error(-1, "a quotation mark is never closed; is the line cut off?")
    if len(cells) < width and END_MARK.fullmatch(text):
        raise table.error(-1, "the table ends here, and another follows; keep one in the file")
    if len(cells) < width:
        raise table.error(-1, f"{len(cells)} values where {width} belong; is the line cut off?")
    if any(cells[width:]):
        hint = "; with decimal commas, separate columns by semicolons" if separator == "," else ""
        raise table.error(-1, f"{len(cells)} values where {width} belong{hint}")


def read_lines(path: Path) -> Text:
    content, warnings = read_text(path, MAX_BYTES)
    if content.count("\n") > 2 * MAX_ROWS:
        raise InputError(f"{path}, line {2 * MAX_ROWS + 1}: {_too_many(MAX_ROWS)}")
    if not (lines := list(_lines(path, content))):
        raise InputError(f"{path} is empty")
    return Text(path, lines, warnings)


def _too_many(limit: int) -> str:
    return f"more than the limit of {limit:,} rows"


def read_table(path: Path, required: Sequence[str] = (), max_rows: int = MAX_ROWS) -> Table:
    return table_in(read_lines(path), required, max_rows)


def table_in(
    text: Text,
    required: Sequence[str] = (),
    max_rows: int = MAX_ROWS,
    *,
    twins: str = "",
    remarks: bool = False,
) -> Table:
    """With `required`, a table whose header has those columns. Otherwise, columns of numbers,
    before and after which an instrument may have written `remarks` with numbers of their own.

    Two columns may share the heading `twins`, as j and J do.
    """
    (path, lines, warnings), head = text, text.lines[:HEAD]
    layout = named_layout(path, head, required) if required else numeric_layout(path, head)
    if len(lines) > max_rows + HEAD:
        raise InputError(f"{path}, line {lines[layout.start + max_rows][0]}: {_too_many(max_rows)}")
    if not (required or remarks):
        _refuse_skipped(path, head[: layout.start], layout.separator)
    headings, keys = layout.headings, list(map(column_key, layout.headings))
    where = f"{path}, line {head[max(layout.start - 1, 0)][0]}"
    if len(headings) > MAX_COLUMNS:
        raise InputError(f"{where}: more than the limit of {MAX_COLUMNS} columns")
    if required and (
        twice := [key for key in keys if key and keys.count(key) > 1 + (key == twins)]
    ):
        raise InputError(f"{where}: the column {twice[0]!r} appears twice; keep one")

    rows, doubts = _trimmed(path, lines, layout, remarks)
    table = Table(
        path, headings, list(map(_unit, headings, layout.units)), [], [], warnings + doubts
    )
    for line in rows:
        if not COMMENT.match(line[1]):
            _add_row(table, line, layout.separator)
            if any(table.rows[-1]) and table.rows[-1] in (headings, layout.units):  # joined files
                del table.rows[-1], table.lines[-1]
    if not table.rows:
        raise InputError(f"{where}: there are no rows below the header")
    if len(table.rows) > max_rows:
        raise table.error(max_rows, _too_many(max_rows))
    return table
