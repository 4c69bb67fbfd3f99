"""Limits and errors of linear response, as the cells of a table and the labels of a figure."""

import math

from analysis.presentation.labels import control_name
from analysis.presentation.page import MISSING
from analysis.records.results import Result
from analysis.studies.validity.result import LARGEST_JUMP, Interval
from analysis.studies.validity.verdict import Ruler, miss_of, percent, share_of_height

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
