"""The marks that every figure is made of."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from analysis.presentation.labels import SINCE_JUMP
from kmc.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import FigureBase as FigureBase
else:  # Matplotlib is slow to import, and a page that only goes to the terminal needs none of it
    Axes = FigureBase = Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#000000")
INK, GREY = "#222222", "#555555"
EXACT: dict[str, Any] = {"color": PALETTE[0], "linewidth": 1.4}
LINEAR: dict[str, Any] = {"color": PALETTE[1], "linewidth": 1.1, "linestyle": "--"}
BAND: dict[str, Any] = {"color": PALETTE[1], "alpha": 0.25, "linewidth": 0}
DOTS: dict[str, Any] = {"color": INK, "marker": "o", "linestyle": "", "markersize": 2.0}
DIRECT: dict[str, Any] = {"color": INK, "linewidth": 1.1, "linestyle": ":"}
GUIDE: dict[str, Any] = {"color": "#999999", "linewidth": 0.6, "zorder": 0}
OF_SEVERAL: dict[str, Any] = {"most": 40, "markersize": 2.5}  # the dots of each curve
KEY: dict[str, Any] = {"color": GREY, "gid": "key"}  # a legend's entry for a kind of mark

EXACT_NAME, LINEAR_NAME, KMC_NAME = "exact", "linear response", "simulation"
DIRECT_NAME = "direct quench"
METHOD_NAMES = {"exact": EXACT_NAME, "linear": LINEAR_NAME, "kmc": KMC_NAME}
# In heights of a hump: a start that is so far away flattens it, and so much is shown instead.
_FLATTENED, _HEADROOM = 6, 2.5


def tinted(style: dict[str, Any], colour: Any) -> dict[str, Any]:
    return style | {"color": colour}


def colours(count: int) -> Sequence[Any]:
    from matplotlib import colormaps

    if count <= len(PALETTE):
        return PALETTE[:count]
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


def tints(count: int) -> Sequence[Any]:
    """The same, but a single result needs none, so that each method can have its own."""
    return colours(count) if count > 1 else [None]


def note(axes: Axes, text: str) -> None:
    box = {"color": "white", "alpha": 0.85}
    axes.text(0.5, 0.04, text, transform=axes.transAxes, ha="center", size=7.5, c=GREY, bbox=box)


def known(values: Array | None) -> bool:
    return values is not None and bool(np.isfinite(values).any())


def line(axes: Axes, x: Array, y: Array | None, **style: Any) -> None:
    """Draws nothing, not even a legend entry, for a curve that was not computed."""
    if y is not None and known(y):
        axes.plot(x, y, **style)


def points(
    axes: Axes, x: Array, y: Array | None, error: Array | None, most: int = 100, **style: Any
) -> None:
    """`error` may also be [below or above, point]."""
    if y is not None and error is not None and known(y):
        some = np.flatnonzero(np.isfinite(y))
        some = some[:: -(-len(some) // most)]
        bars = np.nan_to_num(error[..., some], posinf=0)
        axes.errorbar(x[some], y[some], bars, elinewidth=0.7, zorder=3, **DOTS | style)


def curves(
    axes: Axes,
    x: Array,
    by_method: Sequence[Array | None],
    colour: Any = None,
    label: str = "",
    lines: Sequence[dict[str, Any]] = (EXACT, LINEAR),
    **dots: Any,
) -> None:
    """Those that are known of: the exact curve, the linear one, and the simulation with its error.
    Each method has its own colour, unless one `colour` stands for the `label`. The legend then has
    the methods in grey."""
    *theories, kmc, error = by_method
    if colour is not None and not known(theories[0]):
        axes.plot([], [], label=label, **tinted(EXACT, colour))
    for name, style, y in zip(METHOD_NAMES.values(), (*lines, DOTS), (*theories, kmc), strict=True):
        own: dict[str, Any] = {"color": colour, "label": label * (name == EXACT_NAME)}
        own = {"label": name} if colour is None else own
        if name == KMC_NAME:
            points(axes, x, y, error, **own | dots)
        else:
            line(axes, x, y, **style | own)
        if colour is not None and known(y):
            axes.plot([], [], label=name, **style | KEY)


def legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**options)


def axes_of(figure: FigureBase) -> list[Axes]:
    return cast("list[Axes]", figure.axes)


def grid_of(figure: FigureBase, count: int, across: int) -> list[Axes]:
    """So many panels, row by row."""
    cells = figure.add_gridspec(math.ceil(count / across), across)
    return [figure.add_subplot(cells[number]) for number in range(count)]


def shared_legend(figure: FigureBase, **options: Any) -> None:
    """Each label of any of the panels, once. What explains a kind of mark comes last."""
    entries = {
        label: handle
        for axes in axes_of(figure)
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    keys = figure.findobj(lambda artist: artist.get_gid() == KEY["gid"])
    if labels := sorted(entries, key=lambda label: entries[label] in keys):
        figure.legend([entries[label] for label in labels], labels, **options)


def log_scale(axes: Axes, direction: str, values: Array) -> None:
    """With 1, 2, 5, 10 over a decade or two, and no minor ticks where they would run together."""
    from matplotlib import ticker

    if not len(positive := values[values > 0]):
        return
    getattr(axes, f"set_{direction}scale")("log", nonpositive="mask")
    axis, decades = getattr(axes, f"{direction}axis"), np.ptp(np.log10(positive))
    if decades < 2:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 1.5 else (1, 3)))
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades > 6:
        axis.set_minor_locator(ticker.NullLocator())


def log_if_wide(axes: Axes, direction: str, values: Array) -> None:
    finite = values[np.isfinite(values)]
    if len(finite) and finite.min() > 0 and finite.max() > 15 * finite.min():
        log_scale(axes, direction, finite)


def time_axis(axes: Axes, times: Array, label: str = SINCE_JUMP) -> None:
    """Logarithmic, unless the times are evenly spaced or span less than a decade."""
    positive = np.unique(times[times > 0])
    wide = len(positive) > 1 and positive[-1] > 10 * positive[0]
    if wide and np.ptp(np.diff(positive)) > positive[0]:
        log_scale(axes, "x", positive)
    axes.set_xlabel(label)


def hump_axes(axes: Axes, s: Array) -> None:
    time_axis(axes, s)
    axes.set_ylabel("$K^*$")
    if axes.get_yscale() == "linear":
        axes.axhline(0, **GUIDE)


def zoom_on_humps(axes: Axes, humps: Array, start: float) -> None:
    """Where the way down from the `start` would flatten them, most of it is left out."""
    if not len(humps := humps[np.isfinite(humps)]) or not (span := np.ptp(humps)):
        return
    low, high = humps.min(), humps.max()
    if start > high + _FLATTENED * span:
        axes.set_ylim(low - span / 4, high + _HEADROOM * span)
    elif start < low - _FLATTENED * span:
        axes.set_ylim(low - _HEADROOM * span, high + span / 4)
