"""CSV that keeps every digit, and in which users' text cannot become a formula."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.lstrip()[:1] in tuple("=+-@") else value
    if isinstance(value, int | np.integer):
        return str(value)
    return repr(float(value)) if math.isfinite(value) else ""


def to_csv(columns: Mapping[str, Iterable[Any]]) -> str:
    """What was not computed is left empty."""
    rows = [map(_cell, columns), *(map(_cell, row) for row in zip(*columns.values(), strict=True))]
    text = io.StringIO()
    for cells in map(list, rows):
        # Where ; or a tab separates columns, one inside a name would start a new cell.
        risky = any(mark in cell for cell in cells for mark in ";\t")
        quoting: Any = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow(cells)
    return text.getvalue()
