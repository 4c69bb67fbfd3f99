"""The figure of a study of validity: maps or a ladder of jumps, the humps, and the reason."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from analysis.presentation.labels import control_name
from analysis.presentation.page import Trace
from analysis.presentation.style import (
    BAND,
    GUIDE,
    INK,
    PALETTE,
    Axes,
    FigureBase,
    curves,
    hump_axes,
    known,
    note,
    points,
    shared_legend,
)
from analysis.presentation.validity.compared import jump_axis, ruler_of
from analysis.studies.validity import Validity
from kmc.arrays import Array

_FINE = 200  # points a side, to which a map is interpolated
_FEW = 20  # points a side, below which straight lines between them would show
_SHADES = np.array([0.1, 0.3, 1, 3, 10])  # the edges between colours, in tolerances
# From ColorBrewer's RdBu. Pale is within the tolerance, and strong is beyond it.
_BLUES = ("#f1f6f9", "#e0ecf4", "#c3dcec", "#5fa5cd", "#2f79b5", "#134b87")
_REDS = ("#faf4f0", "#fde6d9", "#fbcdb5", "#de735c", "#be3036", "#7f0823")
_GREYS = ("#f7f7f7", "#ececec", "#d9d9d9", "#969696", "#737373", "#404040")
_MARK: dict[str, Any] = {
    "markeredgecolor": "k",
    "markeredgewidth": 0.6,
    "clip_on": False,
    "zorder": 5,
}


class _Field(NamedTuple):
    """The values that a map shows, over [b, a]. The sign is smooth, so that its zero is a clean
    line."""

    size: Array
    sign: Array | None  # None for a result that was stored without one


def _in_triangles(values: Array, places: Array) -> Array:
    """The values at those places, interpolated on triangles whose edges follow the diagonals. A
    narrow ridge along one ratio of the jumps then stays whole. A gap stays within its own cells."""
    cells = np.minimum(places.astype(int), len(values) - 2)
    (row, column), (u, v) = np.ix_(cells, cells), np.ix_(places - cells, places - cells)
    corner = np.where(u > v, values[row + 1, column], values[row, column + 1])
    first, last = values[row, column], values[row + 1, column + 1]
    return np.asarray(
        first + np.maximum(u, v) * (corner - first) + np.minimum(u, v) * (last - corner)
    )


def _places(points: int) -> Array:
    """The places of the fine grid, counted in the map's own points."""
    return np.linspace(0, points - 1, (points - 1) * math.ceil(_FINE / points) + 1)


def _fine_axes(validity: Validity) -> tuple[Array, Array]:
    a, b = validity.arrays.a.values, validity.arrays.b.values
    points = len(_places(len(a)))
    return np.geomspace(a[0], a[-1], points), np.geomspace(b[0], b[-1], points)


def _finer(validity: Validity, values: Array) -> Array:
    """values[a, b] as [b, a] on the fine grid. To first order a miss is a function of the ratio of
    the jumps times their size, so it is interpolated as a share of their sum."""
    shares = values / np.add.outer(validity.arrays.a.values, validity.arrays.b.values)
    places = _places(points := len(values))
    if points < _FEW and np.isfinite(values).all():
        for axis in (0, 1):
            shares = PchipInterpolator(np.arange(points), shares, axis)(places)
    else:
        shares = _in_triangles(shares, places)
    return np.asarray(shares * np.add.outer(*_fine_axes(validity))).T


def _of_the_shape(validity: Validity) -> _Field:
    """The error is at least that of the height. What it has beyond is interpolated apart, since the
    height's changes sign."""
    error = validity.arrays.error.values
    if "K_max_ratio" not in validity.arrays:
        return _Field(np.expm1(_finer(validity, np.log1p(error))), None)
    miss = validity.arrays.K_max_ratio.values - 1
    height = _finer(validity, np.sign(miss) * np.log1p(np.abs(miss)))
    beyond = _finer(validity, np.log1p(error) - np.log1p(np.abs(miss)))
    return _Field(np.expm1(np.abs(height) + np.maximum(beyond, 0)), height)


def _of_the_wait(validity: Validity) -> _Field:
    log_ratio = _finer(validity, np.log(validity.arrays.t_w_ratio.values))
    return _Field(np.abs(np.expm1(np.minimum(log_ratio, 100))), log_ratio)


def _shade(axes: Axes, validity: Validity, field: _Field) -> None:
    """Each sign is shaded apart, since the size need not be 0 where the sign changes."""
    from matplotlib.colors import ListedColormap

    a, b = _fine_axes(validity)
    tolerance = validity.summary.tolerance
    edges = np.concatenate([[0], _SHADES * tolerance, [np.finfo(float).max]])
    size = np.minimum(field.size, 100 * tolerance)
    axes.contourf(a, b, size, edges, colors=_REDS if field.sign is not None else _GREYS)
    if field.sign is not None and np.nanmin(field.sign) < 0:
        below = axes.contourf(
            a, b, field.sign, [-np.finfo(float).max, 0], cmap=ListedColormap(["none"])
        )
        blue = axes.contourf(a, b, size, edges, colors=_BLUES)
        blue.set_clip_path(below.get_paths()[0], axes.transData)
        if np.nanmax(field.sign) > 0:
            style: dict[str, Any] = {"linewidth": 0.7, "linestyle": ":"}
            axes.contour(a, b, field.sign, [0], colors=INK, linewidths=0.7, linestyles=":")
            axes.plot([], [], color=INK, label="change of sign", **style)
    if np.nanmin(size) < tolerance < np.nanmax(size):
        axes.contour(a, b, size, [tolerance], colors="k", linewidths=1.1, linestyles="solid")
        axes.plot([], [], color="k", linewidth=1.1, label=f"error of {100 * tolerance:g}%")


