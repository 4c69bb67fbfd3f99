"""Square matrices in the Matrix Market format, with numbers as in any other table."""

from typing import NamedTuple

import numpy as np

from analysis.inputs.layout import COMMENT, Line, is_number
from analysis.inputs.table import Table, Text
from kmc.arrays import Array, Indices
from kmc.errors import InputError

_LAYOUTS, _FIELDS = ("coordinate", "array"), ("real", "double", "integer", "pattern")
_SYMMETRIES = ("general", "symmetric")


class Header(NamedTuple):
    layout: str
    field: str
    is_symmetric: bool
    size: int
    entries: int  # that should follow
    rows: list[Line]


class Matrix(NamedTuple):
    ends: Indices  # [entry, (row, column)], from 0
    values: Array
    table: Table  # with a row for each entry


def is_matrix_market(text: Text) -> bool:
    return text.lines[0][1].lstrip().lower().startswith("%%matrixmarket")


def _invalid(text: Text, line: int, cause: str) -> InputError:
    return InputError(f"{text.path} is not valid Matrix Market: on line {line}, {cause}")


def header_of(text: Text) -> Header:
    (first, banner), *rest = text.lines
    words, lines = banner.lower().split()[1:], [line for line in rest if not COMMENT.match(line[1])]
    if len(words) != 4 or words[0] != "matrix" or words[1] not in _LAYOUTS or not lines:
        example = "%%MatrixMarket matrix coordinate real symmetric"
        raise _invalid(text, first, f"a banner such as {example} belongs, and then the sizes")
    (_, layout, field, symmetry), (number, line) = words, lines[0]
    sizes = line.split()
    expected = ["rows", "columns", "entries"] if layout == "coordinate" else ["rows", "columns"]
    if len(sizes) != len(expected) or not all(n.isdecimal() and len(n) < 30 for n in sizes):
        raise _invalid(text, number, f"the numbers of {', '.join(expected)} belong")
    rows, columns, *listed = map(int, sizes)
    if rows != columns or field not in _FIELDS or symmetry not in _SYMMETRIES:
        raise InputError(
            f"{text.path} is a {field} {symmetry} matrix of {rows:,} × {columns:,}; couplings "
            "need a square one that is real, and symmetric or triangular"
        )
    if (layout, field) == ("array", "pattern"):
        raise _invalid(text, first, "an array cannot be a pattern; write real")
    is_symmetric = symmetry == "symmetric"
    in_full = rows * (rows + 1) // 2 if is_symmetric else rows * rows
    return Header(layout, field, is_symmetric, rows, listed[0] if listed else in_full, lines[1:])


def _table_of(text: Text, header: Header) -> Table:
    headings = ["row", "column"] if header.layout == "coordinate" else []
    headings += [] if header.field == "pattern" else ["value"]
    rows = [line.split() for _, line in header.rows]
    for (number, _), cells in zip(header.rows, rows, strict=True):
        if len(cells) != len(headings):
            cause = f"{len(cells)} numbers stand where {len(headings)} belong"
            if header.field == "pattern" and len(cells) == 3:
                cause += "; a pattern has no values, so write real in the banner to use them"
            raise _invalid(text, number, cause)
        for cell in (cell for cell in cells if not cell.isdecimal() and not is_number(cell)):
            raise _invalid(text, number, f"{cell[:40]!r} is not a number")
    if len(rows) != header.entries:
        raise InputError(
            f"{text.path} is not valid Matrix Market: its sizes call for {header.entries:,} "
            f"entries, but {len(rows):,} follow. Is the file cut off? If not, mend the sizes"
        )
    lines = [number for number, _ in header.rows]
    return Table(text.path, headings, [""] * len(headings), rows, lines, text.warnings)


def read_matrix(text: Text, header: Header) -> Matrix:
    """Its entries as they are listed: of a symmetric one, only one triangle."""
    table, size = _table_of(text, header), header.size
    values = table.numbers("value", default=1)
    if header.field == "integer":
        for row in np.flatnonzero(values % 1)[:1]:
            raise table.error(row, f"{values[row]:g} is no integer; write real in the banner")
    if header.layout == "array":  # column by column
        places = np.triu_indices(size) if header.is_symmetric else np.indices((size, size))
        return Matrix(np.reshape(places, (2, -1))[::-1].T, values, table)
    ends = np.column_stack([table.numbers("row"), table.numbers("column")])
    for row in np.flatnonzero(((ends % 1 != 0) | (ends < 1) | (ends > size)).any(axis=1))[:1]:
        raise table.error(row, f"rows and columns are whole numbers from 1 to {size:,}")
    return Matrix(ends.astype(np.int64) - 1, values, table)
