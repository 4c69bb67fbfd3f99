"""Figures of validity maps, sweeps and predictions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from analysis.presentation.style import (
    EXACT,
    GUIDE,
    LINEAR,
    hump_axes,
    label_by_steps,
    legend,
    line,
    literal,
    note,
    points,
    time_axis,
)
from analysis.storage.format import summary
from kmc.arrays import Array

_MOST_CURVES = 8


def validity_figure(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 4.3))
    plane, humps = figure.subplots(1, 2, width_ratios=(1, 1))
    found, a, b, error = summary(result), result.a.values, result.b.values, result.error.values.T
    tolerance, heating = found["tolerance"], result.attrs["heating_first"]
    if np.isfinite(error).any():
        scale = LogNorm(tolerance / 100, tolerance * 100)
        mesh = plane.contourf(
            a,
            b,
            error,
            np.geomspace(scale.vmin or 1, scale.vmax or 1, 17),
            norm=scale,
            cmap="RdBu_r",
            extend="both",
        )
        figure.colorbar(
            mesh,
            label="linear-response error",
            ticks=tolerance * 10.0 ** np.arange(-2, 3),
            format="%g",
        )
        if np.nanmin(error) < tolerance < np.nanmax(error):
            plane.contour(
                np.array(a),
                b,
                np.log(error),
                [np.log(tolerance)],
                colors="black",
                linewidths=1.6,
                linestyles="solid",
            )
            plane.plot([], [], color="black", label=f"error = {tolerance:g}")
    else:
        note(plane, "There is no hump to compare.")
    marker = {"markeredgecolor": "black", "linestyle": "", "clip_on": False}
    plane.plot(
        result.attrs["own_a"],
        result.attrs["own_b"],
        "*",
        color="gold",
        markersize=13,
        label="this run",
        **marker,
    )
    if jump := found["max_jump_heating_first" if heating else "max_jump"]:
        plane.plot(jump, jump, "o", color="white", label="largest safe equal jumps", **marker)
    plane.set(xscale="log", yscale="log", title="a   Where linear response holds")
    plane.set(
        xlabel="1 − T₀/T" if heating else "T₀/T − 1", ylabel="T₁/T − 1" if heating else "1 − T₁/T"
    )
    figure.legend(*plane.get_legend_handles_labels(), loc="outside lower left", ncols=3)

    shown = np.abs(result.exact.values) >= 1e-3 * np.abs(result.exact.values).max()
    humps.plot(result.s[shown], result.exact[shown], label="exact", **EXACT)
    humps.plot(result.s[shown], result.linear[shown], label="linear response", **LINEAR)
    hump_axes(humps, result.s.values)
    humps.set_title("b   At this run's jumps")
    legend(humps)
    return figure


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


def prediction_figure(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 4.2))
    panels = figure.subplot_mosaic(
        "ab;cb" if "data" in result else "ab", height_ratios=(3, 1) if "data" in result else None
    )
    relaxation, hump, found, t, s = (
        panels["a"],
        panels["b"],
        summary(result),
        result.t.values,
        result.s.values,
    )
    relaxation.plot(
        t, result.fit, label="fit" if "data" in result else "stretched exponential", **EXACT
    )
    relaxation.axhline(found["x"], **GUIDE)
    relaxation.axvline(found["linear"]["t_w"], **GUIDE)
    relaxation.set(ylabel="φ(t)", title="a   Relaxation, crossing x at $t_w$")
    time_axis(relaxation, t, "time, t")
    if "data" in result:
        data = result["data"].values
        relaxation.plot(t, data, ".", color="#222222", markersize=3.5, label="data, normalised")
        relaxation.set_xlabel("")
        relaxation.tick_params(labelbottom=False)
        time_axis(panels["c"], t)
        panels["c"].set_xlim(relaxation.get_xlim())
        panels["c"].plot(t, data - result.fit.values, ".", color="#222222", markersize=3.5)
        panels["c"].axhline(0, **GUIDE)
        panels["c"].set(xlabel="time, t", ylabel="data − fit")
        low, high = (result.linear + sign * result.linear_error for sign in (-1, 1))
        hump.fill_between(
            s, low, high, color=LINEAR["color"], alpha=0.25, linewidth=0, label="one standard error"
        )
    hump.plot(s, result.linear, label="linear response", **LINEAR)
    hump_axes(hump, s)
    hump.set_title("b   Predicted hump")
    legend(relaxation)
    legend(hump)
    return figure
