"""The look of every figure."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from kmc.arrays import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
EXACT: dict[str, Any] = {"color": PALETTE[0], "linewidth": 1.8}
LINEAR: dict[str, Any] = {"color": PALETTE[1], "linewidth": 1.4, "linestyle": "--"}
KMC: dict[str, Any] = {
    "color": "#222222",
    "fmt": "o",
    "markersize": 2.8,
    "elinewidth": 0.8,
    "zorder": 3,
}
GUIDE: dict[str, Any] = {"color": "#999999", "linewidth": 0.7, "zorder": 0}

_SETTINGS: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": f"cycler(color={list(PALETTE)})",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name in another script
        yield


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    return buffer.getvalue()


def literal(text: str) -> str:
    """A user's text as a label: never mathematics, never hidden from the legend, never endless."""
    text = text if len(text) <= 48 else text[:23] + "…" + text[-24:]
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def note(axes: Axes, text: str) -> None:
    axes.text(
        0.5,
        0.04,
        text,
        transform=axes.transAxes,
        ha="center",
        fontsize=9,
        color="#555555",
        bbox={"color": "white", "alpha": 0.85},
    )


def line(axes: Axes, x: Array, y: Array, **style: Any) -> None:
    """Draws nothing, not even a legend entry, for a curve that was not computed."""
    if np.isfinite(y).any():
        axes.plot(x, y, **style)


def points(axes: Axes, x: Array, y: Array, error: Array, most: int = 160, **style: Any) -> None:
    if np.isfinite(y).any():
        step = -(-len(x) // most)
        axes.errorbar(x[::step], y[::step], np.nan_to_num(error[::step]), **(KMC | style))


def legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**options)


def time_axis(axes: Axes, times: Array, label: str = "time after the second jump, s") -> None:
    """Logarithmic, unless the times are evenly spaced or span less than a decade."""
    positive = np.unique(times[times > 0])
    if (
        len(positive) > 1
        and positive[-1] > 10 * positive[0]
        and np.ptp(np.diff(positive)) > positive[0]
    ):
        axes.set_xscale("log", nonpositive="mask")
    axes.set_xlabel(label)


def label_by_steps(axis: Axis) -> None:
    """1, 2, 5, 10 on a logarithmic axis that spans only a decade or two."""
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def hump_axes(axes: Axes, s: Array) -> None:
    time_axis(axes, s)
    axes.set_ylabel("K*(s)")
    axes.axhline(0, **GUIDE)
