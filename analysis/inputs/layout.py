"""Where in a text a table begins and ends, what separates its cells, and what heads them."""

import csv
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from analysis.inputs.numbers import decimal_mark
from analysis.inputs.units import energy_unit
from kmc.errors import InputError

_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')
END_MARK = re.compile(r"\W*(end|eof|end.?of.?\w+|end.?data)?\W*", re.IGNORECASE)
_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]$")
_MISSING = re.compile(r"|-+|\?|[+-]?(nan|inf\w*)|n/?a|null|none|#.*", re.IGNORECASE)
_UNITS = re.compile(
    r"[fpnuµμmck]?(s|sec|min|hrs?|h|Pa|W|V|A|m|g|L|N)|[MG]Pa|(second|minute|hour|day)s?|[°º]\s?[CF]"
    r"|deg\s?C|%|a\.\s?u\.|arb\..*|\w{1,4}[²³]?/\w{1,4}[²³]?"
)

Line = tuple[int, str]  # its number, and its text


class NoHeader(InputError):
    """A table lacks the columns that were asked for."""


class Layout(NamedTuple):
    start: int  # the place of the first row among the lines
    separator: str
    headings: list[str]  # as written; empty strings where there is none
    units: list[str]  # likewise, from a row of them


def column_key(name: str) -> str:
    """A heading without its letter case or unit: "Energy (eV)" is energy."""
    return _BRACKETS.sub("", name).strip("#% \t\u00a0").casefold()


def bracketed(cell: str) -> str:
    return match[1].strip() if (match := _BRACKETS.search(cell)) else ""


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        line = line.partition(" #")[0] if " # " in line else line
        cells = line.split() if separator == " " else line.split(separator)
    else:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return decimal_mark(cell) is not None


def _words(line: str, separator: str) -> list[str]:
    """As `split`, for a line of headings, where a space does not part a unit from its name."""
    line = re.sub(r"^\s*(#|%(?![,;\t])|//)+", "", line)
    if separator == " " and '"' not in line:
        return re.findall(r"[(\[][^)\]]*[)\]]|\S+(?: [(\[][^)\]]*[)\]])?", line)
    return split(line, separator)


def _is_energy_or_bracket(cell: str) -> bool:
    return bool(_BRACKETS.match(cell) or energy_unit(cell))


def _are_units(cells: list[str]) -> bool:
    surely = any(_is_energy_or_bracket(cell) or _UNITS.fullmatch(cell) for cell in cells)
    return surely and not any(is_number(cell) and cell != "1" for cell in cells)


def _fitted(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def named_layout(path: Path, head: list[Line], required: Sequence[str]) -> Layout:
    # A header may be commented out, but a comment that mentions the columns is not the header.
    for index in sorted(range(len(head)), key=lambda i: bool(COMMENT.match(head[i][1]))):
        line = head[index][1]
        for separator in _SEPARATORS:
            if separator == "\t" and "\t\t" in line.strip():  # tabs that only line things up
                continue
            if set(required) <= set(map(column_key, cells := _words(line, separator))):
                return _below(head, index, separator, cells)
    raise NoHeader(
        f"{path}, line {head[0][0]}: found no header with the columns {', '.join(required)}; add "
        "one"
    )


def _below(head: list[Line], header: int, separator: str, headings: list[str]) -> Layout:
    """A row of units has no numbers, and a unit where the next row has one."""
    while not headings[-1]:
        headings.pop()
    width, nothing = len(headings), [""] * len(headings)
    if len(head) < header + 3:
        return Layout(header + 1, separator, headings, nothing)
    cells, row = (_words(text, separator) for _, text in head[header + 1 : header + 3])
    numeric = [c for c, cell in enumerate(row[:width]) if is_number(cell)]
    if separator == " " and len(cells) < width:  # blanks cannot be counted
        places = dict(
            zip(numeric if len(cells) <= len(numeric) else range(width), cells, strict=False)
        )
        cells = [places.get(column, "") for column in range(width)]
    cells = _fitted(cells, width)
    values = [cells[column] for column in numeric]
    unnamed = _MISSING.fullmatch(cells[0]) and not any(map(is_number, cells))
    if unnamed or (_are_units(values) and any(map(_is_energy_or_bracket, values))):
        return Layout(header + 2, separator, headings, cells)
    return Layout(header + 1, separator, headings, nothing)


def _width(cells: list[str]) -> int:
    """Of a row of numbers, and 0 for any other line."""
    if sum(map(is_number, cells)) < max(2, sum(map(bool, cells)) / 2):
        return 0
    return max(index for index, cell in enumerate(cells) if cell) + 1


def could_be_row(cells: list[str], width: int) -> bool:
    """It may have bad values, but it is no title."""
    numbers = list(map(is_number, cells))
    gaps = all(number or _MISSING.fullmatch(c) for number, c in zip(numbers, cells, strict=True))
    return any(numbers) and (numbers[0] or gaps) and width <= len(cells) and not any(cells[width:])


def _headings(lines: list[str], separator: str, width: int) -> tuple[list[str], list[str]]:
    """And units, from the last few lines before the rows."""
    found = []
    for line in lines[-4:]:
        ways = [_words(line, mark) for mark in (separator, *_SEPARATORS[:-1])]
        ways.append(re.split(r"\s{2,}", line.strip("#% ")))
        ways += [_words(line, " ")] * bool(separator.isspace() or COMMENT.match(line))
        for cells in ways:
            worded = re.search(r"[^\W\d_]", line) and not any(
                is_number(c) for c in cells if c != "1"
            )
            if worded and len(cells) >= width and not any(cells[width:]):
                found.append(cells[:width])
                break
    if len(found) > 1 and _are_units(found[-1]):
        names, units = found[-2:]
        if not any(map(is_number, names)) and not any(re.match(r"\w.*[(\[]", c) for c in units):
            return names, units
    return (found[-1] if found else [""] * width), [""] * width


def numeric_layout(path: Path, head: list[Line]) -> Layout:
    """The table is the longest run of rows of numbers. An instrument's preamble may hold some
    others, but fewer than it has lines of text."""
    places = [index for index, (_, text) in enumerate(head) if not COMMENT.match(text)]

    def evidence(separator: str) -> float:
        rows = (split(head[index][1], separator) for index in places)
        return sum(sum(map(is_number, row)) / sum(map(bool, row)) for row in rows if _width(row))

    separator = max(_SEPARATORS, key=evidence)
    rows = [split(head[index][1], separator) for index in places]
    widths = list(map(_width, rows))
    runs = [list(run) for width, run in groupby(range(len(rows)), widths.__getitem__) if width]
    if not runs:
        raise InputError(
            f"{path}, line {head[0][0]}: found no row with two or more columns of numbers"
        )
    first = max(runs, key=len)[0]
    width = widths[first]
    while first and could_be_row(rows[first - 1], width):
        first -= 1
    earlier = [index for index in range(first) if widths[index]]
    if len(earlier) > max(first - len(earlier), 1):
        first = earlier[0]
        while first and could_be_row(rows[first - 1], widths[earlier[0]]):
            first -= 1
        width = widths[earlier[0]]
    before = [text for _, text in head[: places[first]] if not _width(split(text, separator))]
    headings, units = _headings(before, separator, len(rows[first]))  # a last column may be empty
    if not headings[-1]:
        headings, units = _headings(before, separator, width)
    return Layout(places[first], separator, headings, units)
