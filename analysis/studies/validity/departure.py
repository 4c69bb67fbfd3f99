"""How far a simulated hump departs from linear response, and at which jump that is too far."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtr, ndtri

from analysis.experiment.statistics.peak import interpolation
from analysis.experiment.statistics.samples import Samples
from kmc.arrays import Array

_Z = 1.96
_DRAWS = 2000
_RESOLVED = 5  # errors, by which a hump must stand out to be a yardstick
_BETWEEN = 1.02  # allows for a straight line between two jumps
_STEEP = 2.2  # a power of the jump, beyond which the error is not taken to follow such a line


class Band(NamedTuple):
    """A 95% interval, and the plain estimate, which noise raises."""

    low: float = 0.0
    value: float = math.nan
    high: float = math.inf

    @property
    def is_clear(self) -> bool:
        """Whether it shows an error, and not mostly noise."""
        return self.low > self.value / 2

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


def _simultaneous(scatter: Array) -> float:
    """The number of errors that no column passes upwards, 39 times in 40."""
    scatter = qr(scatter, mode="economic")[1]  # the same covariance, in fewer rows
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(scatter))) @ scatter
    scores = (draws / np.linalg.norm(scatter, axis=0)).max(axis=1)
    return max(float(np.quantile(scores, 0.975)), _Z)


def _among(errors: float, bands: int) -> float:
    """The number of errors that none of so many bands passes, as surely as one does not pass
    these (Bonferroni)."""
    return float(-ndtri(ndtr(-errors) / bands))


def _fieller(size: Array, scatter: Array, of_height: Array, errors: float) -> Array:
    """The ratio r at which size − r·height is so many errors from 0, for a height of 1 that is
    noisy too. Errors taken at the ratio that was found would be too small on one side."""
    a = 1 - errors**2 * (of_height @ of_height)
    b = size - errors**2 * (of_height @ scatter)
    c = size**2 - errors**2 * (scatter**2).sum(axis=0)
    if a <= 0:  # the height might be 0
        return np.full_like(size, math.copysign(math.inf, errors))
    return np.asarray((b + np.sign(errors) * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)


def departure(
    hump: Samples,
    linear: Samples,
    systematic_error: Array,
    bands: int = 1,
    starts: tuple[Samples, Samples] | None = None,
) -> Band:
    """max |linear − hump| / max |hump|, for independent curves that are evenly spaced in ln s and
    may be off by `systematic_error`. Its lower end holds together with those of the other `bands`.
    `starts` are their values at s = 0, where those are not 0.

    The true maximum lies at one s, so a band for each bounds it from above. From below it takes a
    band for all the s at which it might lie.
    """
    count = len(systematic_error)
    systematic_error = systematic_error + hump.error - hump.observed_error
    # Between the outermost points, a spline would only magnify their noise.
    finer = interpolation(count, np.union1d(np.arange(count), np.arange(6, 3 * count - 8) / 3))
    hump = hump.holding(hump.sums @ finer, 0.0)
    linear = linear @ finer
    systematic_error = np.abs(systematic_error @ finer)
    if starts:
        hump, linear = (
            curve.holding(np.hstack([start.sums, curve.sums]), 0.0)
            for start, curve in zip(starts, (hump, linear), strict=True)
        )
        systematic_error = np.append(systematic_error[0], systematic_error)
    top = int(np.abs(hump.mean).argmax())
    height = hump.mean[top]
    if not (hump.trusted[top] and abs(height) > _RESOLVED * hump.error[top]):
        return Band()
    # The difference and the height, both as positive shares of the height that was found.
    sign = np.where(linear.mean < hump.mean, -1, 1) / abs(height)
    size = sign * (linear.mean - hump.mean)
    scatter = sign * np.vstack([-hump.scatter, linear.scatter])
    of_height = np.append(hump.scatter[:, top] / height, np.zeros(len(linear.scatter)))
    error, systematic_error = np.linalg.norm(scatter, axis=0), systematic_error / abs(height)
    rivals = (size + _Z * error >= (size - _Z * error).max()) & (error > 0)
    below = _among(_simultaneous(scatter[:, rivals]), bands)
    low = (_fieller(size, scatter, of_height, -below) - systematic_error).max()
    high = (_fieller(size, scatter, of_height, _Z) + systematic_error).max()
    return Band(max(float(low), 0.0), float(size.max()), float(high))


def ratio_band(ratio: float, error: float, systematic_error: float) -> Band:
    """For a ratio whose logarithm has that standard error, and may be off by `systematic_error`."""
    spread = math.exp(_Z * error + systematic_error)
    return Band(ratio / spread, ratio, ratio * spread)


def distance_from_one(ratio: Band) -> Band:
    """|ratio − 1|"""
    low, high = sorted(abs(end - 1) for end in (ratio.low, ratio.high))
    return Band(0.0 if ratio.low <= 1 <= ratio.high else low, abs(ratio.value - 1), high)


def is_steep(bands: Mapping[float, Band], smaller: float, larger: float) -> bool:
    return bands[larger].value > bands[smaller].value * math.pow(larger / smaller, _STEEP)


def bumps(bands: Mapping[float, Band], tolerance: float) -> list[float]:
    """Undecided jumps whose error seems higher than that of a larger one that is safe."""
    safe = [(jump, band.value) for jump, band in bands.items() if band.high < tolerance]
    return [
        jump
        for jump, band in bands.items()
        if band.is_clear
        and band.holds(tolerance)
        and any(larger > jump and value < band.value for larger, value in safe)
    ]


def safe_jump(bands: Mapping[float, Band], tolerance: float, most: float) -> Band:
    """The jump at which the error first reaches the tolerance. Jumps below a safe one count as
    safe, unless one of them shows otherwise."""
    jumps, bump = sorted(bands), min(bumps(bands, tolerance), default=math.inf)

    def crossing(part: str, smaller: float, larger: float) -> float:
        """NaN where a straight line would be a guess."""
        ends = [getattr(bands[jump], part) for jump in (smaller, larger)]
        if is_steep(bands, smaller, larger) or larger > 1.5 * smaller or math.inf in ends:
            return math.nan
        return float(np.interp(tolerance, ends, [smaller, larger]))

    unsafe = [jump for jump in jumps if bands[jump].low > tolerance]
    jumps = jumps[: jumps.index(unsafe[0]) + 1] if unsafe else jumps
    low, value, high = 0.0, math.nan, unsafe[0] if unsafe else most
    for smaller, larger in pairwise([*jumps, 0.0]):
        if bands[smaller].high < tolerance and smaller < bump:
            between = crossing("high", smaller, larger) / _BETWEEN if larger else math.nan
            low = float(np.fmax(smaller, between))
        if larger and bands[smaller].value < tolerance <= bands[larger].value:
            value = crossing("value", smaller, larger)
        if larger in unsafe:
            high = float(np.fmin(larger, crossing("low", smaller, larger) * _BETWEEN))
    return Band(low, most if low == most else value if low <= value <= high else math.nan, high)
