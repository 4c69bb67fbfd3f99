"""Shows validity over a sweep."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from analysis.presentation.along import (
    MOST_ROWS,
    Along,
    points_table,
    setting_columns,
)
from analysis.presentation.labels import settings_label
from analysis.presentation.page import Page, Picture, Table, unit_columns
from analysis.presentation.style import (
    GREY,
    INK,
    Axes,
    FigureBase,
    colours,
    known,
    log_scale,
    note,
    shared_legend,
)
from analysis.presentation.validity.compared import (
    ERROR_AXIS,
    ERRORS,
    LIMITS,
    jump_axis,
    of_the_figure,
    of_the_limit,
    of_the_shape,
    ruler_of,
    what_limits_are,
)
from analysis.store.findings import FIGURES
from analysis.studies.validity import ValiditySweep
from analysis.studies.validity.result import LARGEST_JUMP, PARTS
from kmc.arrays import Array

_FEW = 12  # points, up to which each gets a mark
_NARROW = 8  # a range that spans less than this factor gets a linear axis
_TERMINAL_ROWS = 40

# Each point's value, and [point, end] its interval, which is NaN unless it was simulated.
Estimates = tuple[Array, Array]
Reader = Callable[[xr.Dataset], Estimates]


def _in_own_order(arrays: xr.Dataset, name: str) -> xr.DataArray:
    """For `max_jump` and its interval, that which heats first where the point does."""
    twin = name.replace("max_jump", "max_jump_heating_first")
    if twin == name or twin not in arrays:
        return arrays[name]
    return arrays[name].where(~arrays.heating_first.astype(bool), arrays[twin])


def _estimates(arrays: xr.Dataset, name: str) -> Estimates:
    values = _in_own_order(arrays, name).values.ravel()
    if f"{name}_interval" not in arrays:
        return values, np.full((len(values), 2), np.nan)
    return values, _in_own_order(arrays, f"{name}_interval").values.reshape(-1, 2)


def _scaled(unit: float, name: str, cut: xr.Dataset) -> Estimates:
    values, ends = _estimates(cut, name)
    return unit * values, unit * ends


def _searched(arrays: xr.Dataset) -> Array:
    """Where each point's search for its limits ended."""
    if "largest_jump_searched" in arrays:
        return np.asarray(arrays.largest_jump_searched.values.ravel())
    return np.full(arrays.status.size, LARGEST_JUMP)


def _t_w_ratios(cut: xr.Dataset) -> Estimates:
    """An interval of the error that does not begin at 0 lies on one side of 1."""
    ratios, (_, errors) = cut.t_w_ratio.values.ravel(), _estimates(cut, "t_w_error")
    one_sided = np.sort(1 + np.sign(ratios - 1)[:, None] * errors)
    return ratios, np.where(errors[:, :1] > 0, one_sided, 1 + errors[:, 1:] * [-1, 1])


def _shown(along: Along, read: Reader) -> Array:
    """The numbers that a logarithmic axis must hold."""
    both = np.concatenate([np.append(*read(cut)) for cut in along.cuts.values()])
    return np.asarray(both[(both > 0) & np.isfinite(both)])


def _scale(axes: Axes, shown: Array) -> None:
    if not known(shown):
        note(axes, "Nothing was found.")
        return
    if shown.max() > _NARROW * shown.min():
        log_scale(axes, "y", shown)
    margin = max((shown.max() / shown.min()) ** 0.05, 1.01)
    axes.set_ylim(shown.min() / margin, shown.max() * margin)


def _curves(axes: Axes, along: Along, read: Reader, unit: float = math.nan) -> None:
    """An interval that begins at 0, or has no end, runs off the axis. Limits have a `unit`."""
    keys = {}
    for (label, cut), colour in zip(along.cuts.items(), colours(len(along.cuts)), strict=True):
        order = np.argsort(along.places(cut), kind="stable")
        x, (values, ends) = along.places(cut)[order], (each[order] for each in read(cut))
        is_simulated = ~np.isnan(ends[:, 0])
        joined = "" if along.names or is_simulated.any() else "-"
        marker = "o" if len(x) <= _FEW or not joined or np.isnan(values).any() else ""
        axes.plot(
            x,
            values,
            linestyle=joined,
            linewidth=1.3,
            marker=marker,
            markersize=2.6,
            color=colour,
            label=label,
        )
        low, high = np.clip(ends[is_simulated], *axes.get_ylim()).T
        axes.vlines(x[is_simulated], low, high, color=colour, linewidth=3, alpha=0.4)
        if (is_open := values == unit * _searched(cut)[order]).any():
            axes.plot(x[is_open], values[is_open], "^", color=colour, markersize=4)
            keys["end of the search"] = "^"
        if (failed := x[cut.status.values[order] == "failed"]).size:
            on_the_axis = axes.get_xaxis_transform()
            axes.plot(
                failed,
                0 * failed,
                "x",
                color=colour,
                markersize=4,
                transform=on_the_axis,
                clip_on=False,
            )
            keys["failed"] = "x"
    for label, marker in keys.items():
        axes.plot([], [], marker, color=GREY, markersize=4, label=label)
    along.label(axes)


