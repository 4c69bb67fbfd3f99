"""Where in a text a table begins and ends, what separates its cells, and what heads them."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import compress, groupby
from pathlib import Path
from typing import NamedTuple

from analysis.inputs.units import energy_unit
from kmc.errors import InputError

_TIDY = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "E": "e"})
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}(['’\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
# Digits grouped by one mark, in a way that no decimal fraction could be.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})"),
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _tidy(cell: str) -> str:
    cell = cell.translate(_TIDY)
    return re.sub(r"['’\u00a0\u202f\u2009]", "", cell) if _SPACED.fullmatch(cell) else cell


def decimal_mark(cell: str) -> str | None:
    """The mark that this cell proves to be the decimal one; "" if it proves none, as 12 and
    1,234 do not; None if it is no number."""
    cell = _tidy(cell)
    if _PLAIN.fullmatch(cell):
        marks = [mark for mark in ".," if mark in cell]
        return marks[0] if marks and not _EITHER.fullmatch(cell) else ""
    return next((mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)), None)


def to_float(cell: str, marks: set[str]) -> float:
    """`marks` are the decimal marks that the file proves. Raises ValueError with the cause."""
    mark = decimal_mark(cell)
    if mark is None:
        raise ValueError("is not a number" if cell else "is empty")
    cell = _tidy(cell)
    if not mark:
        mark = "," if "," in cell else "."
        if mark in cell and (marks or {"."}) != {mark}:
            decimal, whole = cell.replace(",", "."), cell.replace(mark, "")
            raise ValueError(
                f"could mean {decimal} or {whole}; write every number with a decimal point and "
                "no thousands separator"
            )
    return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))


_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a comment.
COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')
END_MARK = re.compile(r"\W*(end|eof|end.?of.?\w+|end.?data)?\W*", re.IGNORECASE)
# The last pair in a heading, with up to one further pair inside it.
_BRACKETS = re.compile(r"\s*[(\[]((?:[^()\[\]]|[(\[][^()\[\]]*[)\]])*)[)\]]$")
_MISSING = re.compile(r"|-+|\?|[+-]?(nan|inf\w*)|n/?a|null|none|#.*", re.IGNORECASE)
_UNITS = re.compile(
    r"[fpnuµμmck]?(s|sec|min|hrs?|h|Pa|W|V|A|m|g|L|N)|[MG]Pa|(second|minute|hour|day)s?|[°º]\s?[CF]"
    r"|deg\s?C|%|a\.\s?u\.|arb\..*|\w{1,4}[²³]?/\w{1,4}[²³]?"
)
_ROW_LABEL = re.compile(r"|.*:")  # such as "Data:", before the headings proper
_DIVIDER = re.compile(r"[/\\|]")
_HEADING_LINES = 4  # above the first row, in which headings are sought

Line = tuple[int, str]  # its number, and its text


class NoHeader(InputError):
    """A table lacks the columns that were asked for."""


class Layout(NamedTuple):
    start: int  # the place of the first row among the lines
    separator: str
    headings: list[str]  # as written; empty strings where there is none
    units: list[str]  # likewise, from a row of them
    numeric: tuple[bool, ...] = ()  # which columns hold numbers, if it was found by those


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


def row_width(cells: list[str]) -> int:
    """The number of cells, if at least two are numbers, and 0 for any other line."""
    if sum(map(is_number, cells)) < 2:
        return 0
    return max(index for index, cell in enumerate(cells) if cell) + 1


def could_be_row(cells: list[str], numeric: Sequence[bool]) -> bool:
    """Whether a line is a row of a table with numbers in those columns. It may have bad values."""
    if len(cells) < len(numeric) or any(cells[len(numeric) :]):
        return False
    values = list(compress(cells, numeric))
    only_gaps = all(is_number(cell) or _MISSING.fullmatch(cell) for cell in values)
    return any(map(is_number, values)) and (is_number(values[0]) or only_gaps)


def _stands_above(line: str, words: list[str], row: str) -> bool:
    """Whether each word is over its own column, or at least not over another."""
    spans, end = [match.span() for match in re.finditer(r"\S+", row)], 0
    lefts, rights = [0, *(span[1] for span in spans)], [*(span[0] for span in spans[1:]), math.inf]
    for word, left, right in zip(words, lefts, rights, strict=False):
        start = line.index(word, end)
        end = start + len(word)
        if end <= left or start >= right:
            return False
    return True


def _readings(line: str, separator: str, row: str) -> Iterator[list[str]]:
    """The ways in which a line might divide into the headings of that row, likeliest first."""
    by_spaces, by_gaps = _words(line, " "), re.split(r"\s{2,}", line.strip("#% "))
    # Among wide gaps, a single space may lie inside a heading.
    is_mixed = 1 < len(by_gaps) < len(by_spaces) and "  " in row.strip() and '"' not in line
    spaces_will_do = not is_mixed or _stands_above(line, by_spaces, row)
    if separator != " " or spaces_will_do:
        yield _words(line, separator)
    yield from (_words(line, mark) for mark in _SEPARATORS[:-1])
    yield by_gaps
    if (separator.isspace() or COMMENT.match(line)) and spaces_will_do:
        yield by_spaces


def _one_for_each_column(line: str, separator: str, row: str, width: int) -> list[str] | None:
    for cells in _readings(line, separator, row) if re.search(r"[^\W\d_]", line) else ():
        if len(cells) > width and any(cells[width:]) and _ROW_LABEL.fullmatch(cells[0]):
            cells = cells[1:]
        fits = len(cells) >= width and not any(cells[width:])
        if fits and not any(_DIVIDER.fullmatch(c) or (is_number(c) and c != "1") for c in cells):
            return cells[:width]
    return None


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _headings(
    lines: list[str], separator: str, row: str, width: int
) -> tuple[list[str], list[str]]:
    """Headings and units, from the last few lines before the first row."""
    each = (_one_for_each_column(line, separator, row, width) for line in lines[-_HEADING_LINES:])
    found = list(filter(None, each))
    if len(found) > 1 and _are_units(found[-1]):
        # A heading may run on into a further line, whose other cells are then empty.
        *above, units = found
        while len(above) > 1 and _filled(above[-1]) <= _filled(above[-2]) / 2:
            above.pop()
        names = above[-1]
        if not any(map(is_number, names)) and not any(re.match(r"\w.*[(\[]", c) for c in units):
            return names, units
    return (found[-1] if found else [""] * width), [""] * width


def separator_of(head: list[Line]) -> str:
    """The one that gives the most, and the purest, rows of numbers."""

    def evidence(separator: str) -> float:
        rows = (split(text, separator) for _, text in head if not COMMENT.match(text))
        return sum(sum(map(is_number, row)) / sum(map(bool, row)) for row in rows if row_width(row))

    return max(_SEPARATORS, key=evidence)


def numeric_layout(path: Path, head: list[Line]) -> Layout:
    """The table is the longest run of rows of numbers. An instrument's preamble may hold some
    others, but fewer than it has lines of text."""
    places = [index for index, (_, text) in enumerate(head) if not COMMENT.match(text)]
    separator = separator_of(head)
    rows = [split(head[index][1], separator) for index in places]
    widths = list(map(row_width, rows))
    runs = [list(run) for width, run in groupby(range(len(rows)), widths.__getitem__) if width]
    if not runs:
        raise InputError(
            f"{path}, line {head[0][0]}: found no row with two or more columns of numbers"
        )

    def beginning(sure: int) -> tuple[int, tuple[bool, ...]]:
        """The first row of the table that holds this one, and which columns have numbers."""
        first, numeric = sure, tuple(map(is_number, rows[sure][: widths[sure]]))
        while first and could_be_row(rows[first - 1], numeric):
            first -= 1
        return first, numeric

    first, numeric = beginning(max(runs, key=len)[0])
    earlier = [index for index in range(first) if widths[index]]
    if len(earlier) > max(first - len(earlier), 1):
        first, numeric = beginning(earlier[0])
    row = head[places[first]][1]
    before = [text for _, text in head[: places[first]] if not row_width(split(text, separator))]
    headings, units = _headings(before, separator, row, len(rows[first]))
    if not headings[-1]:  # a last column may be empty
        headings, units = _headings(before, separator, row, len(numeric))
    return Layout(places[first], separator, headings, units, numeric)
