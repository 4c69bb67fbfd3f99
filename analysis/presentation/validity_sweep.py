"""Shows validity over a sweep."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from analysis.presentation.along import MOST_ROWS, Along, setting_columns, setting_headings
from analysis.presentation.labels import setting_value, settings_label
from analysis.presentation.page import Page, Picture, Table, unit_columns
from analysis.presentation.style import GREY, INK, colours, known, log_scale, note, shared_legend
from analysis.presentation.validity.words import (
    ERROR_AXIS,
    ERRORS,
    LIMIT_AXIS,
    LIMITS,
    of_the_figure,
    of_the_limit,
    of_the_shape,
    share,
)
from analysis.records.findings import FIGURES
from analysis.studies.validity import ValiditySweep
from analysis.studies.validity.result import LARGEST_JUMP, PARTS
from kmc.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_FEW = 12  # points, up to which each gets a mark
_TERMINAL_ROWS = 40


def _in_own_order(arrays: xr.Dataset, name: str) -> xr.DataArray:
    """For `max_jump` and its interval, that which heats first where the point does."""
    twin = name.replace("max_jump", "max_jump_heating_first")
    if twin == name or twin not in arrays:
        return arrays[name]
    return arrays[name].where(~arrays.heating_first.astype(bool), arrays[twin])


def _estimates(arrays: xr.Dataset, name: str) -> tuple[Array, Array]:
    """Each point's value, and [point, end] its interval, which is NaN unless it was simulated."""
    values = _in_own_order(arrays, name).values.ravel()
    if f"{name}_interval" not in arrays:
        return values, np.full((len(values), 2), np.nan)
    return values, _in_own_order(arrays, f"{name}_interval").values.reshape(-1, 2)


def _shown(along: Along, name: str) -> Array:
    """The percentages that a logarithmic axis must hold."""
    both = np.concatenate([np.append(*_estimates(cut, name)) for cut in along.cuts.values()])
    return np.asarray(100 * both[(both > 0) & np.isfinite(both)])


def _curve(axes: Axes, along: Along, cut: xr.Dataset, name: str, colour: Any) -> None:
    """An interval that begins at 0, or has no end, runs off the axis."""
    order = np.argsort(along.places(cut), kind="stable")
    x, (values, ends) = (
        along.places(cut)[order],
        (100 * each[order] for each in _estimates(cut, name)),
    )
    is_simulated = np.isfinite(ends[:, 0])
    joined = "" if along.names or is_simulated.all() else "-"
    has_marks = len(x) <= _FEW or not joined or np.isnan(values).any()
    marker = "o" if has_marks else ""
    axes.plot(
        x, values, linestyle=joined, linewidth=1.3, marker=marker, markersize=2.6, color=colour
    )
    low, high = np.clip(ends[is_simulated], *axes.get_ylim()).T
    axes.vlines(x[is_simulated], low, high, color=colour, linewidth=0.8)
    if name in LIMITS and (is_open := values == 100 * LARGEST_JUMP).any():
        axes.plot(x[is_open], values[is_open], "^", color=colour, markersize=3.5)
        axes.plot([], [], "^", color=GREY, markersize=3.5, label="end of the search")
    if (failed := cut.status.values[order] == "failed").any():
        on_the_axis = {"transform": axes.get_xaxis_transform(), "clip_on": False, "markersize": 4}
        axes.plot(x[failed], np.zeros(failed.sum()), "x", color=colour, **on_the_axis)  # type: ignore[arg-type]
        axes.plot([], [], "x", color=GREY, markersize=4, label="failed")


def _figure(
    sweeps: Mapping[str, ValiditySweep], titles: Mapping[str, str], label: str, figure: FigureBase
) -> None:
    """A panel for each of the variables in `titles` that has a value."""
    along = Along(sweeps)
    names = [name for name in titles if len(_shown(along, name))] or [next(iter(titles))]
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    of_errors = sweeps.values() if titles is ERRORS else []
    tolerances = 100 * np.unique([sweep.summary.tolerance for sweep in of_errors])
    shown = np.concatenate([*(_shown(along, name) for name in names), tolerances])
    if known(shown):
        log_scale(panels[0], "y", shown)
        panels[0].set_ylim(shown.min() / 1.3, shown.max() * 1.3)
    else:
        note(panels[0], "No limit was found.")
    for letter, axes, name in zip("abc", panels, names, strict=False):
        for (curve, cut), colour in zip(along.cuts.items(), colours(len(along.cuts)), strict=True):
            _curve(axes, along, cut, name, colour)
            panels[0].plot([], [], color=colour, linewidth=1.3, label=curve)
        for tolerance in tolerances:
            axes.axhline(tolerance, color=INK, linewidth=0.8, label="tolerance")
        along.label(axes)
        axes.set_title(f"({letter}) {titles[name]}" if len(names) > 1 else titles[name])
    panels[0].set_ylabel(label)
    shared_legend(figure, loc="outside lower center", ncols=5)


