"""Shows the average over disorder of a sweep over model.seed."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from analysis.presentation.along import MOST_CURVES, Along, Reading
from analysis.presentation.labels import FIGURE_LABELS, setting_name, setting_value
from analysis.presentation.page import MISSING, Picture, Table, measured, number
from analysis.presentation.style import (
    METHOD_NAMES,
    PALETTE,
    FigureBase,
    known,
    shared_legend,
)
from analysis.studies.samples import SEED
from analysis.studies.sweep import Sweep


def _others(sweep: Sweep) -> list[str]:
    return [key for key in sweep.summary.settings if key != SEED]


def _read(cut: xr.Dataset, name: str) -> Reading:
    (exact, linear, kmc), spreads = (cut[f"{name}_{each}"].values.T for each in ("mean", "spread"))
    middle, spread = (exact, spreads[0]) if known(exact) else (kmc, spreads[2])
    return [exact, linear, kmc, spreads[2]], (middle - spread, middle + spread)


def _along_figure(sweep: Sweep, figure: FigureBase) -> None:
    summary = sweep.summary.model_copy(update={"settings": _others(sweep)})
    along = Along({"": replace(sweep, summary=summary, arrays=sweep.arrays.isel({SEED: 0}))})
    along.figures(figure, _read)


def _histograms(sweep: Sweep, figure: FigureBase) -> None:
    for axes, (name, label) in zip(figure.subplots(1, 3), FIGURE_LABELS.items(), strict=True):
        for by, colour in (("exact", PALETTE[0]), ("kmc", PALETTE[2])):
            if known(values := sweep.arrays[name].sel(by=by).values):
                finite = values[np.isfinite(values)]
                axes.hist(finite, "sqrt", color=colour, alpha=0.5, label=METHOD_NAMES[by])
                axes.axvline(finite.mean(), color=colour, linewidth=1)
        axes.set(xlabel=label, ylabel="samples")
    shared_legend(figure, loc="outside lower center", ncols=2)


def _two_digits(value: float | None) -> str:
    return number(value and float(f"{value:.2g}"))


def averages_of(sweep: Sweep) -> list[Table | Picture]:
    keys, rows = _others(sweep), []
    for row in sweep.summary.averages or ():
        cells = [setting_value(key, row[key]) for key in keys] + [METHOD_NAMES[row["by"]]]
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
