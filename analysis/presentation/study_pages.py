"""What the reports of validity maps, sweeps, predictions and the paper say."""

from typing import Any

import numpy as np
import xarray as xr

from analysis.presentation.page import Page, Picture, Table, drawing, measured, method_table, number
from analysis.storage.format import summary

_MOST_ROWS = 300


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
        Picture(
            "validity.png", "The map", caption, drawing("study_figures", "validity_figure", result)
        ),
    ]
    return Page(
        found["finding"],
        parts,
        {"map.csv": {"a": a.ravel(), "b": b.ravel(), "error": result.error.values.ravel()}},
    )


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
                drawing("study_figures", "sweep_figure", result),
            )
        )
    if "exact" in result:
        caption = "Up to eight points of the sweep: lines are exact, points simulated."
        parts.append(
            Picture(
                "curves.png",
                "Curves",
                caption,
                drawing("study_figures", "sweep_curves_figure", result),
            )
        )
    parts.append(Table("Points", headings, rows, "sweep.csv holds every point and every column."))
    return Page(finding, parts, {"sweep.csv": columns})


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
        drawing("study_figures", "prediction_figure", result),
    )
    spreadsheets = {
        "curves.csv": {
            n: result[n].values for n in ("s", "linear", "linear_error") if n in result.variables
        }
    }
    if "data" in result:
        spreadsheets["fit.csv"] = {name: result[name].values for name in ("t", "data", "fit")}
    return Page(finding, [method_table(found), picture], spreadsheets)


_PAPER_FIGURES = {
    "humps": (
        "Humps for several T1",
        "The hump grows with the second jump, and its peak stays in place.",
    ),
    "collapse": (
        "Their collapse",
        "Scaled by its height, every hump is one curve, also beyond linear response.",
    ),
    "tails": ("The tails", "Straight lines of slope −λ1."),
    "large_gamma": (
        "Large gamma",
        "Fast switching averages the barrier, and the hump all but vanishes.",
    ),
    "small_gamma": ("Small gamma", "Slow switching approaches static disorder, γ = 0."),
    "resonance": ("The resonance in T", "The hump is highest at an intermediate temperature."),
    "large_jumps": (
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
    for name, (title, caption) in _PAPER_FIGURES.items():
        parts.append(
            Picture(
                f"{name.replace('_', '-')}.png",
                title,
                caption,
                drawing("paper_figures", name, result),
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
