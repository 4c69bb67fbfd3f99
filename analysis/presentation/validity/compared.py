"""The limits and errors of several studies of validity, side by side."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from analysis.log import percent
from analysis.presentation.labels import control_name
from analysis.presentation.page import MISSING, Picture, Table
from analysis.presentation.style import (
    GUIDE,
    INK,
    PALETTE,
    Axes,
    FigureBase,
    known,
    log_scale,
    shared_legend,
    tinted,
)
from analysis.store.results import Result
from analysis.studies.validity import Validity
from analysis.studies.validity.result import LARGEST_JUMP, Interval
from analysis.studies.validity.verdict import (
    LARGE_MISS,
    Ruler,
    factor,
    miss_of,
    share_of_height,
)

LIMITS = {
    "max_jump_any": "shape, any jumps",
    "max_jump": "shape, equal jumps",
    "max_jump_t_w": "waiting time, equal jumps",
}
ERRORS = {"error": "the hump’s shape", "t_w_error": "the waiting time"}
ERROR_AXIS = "error at the run’s jumps (%)"
_ROUNDING = 1e-9  # a relative miss that is no miss


def ruler_of(result: Result) -> Ruler:
    return Ruler.of(result.provenance.control, result.provenance.unit)


def jump_axis(ruler: Ruler, words: str) -> tuple[str, float]:
    """The label of an axis of jumps, and what they are multiplied by on it."""
    if not ruler.control:
        return f"{words} (% of $T$)", 100
    label = f"{words} in {control_name(ruler.control, drawn=True)}"
    return f"{label} ({ruler.unit})" if ruler.unit else label, 1


def what_limits_are(ruler: Ruler) -> str:
    return f"jumps in {ruler.control}" if ruler.control else "shares of T"


def _is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def share(value: float | None) -> str:
    return percent(value) if value is not None and _is_known(value) else MISSING


def between(low: float, high: float | None) -> str:
    return f"{share(low)} to {share(high)}" if _is_known(high) else "not resolved"


def of_the_limit(
    ruler: Ruler, searched: float | None, value: float | None, interval: Interval | None = None
) -> str:
    """`searched` is where the search for a key's limit ended."""
    if interval and _is_known(interval[0]):
        low, high = interval
        return (
            f"{ruler.size(low)} to {ruler.size(high)}"
            if high is not None and _is_known(high)
            else "not resolved"
        )
    if value is None or not _is_known(value):
        return MISSING
    return f"over {ruler.size(value)}" if value == (searched or LARGEST_JUMP) else ruler.size(value)


def of_the_shape(error: float | None, interval: Interval | None = None) -> str:
    if interval and _is_known(interval[0]):
        return between(*interval)
    return share_of_height(error) if error is not None and _is_known(error) else MISSING


def of_the_figure(name: str, ratio: float | None, interval: Interval | None = None) -> str:
    """How linear response misses it, given linear over true, or an interval of the error."""
    if interval and _is_known(interval[0]) and not (_is_known(ratio) and interval[0] > 1 / 2):
        return between(*interval)
    if ratio is None or not _is_known(ratio):
        return MISSING
    return "exact" if abs(ratio - 1) < _ROUNDING else miss_of(name, ratio)


# Colour tells the shape from the waiting time, and an open mark is for equal jumps alone.
_MARKS = {
    "max_jump_any": ("o", PALETTE[0], PALETTE[0], -0.18),
    "max_jump": ("o", PALETTE[0], "white", 0.0),
    "max_jump_t_w": ("s", PALETTE[1], "white", 0.18),
    "error": ("D", PALETTE[0], PALETTE[0], -0.12),
    "t_w_error": ("D", PALETTE[1], PALETTE[1], 0.12),
}

Estimate = tuple[float | None, Interval | None]


def _estimate(validity: Validity, name: str) -> Estimate:
    """A value, and its interval if it was simulated. Limits are for the run's own order."""
    found = validity.summary
    if name == "max_jump":
        return validity.max_equal_jump, validity.max_equal_jump_interval
    if name == "t_w_error" and found.t_w_error is None and found.ratios.get("t_w"):
        return abs(found.ratios["t_w"] - 1), None
    return getattr(found, name), getattr(found, f"{name}_interval", None)


