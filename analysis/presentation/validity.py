"""Shows where linear response holds."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.presentation.page import Page, Picture, Table, Trace, method_table, number
from analysis.presentation.style import (
    EXACT,
    EXACT_NAME,
    LINEAR,
    LINEAR_NAME,
    hump_axes,
    known,
    line,
    note,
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


def _trace(validity: Validity) -> Trace:
    s, exact, linear = (validity.arrays[name].values for name in ("s", "exact", "linear"))
    shown = np.abs(exact) >= 1e-3 * np.abs(exact).max()
    return Trace("", True, s[shown], exact[shown], linear[shown])


def _figure(validity: Validity, figure: FigureBase) -> None:
    (plane, humps), trace = figure.subplots(1, 2), _trace(validity)
    _map(plane, figure, validity)
    line(humps, trace.times, trace.exact, label=EXACT_NAME, **EXACT)
    line(humps, trace.times, trace.linear, label=LINEAR_NAME, **LINEAR)
    hump_axes(humps, trace.times)
    plane.set_title("(a)")
    humps.set_title("(b)")
    shared_legend(figure, loc="outside lower center", ncols=5)


def _percent(share: float | None) -> str:
    return number(None) if share is None else f"{100 * round(share, 12):.4g}%"


def validity_page(validity: Validity) -> Page:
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
