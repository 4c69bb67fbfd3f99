"""Kovacs's own picture: humps after several waits, which rise to meet the direct quench."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from analysis.presentation.labels import TIME
from analysis.presentation.page import Trace
from analysis.presentation.style import (
    DIRECT,
    DIRECT_NAME,
    EXACT,
    colours,
    hump_axes,
    known,
    line,
    method_key,
    points,
    shared_legend,
    tinted,
)

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

# Sweeps of these leave the direct quench as it is.
FAMILY_SETTINGS = {"protocol.T1", "protocol.T1_ratio", "protocol.waiting_time"}


def family_figure(traces: Sequence[Trace], figure: FigureBase) -> None:
    axes, direct = figure.subplots(), []
    for trace, colour in zip(traces, colours(len(traces)), strict=True):
        assert trace.quench and trace.exact is not None
        after, wait, during, approach = trace.quench
        t = wait[-1] + trace.times
        axes.plot(wait, approach, color=colour, linewidth=0.6, alpha=0.5)
        whole = np.append(wait[-1], t), np.append(approach[-1], trace.exact)
        line(axes, *whole, label=trace.label, **tinted(EXACT, colour))
        points(axes, t, trace.kmc, trace.kmc_error, 40, color=colour, markersize=2.4)
        direct += [(wait, during), (t, after)]
    t, energy = np.hstack(direct)
    order = t.argsort()
    axes.plot(t[order], energy[order], label=DIRECT_NAME, **DIRECT)
    hump_axes(axes, t[np.isfinite(t)])
    waits = [trace.quench.wait_t[-1] for trace in traces if trace.quench]
    earliest = max(min(filter(None, waits), default=0) / 300, np.nanmin(t))
    axes.set(xlabel=f"total {TIME}", xlim=(earliest or None, None))
    method_key(axes, False, False, any(known(trace.kmc) for trace in traces))
    shared_legend(figure, loc="outside right center")