def _dots(
    axes: Axes, results: Mapping[str, Validity], names: Mapping[str, str], unit: float
) -> None:
    """A row for each result. An interval that begins at 0, or has no end, runs off the axis."""
    drawn, intervals = [], []
    for name, label in names.items():
        marker, colour, face, offset = _MARKS[name]
        estimates = [_estimate(validity, name) for validity in results.values()]
        values = unit * np.array([value or None for value, _ in estimates], float)
        rows = np.arange(len(results)) + offset
        if known(values):
            axes.plot(values, rows, marker, color=colour, mfc=face, markersize=4.5, label=label)
        for row, (_, interval) in zip(rows, estimates, strict=True):
            if interval:
                ends = unit * np.array(
                    [interval[0], np.inf if interval[1] is None else interval[1]]
                )
                intervals.append((ends, row, colour))
                drawn.extend(ends)
        drawn.extend(values)
    shown = np.array([value for value in drawn if 0 < value < np.inf])
    if len(shown):
        log_scale(axes, "x", shown)
        first, last = axes.set_xlim(shown.min() / 1.5, shown.max() * 1.5)
        for ends, row, colour in intervals:
            axes.plot(np.clip(ends, first, last), [row, row], color=colour, linewidth=1, zorder=1)
    for row in range(1, len(results)):
        axes.axhline(row - 0.5, **tinted(GUIDE, "#dddddd"))


def _factors(axes: Axes, results: Mapping[str, Validity]) -> None:
    """A waiting time that is far too short is off by all but 100%, however far that is."""
    for row, validity in enumerate(results.values()):
        if (ratio := validity.summary.ratios.get("t_w", 1)) < 1 / LARGE_MISS:
            place = (100 * (1 - ratio), row + _MARKS["t_w_error"][-1])
            text = f"÷ {factor(1 / ratio)}"
            axes.annotate(text, place, (5, 0), textcoords="offset points", va="center", size=7)


def _figure(results: Mapping[str, Validity], figure: FigureBase) -> None:
    limits, errors = figure.subplots(1, 2, sharey=True)
    label, unit = jump_axis(ruler_of(next(iter(results.values()))), "largest safe jump")
    _dots(limits, results, LIMITS, unit)
    _dots(errors, results, ERRORS, 100)
    _factors(errors, results)
    tolerances = 100 * np.array([validity.summary.tolerance for validity in results.values()])
    rows = np.arange(len(results))
    errors.vlines(tolerances, rows - 0.5, rows + 0.5, color=INK, linewidth=0.8, label="tolerance")
    first, last = errors.get_xlim()
    errors.set_xlim(min(first, tolerances.min() / 1.5), max(last, tolerances.max() * 1.5))
    limits.set_yticks(rows, results)
    limits.set(title="(a) limits", xlabel=label, ylim=(len(results) - 0.5, -0.5))
    errors.set(title="(b) errors", xlabel=ERROR_AXIS)
    errors.tick_params(axis="y", length=0)
    shared_legend(figure, loc="outside lower center", ncols=2)


def compared_picture(results: Mapping[str, Validity]) -> Picture:
    caption = "Lines are 95% intervals. ÷ gives the factor by which a waiting time is too short."
    height = min(1.5 + 0.36 * len(results), 12)
    return Picture("", "Limits and errors", caption, partial(_figure, results), height)


def compared_table(results: Mapping[str, Validity]) -> Table:
    ruler = ruler_of(next(iter(results.values())))
    rows = [
        [
            label,
            share(each.summary.tolerance),
            *(
                of_the_limit(ruler, each.summary.largest_jump_searched, *_estimate(each, name))
                for name in LIMITS
            ),
            of_the_shape(*_estimate(each, "error")),
            of_the_figure("t_w", each.summary.ratios.get("t_w"), each.summary.t_w_error_interval),
        ]
        for label, each in results.items()
    ]
    headings = [
        "result",
        "tolerance",
        *LIMITS.values(),
        *(f"error in {n}" for n in ERRORS.values()),
    ]
    note = f"Limits are {what_limits_are(ruler)}, and errors are those at each run’s own jumps."
    return Table("Where linear response holds", headings, rows, note)
