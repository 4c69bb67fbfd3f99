"""Whether linear response is safe for a run: whether it has both the hump's shape and its wait
within the tolerance. That is the rule of `kovacs validity`, and no test of significance, which any
finite jump would fail in a run that is long enough."""

import math
from typing import NamedTuple

import numpy as np

from analysis.experiment.statistics.reading import Reading
from analysis.store.findings import Comparison, Figures, LinearResponse, Measured, Verdict
from analysis.store.plan import Expectation, Plan

TOLERANCE = 0.05  # the relative error of linear response that is safe, by default
_AT_ONE_POINT, _AT_ANY_POINT = 1.96, 3.0  # errors, for 95% confidence


class _Miss(NamedTuple):
    """A relative one, and the bounds on it."""

    value: float
    low: float
    high: float


def _of_the_wait(true: Figures, linear: Figures) -> _Miss:
    if true.t_w is None or linear.t_w is None:
        return _Miss(math.nan, 0, math.inf)
    miss = abs(linear.t_w - true.t_w) / (true.t_w or 1)
    noise = math.hypot(true.t_w_error or 0, linear.t_w_error or 0) / (true.t_w or 1)
    return _Miss(miss, miss - _AT_ONE_POINT * noise, miss + _AT_ONE_POINT * noise)


def _of_the_solved_shape(exact: Expectation, linear: Expectation) -> _Miss:
    if not (height := exact.figures.K_max):
        return _Miss(math.nan, *[math.inf if linear.figures.K_max else 0.0] * 2)
    if (miss := linear.figures.miss) is None:  # it is stored from format 11 on
        miss = float(np.nanmax(np.abs(np.subtract(linear.fine, exact.fine))) / abs(height))  # type: ignore[arg-type]
    return _Miss(miss, miss, miss)


def _of_the_simulated_shape(reading: Reading, linear: Expectation, found: Measured) -> _Miss:
    misses = np.abs(linear.deviations[0] / reading.plan.scale - reading.mean)
    is_known = reading.trusted & np.isfinite(misses)
    if not (found.resolved and found.K_max and is_known.any() and linear.scatter is not None):
        return _Miss(math.nan, 0, math.inf)
    errors = np.hypot(reading.error, np.linalg.norm(linear.scatter, axis=0))
    errors = np.hypot(errors, linear.figures.curve_error or 0)
    misses, errors = np.array([misses, errors])[:, is_known] / abs(found.K_max)
    low, high = (misses - _AT_ANY_POINT * errors).max(), (misses + _AT_ONE_POINT * errors).max()
    return _Miss(misses.max(), low, high if linear.figures.s_k is not None else math.inf)


def judge_linear_response(plan: Plan, reading: Reading | None) -> LinearResponse | None:
    """Against the exact hump, or else the simulated one. None without a linear prediction."""
    if (linear := reading.linear if reading else plan.linear) is None:
        return None
    if plan.exact:
        shape = _of_the_solved_shape(plan.exact, linear)
        wait = _of_the_wait(plan.exact.figures, linear.figures)
    elif reading:
        shape = _of_the_simulated_shape(reading, linear, found := reading.measured())
        wait = _of_the_wait(found, linear.figures)
    else:
        return None
    errors = {"error": shape.value, "t_w_error": wait.value}
    if max(shape.low, wait.low) > TOLERANCE:
        return LinearResponse(verdict="not safe", **errors)
    is_safe = max(shape.high, wait.high) <= TOLERANCE
    return LinearResponse(verdict="safe" if is_safe else "undecided", **errors)


def as_agreement(judged: LinearResponse | None, reading: Reading) -> Comparison | None:
    """The same verdict in the words of the other one, with the p-value of the curves' test."""
    if not (judged and reading.linear):
        return None
    words: dict[str, Verdict] = {"safe": "agrees", "not safe": "disagrees"}
    verdict = words.get(judged.verdict) if reading.measured().resolved else None
    return Comparison(
        verdict=verdict or "too noisy to tell", p_value=reading.p_value(reading.linear)
    )
