"""Kovacs's own picture: humps after several waits, which rise to meet the direct quench."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from analysis.presentation.labels import TIME, quantity_label, with_unit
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
    time_axis,
    tinted,
    zoom_on_humps,
)
from analysis.records.plan import Quench, SimulatedQuench
from kmc.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

# Sweeps of these leave the direct quench as it is.
FAMILY_SETTINGS = {
    "protocol.T1",
    "protocol.T1_ratio",
    "protocol.X1",
    "protocol.waiting_time",
    "protocol.baseline",
}
# The axis begins this factor before the shortest wait: for K*, and for a quantity's own unit.
_BEFORE = {False: 300, True: 10}
_BEFORE_IF_ZOOMED = 3


class Member(NamedTuple):
    """One hump, against the total time and on the scale of its own K*."""

    label: str
    baseline: float
    unit: float  # of the quantity, for one of K*
    wait: tuple[Array, Array]
    t: Array
    exact: Array
    kmc: Array
    kmc_error: Array
    direct: tuple[Array, Array]

    @classmethod
    def of(cls, cut: xr.Dataset, label: str) -> Member | None:
        """From one point of a sweep, if it has a hump to draw."""
        quench, simulated = Quench.within(cut), SimulatedQuench.within(cut)
        by = "exact" if quench and known(quench.wait_t) else "kmc"
        baseline, unit = 0.0, 1.0
        if "height" in cut and (K_max := cut.K_max.sel(by=by).item()):
            baseline, unit = cut.baseline.sel(by=by).item(), cut.height.sel(by=by).item() / K_max
        t_w = cut.t_w.sel(by=by).item()
        t = t_w + cut.s.values
        if quench and by == "exact":
            wait = quench.wait_t, quench.wait_exact
            direct = (
                np.append(wait[0], t),
                np.append(quench.wait_direct_quench, quench.direct_quench),
            )
        elif cut.resolved and "approach_t" in cut:
            wait, direct = (cut.approach_t.values, cut.approach_kmc.values), (t[:0], t[:0])
            sampled, ends_at = np.isfinite(wait[0]), 0.0 if cut.t_w_error.notnull() else np.nan
            wait = (
                np.append(wait[0][sampled], t_w),
                np.append((wait[1][sampled] - baseline) / unit, ends_at),
            )
            if simulated:
                direct = simulated.quench_t, (simulated.quench_kmc - baseline) / unit
        else:
            return None
        kmc = cut.kmc.values if cut.resolved else np.nan * t
        return cls(
            label, baseline, unit, wait, t, cut.exact.values, kmc, cut.kmc_error.values, direct
        )


def family_figure(
    members: Sequence[Member], own_unit: bool, quantity: str, energy: str, figure: FigureBase
) -> None:
    """Humps from different baselines are drawn in the quantity's `own_unit`."""
    axes, directs, humps = figure.subplots(), [], list[Array]()
    waits = [np.nanmax(member.wait[0]) for member in members]
    earliest = min(filter(None, waits), default=0) / _BEFORE[own_unit]
    for member, colour in zip(members, colours(len(members)), strict=True):
        zero, unit = (member.baseline, member.unit) if own_unit else (0.0, 1.0)
        (before, approach), t = member.wait, member.t
        exact, kmc = zero + unit * member.exact, zero + unit * member.kmc
        shown = np.append(before[1:] >= earliest, True)
        axes.plot(
            before[shown], zero + unit * approach[shown], color=colour, linewidth=0.6, alpha=0.5
        )
        # An empty line still gives simulated points their entry in the legend.
        x, y = np.append(before[-1], t), np.append(zero + unit * approach[-1], exact)
        axes.plot(x, y if known(exact) else np.nan * y, label=member.label, **tinted(EXACT, colour))
        points(axes, t, kmc, abs(unit) * member.kmc_error, 40, color=colour, markersize=2.4)
        directs.append((member.direct[0], zero + unit * member.direct[1]))
        humps += [np.array([zero]), exact, kmc]
    # The exact ones all lie on one curve. Of simulated ones, the longest is drawn.
    solved = [each for each, member in zip(directs, members, strict=True) if known(member.exact)]
    t, direct = np.hstack(solved) if solved else max(directs, key=lambda d: np.nanmax([0, *d[0]]))
    order = t.argsort()[max(np.count_nonzero(t < earliest) - 1, 0) :]
    line(axes, t[order], direct[order], label=DIRECT_NAME, **DIRECT)

    times = np.concatenate([t, *(member.t for member in members)])
    (time_axis if own_unit else hump_axes)(axes, times[np.isfinite(times)])
    if own_unit:
        axes.set_ylabel(with_unit(quantity_label(quantity), "exact", energy))
    start = members[0].baseline + members[0].unit if own_unit else 1.0
    zoom_on_humps(axes, np.concatenate(humps), start)
    if not axes.get_autoscaley_on():  # the early part of the waits is then out of sight
        earliest = min(filter(None, waits), default=0) / _BEFORE_IF_ZOOMED
    axes.set(xlabel=f"total {TIME}", xlim=(max(earliest, np.nanmin(times)) or None, None))
    method_key(axes, False, False, any(known(member.kmc) for member in members))
    shared_legend(figure, loc="outside right center")
