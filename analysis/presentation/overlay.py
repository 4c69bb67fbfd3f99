"""Several humps or histories on one set of axes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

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
    KEY,
    OF_SEVERAL,
    PALETTE,
    Axes,
    FigureBase,
    colours,
    curves,
    grid_of,
    hump_axes,
    known,
    line,
    shared_legend,
    time_axis,
    tinted,
    tints,
)
from analysis.store.results import Curves
from kmc.arrays import Array, Indices

_EQUILIBRIUM: dict[str, Any] = KEY | {"linewidth": 0.9, "linestyle": ":", "zorder": 1}
_FALLING: dict[str, Any] = {"linewidth": 0.9, "linestyle": "--"}  # where colour is taken
_WAYS = {-1: ("cooling", PALETTE[0]), 1: ("heating", PALETTE[1]), 0: ("holding", PALETTE[2])}
_WAYS_OF_A_KEY = {-1: "falling", 1: "rising"}
MOST_ACROSS = 3  # panels
_MOST_LABELS = 12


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


def _draw_ramps(
    axes: Axes, trace: Trace, colour: Any, *, of_the_key: bool = False, is_slope: bool = False
) -> None:
    """Against what they move. Without a colour, each direction has its own."""
    x = _places(trace, of_the_key)
    for way, own, joined in _ways(trace, of_the_key):
        if trace.control and not way:  # such a stage may move something else
            continue
        name, tint = _WAYS[way]
        name = _WAYS_OF_A_KEY[way] if of_the_key else name
        label, tint = (name, tint) if colour is None else (trace.label, colour)
        shown = own if is_slope else joined  # dE/dT changes at once where a ramp turns
        exact, _, kmc, error = trace.by_method(shown)
        if is_dashed := colour is not None and way < 0 and known(exact):
            line(axes, x[shown], exact, **tinted(_FALLING, tint))
            axes.plot([], [], label=name, **_FALLING | KEY)
        elif not (is_slope or known(exact)):  # points alone would not show which belong together
            line(axes, x[shown], kmc, color=tint, linewidth=0.6, alpha=0.5)
        by_method = None if is_dashed else exact, None, kmc, error
        curves(axes, x[shown], by_method, tint, label, **OF_SEVERAL)


def _draw_equilibrium(axes: Axes, trace: Trace, values: Array) -> None:
    T = _places(trace, of_the_key=False)
    shown = np.flatnonzero(np.isfinite(values + T))
    parts = [np.intersect1d(own, shown) for way, own, _ in _ways(trace) if way]
    for part in parts if trace.control else [shown]:  # each ramp may have its own key
        part = part[T[part].argsort()]
        line(axes, T[part], values[part], label="equilibrium", **_EQUILIBRIUM)


def ramps_figure(traces: Sequence[Trace], figure: FigureBase) -> list[Axes]:
    """The energy and the heat capacity, against the temperature."""
    energy, capacity = figure.subplots(1, 2, sharex=True)
    for trace, colour in zip(traces, tints(len(traces)), strict=True):
        assert trace.thermogram
        _, equilibrium, kmc, error, exact, capacity_in_equilibrium = trace.thermogram
        slopes = trace.of_observable("heat_capacity", Curves(kmc, error, exact))
        _draw_ramps(energy, trace, colour)
        _draw_ramps(capacity, slopes, colour, is_slope=True)
        _draw_equilibrium(energy, trace, equilibrium)
        _draw_equilibrium(capacity, trace, capacity_in_equilibrium)
    unit = traces[0].unit
    along = with_unit(TEMPERATURE, "temperature", unit)
    energy.set(xlabel=along, ylabel=quantity_axis(traces[0].shows, unit), title="(a)")
    capacity.set(xlabel=along, ylabel=with_unit(CAPACITY, "heat_capacity", unit), title="(b)")
    shared_legend(figure, loc="outside lower center", ncols=6 if len(traces) == 1 else 4)
    return [energy, capacity]


def loops_figure(
    panels: Sequence[Sequence[Trace]], figure: FigureBase, *, of_the_key: bool
) -> list[Axes]:
    """The ramps of the key, or else of the temperature, against that. Each panel has the traces of
    one quantity."""
    row = grid_of(figure, len(panels), min(len(panels), MOST_ACROSS))
    for axes, traces in zip(row, panels, strict=True):
        for trace, colour in zip(traces, tints(len(traces)), strict=True):
            _draw_ramps(axes, trace, colour, of_the_key=of_the_key)
        along = with_unit(TEMPERATURE, "temperature", trace.unit)
        along = control_axis(trace.control, trace.unit) if of_the_key else along
        axes.set(xlabel=along, ylabel=quantity_axis(trace.shows, trace.unit))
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
        for trace, (shown, x), colour in zip(traces, parts, colours(len(traces)), strict=True):
            curves(axes, x, trace.by_method(shown), colour, trace.label, **OF_SEVERAL)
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
    shared_legend(figure, loc="outside right center", ncols=1 + len(traces) // 16)
    return row


def across(panels: int) -> int:
    """How many stand side by side."""
    return 2 if panels == 4 else min(panels, MOST_ACROSS)


def hump_panels(panels: Mapping[str, Sequence[Trace]], figure: FigureBase) -> None:
    """By their titles. Each has the same labels, and a long legend shows only some of them."""
    grid = grid_of(figure, len(panels), across(len(panels)))
    for axes, (title, traces) in zip(grid, panels.items(), strict=True):
        step = math.ceil(len(traces) / _MOST_LABELS)
        for index, (trace, colour) in enumerate(zip(traces, colours(len(traces)), strict=True)):
            label = "" if index % step or not known(trace.times) else trace.label
            curves(axes, trace.times, trace.by_method(), colour, label, **OF_SEVERAL)
        for curve in axes.lines if step > 1 else ():
            curve.set_linewidth(0.5)
        hump_axes(axes, np.concatenate([trace.times for trace in traces]))
        axes.set_title(title)
        if len(panels) > 1:
            axes.set_xlabel(S_SYMBOL)
    shared_legend(figure, loc="outside right center")