def pictures_along(sweeps: Mapping[str, ValiditySweep]) -> list[Picture]:
    """The limits and the errors of sweeps that go along one setting."""
    if not any((sweep.arrays.status != "pending").any() for sweep in sweeps.values()):
        return []
    intervals = "Vertical lines are the 95% intervals of simulated points."
    limits = f"The largest jumps at which linear response is within the tolerance. {intervals}"
    errors = f"The errors of linear response at each point’s own jumps. {intervals}"
    return [
        Picture(
            "limits.png", "The limits", limits, partial(_figure, sweeps, LIMITS, LIMIT_AXIS), 2.8
        ),
        Picture(
            "errors.png", "The errors", errors, partial(_figure, sweeps, ERRORS, ERROR_AXIS), 2.8
        ),
    ]


def _columns(sweep: ValiditySweep) -> dict[str, Any]:
    arrays, columns = sweep.arrays, setting_columns(sweep)
    for name, variable in arrays.data_vars.items():
        if "end" in variable.dims:
            stem = str(name).removesuffix("_interval")
            columns[f"{stem}_low"], columns[f"{stem}_high"] = variable.values.reshape(-1, 2).T
        elif name == "first_order":
            for figure, part in product(FIGURES, PARTS):
                columns[f"{figure}_{part}"] = variable.sel(figure=figure, part=part).values.ravel()
        else:
            columns[str(name)] = variable.values.ravel().tolist()
    return columns | unit_columns(sweep.provenance.unit, arrays.status.size)


def _table(sweep: ValiditySweep, columns: Mapping[str, Any]) -> Table:
    estimates = {name: _estimates(sweep.arrays, name) for name in (*LIMITS, *ERRORS)}
    rows = []
    for i in range(min(sweep.summary.points, MOST_ROWS)):
        found = {name: (values[i], tuple(ends[i])) for name, (values, ends) in estimates.items()}
        rows.append(
            [
                *(setting_value(key, columns[key][i], 5) for key in sweep.summary.settings),
                *(of_the_limit(*found[name]) for name in LIMITS),
                of_the_shape(*found["error"]).removesuffix(" of its height"),
                of_the_figure("t_w", columns["t_w_ratio"][i], found["t_w_error"][1]),
                columns["status"][i],
            ]
        )
    headings = [
        *setting_headings(sweep),
        "any jumps",
        "equal jumps",
        "for t_w",
        "shape’s error",
        "t_w’s error",
        "status",
    ]
    note = (
        "The limits are shares of T: for the hump’s shape at any two jumps and at equal ones, and "
        "for t_w at equal ones. The errors are at each point’s own jumps. validity.csv holds every "
        "point, the first-order terms, and why a point failed."
    )
    return Table("Points", headings, rows, note, headline=len(rows) <= _TERMINAL_ROWS)


def _range_of(sweep: ValiditySweep, columns: Mapping[str, Any], name: str) -> str | None:
    """Such as "from 1% at T = 0.4 to 9% at T = 2". A simulated limit counts with its lower end."""
    values, ends = _estimates(sweep.arrays, name)
    if not known(values := np.where(np.isnan(ends[:, 0]), values, ends[:, 0])) or not np.nanmax(
        values
    ):
        return None

    def at(index: Any) -> str:
        settings = {key: columns[key][index] for key in sweep.summary.settings}
        return f"{share(values[index])} ({settings_label(settings, sweep.provenance.unit)})"

    least, most = np.nanargmin(values), np.nanargmax(values)
    return f"up to {at(least)}" if least == most else f"up to between {at(least)} and {at(most)}"


def _finding(sweep: ValiditySweep, columns: Mapping[str, Any]) -> str:
    found, tolerance = sweep.summary, f"At a tolerance of {100 * sweep.summary.tolerance:g}%"
    done = f"{columns['status'].count('done')} of {found.points} points are done"
    sentences = [f"{done}, and {found.failed} failed." if found.failed else f"{done}."]
    if reach := _range_of(sweep, columns, "max_jump_any"):
        sentences.append(f"{tolerance}, any two jumps are safe for the hump's shape {reach}.")
    elif reach := _range_of(sweep, columns, "max_jump"):
        sentences.append(
            f"{tolerance}, equal jumps are shown to be safe for the hump's shape {reach}."
        )
    if reach := _range_of(sweep, columns, "max_jump_t_w"):
        sentences.append(f"For the waiting time, equal jumps are safe {reach}.")
    if sweep.arrays.max_jump_interval.notnull().any():
        sentences.append("Where it was simulated, only equal jumps were tried for the limit.")
    return " ".join(sentences)


def validity_sweep_page(sweep: ValiditySweep) -> Page:
    columns = _columns(sweep)
    parts: list[Table | Picture] = [*pictures_along({"": sweep}), _table(sweep, columns)]
    return Page(_finding(sweep, columns), parts, {"validity.csv": columns})
