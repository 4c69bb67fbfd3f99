"""Roots and peaks of smooth functions of time, over any number of decades."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from kmc.arrays import Array
from kmc.errors import InputError

_MAX_SCAN = 20_000
_RIVAL = 0.85  # of the highest value in a resolved scan; no lower top can pass it
_MAX_RIVALS = 12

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
    """The time at which the curve changes sign. If rounding hides the change, the end that is
    nearer to 0."""
    try:
        # As an argument, since SciPy keeps its function, and a solver with it, until a collection.
        precision = {"xtol": 1e-305, "rtol": 1e-14, "disp": False}
        return float(brentq(lambda time, own: at(own, time), left, right, (curve,), **precision))
    except ValueError:
        return min(left, right, key=lambda time: abs(at(curve, time)))


def resolved(
    curve: Curve, times: Array, tolerance: Callable[[Array], float]
) -> tuple[Array, Array]:
    """The times, with more where the curve bends too fast for them, and its values there.

    Each value must follow from its four neighbours. A drift or a cycle needs the extra points.
    """
    values = curve(times)
    while len(times) < _MAX_SCAN:
        x, y = (sliding_window_view(a, 5) for a in (np.log(times[1:]), values[1:]))
        # A cubic through four of five points misses the middle one by this much.
        gaps = x[:, :, None] - x[:, None, :] + np.eye(5)
        products = gaps.prod(axis=2)
        misses = np.abs((y / products).sum(axis=1) * products[:, 2]) > tolerance(values)
        coarse = np.flatnonzero(np.convolve(misses, np.ones(4))) + 1
        coarse = coarse[times[coarse + 1] > 1.0005 * times[coarse]]
        if not len(coarse):
            break
        middles = (times[coarse] + times[coarse + 1]) / 2
        times = np.insert(times, coarse + 1, middles)
        values = np.insert(values, coarse + 1, curve(middles))
    return times, values


def turn(times: Array, index: int, sign: float, log_slope: Curve) -> float:
    """Climb sign × the curve from a time. A top can be flat to the last digit, so this goes by
    the slope."""
    if index == 0:
        return float(times[0])
    step = 1 if sign * at(log_slope, times[index]) > 0 else -1
    while 0 < index + step < len(times):
        if step * sign * at(log_slope, times[index + step]) <= 0:
            return root(log_slope, *sorted((times[index], times[index + step])))
        index += step
    return float(times[index] if step > 0 else times[0])


def peaks(times: Array, values: Array, curve: Curve, log_slope: Curve) -> list[float]:
    """The places of the tops of |curve| that might be the highest, with the highest first."""
    size = np.abs(values)
    rivals = np.flatnonzero(size >= _RIVAL * size.max())
    # One climb from each hill. Rounding makes many on a plateau, with no real valley between them.
    padded = np.pad(size, 1, constant_values=-1)
    hills = [i for i in rivals if padded[i] <= size[i] >= padded[i + 2]]
    starts = hills[:1]
    for hill in hills[1:]:
        valley = (values[starts[-1] : hill + 1] * np.sign(values[hill])).min()
        if valley < (1 - 1e-12) * min(size[hill], size[starts[-1]]):
            starts.append(hill)
        elif size[hill] > size[starts[-1]]:
            starts[-1] = hill
    starts = sorted(starts, key=lambda i: -size[i])[:_MAX_RIVALS]
    places = np.unique(
        [turn(times, int(i), math.copysign(1, values[i]), log_slope) for i in starts]
    )
    return list(map(float, places[np.argsort(-np.abs(curve(places)), kind="stable")]))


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
