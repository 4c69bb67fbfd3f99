"""The figure of a study of validity: maps or a ladder of jumps, the humps, and the reason."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from analysis.presentation.page import Trace
from analysis.presentation.style import (
    BAND,
    EXACT,
    EXACT_NAME,
    GUIDE,
    INK,
    KMC_NAME,
    LINEAR,
    LINEAR_NAME,
    PALETTE,
    hump_axes,
    known,
    line,
    note,
    points,
    shared_legend,
)
from analysis.presentation.validity.maps import draw_maps
from analysis.presentation.validity.words import jump_axis, ruler_of
from analysis.studies.validity import Validity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

CORRECTED_NAME = "corrected to first order"
_SYMBOLS = {"t_w": r"$t_\mathrm{w}$", "s_k": r"$s_\mathrm{k}$", "K_max": r"$K_\mathrm{max}$"}
_PARTS = {
    "equilibria": ("curvature of equilibrium", PALETTE[5]),
    "rates": ("change of the rates", PALETTE[4]),
}
_BAR_WIDTH = 0.26
_FAINT = 1e-3  # of its height: where a hump is lower, it is not drawn
_FAR = 3  # a factor: a corrected peak that is further from both humps is left out


def trace_of(validity: Validity) -> Trace:
    if validity.is_simulated:
        s, *curves = (validity.arrays[name].values for name in ("s", "linear", "kmc", "kmc_error"))
        return Trace("", True, s, None, curves[0], curves[1], curves[2])
    s, exact, linear = (validity.arrays[name].values for name in ("s", "exact", "linear"))
    shown = np.abs(exact) >= _FAINT * np.abs(exact).max()
    return Trace("", True, s[shown], exact[shown], linear[shown])


def _ladder(axes: Axes, validity: Validity) -> None:
    found = validity.summary
    arrays = validity.arrays.isel(jump=(validity.arrays.jump.values < 0) == validity.heating_first)
    along, unit = jump_axis(ruler_of(validity), "equal jumps")
    jump = unit * arrays.jump.values
    low, value, high = (100 * arrays[f"jump_error{end}"].values for end in ("_low", "", "_high"))
    axes.axhline(100 * found.tolerance, color=INK, linewidth=0.8, label="tolerance")
    first, last = (unit * (end or 0) for end in validity.max_equal_jump_interval or (0, 0))
    label = "largest safe jump"
    axes.axvspan(first, last, color=PALETTE[2], alpha=0.2, linewidth=0, label=label)
    points(axes, np.abs(jump), value, np.array([value - low, high - value]), markersize=3)
    if not known(value):
        note(axes, "No hump was resolved.")
    top = max(250 * found.tolerance, 1.1 * np.nan_to_num(value[low > 0]).max(initial=0))
    axes.set(xlim=(0, 1.1 * np.abs(jump).max(initial=first) or None), ylim=(0, top))
    axes.set(xlabel=along, ylabel="error of linear response (%)")


def _humps(axes: Axes, validity: Validity) -> None:
    trace, corrected = trace_of(validity), validity.summary.corrected
    if validity.is_simulated:
        linear, error = validity.arrays.linear.values, validity.arrays.linear_error.values
        axes.fill_between(trace.times, linear - error, linear + error, **BAND)
    points(axes, trace.times, trace.kmc, trace.kmc_error, label=KMC_NAME)
    line(axes, trace.times, trace.exact, label=EXACT_NAME, **EXACT)
    line(axes, trace.times, trace.linear, label=LINEAR_NAME, **LINEAR)
    hump_axes(axes, trace.times)
    if corrected and corrected.s_k and corrected.K_max:
        is_in_sight = abs(corrected.K_max) < _FAR * np.abs(axes.get_ylim()).max()
        if is_in_sight and trace.times[0] < corrected.s_k < trace.times[-1]:
            style = {"markerfacecolor": "none", "markeredgewidth": 0.9, "markersize": 4.5}
            axes.plot(corrected.s_k, corrected.K_max, "D", color=INK, label=CORRECTED_NAME, **style)  # type: ignore[arg-type]


def _terms(axes: Axes, validity: Validity) -> None:
    """The two parts of each term as bars, with their sum and the true logarithm beside them."""
    found, places = validity.summary, np.arange(len(_SYMBOLS))
    terms = [(found.first_order or {})[name] for name in _SYMBOLS]
    for offset, (part, (label, colour)) in zip((-1, 0), _PARTS.items(), strict=True):
        heights = np.array([getattr(term, part) for term in terms], float)
        axes.bar(places + offset * _BAR_WIDTH, heights, _BAR_WIDTH, color=colour, label=label)
    totals = np.array([term.total for term in terms], float)
    axes.bar(places + _BAR_WIDTH, totals, _BAR_WIDTH, color="#bbbbbb", label="their sum")
    ratios = [found.ratios.get(name, 0) for name in _SYMBOLS]
    true = [-math.log(ratio) if ratio > 0 else math.nan for ratio in ratios]
    axes.plot(places + _BAR_WIDTH, true, "o", color=INK, markersize=3, label="to all orders")
    axes.axhline(0, **GUIDE)
    axes.set_xticks(places, _SYMBOLS.values())
    axes.set(ylabel="ln(exact / linear)", xlim=(-0.5, len(places) - 0.5))
    axes.use_sticky_edges = False
    if np.isnan(totals).any():
        note(axes, "Some terms are withheld.")


def has_two_rows(validity: Validity) -> bool:
    return "t_w_ratio" in validity.arrays


def validity_figure(validity: Validity, figure: FigureBase) -> None:
    """A point of a sweep has no map, and an old result has one map and no terms."""
    if has_two_rows(validity):
        above, below = figure.subfigures(2, 1, height_ratios=(1.12, 1), squeeze=False).flat
        draw_maps(validity, above, list(above.subplots(1, 2)))
        shared_legend(above, loc="outside lower center", ncols=5)
        figure, letters = below, "cd"
    else:
        letters = "ab"
    left, right = figure.subplots(1, 2)
    if validity.summary.first_order:
        _humps(left, validity)
        _terms(right, validity)
        left.set_title(f"({letters[0]}) this run’s hump")
        right.set_title(f"({letters[1]}) why it misses, to first order")
        shared_legend(figure, loc="outside lower center", ncols=4)
        return
    if validity.is_simulated:
        _ladder(left, validity)
        left.set_title("(a) along equal jumps")
    elif "error" in validity.arrays:
        draw_maps(validity, figure, [left])
    _humps(right, validity)
    right.set_title("(b) this run’s hump")
    shared_legend(figure, loc="outside lower center", ncols=5)
