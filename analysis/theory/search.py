"""Roots and peaks of smooth functions of time, over any number of decades."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from kmc.arrays import Array
from kmc.errors import InputError

Curve: TypeAlias = Callable[[Array], Array]


def checked_times(t: ArrayLike) -> Array:
    times = np.asarray(t, float)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise InputError("times must be finite and not negative")
    return times


def at(curve: Curve, time: float) -> float:
    return float(curve(np.array([time]))[0])


def scan_times(first: float, last: float) -> Array:
    """0, then four times an octave. They have few binary digits, which matrix squaring likes."""
    low = math.floor(math.log2(max(first, 1e-300)))
    high = max(math.ceil(math.log2(min(last, 1e300))), low + 1)
    return np.append(0.0, np.outer(2.0 ** np.arange(low, high + 1), [1, 1.25, 1.5, 1.75]))


def root(curve: Curve, left: float, right: float) -> float:
    """Where the curve changes sign. If rounding hides the change, the end that is nearer to 0."""
    try:
        return float(
            brentq(lambda time: at(curve, time), left, right, xtol=1e-305, rtol=1e-14, disp=False)
        )
    except ValueError:
        return min(left, right, key=lambda time: abs(at(curve, time)))


def peak(times: Array, values: Array, log_slope: Curve) -> float:
    """Where |values| is largest. A top can be flat to the last digit, so this goes by the slope."""
    index = int(np.abs(values).argmax())
    if index == 0:
        return float(times[0])
    sign = math.copysign(1, values[index])
    step = 1 if sign * at(log_slope, times[index]) > 0 else -1
    while 0 < index + step < len(times):
        if step * sign * at(log_slope, times[index + step]) <= 0:
            return root(log_slope, *sorted((times[index], times[index + step])))
        index += step
    return float(times[index])


def largest(curve: Curve, times: Array) -> float:
    """max |curve|, by zooming in on each local maximum that might be the highest."""
    values = np.abs(curve(times))
    inner = values[1:-1]
    tops = 1 + np.flatnonzero((inner > values[:-2]) & (inner >= values[2:]))
    best = float(values.max())
    for top in tops[values[tops] > 0.9 * best][:4]:
        around = times[top - 1 : top + 2]
        for _ in range(3):
            finer = np.linspace(around[0], around[-1], 25)
            zoomed = np.abs(curve(finer))
            around = finer[max(zoomed.argmax() - 1, 0) : zoomed.argmax() + 2]
        best = max(best, float(zoomed.max()))
    return best
