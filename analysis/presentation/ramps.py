"""Histories with ramps, against the temperature or against the key that they move."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.presentation.labels import (
    CAPACITY,
    TEMPERATURE,
    control_axis,
    quantity_axis,
    with_unit,
)
from analysis.presentation.page import Trace
from analysis.presentation.style import (
    EXACT,
    GREY,
    PALETTE,
    colours,
    known,
    line,
    method_key,
    points,
    shared_legend,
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


def _draw(energy: Axes, capacity: Axes, trace: Trace, colour: Any) -> None:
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
        _draw(energy, capacity, trace, colour)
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
