"""Why linear response fails: the first-order terms of ln t_w, ln s_k and ln K_max.

Scale both jumps by λ, so that λ = 1 is the run and λ → 0 is linear response. That limit neglects
the curvature of equilibrium, and the change of the rates during the wait. Each is put back alone,
for small λ of either sign, and the derivative by λ comes from Richardson's extrapolation of central
differences.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analysis.theory.hump import GOOD_ENOUGH, Theory
from analysis.theory.solution import Hump, Steps, linear_steps
from analysis.theory.solvers.base import OutOfReach, Solver
from kmc.arrays import Array
from kmc.core.protocol import Jumps
from kmc.errors import NeverCrosses

ACCURACY = 1e-4  # of the larger part, or of the jumps if those are larger: what a term must reach
_GOAL = ACCURACY / 10  # at which a derivative is refined no further
# Steps are shares of the control's scale.
# The first is as short as rounding allows, within this range.
_FIRST_STEPS, _LEAST_STEP = (1e-3, 0.032), 1e-11
_NEAR = 0.1  # in the logarithm: a figure that moves further is beyond its Taylor series
_ORDERS = 3  # of extrapolation
_NOISE_GAIN = 2.0  # bounds the sum of the weights in those extrapolations
_BEST_SOLVER = 1e-13  # a relative error that makes every solver take its turn


class Part(NamedTuple):
    """One part of the first-order terms of t_w, s_k and K_max. The error is infinite for a figure
    that has no derivative."""

    values: Array
    errors: Array


def _with_curvature(step: float, jumps: Jumps, solver: Solver[Any]) -> Steps:
    """The rates of T, between equilibria that lie on a parabola and not on the tangent. The larger
    jump bends as one of that `step` would."""
    (first, second, last), axis, end = jumps.values, jumps.axis, jumps.end
    linear, size = linear_steps(jumps, solver), axis.scale(last)
    width = abs(step) * size
    second_difference = solver.shift(axis.at(last + width), end) + solver.shift(
        axis.at(last - width), end
    )
    scale = step * size / max(abs(first - last), abs(second - last))  # λ
    upper, lower = (scale / 2 * ((start - last) / width) ** 2 for start in (first, second))
    above = linear.above + second_difference * upper
    below = linear.below + second_difference * lower
    error = linear.error + 2 * abs(upper) * solver.shift_error(end)
    return Steps(end, end, above - below, above, below, error)


def _with_other_rates(step: float, jumps: Jumps, solver: Solver[Any]) -> Steps:
    """The equilibria on the tangent, and a wait at the rates of T, moved by that step."""
    moved = jumps.axis.at(jumps.axis.stepped(jumps.final, step))
    return linear_steps(jumps, solver)._replace(wait=moved)


def _figures(hump: Hump) -> Array:
    return np.array([hump.t_w, hump.s_k, hump.K_max], float)


class _Differences(NamedTuple):
    """Differences of the figures' logarithms, over one step to either side. NaN where that is too
    long."""

    slope: Array  # the mean of the slopes on the two sides
    kink: Array  # their difference, which for a smooth figure is in proportion to the step
    noise: Array  # what the solver's errors may do to the slope


def _differences(hump_at: Callable[[float], Hump], linear: Hump, step: float) -> _Differences:
    try:
        humps = hump_at(step), hump_at(-step)
    except (OutOfReach, NeverCrosses):
        return _Differences(np.full(3, np.nan), np.full(3, np.nan), np.zeros(3))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logs = np.log([_figures(hump) / _figures(linear) for hump in humps])
    ahead, behind = np.where(np.abs(logs) < _NEAR, logs, np.nan) / step
    noise = np.mean([hump.relative_errors for hump in humps], axis=0) / step
    return _Differences(
        (ahead - behind) / 2, ahead + behind, np.where(np.isnan(ahead + behind), 0, noise)
    )


def _derivative(hump_at: Callable[[float], Hump], linear: Hump) -> Part:
    """By the step, which is halved until the extrapolations agree or rounding takes over. Where
    the wait ends on a plateau, a figure bends within a tiny step. Central differences converge
    across such a kink to a wrong slope, so what is left of it counts as error."""
    rounding, exists = np.array(linear.relative_errors), np.abs(_figures(linear)) > 0
    step = float(np.clip(2 * _NOISE_GAIN * rounding.max() / _GOAL, *_FIRST_STEPS))
    best, errors = np.zeros(3), np.full(3, np.inf)
    coarser_slopes, coarser_kink = list[Array](), np.full(3, np.nan)
    while step > _LEAST_STEP:
        slope, kink, noise = _differences(hump_at, linear, step)
        slopes, doubt = [slope], np.abs(2 * kink - coarser_kink) + _NOISE_GAIN * noise
        for order, rougher in enumerate(coarser_slopes[:_ORDERS], start=1):
            correction = (slopes[-1] - rougher) / (4**order - 1)
            slopes.append(slopes[-1] + correction)
            is_better = (error := np.abs(correction) + doubt) < errors
            best, errors = np.where(is_better, slopes[-1], best), np.where(is_better, error, errors)
        is_known = errors <= _GOAL * np.maximum(np.abs(best), 1)
        next_noise = 2 * _NOISE_GAIN * np.maximum(noise, rounding / step)
        if (is_known | ~exists | (next_noise > np.minimum(errors, 1))).all():
            break
        coarser_slopes, coarser_kink, step = slopes, kink, step / 2
    return Part(best, errors)


class FirstOrder(NamedTuple):
    """Each holds t_w, s_k and K_max, with NaN for what is not known to the `ACCURACY`."""

    total: Array
    equilibria: Array
    rates: Array


def _parts(theory: Theory, jumps: Jumps) -> FirstOrder:
    (first, second, last), linear = jumps.values, theory.linear(jumps)
    larger_jump = max(abs(first - last), abs(second - last)) / jumps.axis.scale(last)

    def part(steps: Callable[..., Steps], own_step: float) -> Part:
        def hump_at(step: float) -> Hump:
            return theory.of_steps(partial(steps, step), jumps)

        values, errors = _derivative(hump_at, linear)
        if jumps.waiting_time is not None:  # a wait that is given does not move, even if it is 0
            values[0] = errors[0] = 0
        return Part(values * own_step, errors * abs(own_step))

    equilibria = part(_with_curvature, larger_jump)
    rates = part(_with_other_rates, jumps.axis.share_of_step(second, last))
    total = Part(equilibria.values + rates.values, equilibria.errors + rates.errors)
    size = np.maximum(np.abs([equilibria.values, rates.values]).max(axis=0), larger_jump)
    return FirstOrder(
        *(
            np.where(errors <= ACCURACY * size, values + 0.0, math.nan)
            for values, errors in (total, equilibria, rates)
        )
    )


def first_order(theory: Theory, jumps: Jumps, linear: Hump) -> FirstOrder:
    """The terms at those jumps, whose linear hump is given. Where the usual solver is too rough for
    a derivative, the dearer ones are tried."""
    theory.good_enough = GOOD_ENOUGH
    found = _parts(theory, jumps)
    if np.isnan(found.total[np.abs(_figures(linear)) > 0]).any():
        theory.good_enough = _BEST_SOLVER
        finer = np.array(_parts(theory, jumps))
        found = FirstOrder(*np.where(np.isnan(finer), found, finer))
    return found
