"""The report and the figures of a validity."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from analysis.presentation.page import Page, Picture, Table, method_table, number
from analysis.presentation.style import (
    EXACT,
    LINEAR,
    hump_axes,
    legend,
    note,
)
from analysis.storage.format import summary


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


def validity_page(result: xr.Dataset) -> Page:
    found = summary(result)
    names = {"whole curve": "error", "t_w": "t_w_error", "s_k": "s_k_error", "K_max": "K_max_error"}
    errors = [number(found[key] and round(found[key], 12), 6) for key in names.values()]
    a, b = np.meshgrid(result.a, result.b, indexing="ij")
    caption = (
        "The error is max |K*_linear − K*_exact| / max |K*_exact|. Blue is within the tolerance."
    )
    parts: list[Table | Picture] = [
        method_table(found),
        Table(
            "Relative errors of linear response",
            [*names, "max_jump"],
            [[*errors, number(found["max_jump"], 6)]],
            headline=True,
        ),
        Picture("validity.png", "The map", caption, partial(validity_figure, result)),
    ]
    return Page(
        found["finding"],
        parts,
        {"map.csv": {"a": a.ravel(), "b": b.ravel(), "error": result.error.values.ravel()}},
    )
