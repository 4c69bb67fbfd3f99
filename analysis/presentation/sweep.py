"""Shows a sweep."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from analysis.experiment.statistics.reading import SIGNIFICANCE, verdict
from analysis.presentation.along import (
    MOST_CURVES,
    Along,
    Reading,
    cuts_of,
    leading_setting,
    points_table,
    setting_columns,
)
from analysis.presentation.labels import (
    FIGURE_LABELS,
    TIME,
    literal,
    quantity_label,
    setting_name,
    setting_value,
    settings_label,
    with_unit,
)
from analysis.presentation.overlay import across, hump_panels, overlay
from analysis.presentation.page import (
    MISSING,
    Page,
    Picture,
    Table,
    Trace,
    column,
    measured,
    number,
    observed_trace,
    stacked_trace,
    unit_columns,
)
from analysis.presentation.style import (
    DIRECT,
    DIRECT_NAME,
    EXACT_NAME,
    GUIDE,
    LINEAR_NAME,
    METHOD_NAMES,
    OF_SEVERAL,
    PALETTE,
    FigureBase,
    colours,
    curves,
    hump_axes,
    known,
    line,
    shared_legend,
    time_axis,
    zoom_on_humps,
)
from analysis.store.findings import FIGURES, METHODS
from analysis.store.plan import Quench, SimulatedQuench
from analysis.studies.sweep import SEED, Sweep
from kmc.arrays import Array

# The average over disorder, of a sweep over model.seed.


def _others(sweep: Sweep) -> list[str]:
    return [key for key in sweep.summary.settings if key != SEED]


def _read_average(cut: xr.Dataset, name: str) -> Reading:
    (exact, linear, kmc), spreads = (cut[f"{name}_{each}"].values.T for each in ("mean", "spread"))
    middle, spread = (exact, spreads[0]) if known(exact) else (kmc, spreads[2])
    return [exact, linear, kmc, spreads[2]], (middle - spread, middle + spread)


def _along_figure(sweep: Sweep, figure: FigureBase) -> None:
    summary = sweep.summary.model_copy(update={"settings": _others(sweep)})
    along = Along({"": replace(sweep, summary=summary, arrays=sweep.arrays.isel({SEED: 0}))})
    along.figures(figure, _read_average)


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


def _averages(sweep: Sweep) -> list[Table | Picture]:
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


# The family of humps. Sweeps of these settings leave the direct quench as it is.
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
    def of(cls, cut: xr.Dataset, label: str) -> Self | None:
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
        error = abs(unit) * member.kmc_error
        at_t_w = zero + unit * approach[-1] if known(exact) else np.nan
        by_method = np.append(at_t_w, exact), None, np.append(np.nan, kmc), np.append(0, error)
        curves(axes, np.append(before[-1], t), by_method, colour, member.label, **OF_SEVERAL)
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
    shared_legend(figure, loc="outside right center")


_MOST_OBSERVABLES = 4  # that are drawn
_MOST_PANELS, _MOST_HUMPS = 24, 200  # in each


def _read(cut: xr.Dataset, name: str) -> Reading:
    """A simulated value that has no bar is left out: a t_w that was an input, or an s_k whose
    interval is open."""
    exact, linear, kmc = cut[name].values.T
    bars = np.full(len(kmc), np.nan)
    if f"{name}_error" in cut:
        bars = cut[f"{name}_error"].values
    elif f"{name}_interval" in cut:
        bars = np.abs(cut[f"{name}_interval"].values.T - kmc)
    barred = np.isfinite(np.atleast_2d(bars)).all(axis=0)
    return [exact, linear, np.where(cut.resolved.values & barred, kmc, np.nan), bars], None


def figures_along(sweeps: Mapping[str, Sweep], figure: FigureBase) -> None:
    along, peak = Along(sweeps), next(iter(sweeps.values())).summary.peak.exact
    heights, *_ = along.figures(figure, _read)
    if len(along.cuts) == 1 and peak and peak.refined:
        heights.axvline(peak.at[along.key], **GUIDE)


def _columns(sweep: Sweep) -> dict[str, Any]:
    arrays, status = sweep.arrays, sweep.arrays.status
    columns = setting_columns(sweep)
    for method in METHODS:
        columns |= {f"{method}_{n}": arrays[n].sel(by=method).values.ravel() for n in FIGURES}
    columns["kmc_K_max_error"] = arrays.K_max_error.values.ravel()
    for name in ("resolved", "estimator", "trajectories", "seed", "status", "reason"):
        columns[name] = arrays[name].values.ravel().tolist()
    if "p_value" in arrays:
        columns["p_value"] = arrays.p_value.values.ravel()
    if "s_k_interval" in arrays:
        columns["kmc_t_w_error"] = arrays.t_w_error.values.ravel()
        columns["kmc_s_k_low"], columns["kmc_s_k_high"] = arrays.s_k_interval.values.reshape(
            -1, 2
        ).T
    columns |= unit_columns(sweep.provenance.unit, status.size)
    if "height" in arrays:
        for name, by in product(("baseline", "height"), ("exact", "kmc")):
            columns[f"{by}_{name}"] = arrays[name].sel(by=by).values.ravel()
        columns["kmc_height_error"] = arrays.height_error.values.ravel()
    return columns


def _states(sweep: Sweep) -> list[str]:
    """Each point's status, but a hump that was simulated and not resolved is not done."""
    arrays = sweep.arrays
    is_unresolved = (arrays.status == "done") & (arrays.trajectories > 0) & (arrays.resolved == 0)
    return list(arrays.status.where(~is_unresolved | ("s" not in arrays), "unresolved").values.flat)