def _limits_figure(sweeps: Mapping[str, ValiditySweep], figure: FigureBase) -> None:
    """A panel for each limit that has a value."""
    along = Along(sweeps)
    label, unit = jump_axis(ruler_of(next(iter(sweeps.values()))), "largest safe jump")
    shown = {name: _shown(along, partial(_scaled, unit, name)) for name in LIMITS}
    names = [name for name in LIMITS if len(shown[name])] or ["max_jump"]
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    _scale(panels[0], np.concatenate(list(shown.values())))
    for letter, axes, name in zip("abc", panels, names, strict=False):
        _curves(axes, along, partial(_scaled, unit, name), unit)
        axes.set_title(f"({letter}) {LIMITS[name]}" if len(names) > 1 else LIMITS[name])
    panels[0].set_ylabel(label)
    shared_legend(figure, loc="outside lower center", ncols=5)


def _errors_figure(sweeps: Mapping[str, ValiditySweep], figure: FigureBase) -> None:
    along, (shape, wait) = Along(sweeps), figure.subplots(1, 2)
    tolerances = np.unique([sweep.summary.tolerance for sweep in sweeps.values()])
    panels: list[tuple[Axes, Reader, Array]] = [
        (shape, partial(_scaled, 100, "error"), 100 * tolerances),
        (wait, _t_w_ratios, 1 + np.append(tolerances, -tolerances[tolerances < 1])),
    ]
    for axes, read, bounds in panels:
        _scale(axes, np.append(_shown(along, read), bounds))
        _curves(axes, along, read)
        for bound in bounds:
            axes.axhline(bound, color=INK, linewidth=0.8, label="tolerance")
    shape.set(title=f"(a) {ERRORS['error']}", ylabel=ERROR_AXIS)
    wait.set(
        title=f"(b) {ERRORS['t_w_error']}", ylabel=r"linear $t_\mathrm{w}$ / true $t_\mathrm{w}$"
    )
    shared_legend(figure, loc="outside lower center", ncols=5)


def pictures_along(sweeps: Mapping[str, ValiditySweep]) -> list[Picture]:
    """The limits and the errors of sweeps that go along one setting."""
    if not any((sweep.arrays.status != "pending").any() for sweep in sweeps.values()):
        return []
    intervals = "Simulated points have bars, which are 95% intervals."
    limits = f"The largest jumps at which linear response is within the tolerance. {intervals}"
    errors = f"The errors of linear response at each point’s own jumps. {intervals}"
    return [
        Picture("limits.png", "The limits", limits, partial(_limits_figure, sweeps), 2.8),
        Picture("errors.png", "The errors", errors, partial(_errors_figure, sweeps), 2.8),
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
    rows, ruler, searched = [], ruler_of(sweep), _searched(sweep.arrays)
    for i in range(min(sweep.summary.points, MOST_ROWS)):
        found = {name: (values[i], tuple(ends[i])) for name, (values, ends) in estimates.items()}
        rows.append(
            [
                *(of_the_limit(ruler, searched[i], *found[name]) for name in LIMITS),
                of_the_shape(*found["error"]).removesuffix(" of its height"),
                of_the_figure("t_w", columns["t_w_ratio"][i], found["t_w_error"][1]),
                columns["status"][i],
            ]
        )
    headings = [
        "any jumps",
        "equal jumps",
        "for t_w",
        "shape’s error",
        "t_w’s error",
        "status",
    ]
    note = (
        f"The limits are {what_limits_are(ruler)}: for the hump’s shape at any two jumps and at "
        "equal ones, and for t_w at equal ones. The errors are at each point’s own jumps. "
        "validity.csv holds every point, with its first-order terms."
    )
    return replace(points_table(sweep, headings, rows, note), headline=len(rows) <= _TERMINAL_ROWS)


def _range_of(sweep: ValiditySweep, columns: Mapping[str, Any], name: str) -> str | None:
    """The range of a limit in words, such as "up to between 1% (T = 1) and 9% (T = 2)". An interval
    counts by its lower end."""
    values, ends = _estimates(sweep.arrays, name)
    if not known(values := np.where(np.isnan(ends[:, 0]), values, ends[:, 0])) or not np.nanmax(
        values
    ):
        return None

    def at(index: Any) -> str:
        settings = {key: columns[key][index] for key in sweep.summary.settings}
        where = settings_label(settings, sweep.provenance.unit, sweep.provenance.control)
        return f"{ruler_of(sweep).size(values[index])} ({where})"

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
