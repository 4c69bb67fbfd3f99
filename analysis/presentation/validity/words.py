"""Limits and errors of linear response, as the cells of a table and the labels of a figure."""

import math

from analysis.presentation.page import MISSING
from analysis.studies.validity.result import LARGEST_JUMP, Interval
from analysis.studies.validity.verdict import miss_of, percent, share_of_height

LIMITS = {
    "max_jump_any": "shape, any jumps",
    "max_jump": "shape, equal jumps",
    "max_jump_t_w": "waiting time, equal jumps",
}
ERRORS = {"error": "the hump’s shape", "t_w_error": "the waiting time"}
LIMIT_AXIS, ERROR_AXIS = "largest safe jump (% of $T$)", "error at the run’s jumps (%)"
_ROUNDING = 1e-9  # a relative miss that is no miss


def _is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def share(value: float | None) -> str:
    return percent(value) if value is not None and _is_known(value) else MISSING


def between(low: float, high: float | None) -> str:
    return f"{share(low)} to {share(high)}" if _is_known(high) else "not resolved"


def of_the_limit(value: float | None, interval: Interval | None = None) -> str:
    if interval and _is_known(interval[0]):
        return between(*interval)
    return f"over {share(value)}" if value == LARGEST_JUMP else share(value)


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