def _points_table(sweep: Sweep, columns: Mapping[str, Any]) -> Table:
    """Without the columns that have nothing to say."""
    is_solved, states = np.isfinite(columns["exact_t_w"]), _states(sweep)
    p_values = columns.get("p_value", np.full(len(states), np.nan))
    cells = {
        name: [
            number(value, 5)
            for value in np.where(is_solved, *(columns[f"{by}_{name}"] for by in ("exact", "kmc")))
        ]
        for name in ("t_w", "s_k")
    }
    cells |= {
        f"{by} K_max": [number(each, 5) for each in columns[f"{by}_K_max"]] for by in METHODS[:2]
    }
    cells["simulated K_max"] = list(map(measured, columns["kmc_K_max"], columns["kmc_K_max_error"]))
    cells["against exact"] = [
        MISSING if np.isnan(p) else verdict(p, bool(resolved))
        for p, resolved in zip(p_values, columns["resolved"], strict=True)
    ]
    cells = {name: each for name, each in cells.items() if set(each) != {MISSING}} | {
        "status": states
    }
    note = "sweep.csv holds every point and every column."
    if "against exact" in cells:
        note = (
            "Each simulated curve is tested against the exact one. By Holm's rule, the chance of "
            f"any false alarm in the whole sweep is {SIGNIFICANCE:.0%}. {note}"
        )
    table = points_table(sweep, list(cells), zip(*cells.values(), strict=True), note)
    return replace(table, headline=not sweep.summary.averages)


def _hump_panels(sweep: Sweep) -> Picture:
    """A panel for each value of the other settings, and in it every hump along the leading one."""
    key, unit, control = leading_setting(sweep), sweep.provenance.unit, sweep.provenance.control
    (own,) = map(str, sweep.arrays[key].dims)
    others = [str(each) for each in sweep.arrays.status.dims if each != own]
    names = sweep.summary.settings if own == "point" else [key]
    panels = {
        title: [
            stacked_trace(cut, label, unit, control)
            for label, cut in cuts_of(
                replace(sweep, arrays=part), [own], names, _MOST_HUMPS
            ).items()
        ]
        for title, part in cuts_of(sweep, others, others, _MOST_PANELS).items()
    }
    count = sum(map(len, panels.values()))
    caption = "Every hump of the sweep."
    if count < sweep.summary.points:
        caption = f"{count} of the {sweep.summary.points} humps, evenly spread."
    caption += " Only resolved simulations are drawn, with bars of one standard error." * known(
        sweep.arrays.kmc.values
    )
    height = 3.2 if len(panels) == 1 else 0.5 + 2.1 * math.ceil(len(panels) / across(len(panels)))
    return Picture("curves.png", "The humps", caption, partial(hump_panels, panels), height)


