"""The place and the height of a noisy curve's peak. Its points are evenly spaced in ln s."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from analysis.experiment.statistics.samples import Samples
from kmc.arrays import Array

# The marks that a solved run records around the exact peak, as ln(s/s_k).
WINDOW = np.linspace(-1.2, 1.2, 13)
MAX_STEP = 0.3  # in ln s. A quintic spline then follows any sum of exponentials to 1e-5.

_REFINEMENT = 24
# In errors. Both are above 1.96, since a place has several ways to be beaten.
_SLOPING, _BEATEN = 2.7, 2.1
_FAR_BELOW, _HIGH = 5, 0.9  # errors, and a share of the top: what is lower is surely beaten
_UNSEEN = 3  # what has not occurred in n terms may still occur with the chance 3/n


class Place(NamedTuple):
    """A place on a curve, in steps from its first point."""

    best: float
    low: float  # of the 95% interval; infinite where the points do not bound it
    high: float
    sign: float
    smoothing: float


class PeakHeight(NamedTuple):
    samples: Samples  # at one point
    shortfall: float  # by how much reading beside the true peak may lower it
    one_sign: bool  # whether no lobe of the other sign may be as high


def interpolation(points: int, places: Array, degree: int = 5) -> Array:
    """[point, place]: a curve's values at places that are counted in steps."""
    return np.asarray(make_interp_spline(np.arange(points), np.eye(points), degree)(places).T)


@lru_cache(maxsize=8)
def _refined(points: int) -> tuple[Array, Array]:
    places = np.arange((points - 1) * _REFINEMENT + 1) / _REFINEMENT
    return places, interpolation(points, places)


@lru_cache(maxsize=4)
def _smoother(points: int, width: float) -> Array:
    """[point, smoothed point]: by a cubic around each, with Gaussian weights."""
    if width < 0.7:
        return np.eye(points)
    offsets = np.subtract.outer(np.arange(points), np.arange(points)) / width
    powers, weights = offsets[..., None] ** np.arange(4), np.exp(-(offsets**2) / 2)
    weighted = (powers * weights[..., None]).transpose(0, 2, 1)
    return np.asarray(np.linalg.solve(weighted @ powers, weighted)[:, 0].T)


def _smoothed(values: Array, width: float) -> Array:
    return values @ _smoother(len(values), width)


def _top(values: Array, smoothing: float) -> float:
    """Where the curve is highest."""
    places, refine = _refined(len(values))
    fine = _smoothed(values, smoothing) @ refine
    index = int(fine.argmax())
    if not 0 < index < len(fine) - 1:
        return float(places[index])
    left, middle, right = fine[index - 1 : index + 2]
    return float(places[index] + (left - right) / (2 * (left - 2 * middle + right)) / _REFINEMENT)


def _near_the_top(curve: Samples) -> tuple[Array, Array]:
    """The refined places, but for the ends that are far below the top. A stiff model's curve spans
    many decades, and most of the work would go to those."""
    (places, refine), margin = _refined(len(curve.mean)), _FAR_BELOW * curve.error
    is_low = curve.mean + margin < _HIGH * (curve.mean - margin).max()
    near = np.flatnonzero(~is_low | (curve.mean.max() <= 0))
    kept = slice(*places.searchsorted([near[0] - 2, near[-1] + 2 + 0.5 / _REFINEMENT]))
    return places[kept], refine[:, kept]


def _contenders(curve: Samples, step: float) -> Array:
    """The places that nothing is clearly higher than: neither their own neighbourhood, nor any of
    the recorded points. The true peak is among them 95 times in 100, however flat the top."""
    places, refine = _near_the_top(curve)
    fine, top = curve @ refine, int(curve.mean.argmax())
    # Samples of an unseen kind could tilt the curve. (K/error)² of the samples carry the hump.
    tilt = _UNSEEN * curve.error[top] ** 2 / max(curve.mean[top], curve.error[top], 1e-300)

    rise, noise = np.diff(fine.mean), np.linalg.norm(np.diff(fine.scatter), axis=0)
    margin = _SLOPING * noise + tilt * step / _REFINEMENT
    beaten = np.append(rise > margin, False) | np.append(False, -rise > margin)

    # Between places that are well apart, smoothing removes noise and leaves the order as it is:
    # over the width b it changes a hump by about b⁴/2 of its height.
    noisiness = curve.error[top] / max(curve.mean[top], curve.error[top], 1e-300)
    smooth = curve @ _smoother(len(curve.mean), (noisiness / 2) ** 0.25 / step)
    own = smooth @ refine
    variance = own.observed_error[:, None] ** 2 + smooth.observed_error**2
    variance -= 2 * own.scatter.T @ smooth.scatter
    apart = np.abs(places[:, None] - np.arange(len(curve.mean))) * step
    margins = _BEATEN * np.sqrt(np.maximum(variance, 0)) + tilt + curve.error[top] / 8
    beaten |= ((smooth.mean - own.mean[:, None] > margins) & (apart > MAX_STEP)).any(axis=1)
    beaten[fine.mean.argmax()] &= not beaten.all()
    return np.asarray(places[~beaten])


def locate(curve: Samples, step: float, sign: float | None = None) -> Place:
    """The peak of |curve|, or of the lobe with the given sign."""
    if sign is None:
        rough = _smoothed(curve.mean, 0.5 / step)
        sign = math.copysign(1, rough[np.abs(rough).argmax()])
    upright, last = curve.holding(sign * curve.sums), len(curve.mean) - 1
    contenders = _contenders(upright, step)
    low, high = contenders[0] - 1 / _REFINEMENT, contenders[-1] + 1 / _REFINEMENT
    # Smoothing over a width b moves a hump's peak by about 0.6 b⁴, a small part of this interval.
    smoothing = min((high - low) * step / 9, 0.25) ** 0.25 / step
    best = _top(upright.mean, smoothing)
    if not low <= best <= high:
        best = min(max(_top(upright.mean, 0), low), high)
    return Place(
        best, low if low > 0 else -np.inf, high if high < last else np.inf, sign, smoothing
    )


def read_height(curve: Samples, place: Place) -> PeakHeight:
    """The largest of noisy values is too large. So each half of the groups is read where the other
    half has its peak."""
    sums, points = np.empty(len(curve.counts)), len(curve.mean)
    for which in (0, 1):
        top = _top(place.sign * curve.half(1 - which).mean, place.smoothing)
        sums[which::2] = curve.half(which).sums @ interpolation(points, np.array([top]))[:, 0]
    height = curve.holding(sums, curve[round(place.best)].rare_steps)
    # A lobe of the other sign must be slight, or clearly the lower.
    other = curve @ interpolation(
        points, np.array([_top(-place.sign * curve.mean, place.smoothing)])
    )
    lead = curve.holding(place.sign * (height.sums + other.sums), height.rare_steps)
    one_sign = lead.mean[0] > min(4 * lead.error[0], 0.6 * abs(height.mean[0]))
    # Reading at the joint peak errs upwards, and the halves downwards, by about twice as much.
    joint = (curve @ interpolation(len(curve.mean), np.array([place.best]))).mean[0]
    return PeakHeight(height, max(place.sign * (joint - height.mean[0]), 0) / 2, bool(one_sign))
