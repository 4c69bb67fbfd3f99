"""Shows where linear response holds."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.presentation.page import MISSING, Page, Picture, Table, method_table, number
from analysis.presentation.validity.compared import between, of_the_figure, of_the_shape, ruler_of
from analysis.presentation.validity.figures import (
    CORRECTED_NAME,
    has_two_rows,
    trace_of,
    validity_figure,
)
from analysis.store.findings import FIGURES
from analysis.studies.validity import Validity
from analysis.studies.validity.result import LARGEST_JUMP

_MAPS = ("error", "K_max_ratio", "t_w_ratio")


def _simulated_page(validity: Validity) -> Page:
    found, arrays = validity.summary, validity.arrays
    names = ("jump", "jump_error", "jump_error_low", "jump_error_high", "trajectories")
    columns, ruler = {name: arrays[name].values for name in names}, ruler_of(validity)
    rows = [
        [
            ruler.size(abs(jump)) + (f", {ruler.reversed}" if jump < 0 else ""),
            between(low, high),
            f"{count:,.0f}",
        ]
        for jump, _, low, high, count in zip(*columns.values(), strict=True)
    ]
    rows.insert(0, ["this run’s", between(*found.error_interval or (0, None)), ""])
    caption = (
        "(a) The error, max |K*_linear − K*| / max |K*|, along equal jumps. Bars and the band are "
        "95% intervals. (b) The humps at this run's jumps, with one standard error."
    )
    headings = ["jumps", "error in the hump’s shape (95%)", "trajectories"]
    parts: list[Table | Picture] = [
        Table("The error of linear response", headings, rows, headline=True),
        Picture("validity.png", "Along equal jumps", caption, partial(validity_figure, validity)),
    ]
    if found.linear or found.kmc:
        parts.insert(0, method_table(None, found.linear, found.kmc))
    return Page(found.finding, parts, {"jumps.csv": columns}, [trace_of(validity)])


def _figures_table(validity: Validity) -> Table:
    """The figures by each method, and how the linear ones miss."""
    found = validity.summary
    table = method_table(found.exact, found.linear)
    rows = [
        *table.rows,
        ["    which is", *(of_the_figure(name, found.ratios.get(name)) for name in FIGURES)],
    ]
    if found.corrected:
        rows.append([CORRECTED_NAME, *map(number, found.corrected.values)])
    shape = of_the_shape(found.error)
    note = "" if shape == MISSING else f"Over the whole curve, linear response is off by {shape}."
    return replace(table, rows=rows, note=note)


def _terms_table(validity: Validity) -> Table:
    found = validity.summary
    terms = [(found.first_order or {})[name] for name in FIGURES]
    ratios = [found.ratios.get(name, 0) for name in FIGURES]
    rows: dict[str, list[Any]] = {
        "curvature of equilibrium": [term.equilibria for term in terms],
        "change of the rates": [term.rates for term in terms],
        "first order: their sum": [term.total for term in terms],
        "to all orders": [-np.log(ratio) if ratio > 0 else None for ratio in ratios],
    }
    # Far below the terms' accuracy, what is left of a 0 is rounding.
    scale = (found.largest_jump_searched or LARGEST_JUMP) / LARGEST_JUMP
    digits = 6 - int(np.floor(np.log10(max(validity.own_a, validity.own_b) / scale)))
    cells = [
        [
            name,
            *(number(None if value is None else round(value, digits) + 0.0, 4) for value in values),
        ]
        for name, values in rows.items()
    ]
    note = "The corrected figure is the linear one times the exponential of the sum."
    return Table("Why it misses", ["ln(exact/linear) from", *FIGURES], cells, note, headline=True)


def _caption(validity: Validity) -> str:
    maps = (
        "(a) The error of the hump, max |K*_linear − K*_exact| / max |K*_exact|, with the sign of "
        "the error in its height. (b) linear/exact − 1 for the waiting time. Pale colours are "
        "within the tolerance. (c) The humps at this run's jumps, and the corrected peak. (d) The "
        "parts of the first-order terms there."
    )
    if has_two_rows(validity):
        return maps
    if validity.summary.first_order:
        return "(a) The humps, and the corrected peak. (b) The parts of the first-order terms."
    return "(a) The error of the hump over the two jumps. (b) The humps at this run's jumps."


def validity_page(validity: Validity) -> Page:
    if validity.is_simulated:
        return _simulated_page(validity)
    found, arrays = validity.summary, validity.arrays
    parts: list[Table | Picture] = [_figures_table(validity)]
    if found.first_order:
        parts.append(_terms_table(validity))
    draw, height = partial(validity_figure, validity), 5.9 if has_two_rows(validity) else 3.2
    parts.append(
        Picture("validity.png", "Where it holds, and why not", _caption(validity), draw, height)
    )
    spreadsheets = {}
    if "error" in arrays:
        a, b = np.meshgrid(arrays.a, arrays.b, indexing="ij")
        maps = {name: arrays[name].values.ravel() for name in _MAPS if name in arrays}
        spreadsheets["map.csv"] = {"a": a.ravel(), "b": b.ravel(), **maps}
    return Page(found.finding, parts, spreadsheets, [trace_of(validity)])
