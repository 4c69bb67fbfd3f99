"""The report and the figures of a sweep."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.presentation.page import Page, Picture, Table, measured, number
from analysis.presentation.style import (
    EXACT,
    GUIDE,
    LINEAR,
    hump_axes,
    label_by_steps,
    line,
    literal,
    points,
)
from analysis.storage.format import summary
from kmc.arrays import Array

_MOST_ROWS = 300
_MOST_CURVES = 8


def _log_if_wide(axes: Axes, direction: str, values: Array) -> None:
    finite = values[np.isfinite(values)]
    if len(finite) and finite.min() > 0 and finite.max() > 15 * finite.min():
        axes.set(**{f"{direction}scale": "log"})
        if finite.max() < 300 * finite.min():
            label_by_steps(getattr(axes, f"{direction}axis"))


def _label(point: xr.Dataset, keys: list[str]) -> str:
    values = (point[key].item() for key in keys)
    shown = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)
    return literal(
        ", ".join(f"{k.partition('.')[2]} = {v}" for k, v in zip(keys, shown, strict=True))
    )


def _some(result: xr.Dataset, dimensions: list[str]) -> list[xr.Dataset]:
    """Up to a legend's worth of slices across the dimensions, evenly spread."""
    shape = [result.sizes[name] for name in dimensions]
    total = int(np.prod(shape))
    chosen = np.unique(np.linspace(0, total - 1, min(total, _MOST_CURVES)).round().astype(int))
    return [
        result.isel(dict(zip(dimensions, np.unravel_index(i, shape), strict=True)))
        if shape
        else result
        for i in chosen
    ]


def sweep_figure(result: xr.Dataset) -> Figure:
    """K_max, s_k and t_w along the longest setting, with a colour for each value of the others."""
    figure = Figure(figsize=(10, 3.7))
    found, dimensions = summary(result), list(map(str, result.status.dims))
    along = max(dimensions, key=lambda name: result.sizes[name])
    key, others = (
        found["settings"][0] if along == "point" else along,
        [d for d in dimensions if d != along],
    )
    labels = result[key].values
    numeric = labels.dtype.kind in "iuf"
    x = labels.astype(float) if numeric else np.arange(len(labels), dtype=float)
    for axes, name in zip(figure.subplots(1, 3), ("K_max", "s_k", "t_w"), strict=True):
        for index, cut in enumerate(_some(result, others)):
            exact, linear, kmc = cut[name].values.T
            colour: dict[str, Any] = {"color": f"C{index}"} if others else {}
            if others:
                axes.plot([], [], label=_label(cut, others), **colour)
            first = index == 0
            line(
                axes, x, exact, label="exact" * first, marker="." * (len(x) < 12), **EXACT | colour
            )
            line(axes, x, linear, label="linear response" * first, **LINEAR | colour)
            error = cut.K_max_error.values if name == "K_max" else np.zeros(len(x))
            points(
                axes,
                x,
                np.where(cut.resolved & (name != "t_w"), kmc, np.nan),
                error,
                label="simulation" * first,
                **colour,
            )
        axes.set(xlabel=literal(key), ylabel=name)
        _log_if_wide(axes, "y", result[name].values[..., :2])
        if numeric:
            _log_if_wide(axes, "x", x)
        else:
            axes.set_xticks(x, [literal(str(label)) for label in labels], rotation=30, ha="right")
    if (peak := found["peak"]["exact"]) and peak["refined"]:
        figure.axes[0].axvline(peak["at"][key], **GUIDE)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def sweep_curves_figure(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 4.2))
    axes, axis = figure.subplots(), "s" if "s" in result else "t"
    cuts = _some(result, list(map(str, result.status.dims)))
    for cut, colour in zip(
        cuts, colormaps["viridis"](np.linspace(0, 0.85, len(cuts))), strict=True
    ):
        axes.plot(
            cut[axis].values,
            cut.exact.values,
            color=colour,
            label=_label(cut, summary(result)["settings"]),
        )
        if cut.resolved:
            points(axes, cut[axis].values, cut.kmc.values, cut.kmc_error.values, 40, color=colour)
    if axis == "s":
        hump_axes(axes, result.s.values.ravel())
    else:
        axes.set(xlabel="time, t", ylabel="mean energy")
    figure.legend(loc="outside right upper")
    return figure


def _where(at: dict[str, Any]) -> str:
    return ", ".join(f"{k} = {number(v, 4) if isinstance(v, float) else v}" for k, v in at.items())


def sweep_page(result: xr.Dataset) -> Page:
    found = summary(result)
    columns: dict[str, Any] = {
        key: result[key]
        .broadcast_like(result.status)
        .transpose(*result.status.dims)
        .values.ravel()
        .tolist()
        for key in found["settings"]
    }
    for method in map(str, result.by.values):
        columns |= {
            f"{method}_{n}": result[n].sel(by=method).values.ravel()
            for n in ("t_w", "s_k", "K_max")
        }
    columns["kmc_K_max_error"] = result.K_max_error.values.ravel()
    for name in ("resolved", "estimator", "trajectories", "seed", "status", "reason"):
        columns[name] = result[name].values.ravel().tolist()

    rows = [
        [
            *(
                number(v, 5) if isinstance(v := columns[key][i], float) else str(v)
                for key in found["settings"]
            ),
            *(
                number(columns[name][i], 5)
                for name in ("exact_t_w", "exact_s_k", "exact_K_max", "linear_K_max")
            ),
            measured(columns["kmc_K_max"][i], columns["kmc_K_max_error"][i]),
            columns["reason"][i] or columns["status"][i],
        ]
        for i in range(min(found["points"], _MOST_ROWS))
    ]
    headings = [
        *found["settings"],
        "t_w",
        "s_k",
        "exact K_max",
        "linear K_max",
        "simulated K_max",
        "status",
    ]
    peaks = [
        [m, _where(peak["at"]), number(peak["K_max"], 5)]
        for m, peak in found["peak"].items()
        if peak
    ]
    finding = f"{int((result.status == 'done').sum())} of {found['points']} points are done"
    finding += (
        f"; the hump is highest at {peaks[0][1]}, where K_max = {peaks[0][2]}." if peaks else "."
    )

    parts: list[Table | Picture] = []
    if peaks:
        note = "Along a single setting, the theory's peak is refined between the points."
        parts.append(
            Table("The highest hump", ["method", "at", "K_max"], peaks, note, headline=True)
        )
    if "s" in result:
        caption = "Only resolved simulations are drawn."
        parts.append(
            Picture(
                "sweep.png",
                "Along the sweep",
                caption,
                partial(sweep_figure, result),
            )
        )
    if "exact" in result:
        caption = "Up to eight points of the sweep: lines are exact, points simulated."
        parts.append(
            Picture(
                "curves.png",
                "Curves",
                caption,
                partial(sweep_curves_figure, result),
            )
        )
    parts.append(Table("Points", headings, rows, "sweep.csv holds every point and every column."))
    return Page(finding, parts, {"sweep.csv": columns})
