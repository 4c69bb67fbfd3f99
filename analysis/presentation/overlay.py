"""Several humps or histories on one set of axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.presentation.labels import TIME, quantity_axis
from analysis.presentation.page import Trace
from analysis.presentation.ramps import (
    loops_figure,
    ramps_figure,
    ramps_the_key,
    ramps_the_temperature,
)
from analysis.presentation.style import (
    EXACT,
    LINEAR,
    colours,
    hump_axes,
    known,
    line,
    method_key,
    points,
    shared_legend,
    time_axis,
    tinted,
)
from kmc.arrays import Array, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_MOST_PANELS = 5

Window = tuple[Indices, Array]  # some points of a trace, and their places on the axis


def windows(traces: Sequence[Trace]) -> dict[int | None, list[Window]]:
    """What each panel shows of each trace. Relaxation begins anew at every jump, so a few stages
    get a logarithmic panel each. Otherwise there is the one panel None, along the whole time."""
    staged = [trace.stages for trace in traces if trace.stages and not trace.thermogram]
    stages = sorted({int(k) for stage, time in staged for k in stage[time > 0]})
    if len(staged) < len(traces) or not 1 < len(stages) <= _MOST_PANELS:
        return {None: [(np.arange(len(trace.times)), trace.times) for trace in traces]}
    return {
        k: [(np.flatnonzero(stage == k), time[stage == k]) for stage, time in staged]
        for k in stages
    }


def stage_axis(axes: Axes, stage: int | None, times: Array) -> None:
    time_axis(axes, times, TIME if stage is None else f"time in stage {stage + 1}")


def _draw(axes: Axes, trace: Trace, window: Window, colour: Any) -> None:
    shown, x = window
    exact, linear, kmc, error = (
        None if values is None else values[shown]
        for values in (trace.exact, trace.linear, trace.kmc, trace.kmc_error)
    )
    axes.plot([], [], label=trace.label, **tinted(EXACT, colour))
    line(axes, x, exact, **tinted(EXACT, colour))
    line(axes, x, linear, **tinted(LINEAR, colour))
    points(axes, x, kmc, error, 40, color=colour, markersize=2.6)


def overlay(
    traces: Sequence[Trace], figure: FigureBase, title: str = "", yscale: str = "linear"
) -> list[Axes]:
    """All humps, or all histories."""
    if all(map(ramps_the_key, traces)) and len({trace.control for trace in traces}) == 1:
        return loops_figure([traces], figure, of_the_key=True)
    if all(map(ramps_the_temperature, traces)):
        if traces[0].shows == "energy":
            return ramps_figure(traces, figure)
        return loops_figure([traces], figure, of_the_key=False)
    panels = windows(traces)
    row: list[Axes] = list(figure.subplots(1, len(panels), squeeze=False)[0])
    row[0].set_yscale(yscale)
    for axes, (stage, parts) in zip(row, panels.items(), strict=True):
        for trace, window, colour in zip(traces, parts, colours(len(traces)), strict=True):
            _draw(axes, trace, window, colour)
        times = np.concatenate([x for _, x in parts])
        if not traces[0].shows:
            hump_axes(axes, times)
        elif traces[0].hump:
            time_axis(axes, times)
        else:
            stage_axis(axes, stage, times)
    if quantity := traces[0].shows:
        row[0].set_ylabel(quantity_axis(quantity, traces[0].unit))
    row[0].set_title(title)
    drawn = zip(*((trace.exact, trace.linear, trace.kmc) for trace in traces), strict=True)
    method_key(row[0], *(any(map(known, curves)) for curves in drawn))
    shared_legend(figure, loc="outside right center", ncols=1 + len(traces) // 16)
    return row
