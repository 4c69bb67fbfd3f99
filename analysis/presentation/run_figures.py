"""Figures of one run, and of several side by side."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis.presentation.style import (
    EXACT,
    GUIDE,
    LINEAR,
    PALETTE,
    hump_axes,
    legend,
    line,
    literal,
    note,
    points,
    time_axis,
)
from analysis.records.results import Run
from analysis.statistics.reading import convergence
from analysis.storage.format import from_dataset, summary
from kmc.arrays import Array


def _run(result: xr.Dataset) -> Run:
    run = from_dataset(result)
    assert isinstance(run, Run)
    return run


def _clock(result: xr.Dataset, prefix: str) -> Array:
    """Times since the very beginning."""
    starts = np.cumsum([0, *result.stage_duration.values])
    return np.asarray(starts[result[f"{prefix}_stage"].values] + result[f"{prefix}_time"].values)


def _temperatures(axes: Axes, result: xr.Dataset, end: float) -> None:
    edges, T = np.cumsum([0, *result.stage_duration.values]), result.stage_T.values
    edges[-1] = max(edges[-1], end)
    if np.isfinite(T0 := result.attrs["T0"]):
        edges, T = np.append(-0.06 * end, edges), np.append(T0, T)
    axes.stairs(T, edges, baseline=None, color="#222222", linewidth=1.5)
    axes.margins(y=0.2)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylabel("temperature")
    axes.tick_params(labelbottom=False)


def _energy(axes: Axes, result: xr.Dataset, end: float, simulated: bool) -> None:
    origin, scale, t_w = (
        float(result.origin[0]),
        result.attrs["scale"],
        result.attrs["t_w_simulated"],
    )
    if "fine" in result.dims:
        t = _clock(result, "fine")
        energy = origin + scale * result.fine_exact.values
        axes.plot(np.append(-0.06 * end, t), np.append(energy[0], energy), **EXACT)
    if simulated and (ensemble := _run(result).ensemble):
        t, tally = _clock(result, "mark"), ensemble.tally
        # One point for each stretch of the axis: the marks crowd just after t_w.
        shown = np.unique(np.floor(np.minimum(t / end, 2) * 45), return_index=True)[1]
        shown = shown[t[shown] <= end]
        points(axes, t[shown], origin + tally.mean[0, shown], tally.error[0, shown])
    axes.axhline(origin, **GUIDE)
    axes.axvline(t_w, **GUIDE)
    axes.annotate(" $t_w$", (t_w, 0.93), xycoords=("data", "axes fraction"), color="#555555")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlim=(-0.06 * end, end), xlabel="time, t", ylabel="mean energy")


def _residuals(axes: Axes, result: xr.Dataset, x: Array) -> None:
    kmc, error = result.kmc.values, result.kmc_error.values
    if np.isfinite(kmc).any() and np.isfinite(result.exact.values).any():
        axes.axhspan(-2, 2, color=PALETTE[0], alpha=0.1, linewidth=0)
        z = (kmc - result.exact.values) / np.where(error > 0, error, np.nan)
        axes.plot(x, z, ".", color="#222222", markersize=4)
        axes.set_ylabel("(sim. − exact)/σ")
    elif "linear" in result and np.isfinite(kmc).any():
        points(axes, x, kmc - result.linear.values, error)
        axes.set_ylabel("sim. − linear")
    elif "linear" in result:
        line(axes, x, result.linear.values - result.exact.values, **LINEAR)
        axes.set_ylabel("linear − exact")
    else:
        axes.set_yticks([])
        note(axes, "Residuals need both a simulation and an exact curve.")
    axes.axhline(0, **GUIDE)


def kovacs_figure(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 4.6))
    panels = figure.subplot_mosaic("ac;bc;bd", width_ratios=(2, 3), height_ratios=(1, 1.5, 1))
    top, bottom, main, below = (panels[name] for name in "abcd")
    top.sharex(bottom)
    main.sharex(below)
    main.tick_params(labelbottom=False)
    found, s = summary(result), result.s.values
    kmc, exact = found["kmc"], found["exact"]
    error = (kmc or {}).get("K_max_error") or np.inf
    drowned = bool(kmc and exact and 0 < abs(exact["K_max"]) < error)

    t_w = result.attrs["t_w_simulated"]
    end = t_w + (min(max(6 * result.attrs["s_read"], t_w / 2), s[-1]) or s[-1] or 1)
    _temperatures(top, result, end)
    _energy(bottom, result, end, kmc is not None and error < 1)
    top.set_title("a   Protocol and energy")

    if "fine" in result.dims:
        after = result.isel(fine=result.fine_stage.values == 1)
        line(main, after.fine_time.values, after.fine_exact.values, label="exact", **EXACT)
        if "fine_linear" in after:
            line(
                main,
                after.fine_time.values,
                after.fine_linear.values,
                label="linear response",
                **LINEAR,
            )
    else:
        line(main, s, result.linear.values, label="linear, from simulated φ", **LINEAR)
    if drowned:
        note(main, "The simulation is not drawn: its noise is larger than the hump.")
    elif kmc:
        points(
            main,
            s,
            result.kmc.values,
            result.kmc_error.values,
            label="simulation",
        )
    if exact and not exact["K_max"]:
        note(main, "There is no hump.")
    hump_axes(main, s)
    main.set(xlabel="", title="b   Kovacs hump")
    legend(
        main, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, columnspacing=1
    )
    _residuals(below, result, s)
    time_axis(below, s)
    return figure


def history_figure(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(8, 6))
    top, main, below = figure.subplots(3, 1, sharex=True, height_ratios=(1, 3, 1))
    t = result.t.values
    _temperatures(top, result, float(result.stage_duration.sum()))
    line(main, t, result.exact.values, label="exact", **EXACT)
    points(main, t, result.kmc.values, result.kmc_error.values, label="simulation")
    main.set_ylabel("mean energy")
    legend(main)
    _residuals(below, result, t)
    below.set_xlabel("time, t")
    return figure


def observables_figure(result: xr.Dataset) -> Figure:
    axis, count = "s" if "s" in result.dims else "t", result.sizes["observable"]
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(3.4 * columns, 6), 2.8 * rows))
    for index, name in enumerate(result.observable.values):
        axes, one, x = (
            figure.add_subplot(rows, columns, index + 1),
            result.isel(observable=index),
            result[axis].values,
        )
        line(axes, x, one.observable_exact.values, **EXACT)
        points(axes, x, one.observable_kmc.values, one.observable_kmc_error.values, 60)
        axes.set_title(literal(str(name)))
        time_axis(axes, x, axis)
    return figure


def convergence_figure(result: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 3.3))
    left, right = figure.subplots(1, 2, sharex=True)
    ensemble, exact = _run(result).ensemble, summary(result)["exact"]
    assert ensemble is not None
    count, estimate, error = convergence(_run(result).plan, ensemble.tally)
    name = "K_max" if "s" in result.dims else "last energy"
    left.loglog(count, error, "o", color="#222222", markersize=4, label="measured")
    left.loglog(count, error[-1] * np.sqrt(count[-1] / count), label="∝ 1/√n", **GUIDE)
    left.tick_params(axis="x", which="minor", labelbottom=False)
    right.tick_params(axis="x", which="minor", labelbottom=False)
    left.set(xlabel="trajectories, n", ylabel=f"standard error of {name}")
    points(
        right,
        count,
        estimate + (0 if "s" in result.dims else float(result.origin[0])),
        error,
        label="simulation",
    )
    if exact:
        right.axhline(
            exact["K_max"] if "s" in result.dims else float(result.exact[-1]),
            label="exact",
            **EXACT,
        )
    right.set(xlabel="trajectories, n", ylabel=name)
    right.ticklabel_format(axis="y", useOffset=False)
    legend(left)
    legend(right, loc="lower right")
    return figure


def comparison_figure(runs: Mapping[str, xr.Dataset], axis: str) -> Figure:
    figure = Figure(figsize=(9, 4.5))
    axes = figure.subplots()
    for index, (name, run) in enumerate(runs.items()):
        colour, x = PALETTE[index % len(PALETTE)], run[axis].values
        axes.plot(x, run.exact.values, color=colour, label=literal(name))
        if axis == "s":
            line(axes, x, run.linear.values, **LINEAR | {"color": colour, "linewidth": 1})
        if (summary(run)["kmc"] or {}).get("resolved"):
            points(axes, x, run.kmc.values, run.kmc_error.values, color=colour)
    if axis == "s":
        hump_axes(axes, np.concatenate([run.s.values for run in runs.values()]))
    else:
        axes.set(xlabel="time, t", ylabel="mean energy")
    figure.legend(loc="outside right upper")
    return figure
