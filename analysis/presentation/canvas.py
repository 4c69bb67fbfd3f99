"""From a picture to a Matplotlib figure, and to the bytes of a file."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator

from analysis.presentation.page import Picture
from analysis.presentation.style import PALETTE

SCREEN_DPI = 220

_SETTINGS: Any = {
    "font.size": 8.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # measuring each title's place takes a tenth of the drawing
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={list(PALETTE)})",
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    **{f"{axis}tick.minor.width": 0.4 for axis in "xy"},
    **{f"{axis}tick.labelsize": 8 for axis in "xy"},
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "text.usetex": False,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
}
# Neither the date nor the library, so that one result always gives one file.
_METADATA = {"png": {"Software": None}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a user's name in another script
        yield


class StyledFigure(Figure):
    """Keeps its look wherever it is saved, and shows in a notebook without pyplot."""

    def savefig(self, fname: Any, **options: Any) -> None:
        with _styled():
            super().savefig(fname, **options)

    def to_bytes(self, format: str, dpi: float | None = None) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format=format, dpi=dpi, metadata=_METADATA[format])
        return buffer.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.to_bytes("png", SCREEN_DPI), {"width": round(110 * self.get_figwidth())}


def _name_the_power(axes: Axes) -> None:
    """A small quantity's power of ten goes into its label, where it covers no title."""
    largest = max(map(abs, axes.get_ylim()))
    if axes.get_yscale() == "linear" and axes.get_ylabel() and not 1e-2 < largest < 1e5:
        power = math.floor(math.log10(largest))
        axes.yaxis.set_major_formatter(lambda y, _: f"{y / 10.0**power:.8g}".replace("-", "−"))
        name, bracket, unit = axes.get_ylabel().partition(" (")
        factor = rf"$10^{{{power}}}$"
        axes.set_ylabel(f"{name} ({factor} {unit}" if bracket else f"{name} / {factor}")


def _spread_the_ticks(axes: Axes) -> None:
    """Long numbers along a linear axis would run together."""
    largest = max(map(abs, axes.get_xlim()))
    is_automatic = isinstance(axes.xaxis.get_major_locator(), AutoLocator)
    if axes.get_xscale() == "linear" and is_automatic and not 1e-2 < largest < 5e3:
        axes.locator_params("x", nbins=3)
        axes.xaxis.set_major_formatter(lambda x, _: _compact(x))


def _compact(x: float) -> str:
    mantissa, _, power = f"{x:.4g}".partition("e")
    return rf"${mantissa} \times 10^{{{int(power)}}}$" if power else mantissa


def drawn(picture: Picture) -> StyledFigure:
    with _styled():
        figure = StyledFigure((picture.width, picture.height), layout="constrained")
        picture.draw(figure)
        for axes in figure.get_axes():
            _name_the_power(axes)
            _spread_the_ticks(axes)
    return figure
