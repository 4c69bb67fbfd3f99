"""A measured hump, to be laid over a result."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from analysis.inputs.curves import MAX_ROWS, numbers_of
from analysis.inputs.curves.columns import Column, time_and_value
from analysis.inputs.table import read_lines, table_in
from analysis.log import warn
from kmc.arrays import Array
from kmc.errors import InputError

_ERROR = re.compile(r"err|sigma|σ|std|uncert|±|^(sd|se|sem|[dδΔ]_?k.*)$", re.IGNORECASE)


class MeasuredHump(NamedTuple):
    times: Array
    values: Array
    errors: Array | None = None


def hump_of(columns: Sequence[ArrayLike], name: str = "data") -> MeasuredHump:
    """From times, values and perhaps their standard errors."""
    try:
        found = np.array(np.broadcast_arrays(*columns), float)
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim != 2 or len(found) not in (2, 3) or not (found.size and np.isfinite(found).all()):
        raise InputError(
            f"{name} should be (s, K) or (s, K, error), of equally many finite numbers"
        )
    if (found[0] < 0).any() or (found[2:] <= 0).any():
        raise InputError(f"{name} should have no time below 0, and errors above 0")
    return MeasuredHump(*found)


def read_hump(path: Path, time: str | int | None, value: str | int | None) -> MeasuredHump:
    """Up to three columns without headings are taken in that order. Otherwise the error is the
    column that is headed as one; of several, the first after the value."""
    table = table_in(read_lines(path), max_rows=MAX_ROWS, remarks=True)
    width = len(table.headings)
    named = zip(table.headings, table.units, strict=True)  # "s, K" under a title reads as units
    errors = [
        Column(table, index)
        for index, names in enumerate(named)
        if any(map(_ERROR.search, names)) and any(table.text(index))
    ]
    if is_positional := not any(table.headings) and width in (2, 3) and time is value is None:
        time, value, errors = 1, 2, [Column(table, 2)][: width - 2]
    elif value is None and width == 3 and [each.index for each in errors] == [2]:
        value = 1 if Column(table, 1).names_time else 2
    t, y = time_and_value(table, time, value)
    later = errors if len(errors) == 1 else [each for each in errors if each.index > y.index][:1]
    columns, remarks = zip(*map(numbers_of, [t, y, *later]), strict=True)
    said = [f"The third column of {path.name} was taken for the error."] * (
        is_positional and width > 2
    )
    warn([*table.warnings, *(remark for each in remarks for remark in each), *said])
    return hump_of(columns, str(path))