def _panel(axes: Axes, validity: Validity, field: _Field, equal: float | None, title: str) -> None:
    axes.set(xscale="log", yscale="log", title=title)
    if known(field.size):
        _shade(axes, validity, field)
    else:
        note(axes, "There is nothing to compare.")
    own = validity.own_a, validity.own_b
    axes.plot(*own, "*", color="gold", markersize=10, label="this run", **_MARK)
    if equal:
        label = "limit for equal jumps"
        axes.plot(equal, equal, "o", color="white", markersize=4.5, label=label, **_MARK)
    # An old map may end short of its marks.
    a, b = (
        np.append(jumps, [mark, equal or mark])
        for jumps, mark in zip(_fine_axes(validity), own, strict=True)
    )
    axes.set(xlim=(a.min(), a.max()), ylim=(b.min(), b.max()))
    first, second = _jumps(validity)
    axes.set(xlabel=f"first jump, {first}", ylabel=f"second jump, {second}")


def _jumps(validity: Validity) -> list[str]:
    """The two, as formulas."""
    if not (ruler := ruler_of(validity)).control:
        cooling, heating = ["$T_0/T - 1$", "$1 - T_1/T$"], ["$1 - T_0/T$", "$T_1/T - 1$"]
        return heating if validity.heating_first else cooling
    X0, X1, X = (control_name(ruler.control, index, drawn=True) for index in ("0", "1", ""))
    ends = [(X, X0), (X1, X)] if validity.heating_first else [(X0, X), (X, X1)]
    return [f"{high} − {low}" + (f" ({ruler.unit})" if ruler.unit else "") for high, low in ends]


def _colour_bar(figure: FigureBase, panels: list[Axes], tolerance: float, *, signed: bool) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import BoundaryNorm, ListedColormap

    edges, colours = np.append(0, _SHADES * tolerance), list(_GREYS)
    if signed:
        edges, colours = np.append(-edges[:0:-1], edges), [*_BLUES[::-1], *_REDS]
    extend: Literal["both", "max"] = "both" if signed else "max"
    scale = ScalarMappable(
        BoundaryNorm(edges, len(colours), extend=extend), ListedColormap(colours)
    )
    label = "signed error of linear response" if signed else "error of linear response"
    bar = figure.colorbar(scale, ax=panels, label=label, aspect=22, pad=0.02)
    ticks = edges[[0, 2, 4, 5, 6, 8, 10] if signed else [0, 1, 3, 5]]
    words = [
        f"{100 * tick:{'+' if signed and tick else ''}.3g}%".replace("-", "−") for tick in ticks
    ]
    bar.set_ticks(ticks.tolist(), labels=words)
    bar.minorticks_off()


def draw_maps(validity: Validity, figure: FigureBase, panels: list[Axes]) -> None:
    """Draw the map of the hump's shape, and in a second panel that of the waiting time."""
    found, shape = validity.summary, _of_the_shape(validity)
    _panel(panels[0], validity, shape, validity.max_equal_jump, "(a) the hump’s shape")
    if jump := found.max_jump_any:
        least_a, least_b = panels[0].get_xlim()[0], panels[0].get_ylim()[0]
        style: dict[str, Any] = {"color": "#009E73", "linewidth": 1.1, "linestyle": (0, (4, 2))}
        panels[0].plot(
            [least_a, jump, jump], [jump, jump, least_b], label="limit for any jumps", **style
        )
    if len(panels) > 1:
        _panel(
            panels[1], validity, _of_the_wait(validity), found.max_jump_t_w, "(b) the waiting time"
        )
    _colour_bar(figure, panels, found.tolerance, signed=shape.sign is not None)


CORRECTED_NAME = "corrected to first order"
_SYMBOLS = {"t_w": r"$t_\mathrm{w}$", "s_k": r"$s_\mathrm{k}$", "K_max": r"$K_\mathrm{max}$"}
_PARTS = {
    "equilibria": ("curvature of equilibrium", PALETTE[5]),
    "rates": ("change of the rates", PALETTE[4]),
}
_BAR_WIDTH = 0.26
_FAINT = 1e-3  # of its height: where a hump is lower, it is not drawn
_FAR = 3  # a factor: a corrected peak that is further from both humps is left out


