"""The report and the figures of a paper."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from analysis.presentation.page import Page, Picture, Table, measured, number
from analysis.presentation.style import (
    EXACT,
    GUIDE,
    LINEAR,
    PALETTE,
    label_by_steps,
    points,
)
from analysis.storage.format import summary


def _curves(result: xr.Dataset, group: str) -> list[xr.Dataset]:
    return [result.isel(curve=index) for index in np.flatnonzero(result.figure.values == group)]


def _draw(
    axes: Axes,
    curves: list[xr.Dataset],
    *,
    scaled: bool = False,
    within: tuple[float, float] = (0, np.inf),
) -> None:
    for turn, (curve, colour) in enumerate(zip(curves, PALETTE, strict=False)):
        curve = curve.isel(index=((curve.s >= within[0]) & (curve.s <= within[1])).values)
        s, (exact, linear, kmc) = curve.s.values, curve.K_max.values if scaled else (1, 1, 1)
        axes.plot(s, curve.exact / exact, color=colour, linewidth=1.4, label=curve.label.item())
        axes.plot(s, curve.linear / linear, "--", color=colour, linewidth=1.1)
        if curve.resolved:  # collapsed curves take turns, so that each one's points show
            some = (
                slice(turn, None, len(curves)) if scaled else slice(None, None, 1 + len(s) // 40)
            )
            points(
                axes,
                s[some],
                curve.kmc.values[some] / kmc,
                curve.kmc_error.values[some] / kmc,
                color=colour,
                markersize=3.5,
            )
    if missing := [curve.label.item() for curve in curves if not curve.resolved]:
        which = "every curve" if len(missing) == len(curves) > 1 else "; ".join(missing)
        text = f"Simulation is out of reach in the time given for {which}."
        axes.figure.supxlabel(text, fontsize=8, color="#555555")
    axes.set(xlabel="time after the second jump, s", ylabel="K*/K_max" if scaled else "K*(s)")


def _keyed(figure: Figure, axes: Axes, title: str) -> Figure:
    key = [
        Line2D([], [], color="#444444", label="exact"),
        Line2D([], [], color="#444444", linestyle="--", label="linear response"),
        Line2D(
            [], [], color="#444444", linestyle="", marker="o", markersize=3.5, label="simulation"
        ),
    ]
    figure.legend(handles=axes.get_legend_handles_labels()[0] + key, loc="outside right center")
    axes.set_title(title)
    return figure


def _single(
    result: xr.Dataset, group: str, title: str, yscale: str = "linear", scaled: bool = False
) -> Figure:
    figure = Figure(figsize=(7.6, 4))
    axes = figure.subplots()
    _draw(axes, _curves(result, group), scaled=scaled)
    axes.set(xscale="log", yscale=yscale)
    return _keyed(figure, axes, title)


def humps(result: xr.Dataset) -> Figure:
    return _single(result, "humps", "T = 0.43 = 0.999 T₀, γ = 0.1")


def collapse(result: xr.Dataset) -> Figure:
    return _single(result, "humps", "T = 0.43 = 0.999 T₀, γ = 0.1", "log", scaled=True)


def tails(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(7.6, 4))
    axes = figure.subplots()
    _draw(axes, _curves(result, "humps"), within=(95, 1100))
    axes.set_yscale("log")
    return _keyed(figure, axes, "T = 0.43 = 0.999 T₀, γ = 0.1")


def large_gamma(result: xr.Dataset) -> Figure:
    return _single(result, "large-gamma", "T = 0.43 = 0.999 T₀ = 1.001 T₁", "log")


def small_gamma(result: xr.Dataset) -> Figure:
    return _single(result, "small-gamma", "T = 0.43 = 0.999 T₀ = 1.001 T₁", "log")


def resonance(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 4))
    left, right = figure.subplots(1, 2)
    curves, peak = _curves(result, "resonance"), summary(result)["resonance_T"]
    _draw(left, curves)
    left.set_xscale("log")
    right.semilogx(result.temperature, result.resonance_exact, **EXACT | {"color": "#444444"})
    right.semilogx(result.temperature, result.resonance_linear, **LINEAR | {"color": "#AAAAAA"})
    for curve, colour in zip(curves, PALETTE, strict=False):
        if curve.resolved:
            right.errorbar(curve.curve_T, curve.K_max[2], curve.K_max_error, fmt="o", color=colour)
    for T, text in ((0.63, " the text"), (peak, f" {peak:.4g}")):
        right.axvline(T, **GUIDE)
        right.annotate(
            text,
            (T, 0.03),
            xycoords=("data", "axes fraction"),
            fontsize=9,
            color="#555555",
        )
    label_by_steps(right.xaxis)
    right.set(xlabel="T", ylabel="K_max")
    return _keyed(figure, left, "T = 0.999 T₀ = 1.001 T₁, γ = 0.01")


def large_jumps(result: xr.Dataset) -> Figure:
    return _single(result, "large-jumps", "T₀ → T₁ → T, γ = 0.01")


_PAPER_FIGURES = {
    humps: (
        "Humps for several T1",
        "The hump grows with the second jump, and its peak stays in place.",
    ),
    collapse: (
        "Their collapse",
        "Scaled by its height, every hump is one curve, also beyond linear response.",
    ),
    tails: ("The tails", "Straight lines of slope −λ1."),
    large_gamma: (
        "Large gamma",
        "Fast switching averages the barrier, and the hump all but vanishes.",
    ),
    small_gamma: ("Small gamma", "Slow switching approaches static disorder, γ = 0."),
    resonance: ("The resonance in T", "The hump is highest at an intermediate temperature."),
    large_jumps: (
        "Far outside linear response",
        "Not in the paper: simulation follows the exact curve, and linear response does not.",
    ),
}


def paper_page(result: xr.Dataset) -> Page:
    statements = summary(result)["statements"]
    rows = [[row["paper"], row["computed"], "yes" if row["holds"] else "no"] for row in statements]
    note = "A claim about a value holds if it is within 2%. The paper's equations hold throughout."
    parts: list[Table | Picture] = [
        Table(
            "The paper's statements",
            ["the paper says", "its equations give", "holds"],
            rows,
            note,
            True,
        )
    ]
    for draw, (title, caption) in _PAPER_FIGURES.items():
        parts.append(
            Picture(
                f"{draw.__name__.replace('_', '-')}.png",
                title,
                caption,
                partial(draw, result),
            )
        )
    curves = [
        [
            figure,
            label,
            number(K_max[0], 5),
            number(K_max[1], 5),
            measured(K_max[2], error) if resolved else "out of reach",
        ]
        for figure, label, K_max, error, resolved in zip(
            *(
                result[name].values
                for name in ("figure", "label", "K_max", "K_max_error", "resolved")
            ),
            strict=True,
        )
    ]
    parts.append(
        Table("K_max of each curve", ["figure", "curve", "exact", "linear", "simulation"], curves)
    )
    held = sum(row["holds"] for row in statements)
    finding = (
        f"{held} of the paper's {len(rows)} numerical statements follow from its equations, and "
        f"simulation resolves {int(result.resolved.sum())} of {len(curves)} humps."
    )
    return Page(finding, parts)
