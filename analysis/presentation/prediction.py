"""The report and the figures of a prediction."""

from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from analysis.presentation.page import Page, Picture, measured, method_table
from analysis.presentation.style import (
    EXACT,
    GUIDE,
    LINEAR,
    hump_axes,
    legend,
    time_axis,
)
from analysis.storage.format import summary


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


def prediction_page(result: xr.Dataset) -> Page:
    found = summary(result)
    linear = found["linear"]
    finding = "A single exponential gives no hump."
    if linear["s_k"] is not None:
        height, place = (measured(linear[n], linear.get(f"{n}_error")) for n in ("K_max", "s_k"))
        finding = f"Linear response predicts a hump of K_max = {height} at s = {place}."
    caption = found["normalisation"]["explanation"] if "data" in result else "φ(t) = exp(−(t/τ)^β)."
    picture = Picture(
        "kovacs.png",
        "Relaxation and hump",
        caption,
        partial(prediction_figure, result),
    )
    spreadsheets = {
        "curves.csv": {
            n: result[n].values for n in ("s", "linear", "linear_error") if n in result.variables
        }
    }
    if "data" in result:
        spreadsheets["fit.csv"] = {name: result[name].values for name in ("t", "data", "fit")}
    return Page(finding, [method_table(found), picture], spreadsheets)
