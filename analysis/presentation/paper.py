"""Shows the paper's figures and statements."""

from functools import partial

import numpy as np
import xarray as xr

from analysis.presentation.overlay import overlay
from analysis.presentation.page import Page, Picture, Table, column, measured, number, stacked_trace
from analysis.presentation.style import (
    DOTS,
    EXACT,
    GREY,
    GUIDE,
    LINEAR,
    PALETTE,
    Axes,
    FigureBase,
    log_scale,
    tinted,
)
from analysis.studies.paper import Paper

_CLAIMED_RESONANCE = 0.63
_ONE_GAMMA = r"$T = 0.43 = 0.999\,T_0$,  $\gamma = 0.1$"
_EQUAL_JUMPS = r"$T = 0.43 = 0.999\,T_0 = 1.001\,T_1$"


def _curves(paper: Paper, group: str) -> list[xr.Dataset]:
    arrays = paper.arrays
    return [arrays.isel(curve=index) for index in np.flatnonzero(arrays.figure.values == group)]


def _overlay(curves: list[xr.Dataset], figure: FigureBase, title: str, yscale: str) -> Axes:
    traces = [stacked_trace(curve, curve.label.item()) for curve in curves]
    (axes,) = overlay(traces, figure, title, yscale)
    if missing := [curve.label.item() for curve in curves if not curve.resolved]:
        which = "every curve" if len(missing) == len(curves) > 1 else "; ".join(missing)
        text = f"Simulation is out of reach in the time given for {which}."
        figure.supxlabel(text, fontsize=7, color=GREY)
    return axes


def _group(group: str, title: str, yscale: str, paper: Paper, figure: FigureBase) -> None:
    _overlay(_curves(paper, group), figure, title, yscale)


def _collapse(paper: Paper, figure: FigureBase) -> None:
    curves, scaled = _curves(paper, "humps"), []
    for turn, curve in enumerate(curves):
        exact, linear, kmc = curve.K_max.values
        shown = curve["index"] % len(curves) == turn  # taking turns, so that each one's points show
        scaled.append(
            curve.assign(
                exact=curve.exact / exact,
                linear=curve.linear / linear,
                kmc=curve.kmc.where(shown) / kmc,
                kmc_error=curve.kmc_error / kmc,
            )
        )
    _overlay(scaled, figure, _ONE_GAMMA, "log").set(ylabel=r"$K^*/K_\mathrm{max}$")


def _tails(paper: Paper, figure: FigureBase) -> None:
    tails = [c.isel(index=((c.s >= 95) & (c.s <= 1100)).values) for c in _curves(paper, "humps")]
    _overlay(tails, figure, _ONE_GAMMA, "log").set(xscale="linear")


def _resonance_peak(paper: Paper, figure: FigureBase) -> None:
    arrays, axes, peak = paper.arrays, figure.subplots(), paper.summary.resonance_T
    T = arrays.temperature.values
    axes.plot(T, arrays.resonance_exact, **tinted(EXACT, GREY))
    axes.plot(T, arrays.resonance_linear, **tinted(LINEAR, "#AAAAAA"))
    for curve, colour in zip(_curves(paper, "resonance"), PALETTE, strict=False):
        if curve.resolved:
            style = tinted(DOTS | {"markersize": 4}, colour)
            axes.errorbar(curve.curve_T, curve.K_max[2], curve.K_max_error, **style)
    for place, text in ((_CLAIMED_RESONANCE, "text"), (peak, f"{peak:.4g}")):
        axes.axvline(place, **GUIDE)
        top = ("data", "axes fraction")
        axes.annotate(
            text, (place, 1), xycoords=top, size=7.5, color=GREY, ha="center", va="bottom"
        )
    log_scale(axes, "x", T)
    axes.set(xlabel="$T$", ylabel=r"$K_\mathrm{max}$")


def _resonance(paper: Paper, figure: FigureBase) -> None:
    left, right = figure.subfigures(1, 2, width_ratios=(5, 3), squeeze=False).flat
    title = r"$T = 0.999\,T_0 = 1.001\,T_1$,  $\gamma = 0.01$"
    _group("resonance", title, "linear", paper, left)
    _resonance_peak(paper, right)


_FIGURES = (
    (
        "humps",
        "Humps for several T1",
        "The hump grows with the second jump, and its peak stays in place.",
        partial(_group, "humps", _ONE_GAMMA, "linear"),
    ),
    (
        "collapse",
        "Their collapse",
        "Scaled by its height, every hump is one curve, also beyond linear response.",
        _collapse,
    ),
    ("tails", "The tails", "Straight lines of slope −λ1.", _tails),
    (
        "large-gamma",
        "Large gamma",
        "Fast switching averages the barrier, and the hump all but vanishes.",
        partial(_group, "large-gamma", _EQUAL_JUMPS, "log"),
    ),
    (
        "small-gamma",
        "Small gamma",
        "Slow switching approaches static disorder, γ = 0.",
        partial(_group, "small-gamma", _EQUAL_JUMPS, "log"),
    ),
    (
        "resonance",
        "The resonance in T",
        "The hump is highest at an intermediate temperature.",
        _resonance,
    ),
    (
        "large-jumps",
        "Far outside linear response",
        "Not in the paper: simulation follows the exact curve, and linear response does not.",
        partial(_group, "large-jumps", r"$T_0 \to T_1 \to T$,  $\gamma = 0.01$", "linear"),
    ),
)


def _heights(arrays: xr.Dataset) -> Table:
    columns = (arrays[n].values for n in ("figure", "label", "K_max", "K_max_error", "resolved"))
    rows = [
        [
            figure,
            label,
            number(exact, 5),
            number(linear, 5),
            measured(kmc, error) if resolved else "out of reach",
        ]
        for figure, label, (exact, linear, kmc), error, resolved in zip(*columns, strict=True)
    ]
    return Table("K_max of each curve", ["figure", "curve", "exact", "linear", "simulation"], rows)


def paper_page(paper: Paper) -> Page:
    statements, resolved = paper.summary.statements, paper.arrays.resolved.values
    rows = [[row.paper, row.computed, "yes" if row.holds else "no"] for row in statements]
    note = "A claim about a value holds if it is within 2%. The paper's equations hold throughout."
    headings = ["the paper says", "its equations give", "holds"]
    pictures = [
        Picture(f"{name}.png", title, caption, partial(draw, paper), 3.0)
        for name, title, caption, draw in _FIGURES
    ]
    finding = (
        f"{sum(row.holds for row in statements)} of the paper's {len(rows)} numerical statements "
        f"follow from its equations, and simulation resolves {resolved.sum()} of {len(resolved)} "
        "humps."
    )
    table = Table("The paper's statements", headings, rows, note, headline=True)
    traces = [stacked_trace(curve, curve.label.item()) for curve in _curves(paper, "humps")]
    return Page(finding, [table, *pictures, _heights(paper.arrays)], {}, traces, column(pictures))
