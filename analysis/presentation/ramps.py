"""Histories with ramps, against the temperature."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from analysis.presentation.labels import CAPACITY, ENERGY, TEMPERATURE, with_unit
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
from kmc.arrays import Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_EQUILIBRIUM: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": ":", "zorder": 1}
_COOLING: dict[str, Any] = {"linewidth": 0.9, "linestyle": "--"}  # where colour is taken
_WAYS = {-1: ("cooling", PALETTE[0]), 1: ("heating", PALETTE[1]), 0: ("holding", PALETTE[2])}
_POINTS = 40  # in each stage


def _ways(trace: Trace) -> Iterator[tuple[int, Indices, Indices]]:
    """Which way the temperature goes in each stage, its points, and those with the last one
    before it, where a ramp begins."""
    assert trace.stages and trace.thermogram
    stage, T = trace.stages[0], trace.thermogram.temperature
    for number in np.unique(stage[np.isfinite(T)]):
        own = np.flatnonzero(stage == number)
        way = int(np.sign(T[own[-1]] - T[own[0]]))
        joined = way and own[0] and way * (T[own[0]] - T[own[0] - 1]) > 0
        yield way, own, np.append(own[0] - 1, own) if joined else own


def _draw(energy: Axes, capacity: Axes, trace: Trace, colour: Any) -> None:
    """Without a colour, each direction has its own."""
    heat = trace.thermogram
    assert heat
    curves = {
        energy: (trace.exact, trace.kmc, trace.kmc_error),
        capacity: (heat.heat_capacity_exact, heat.heat_capacity_kmc, heat.heat_capacity_kmc_error),
    }
    for way, own, shown in _ways(trace):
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
        shown = shown[heat.temperature[shown].argsort()]
        line(axes, heat.temperature[shown], settled[shown], **_EQUILIBRIUM)


def ramps_figure(traces: Sequence[Trace], figure: FigureBase) -> list[Axes]:
    energy, capacity = figure.subplots(1, 2, sharex=True)
    tints = colours(len(traces)) if len(traces) > 1 else [None]
    for trace, colour in zip(traces, tints, strict=True):
        _draw(energy, capacity, trace, colour)
    unit = traces[0].unit
    along = with_unit(TEMPERATURE, "temperature", unit)
    energy.set(xlabel=along, ylabel=with_unit(ENERGY, "exact", unit), title="(a)")
    capacity.set(xlabel=along, ylabel=with_unit(CAPACITY, "heat_capacity", unit), title="(b)")
    if any(trace.thermogram and known(trace.thermogram.equilibrium) for trace in traces):
        energy.plot([], [], label="equilibrium", **_EQUILIBRIUM)
    if len(traces) > 1 and any(way < 0 for way, *_ in _ways(traces[0])):
        energy.plot([], [], label="cooling", **tinted(_COOLING, GREY))
    exact, kmc = zip(*((known(trace.exact), known(trace.kmc)) for trace in traces), strict=True)
    method_key(energy, any(exact), False, any(kmc))
    shared_legend(figure, loc="outside lower center", ncols=6 if len(traces) == 1 else 4)
    return [energy, capacity]