def trace_of(validity: Validity) -> Trace:
    if validity.is_simulated:
        s, linear, kmc, error = (
            validity.arrays[name].values for name in ("s", "linear", "kmc", "kmc_error")
        )
        return Trace("", True, s, None, linear, kmc, error)
    s, exact, linear = (validity.arrays[name].values for name in ("s", "exact", "linear"))
    shown = np.abs(exact) >= _FAINT * np.abs(exact).max()
    return Trace("", True, s[shown], exact[shown], linear[shown])


def _ladder(axes: Axes, validity: Validity) -> None:
    found = validity.summary
    arrays = validity.arrays.isel(jump=(validity.arrays.jump.values < 0) == validity.heating_first)
    along, unit = jump_axis(ruler_of(validity), "equal jumps")
    jump = unit * arrays.jump.values
    low, value, high = (100 * arrays[f"jump_error{end}"].values for end in ("_low", "", "_high"))
    axes.axhline(100 * found.tolerance, color=INK, linewidth=0.8, label="tolerance")
    first, last = (unit * (end or 0) for end in validity.max_equal_jump_interval or (0, 0))
    label = "largest safe jump"
    axes.axvspan(first, last, color=PALETTE[2], alpha=0.2, linewidth=0, label=label)
    points(axes, np.abs(jump), value, np.array([value - low, high - value]), markersize=3)
    if not known(value):
        note(axes, "No hump was resolved.")
    top = max(250 * found.tolerance, 1.1 * np.nan_to_num(value[low > 0]).max(initial=0))
    axes.set(xlim=(0, 1.1 * np.abs(jump).max(initial=first) or None), ylim=(0, top))
    axes.set(xlabel=along, ylabel="error of linear response (%)")


def _humps(axes: Axes, validity: Validity) -> None:
    trace, corrected = trace_of(validity), validity.summary.corrected
    if validity.is_simulated:
        linear, error = validity.arrays.linear.values, validity.arrays.linear_error.values
        axes.fill_between(trace.times, linear - error, linear + error, **BAND)
    curves(axes, trace.times, trace.by_method())
    hump_axes(axes, trace.times)
    if corrected and corrected.s_k and corrected.K_max:
        is_in_sight = abs(corrected.K_max) < _FAR * np.abs(axes.get_ylim()).max()
        if is_in_sight and trace.times[0] < corrected.s_k < trace.times[-1]:
            style = {"markerfacecolor": "none", "markeredgewidth": 0.9, "markersize": 4.5}
            axes.plot(corrected.s_k, corrected.K_max, "D", color=INK, label=CORRECTED_NAME, **style)  # type: ignore[arg-type]


def _terms(axes: Axes, validity: Validity) -> None:
    """The two parts of each term as bars, with their sum and the true logarithm beside them."""
    found, places = validity.summary, np.arange(len(_SYMBOLS))
    terms = [(found.first_order or {})[name] for name in _SYMBOLS]
    for offset, (part, (label, colour)) in zip((-1, 0), _PARTS.items(), strict=True):
        heights = np.array([getattr(term, part) for term in terms], float)
        axes.bar(places + offset * _BAR_WIDTH, heights, _BAR_WIDTH, color=colour, label=label)
    totals = np.array([term.total for term in terms], float)
    axes.bar(places + _BAR_WIDTH, totals, _BAR_WIDTH, color="#bbbbbb", label="their sum")
    ratios = [found.ratios.get(name, 0) for name in _SYMBOLS]
    true = [-math.log(ratio) if ratio > 0 else math.nan for ratio in ratios]
    axes.plot(places + _BAR_WIDTH, true, "o", color=INK, markersize=3, label="to all orders")
    axes.axhline(0, **GUIDE)
    axes.set_xticks(places, _SYMBOLS.values())
    axes.set(ylabel="ln(exact / linear)", xlim=(-0.5, len(places) - 0.5))
    axes.use_sticky_edges = False
    if np.isnan(totals).any():
        note(axes, "Some terms are withheld.")


def has_two_rows(validity: Validity) -> bool:
    return "t_w_ratio" in validity.arrays


def validity_figure(validity: Validity, figure: FigureBase) -> None:
    """A point of a sweep has no map, and an old result has one map and no terms."""
    if has_two_rows(validity):
        above, below = figure.subfigures(2, 1, height_ratios=(1.12, 1), squeeze=False).flat
        draw_maps(validity, above, list(above.subplots(1, 2)))
        shared_legend(above, loc="outside lower center", ncols=5)
        figure, letters = below, "cd"
    else:
        letters = "ab"
    left, right = figure.subplots(1, 2)
    if validity.summary.first_order:
        _humps(left, validity)
        _terms(right, validity)
        left.set_title(f"({letters[0]}) this run’s hump")
        right.set_title(f"({letters[1]}) why it misses, to first order")
        shared_legend(figure, loc="outside lower center", ncols=4)
        return
    if validity.is_simulated:
        _ladder(left, validity)
        left.set_title("(a) along equal jumps")
    elif "error" in validity.arrays:
        draw_maps(validity, figure, [left])
    _humps(right, validity)
    right.set_title("(b) this run’s hump")
    shared_legend(figure, loc="outside lower center", ncols=5)
