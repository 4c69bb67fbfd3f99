"""The inside of a hump: which bins carry it, and how far the state is from equilibrium."""

from functools import partial
from typing import Any

import numpy as np

from analysis.presentation.labels import S_SYMBOL, TIME, literal, with_unit
from analysis.presentation.page import Picture
from analysis.presentation.style import (
    EXACT,
    GUIDE,
    INK,
    PALETTE,
    Axes,
    FigureBase,
    curves,
    known,
    line,
    log_scale,
    points,
    shared_legend,
    time_axis,
    tinted,
)
from analysis.store.results import Bins, Run
from kmc.arrays import Array
from kmc.core.inside import BARRIER, EPSILON
from kmc.core.observables import ENTROPY

_THIN: dict[str, Any] = {"lines": [{"linewidth": 1.0}] * 2, "most": 20, "markersize": 1.8}
_DECADES = 4  # of the relative entropy that are shown
_SYMBOLS = {BARRIER: "barrier, $V$", EPSILON: r"gap, $\varepsilon$"}


def _drawn_edges(edges: Array) -> Array:
    """A bin that is open at one end is drawn as wide as its neighbour."""
    inner = edges[np.isfinite(edges)]
    return np.asarray(edges.clip(2 * inner[0] - inner[1], 2 * inner[-1] - inner[-2]))


def _two_times(run: Run) -> dict[str, int]:
    """The first of the curve's times, and that of the peak or else the last, by their labels."""
    times, best = run.plan.times, run.summary.exact or run.summary.kmc

    def at(index: int) -> str:
        return f"{S_SYMBOL if run.plan.hump else '$t$'} = {times[index]:.3g}"

    if not (best and best.s_k):
        return {at(index): index for index in (0, -1)}
    peak = int(np.abs(times - best.s_k).argmin())
    later = "at the peak" if abs(times[peak] / best.s_k - 1) < 0.1 else at(peak)
    return {at(0) if times[0] else r"at $t_\mathrm{w}$": 0, later: peak}


def _across(axes: Axes, run: Run, bins: Bins, name: str) -> None:
    """Those curves over the bins, at two times."""
    edges, (kmc, error, exact) = _drawn_edges(bins.edges), getattr(bins, name)
    for (label, index), colour in zip(_two_times(run).items(), PALETTE, strict=False):
        steps = exact[:, index] if known(exact) else kmc[:, index]
        axes.stairs(steps, edges, color=colour, linewidth=1.2, baseline=None, label=label)
        axes.stairs(steps, edges, color=colour, fill=True, alpha=0.12, linewidth=0)
        points(axes, (edges[1:] + edges[:-1]) / 2, kmc[:, index], error[:, index], color=colour)
    axes.axhline(0, **GUIDE)


def _along(axes: Axes, run: Run, bins: Bins, quantity: str) -> None:
    """Each bin's contribution, and their sum."""
    from matplotlib import cm, colormaps, colors

    times, count = run.plan.times, len(bins.edges) - 1
    tints = colormaps["viridis"](np.linspace(0, 0.9, count))
    kmc, _, exact = (each.sum(axis=0) for each in bins.contribution)
    error = run.curves.kmc_error if not run.plan.hump or _is_of_K(run) else np.nan * times
    curves(axes, times, (exact, None, kmc, error), INK, "sum of all bins", **_THIN)
    for kmc, error, exact, tint in zip(*bins.contribution, tints, strict=True):
        curves(axes, times, (exact, None, kmc, error), tint, **_THIN)
    axes.axhline(0, **GUIDE)
    norm = colors.BoundaryNorm(_drawn_edges(bins.edges), count)
    key = cm.ScalarMappable(norm, colors.ListedColormap(tints))
    bar = axes.figure.colorbar(key, ax=axes, label=quantity, aspect=30, pad=0.02, format="%.3g")
    bar.minorticks_off()
    bar.outline.set_visible(False)


