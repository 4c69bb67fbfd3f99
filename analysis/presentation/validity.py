"""Shows where linear response holds."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.presentation.page import Page, Picture, Table, Trace, method_table, number
from analysis.presentation.style import (
    BAND,
    EXACT,
    EXACT_NAME,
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
from analysis.records.findings import FIGURES
from analysis.studies.validity import Validity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


def _map(axes: Axes, figure: FigureBase, validity: Validity) -> None:
    found, heating = validity.summary, validity.heating_first
    a, b, error = (validity.arrays[name].values for name in ("a", "b", "error"))
    error, decades = error.T, found.tolerance * 10.0 ** np.arange(-2, 3)
    if known(error):
        levels = np.geomspace(decades[0], decades[-1], 17)
        clipped = np.clip(error, 1.01 * levels[0], 0.99 * levels[-1])
        mesh = axes.contourf(a, b, clipped, levels, norm="log", cmap="RdBu_r")
        bar = figure.colorbar(mesh, label="error of linear response")
        bar.set_ticks(decades.tolist(), labels=[f"{100 * tick:g}%" for tick in decades])
        bar.minorticks_off()
        if np.nanmin(error) < found.tolerance < np.nanmax(error):
            edge = [np.log(found.tolerance)]
            axes.contour(a, b, np.log(error), edge, colors="k", linewidths=1.2, linestyles="solid")
            axes.plot(
                [], [], color="k", linewidth=1.2, label=f"error of {100 * found.tolerance:g}%"
            )
    else:
        note(axes, "There is no hump to compare.")
    marker: dict[str, Any] = {"markeredgecolor": "k", "markeredgewidth": 0.6, "clip_on": False}
    own = validity.own_a, validity.own_b
    axes.plot(*own, "*", color="gold", markersize=10, label="this run", **marker)
    if jump := found.max_jump_heating_first if heating else found.max_jump:
        label = "largest safe equal jumps"
        axes.plot(jump, jump, "o", color="white", markersize=5, label=label, **marker)
    first, second = ("1 - T_0/T", "T_1/T - 1") if heating else ("T_0/T - 1", "1 - T_1/T")
    axes.set(xscale="log", yscale="log", xlabel=f"${first}$", ylabel=f"${second}$")


def _ladder(axes: Axes, validity: Validity) -> None:
    found, heating = validity.summary, validity.heating_first
    arrays = validity.arrays.isel(jump=(validity.arrays.jump.values < 0) == heating)
    jump, low, value, high = (
        100 * arrays[name].values
        for name in ("jump", "jump_error_low", "jump_error", "jump_error_high")
    )
    axes.axhline(100 * found.tolerance, color=INK, linewidth=0.8, label="tolerance")
    ends = found.max_jump_heating_first_interval if heating else found.max_jump_interval
    first, last = (100 * (end or 0) for end in ends or (0, 0))
    label = "largest safe jump"
    axes.axvspan(first, last, color=PALETTE[2], alpha=0.2, linewidth=0, label=label)
    points(axes, np.abs(jump), value, np.array([value - low, high - value]), markersize=3)
    if not known(value):
        note(axes, "No hump was resolved.")
    top = max(250 * found.tolerance, 1.1 * np.nan_to_num(value[low > 0]).max(initial=0))
    axes.set(xlim=(0, 1.1 * np.abs(jump).max(initial=first) or None), ylim=(0, top))
    axes.set(xlabel="equal jumps (% of $T$)", ylabel="error of linear response (%)")


def _simulated(validity: Validity) -> bool:
    return "jump" in validity.arrays.dims


def _trace(validity: Validity) -> Trace:
    if _simulated(validity):
        s, *curves = (validity.arrays[name].values for name in ("s", "linear", "kmc", "kmc_error"))
        return Trace("", True, s, None, curves[0], curves[1], curves[2])
    s, exact, linear = (validity.arrays[name].values for name in ("s", "exact", "linear"))
    shown = np.abs(exact) >= 1e-3 * np.abs(exact).max()
    return Trace("", True, s[shown], exact[shown], linear[shown])


def _figure(validity: Validity, figure: FigureBase) -> None:
    (plane, humps), trace = figure.subplots(1, 2), _trace(validity)
    if _simulated(validity):
        _ladder(plane, validity)
        linear, error = validity.arrays.linear.values, validity.arrays.linear_error.values
        humps.fill_between(trace.times, linear - error, linear + error, **BAND)
    else:
        _map(plane, figure, validity)
    points(humps, trace.times, trace.kmc, trace.kmc_error, label=KMC_NAME)
    line(humps, trace.times, trace.exact, label=EXACT_NAME, **EXACT)
    line(humps, trace.times, trace.linear, label=LINEAR_NAME, **LINEAR)
    hump_axes(humps, trace.times)
    plane.set_title("(a)")
    humps.set_title("(b)")
    shared_legend(figure, loc="outside lower center", ncols=5)


def _percent(share: float | None, digits: int = 4) -> str:
    return number(None) if share is None else f"{100 * round(share, 12):.{digits}g}%"


def _between(low: float, high: float | None) -> str:
    resolved = high is not None and np.isfinite(high)
    return f"{_percent(low, 3)} to {_percent(high, 3)}" if resolved else "not resolved"


def _simulated_page(validity: Validity) -> Page:
    found, arrays = validity.summary, validity.arrays
    names = ("jump", "jump_error", "jump_error_low", "jump_error_high", "trajectories")
    columns = {name: arrays[name].values for name in names}
    rows = [
        [
            _percent(abs(jump), 3) + ", heating first" * bool(jump < 0),
            _between(low, high),
            f"{count:,.0f}",
        ]
        for jump, _, low, high, count in zip(*columns.values(), strict=True)
    ]
    rows.insert(0, ["this run’s", _between(*found.error_interval or (0, None)), ""])
    caption = (
        "(a) The error, max |K*_linear − K*| / max |K*|, along equal jumps. Bars and the band are "
        "95% intervals. (b) The humps at this run's jumps, with one standard error."
    )
    headings = ["jumps", "error of linear response (95%)", "trajectories"]
    parts: list[Table | Picture] = [
        Table("The error of linear response", headings, rows, headline=True),
        Picture("validity.png", "Along equal jumps", caption, partial(_figure, validity)),
    ]
    if found.linear or found.kmc:
        parts.insert(0, method_table(None, found.linear, found.kmc))
    return Page(found.finding, parts, {"jumps.csv": columns}, [_trace(validity)])


def validity_page(validity: Validity) -> Page:
    if _simulated(validity):
        return _simulated_page(validity)
    found, arrays = validity.summary, validity.arrays
    errors = [found.t_w_error, found.s_k_error, found.K_max_error, found.error]
    a, b = np.meshgrid(arrays.a, arrays.b, indexing="ij")
    caption = (
        "(a) The error, max |K*_linear − K*_exact| / max |K*_exact|, over the two jumps. Blue is "
        "within the tolerance. (b) The humps at this run's jumps."
    )
    parts: list[Table | Picture] = [
        method_table(found.exact, found.linear),
        Table(
            "The error of linear response at this run's jumps",
            ["error in", *FIGURES, "the whole curve"],
            [["linear response", *map(_percent, errors)]],
            headline=True,
        ),
        Picture("validity.png", "The map", caption, partial(_figure, validity)),
    ]
    columns = {"a": a.ravel(), "b": b.ravel(), "error": arrays.error.values.ravel()}
    return Page(found.finding, parts, {"map.csv": columns}, [_trace(validity)])
