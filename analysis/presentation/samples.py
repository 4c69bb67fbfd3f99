"""Shows the average over disorder of a sweep over model.seed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from analysis.presentation.along import MOST_CURVES, Along
from analysis.presentation.labels import FIGURE_LABELS, setting_name, setting_value
from analysis.presentation.page import MISSING, Picture, Table, measured, number
from analysis.presentation.style import (
    EXACT,
    EXACT_NAME,
    KMC_NAME,
    LINEAR,
    LINEAR_NAME,
    PALETTE,
    known,
    line,
    log_if_wide,
    method_key,
    points,
    shared_legend,
    tinted,
)
from analysis.studies.samples import SEED
from analysis.studies.sweep import Sweep

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_METHODS = {"exact": EXACT_NAME, "linear": LINEAR_NAME, "kmc": KMC_NAME}


def _others(sweep: Sweep) -> list[str]:
    return [key for key in sweep.summary.settings if key != SEED]


def _draw_cut(axes: Axes, x: np.ndarray, cut: xr.Dataset, name: str, colour: str) -> None:
    (exact, linear, kmc), spreads = (cut[f"{name}_{each}"].values.T for each in ("mean", "spread"))
    middle, spread = (exact, spreads[0]) if known(exact) else (kmc, spreads[2])
    axes.fill_between(x, middle - spread, middle + spread, color=colour, alpha=0.2, linewidth=0)
    line(axes, x, exact, **tinted(EXACT, colour))
    line(axes, x, linear, **tinted(LINEAR, colour))
    points(axes, x, kmc, spreads[2], color=colour, markersize=2.6)


def _along_figure(sweep: Sweep, figure: FigureBase) -> None:
    summary = sweep.summary.model_copy(update={"settings": _others(sweep)})
    along = Along({"": replace(sweep, summary=summary, arrays=sweep.arrays.isel({SEED: 0}))})
    panels = figure.subplots(1, 3)
    for axes, (name, label) in zip(panels, FIGURE_LABELS.items(), strict=True):
        for (cut_name, cut), colour in zip(along.cuts.items(), PALETTE, strict=False):
            _draw_cut(axes, along.places(cut), cut, name, colour)
            axes.plot([], [], label=cut_name, color=colour)
        along.label(axes)
        axes.set_ylabel(label)
        log_if_wide(axes, "y", sweep.arrays[f"{name}_mean"].values)
    method_key(panels[0], *(known(sweep.arrays.K_max_mean.sel(by=by).values) for by in _METHODS))
    shared_legend(figure, loc="outside lower center", ncols=5)


def _histograms(sweep: Sweep, figure: FigureBase) -> None:
    for axes, (name, label) in zip(figure.subplots(1, 3), FIGURE_LABELS.items(), strict=True):
        for by, colour in (("exact", PALETTE[0]), ("kmc", PALETTE[2])):
            if known(values := sweep.arrays[name].sel(by=by).values):
                finite = values[np.isfinite(values)]
                axes.hist(finite, "sqrt", color=colour, alpha=0.5, label=_METHODS[by])
                axes.axvline(finite.mean(), color=colour, linewidth=1)
        axes.set(xlabel=label, ylabel="samples")
    shared_legend(figure, loc="outside lower center", ncols=2)


def _two_digits(value: float | None) -> str:
    return number(value and float(f"{value:.2g}"))


def averages_of(sweep: Sweep) -> list[Table | Picture]:
    keys, rows = _others(sweep), []
    for row in sweep.summary.averages or ():
        cells = [setting_value(key, row[key]) for key in keys] + [_METHODS[row["by"]]]
        for name in ("t_w", "s_k", "K_max"):
            mean = measured(row[f"{name}_mean"], row[f"{name}_mean_error"])
            cells += [mean, _two_digits(row[f"{name}_spread"])]
        thermal = row["K_max_thermal_error"]
        rows.append([*cells, number(thermal, 2) if thermal else MISSING])
    headings = [setting_name(key, sweep.provenance.control) for key in keys]
    headings += ["method", "t_w", "spread", "s_k", "spread", "K_max", "spread", "thermal error"]
    note = (
        "Means over the samples, ± their standard error. A spread is the standard deviation "
        "between samples, without the thermal error that one sample's simulation has."
    )
    table = Table("The average over disorder", headings, rows, note, headline=True)
    caption = "Means over the samples. Bands and bars are their spread."
    caption += f" Up to {MOST_CURVES} curves are drawn." * (len(keys) > 1)
    if not keys:
        caption = "The samples' figures. Lines are their means."
    draw = partial(_along_figure if keys else _histograms, sweep)
    return [table, Picture("samples.png", "From sample to sample", caption, draw, 2.7)]