def _entropy(axes: Axes, run: Run, entropy: Array) -> None:
    """With the curve itself, on an axis of its own."""
    times, twin = run.plan.times, axes.twinx()
    line(axes, times, entropy, **tinted(EXACT, PALETTE[2]))
    if len(positive := entropy[np.isfinite(entropy) & (entropy > 0)]):
        log_scale(axes, "y", positive)
        axes.set_ylim(max(positive.min(), positive.max() / 10**_DECADES), 2 * positive.max())
    axes.set_ylabel("relative entropy, $D$", color=PALETTE[2])
    kmc, error, exact = run.curves
    curves(twin, times, (exact, None, kmc, error), INK, **_THIN)
    twin.set_ylabel("$K^*$" if run.plan.hump else literal(f"mean {run.plan.followed}"))
    twin.spines["right"].set_visible(True)


def _is_of_K(run: Run) -> bool:
    return bool(run.plan.inside and run.plan.inside.from_equilibrium)


def _entropy_of(run: Run) -> Array | None:
    entropy = dict(zip(run.plan.observables, run.observed.exact, strict=True)).get(ENTROPY)
    return entropy if known(entropy) else None


def _figure(run: Run, bins: Bins, resolved: str, figure: FigureBase) -> None:
    entropy, is_disorder = _entropy_of(run), resolved in _SYMBOLS
    panels = figure.subplots(1, 2 if entropy is None else 3)
    unit = run.provenance.unit if is_disorder or resolved == "energy" else ""
    quantity = with_unit(_SYMBOLS.get(resolved, literal(resolved)), "exact", unit)
    part = "contribution to " + ("$K^*$" if _is_of_K(run) else literal(f"the {run.plan.followed}"))
    _across(panels[0], run, bins, "contribution" if is_disorder else "population")
    panels[0].set(xlabel=quantity, ylabel=part if is_disorder else "population")
    _along(panels[1], run, bins, quantity)
    panels[1].set_ylabel(part)
    if entropy is not None:
        _entropy(panels[2], run, entropy)
    for axes, letter in zip(panels, "abc", strict=False):
        axes.set_title(f"({letter})")
        if letter != "a":
            time_axis(axes, run.plan.times, S_SYMBOL if run.plan.hump else TIME)
        if axes.get_xscale() == "log":
            axes.locator_params("x", numticks=6)
    shared_legend(figure, loc="outside lower center", ncols=5)


def inside_picture(run: Run) -> Picture:
    assert run.bins and run.plan.inside
    resolved = run.plan.inside.resolved
    shown = "What each bin adds" if resolved in _SYMBOLS else "The share of systems in each bin"
    whole = "K*" if _is_of_K(run) else f"the mean {run.plan.followed}"
    caption = (
        f"Bins of the {resolved}. (a) {shown}, at two times. (b) The contributions, which add up "
        f"to {whole}."
    )
    if _entropy_of(run) is not None:
        caption += " (c) The relative entropy, which is 0 only in the stationary state."
    if run.summary.kmc:
        caption += " Points are simulated, with bars of one standard error."
    if known(run.bins.population.exact):
        caption += " Lines are exact."
    if np.isinf(run.bins.edges).any():
        caption += " An outermost bin holds all that lies beyond the edges."
    return Picture("inside.png", "Inside", caption, partial(_figure, run, run.bins, resolved), 2.7)


def bin_columns(run: Run) -> dict[str, Any]:
    """A row for each bin at each time."""
    assert run.bins
    edges, times = run.bins.edges, run.plan.times
    columns: dict[str, Any] = {
        run.plan.axis: np.tile(times, len(edges) - 1),
        "low": edges[:-1].repeat(len(times)),
        "high": edges[1:].repeat(len(times)),
    }
    for name in ("population", "contribution"):
        by_method = getattr(run.bins, name)._asdict()
        columns |= {f"{name}_{by}": values.ravel() for by, values in by_method.items()}
    return columns
