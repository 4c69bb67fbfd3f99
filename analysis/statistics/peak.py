"""The place of a noisy curve's peak, from a polynomial in ln s."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from kmc.arrays import Array

# The marks that every run records around the expected peak, as ln(s/s_k).
WINDOW = np.linspace(-1.2, 1.2, 13)
_FINE = np.linspace(WINDOW[0], WINDOW[-1], 481)
_DEGREES = (3, 5, 7, 9)
_Z95 = 1.96


class Peak(NamedTuple):
    place: float  # ln(s/s_k)
    low: float  # of the 95% interval; infinite where the window does not bound it
    high: float
    rise: float  # how far the fit at `place` lies above the fit at the window's centre


def _zero(values: Array, before: int) -> float:
    """Where `values` changes sign between _FINE[before] and the next point."""
    left, right = values[before], values[before + 1]
    return float(_FINE[before] + (_FINE[1] - _FINE[0]) * left / (left - right))


def _fit(values: Array, scatter: Array, degree: int) -> Peak | None:
    coefficients = polynomial.polyfit(WINDOW, np.vstack([values, scatter]).T, degree)
    curve = polynomial.polyval(_FINE, coefficients[:, 0])
    slopes = polynomial.polyval(_FINE, polynomial.polyder(coefficients))
    slope, margin = slopes[0], _Z95 * np.linalg.norm(slopes[1:], axis=0)
    tops = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    if not len(tops):
        return None
    top = int(tops[curve[tops].argmax()])
    # Fieller's interval: the stretch around the top where the slope is compatible with zero.
    rising = np.flatnonzero((slope - margin)[: top + 1] > 0)
    falling = top + 1 + np.flatnonzero((slope + margin)[top + 1 :] <= 0)
    low = _zero(slope - margin, rising[-1]) if len(rising) else -np.inf
    high = _zero(slope + margin, falling[0] - 1) if len(falling) else np.inf
    return Peak(_zero(slope, top), low, high, float(curve[top] - curve[len(curve) // 2]))


def locate(values: Array, scatter: Array) -> Peak | None:
    """The maximum of `values` on WINDOW, whose covariance is scatterᵀ·scatter.

    A higher degree has less bias and more noise. The lowest is taken that the higher ones do not
    contradict, and its interval is widened to allow for the bias that the next one shows.
    """
    fits = [fit for degree in _DEGREES if (fit := _fit(values, scatter, degree))]
    for index, fit in enumerate(fits[:-1]):
        if all(other.low <= fit.place <= other.high for other in fits[index + 1 :]):
            bias = fits[index + 1].place - fit.place
            return fit._replace(low=fit.low + min(bias, 0), high=fit.high + max(bias, 0))
    return fits[-1] if fits else None
