"""Shows the hump that a relaxation function implies."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from analysis.presentation.labels import (
    TIME,
)
from analysis.presentation.page import Page, Picture, Trace, measured, method_table
from analysis.presentation.style import (
    DOTS,
    EXACT,
    GREY,
    GUIDE,
    LINEAR,
    LINEAR_NAME,
    hump_axes,
    shared_legend,
    time_axis,
)
from analysis.studies.prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase


def _figure(prediction: Prediction, figure: FigureBase) -> None:
    arrays, found = prediction.arrays, prediction.summary
    t, s, fit, linear = (arrays[name].values for name in ("t", "s", "fit", "linear"))
    fitted = found.normalisation is not None
    panels = figure.subplot_mosaic("ab;cb" if fitted else "ab;ab", height_ratios=(3, 1))
    relaxation, hump = panels["a"], panels["b"]
    relaxation.plot(t, fit, label="fit" if fitted else "stretched exponential", **EXACT)
    relaxation.axhline(found.x, **GUIDE)
    relaxation.axvline(found.linear.t_w or 0, **GUIDE)
    crossing = found.linear.t_w or 0, found.x
    relaxation.annotate(
        r"$\varphi(t_\mathrm{w}) = x$", crossing, (4, 4), textcoords="offset points", color=GREY
    )
    relaxation.set(ylabel=r"relaxation function, $\varphi$", title="(a)")
    time_axis(relaxation, t, TIME)
    if below := panels.get("c"):
        data, error = arrays["data"].values, arrays.linear_error.values
        relaxation.plot(t, data, label="data, normalised", **DOTS)
        relaxation.set_xlabel("")
        relaxation.tick_params(labelbottom=False)
        time_axis(below, t, TIME)
        below.plot(t, data - fit, **DOTS)
        below.axhline(0, **GUIDE)
        below.set(xlim=relaxation.get_xlim(), ylabel="data − fit")
        band: dict[str, Any] = {"color": LINEAR["color"], "alpha": 0.25, "linewidth": 0}
        hump.fill_between(s, linear - error, linear + error, label="one standard error", **band)
    hump.plot(s, linear, label=LINEAR_NAME, **LINEAR)
    hump_axes(hump, s)
    hump.set_title("(b)")
    shared_legend(figure, loc="outside upper right", ncols=4)


def prediction_page(prediction: Prediction) -> Page:
    arrays, linear, ends = (
        prediction.arrays,
        prediction.summary.linear,
        prediction.summary.normalisation,
    )
    finding = "A single exponential gives no hump."
    if linear.s_k is not None:
        _, place, height = map(measured, linear.values, linear.errors)
        finding = f"Linear response predicts a hump of K_max = {height} at s = {place}."
    caption = "(a) The relaxation. (b) The hump that it implies. " + (
        ends.explanation if ends else "φ(t) = exp(−(t/τ)^β)."
    )
    picture = Picture(
        "kovacs.png", "Relaxation and hump", caption, partial(_figure, prediction), 3.0
    )
    names = {"curves.csv": ["s", "linear"]}
    if ends:
        names = {"curves.csv": ["s", "linear", "linear_error"], "fit.csv": ["t", "data", "fit"]}
    spreadsheets = {file: {n: arrays[n].values for n in columns} for file, columns in names.items()}
    trace = Trace("", True, arrays.s.values, linear=arrays.linear.values)
    return Page(finding, [method_table(None, linear), picture], spreadsheets, [trace])