def _family(sweep: Sweep, cuts: Mapping[str, xr.Dataset]) -> list[Picture]:
    members = list(filter(None, (Member.of(cut, label) for label, cut in cuts.items())))
    protocol = sweep.provenance.settings["protocol"]
    own_unit = "baseline" in protocol or "protocol.baseline" in sweep.summary.settings
    quantity = protocol.get("observable", "energy")
    unit = sweep.provenance.unit if quantity == "energy" else ""
    jump = "jump from X0 to X" if sweep.provenance.control else "quench from T0 to T"
    caption = f"The humps, beside the direct {jump}. Thin lines are the waits."
    draw = partial(family_figure, members, own_unit, literal(quantity), unit)
    return [Picture("family.png", "The family", caption, draw)] if members else []


def _observed(sweep: Sweep, cuts: Mapping[str, xr.Dataset]) -> list[list[Trace]]:
    """The traces of each of the first few observables."""
    names = sweep.arrays.observable.values.tolist() if "observable" in sweep.arrays.dims else []
    unit, control, found = sweep.provenance.unit, sweep.provenance.control, []
    for name in names[:_MOST_OBSERVABLES]:
        traces = (
            observed_trace(stacked_trace(cut, label, unit, control), cut, name)
            for label, cut in cuts.items()
        )
        found.append([trace for trace in traces if trace.is_known])
    return [traces for traces in found if traces]


def sweep_page(sweep: Sweep) -> Page:
    found, arrays, columns = sweep.summary, sweep.arrays, _columns(sweep)
    unit, control = sweep.provenance.unit, sweep.provenance.control
    peaks = [
        [name, settings_label(peak.at, unit, control), number(peak.K_max, 5)]
        for name, peak in ((EXACT_NAME, found.peak.exact), (LINEAR_NAME, found.peak.linear))
        if peak
    ]
    counts = Counter(_states(sweep))
    finding = f"{counts['done']} of {found.points} points are done"
    finding += "".join(
        f", {counts[each]} {each}" for each in ("unresolved", "failed") if counts[each]
    )
    finding += (
        f"; the hump is highest at {peaks[0][1]}, where K_max = {peaks[0][2]}." if peaks else "."
    )

    parts: list[Table | Picture] = []
    if peaks:
        note = "Along a single setting, the theory's peak is refined between the points."
        parts.append(Table("The highest hump", ["method", "at", "K_max"], peaks, note, True))
    if found.averages:
        parts += _averages(sweep)
    elif "s" in arrays:
        caption = (
            "Only resolved simulations are drawn. Bars are one standard error, and for s_k the "
            "95% interval."
        )
        caption += f" Up to {MOST_CURVES} curves are drawn." * (arrays.status.ndim > 1)
        parts.append(
            Picture(
                "sweep.png", "Along the sweep", caption, partial(figures_along, {"": sweep}), 2.7
            )
        )
    traces, cuts = [], {}
    if "exact" in arrays:
        cuts = cuts_of(sweep, list(map(str, arrays.status.dims)), found.settings)
        traces = [stacked_trace(cut, label, unit, control) for label, cut in cuts.items()]
        traces = [trace for trace in traces if trace.is_known]
        if "s" not in arrays:  # a process may have another quantity in place of the energy
            first = sweep.provenance.settings["protocol"].get("observable", "")
            traces = [replace(trace, observable=first) for trace in traces]
    if traces and "s" in arrays:
        parts.append(_hump_panels(sweep))
    elif traces:
        caption = f"Up to {MOST_CURVES} points of the sweep."
        parts.append(Picture("curves.png", "Curves", caption, partial(overlay, traces)))
    if observed := _observed(sweep, cuts):
        pictures = [Picture("", "", "", partial(overlay, each), 2.8) for each in observed]
        caption = f"The ensemble's mean of each, for up to {MOST_CURVES} points of the sweep."
        picture = replace(
            column(pictures), file="observables.png", title="Observables", caption=caption
        )
        # Such a history is about them, more than about the energy.
        if control and "s" not in arrays and not any(trace.observable for trace in traces):
            parts, traces = [picture, *parts], observed[0]
        else:
            parts.append(picture)
    if "s" in arrays and set(found.settings) <= FAMILY_SETTINGS:
        parts[:0] = _family(sweep, cuts)
    return Page(finding, [*parts, _points_table(sweep, columns)], {"sweep.csv": columns}, traces)
