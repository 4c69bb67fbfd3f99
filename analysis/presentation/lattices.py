"""A look inside the lattice: snapshots, and what was recorded beside the curve."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.presentation.labels import literal, quantity_label
from analysis.presentation.overlay import stage_axis, windows
from analysis.presentation.page import WIDTH, Picture, Trace
from analysis.presentation.style import (
    GUIDE,
    PALETTE,
    Axes,
    FigureBase,
    axes_of,
    colours,
    curves,
    grid_of,
    known,
    points,
    shared_legend,
    time_axis,
)
from analysis.store.results import BY_DISTANCE, Run, Snapshots
from kmc.arrays import Array, Indices

_ACROSS = 8  # snapshots in a row
_LARGEST, _TITLE, _RING = 1.3, 0.25, 0.16  # inches: a snapshot, its title, and a ring's
_TWO_VALUES = ("#F2F2F2", "#1B3A57")
_PROFILES = 5  # times at which the correlation is drawn


def _snapshots_figure(snapshots: Snapshots, axis: str, figure: FigureBase) -> None:
    from matplotlib.colors import ListedColormap

    times, lattices, values = snapshots
    palette = ListedColormap(list(_TWO_VALUES if len(values) == 2 else colours(len(values))))
    style: dict[str, Any] = {"cmap": palette, "vmin": -0.5, "vmax": len(values) - 0.5}
    name = r"t - t_\mathrm{w}" if axis == "s" else "t"
    if lattices.ndim == 2:  # rings, one above another
        axes = figure.subplots()
        axes.imshow(lattices, aspect="auto", interpolation="nearest", **style)
        axes.set_yticks(range(len(times)), [f"{time:g}" for time in times])
        axes.set(xlabel="site", ylabel=f"${name}$")
        return
    grid = grid_of(figure, len(times), min(len(times), _ACROSS))
    for axes, time, lattice in zip(grid, times, lattices, strict=True):
        axes.imshow((lattice if lattice.ndim == 2 else lattice[..., 0]).T, origin="lower", **style)
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_visible(True)
        axes.set_title(f"${name}$ = {time:g}", loc="center", size=8, pad=3)


def with_snapshots(picture: Picture, run: Run) -> Picture:
    """They go in a strip under it."""
    if (snapshots := run.snapshots) is None:
        return picture
    count, dimension = len(snapshots.times), snapshots.lattices.ndim - 1
    strip = math.ceil(count / _ACROSS) * (min(WIDTH / min(count, _ACROSS), _LARGEST) + _TITLE)
    strip = strip if dimension > 1 else _RING * count + 2 * _TITLE

    def draw(figure: FigureBase) -> None:
        heights = picture.height, strip
        above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
        picture.draw(above)
        _snapshots_figure(snapshots, run.plan.axis, below)

    shown = "slices of one trajectory" if dimension == 3 else "one trajectory"
    caption = f"{picture.caption} Below: {shown}."
    return replace(picture, draw=draw, caption=caption, height=picture.height + strip)


def _split(run: Run) -> tuple[list[int], list[int]]:
    """The observables that get a panel each, and the correlation at each distance."""
    names = run.plan.observables
    spatial = [index for index, name in enumerate(names) if BY_DISTANCE.fullmatch(name)]
    spatial = spatial if len(spatial) > 1 else []
    return [index for index in range(len(names)) if index not in spatial], spatial


def _shape(run: Run, trace: Trace) -> tuple[int, int]:
    """Rows and columns. For a history with several panels, each observable gets a row."""
    (single, spatial), panels = _split(run), len(windows([trace]))
    count = len(single) + bool(spatial)
    across = 2 if count == 4 else min(count, 3)
    return (count, panels) if panels > 1 else (math.ceil(count / across), across)


def _profiles(axes: Axes, run: Run, spatial: list[int], shown: Indices, x: Array) -> None:
    """The correlation against the distance, at a few of those times."""
    distances = np.array([int(run.plan.observables[row].rpartition("_")[2]) for row in spatial])
    kmc, error, exact = (rows[spatial] for rows in run.observed)
    has_values = np.flatnonzero(np.isfinite(kmc[0, shown]) | np.isfinite(exact[0, shown]))
    picks = np.unique(np.linspace(0, len(has_values) - 1, _PROFILES).round().astype(int))
    handles = []
    for place, colour in zip(has_values[picks] if len(has_values) else (), PALETTE, strict=False):
        column = shown[place]
        joined = exact[:, column] if known(exact[:, column]) else kmc[:, column]
        handles += axes.plot(distances, joined, color=colour, linewidth=0.8)
        points(axes, distances, kmc[:, column], error[:, column], color=colour)
    name = r"$t - t_\mathrm{w}$" if run.plan.hump else "time"
    labels = [f"{float(f'{time:.2g}'):g}" for time in x[has_values[picks]]] if handles else []
    axes.legend(handles, labels, title=name, fontsize=7, title_fontsize=7, labelspacing=0.2)
    axes.axhline(0, **GUIDE)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    is_overlap = run.provenance.settings["model"].get("kind") == "spin_glass"
    axes.set(
        xlabel="distance", ylabel="correlation of the overlap" if is_overlap else "correlation"
    )


def _observables_figure(run: Run, trace: Trace, figure: FigureBase) -> None:
    panels, cells = windows([trace]), iter(figure.add_gridspec(*_shape(run, trace)))
    single, spatial = _split(run)
    for index in single:
        kmc, error, exact = (curve[index] for curve in run.observed)
        for column, (stage, [(shown, x)]) in enumerate(panels.items()):
            axes = figure.add_subplot(next(cells))
            curves(axes, x, (exact[shown], None, kmc[shown], error[shown]), most=40)
            if run.plan.hump:
                time_axis(axes, x)
            else:
                stage_axis(axes, stage, x)
            if not (known(kmc[shown]) or known(exact[shown])):
                axes.set_visible(False)
            elif not column or not axes_of(figure)[-2].get_visible():
                axes.set_ylabel(literal(quantity_label(run.plan.observables[index])))
    if known(run.observed.kmc) and known(run.observed.exact):
        shared_legend(figure, loc="outside upper right", ncols=2)
    for [(shown, x)] in panels.values() if spatial else ():
        _profiles(figure.add_subplot(next(cells)), run, spatial, shown, x)


def observables_picture(run: Run, trace: Trace) -> Picture:
    (rows, across), draw = _shape(run, trace), partial(_observables_figure, run, trace)
    caption, size = "The ensemble's mean of each.", (2.3 * rows + 0.3, min(3.5 * across, WIDTH))
    return Picture("observables.png", "Observables", caption, draw, *size)
