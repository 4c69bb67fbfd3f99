"""Several humps or histories on one set of axes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.presentation.labels import (
    CAPACITY,
    S_SYMBOL,
    TEMPERATURE,
    TIME,
    control_axis,
    quantity_axis,
    with_unit,
)
from analysis.presentation.page import Trace
from analysis.presentation.style import (
    EXACT,
    GREY,
    LINEAR,
    PALETTE,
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

_EQUILIBRIUM: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": ":", "zorder": 1}
_COOLING: dict[str, Any] = {"linewidth": 0.9, "linestyle": "--"}  # where colour is taken
_WAYS = {-1: ("cooling", PALETTE[0]), 1: ("heating", PALETTE[1]), 0: ("holding", PALETTE[2])}
_WAYS_OF_A_KEY = {-1: "falling", 1: "rising"}
MOST_ACROSS = 3  # panels
_MOST_LABELS = 12
_POINTS = 40  # in each stage


def _places(trace: Trace, of_the_key: bool) -> Array:
    assert trace.thermogram
    return trace.X if of_the_key and trace.X is not None else trace.thermogram.temperature


def _ways(trace: Trace, of_the_key: bool = False) -> Iterator[tuple[int, Indices, Indices]]:
    """Which way the temperature or the key goes in each stage, its points, and those with the last
    one before it, where a ramp begins."""
    assert trace.stages and trace.thermogram
    stage, T = trace.stages[0], _places(trace, of_the_key)
    for number in np.unique(stage[np.isfinite(T)]):
        own = np.flatnonzero(stage == number)
        way = int(np.sign(T[own[-1]] - T[own[0]]))
        joined = way and own[0] and way * (T[own[0]] - T[own[0] - 1]) > 0
        yield way, own, np.append(own[0] - 1, own) if joined else own


def ramps_the_key(trace: Trace) -> bool:
    if trace.thermogram is None or trace.X is None:
        return False
    return any(way for way, *_ in _ways(trace, of_the_key=True))


def ramps_the_temperature(trace: Trace) -> bool:
    if trace.thermogram is None:
        return False
    return not trace.control or any(way for way, *_ in _ways(trace))


def _draw_ramps(energy: Axes, capacity: Axes, trace: Trace, colour: Any) -> None:
    """Without a colour, each direction has its own."""
    heat = trace.thermogram
    assert heat
    curves = {
        energy: (trace.exact, trace.kmc, trace.kmc_error),
        capacity: (heat.heat_capacity_exact, heat.heat_capacity_kmc, heat.heat_capacity_kmc_error),
    }
    for way, own, shown in _ways(trace):
        if trace.control and not way:  # such a stage may move the key, and the energy with it
            continue
        label, tint = _WAYS[way] if colour is None else (trace.label, colour)
        style = _COOLING if way < 0 and colour is not None else EXACT
        energy.plot([], [], label=label, **tinted(EXACT, tint))
        for axes, all_three in curves.items():
            at = shown if axes is energy else own  # dE/dT changes at once where a ramp turns
            exact, kmc, error = (None if each is None else each[at] for each in all_three)
            line(axes, heat.temperature[at], exact, **tinted(style, tint))
            points(axes, heat.temperature[at], kmc, error, _POINTS, color=tint, markersize=2.4)
    for axes, settled in ((energy, heat.equilibrium), (capacity, heat.heat_capacity_equilibrium)):
        shown = np.flatnonzero(np.isfinite(settled + heat.temperature))
        parts = [np.intersect1d(own, shown) for way, own, _ in _ways(trace) if way]
        for part in parts if trace.control else [shown]:  # each ramp may have its own key
            part = part[heat.temperature[part].argsort()]
            line(axes, heat.temperature[part], settled[part], **_EQUILIBRIUM)


def ramps_figure(traces: Sequence[Trace], figure: FigureBase) -> list[Axes]:
    energy, capacity = figure.subplots(1, 2, sharex=True)
    tints = colours(len(traces)) if len(traces) > 1 else [None]
    for trace, colour in zip(traces, tints, strict=True):
        _draw_ramps(energy, capacity, trace, colour)
    unit = traces[0].unit
    along = with_unit(TEMPERATURE, "temperature", unit)
    energy.set(xlabel=along, ylabel=quantity_axis(traces[0].shows, unit), title="(a)")
    capacity.set(xlabel=along, ylabel=with_unit(CAPACITY, "heat_capacity", unit), title="(b)")
    if any(trace.thermogram and known(trace.thermogram.equilibrium) for trace in traces):
        energy.plot([], [], label="equilibrium", **_EQUILIBRIUM)
    if len(traces) > 1 and any(way < 0 for way, *_ in _ways(traces[0])):
        energy.plot([], [], label="cooling", **tinted(_COOLING, GREY))
    exact, kmc = zip(*((known(trace.exact), known(trace.kmc)) for trace in traces), strict=True)
    method_key(energy, any(exact), False, any(kmc))
    shared_legend(figure, loc="outside lower center", ncols=6 if len(traces) == 1 else 4)
    return [energy, capacity]


def _draw_loop(axes: Axes, trace: Trace, colour: Any, of_the_key: bool) -> None:
    x = _places(trace, of_the_key)
    for way, _, shown in (each for each in _ways(trace, of_the_key) if each[0]):
        name, tint = _WAYS[way]
        label = _WAYS_OF_A_KEY[way] if of_the_key else name
        label, tint = (label, tint) if colour is None else (trace.label, colour)
        curves = trace.exact, trace.kmc, trace.kmc_error
        exact, kmc, error = (None if each is None else each[shown] for each in curves)
        axes.plot([], [], label=label, **tinted(EXACT, tint))
        line(axes, x[shown], exact, **tinted(EXACT, tint))
        if not known(exact):  # points alone would not show which belong together
            line(axes, x[shown], kmc, color=tint, linewidth=0.6, alpha=0.5)
        points(axes, x[shown], kmc, error, _POINTS, color=tint, markersize=2.4)


def loops_figure(
    panels: Sequence[Sequence[Trace]], figure: FigureBase, *, of_the_key: bool
) -> list[Axes]:
    """The ramps of the key, or else of the temperature, against that. Each panel has the traces of
    one quantity."""
    across = min(len(panels), MOST_ACROSS)
    cells, row = figure.add_gridspec(math.ceil(len(panels) / across), across), []
    for number, traces in enumerate(panels):
        row.append(axes := figure.add_subplot(cells[number]))
        tints, first = colours(len(traces)) if len(traces) > 1 else [None], traces[0]
        for trace, colour in zip(traces, tints, strict=True):
            _draw_loop(axes, trace, colour, of_the_key)
        along = with_unit(TEMPERATURE, "temperature", first.unit)
        along = control_axis(first.control, first.unit) if of_the_key else along
        axes.set(xlabel=along, ylabel=quantity_axis(first.shows, first.unit))
    exact, kmc = zip(*((known(trace.exact), known(trace.kmc)) for trace in panels[0]), strict=True)
    method_key(row[0], any(exact), False, any(kmc))
    shared_legend(figure, loc="outside lower center", ncols=5)
    return row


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


def across(panels: int) -> int:
    """How many stand side by side."""
    return 2 if panels == 4 else min(panels, MOST_ACROSS)


def hump_panels(panels: Mapping[str, Sequence[Trace]], figure: FigureBase) -> None:
    """By their titles. Each has the same labels, and a long legend shows only some of them."""
    wide, every = across(len(panels)), [trace for traces in panels.values() for trace in traces]
    grid = figure.subplots(math.ceil(len(panels) / wide), wide, squeeze=False).ravel()
    for axes, (title, traces) in zip(grid, panels.items(), strict=False):
        step = math.ceil(len(traces) / _MOST_LABELS)
        for index, (trace, colour) in enumerate(zip(traces, colours(len(traces)), strict=True)):
            named = replace(
                trace, label="" if index % step or not known(trace.times) else trace.label
            )
            _draw(axes, named, (np.arange(len(trace.times)), trace.times), colour)
        for curve in axes.lines if step > 1 else ():
            curve.set_linewidth(0.5)
        hump_axes(axes, np.concatenate([trace.times for trace in traces]))
        axes.set_title(title)
        if len(panels) > 1:
            axes.set_xlabel(S_SYMBOL)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    drawn = zip(*((trace.exact, trace.linear, trace.kmc) for trace in every), strict=True)
    method_key(grid[len(panels) - 1], *(any(map(known, curves)) for curves in drawn))
    shared_legend(figure, loc="outside right center")
