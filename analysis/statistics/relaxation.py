"""Fit a sampled relaxation function by exponentials with non-negative weights, as detailed
balance requires, and take the linear-response hump from the fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from analysis.theory.linear import Modes
from analysis.theory.search import at, peaks, scan_times
from kmc.arrays import Array

_RATES_PER_DECADE = 12
_MAX_RATES = 240
_MAX_FITTED = 400


def thinned(t: Array, values: Array) -> tuple[Array, Array, Array]:
    """Long records are averaged in narrow logarithmic bins, whose counts come last."""
    if len(t) <= _MAX_FITTED:
        return t, values, np.ones(len(t))
    edges = np.geomspace(t[t > 0][0], t[-1], _MAX_FITTED)
    bins = np.unique(np.digitize(t, edges), return_inverse=True)[1]
    counts = np.bincount(bins).astype(float)
    return np.bincount(bins, t) / counts, np.bincount(bins, values) / counts, counts


def fit_exponentials(
    t: Array,
    values: Array,
    *,
    starts_at_one: bool,
    constant: bool = False,
    counts: Array | None = None,
) -> Modes:
    """Time constants run from a tenth of the first time to ten times the last."""
    first, last = t[t > 0].min() / 10, t.max() * 10
    count = min(math.ceil(_RATES_PER_DECADE * math.log10(last / first)), _MAX_RATES)
    rates = 1 / np.geomspace(last, first, count)
    if constant:
        rates[0] = 0
    design = np.exp(-np.outer(t, rates))
    if counts is not None:
        design, values = design * np.sqrt(counts)[:, None], values * np.sqrt(counts)
    if starts_at_one:
        heavy = 1e3 * math.sqrt(len(t))
        design, values = np.vstack([design, np.full(count, heavy)]), np.append(values, heavy)
    weights = nnls(design, values, maxiter=100 * count)[0]
    used = weights > 0 if weights.any() else rates == rates[0]
    return Modes(rates[used], weights[used] / (weights.sum() if starts_at_one else 1))


@dataclass(frozen=True)
class FittedHump:
    phi: Modes
    x: float
    t_w: float
    s_k: float
    K_max: float

    @classmethod
    def of(cls, phi: Modes, x: float) -> "FittedHump":
        t_w = phi.waiting_time(x)
        hump = cls(phi, x, t_w, 0.0, 0.0)
        times = scan_times(0.01 / phi.rates.max(), 40 / phi.rates.min())
        s_k = peaks(times, hump(times), hump, lambda s: hump(s, slope=True))[0]
        return cls(phi, x, t_w, s_k, at(hump, s_k))

    def __call__(self, s: Array, slope: bool = False) -> Array:
        rates = self.phi.rates
        amplitudes = self.phi.weights * (np.exp(-rates * self.t_w) - self.x) / (1 - self.x)
        return np.asarray(
            np.exp(-np.outer(s, rates)) @ (-rates * amplitudes if slope else amplitudes)
        )


def humps_of(phi: Callable[[Array], Array], x: float, around: float) -> Array:
    """[draw, (t_w, s_k, K_max)] for many relaxation functions at once, to about four digits."""
    low = np.full((len(phi(np.ones(1))), 1), math.log(around) - 32)
    for width in 32 / 2.0 ** np.arange(24):
        low = np.where(phi(np.exp(low + width)) > x, low + width, low)
    t_w = s_k = np.exp(low)
    for reach, points in ((12.0, 49), (0.5, 21)):
        s = s_k * np.exp(np.linspace(-reach, reach, points))
        heights = (phi(s + t_w) - x * phi(s)) / (1 - x)
        s_k = np.take_along_axis(s, heights.argmax(axis=1)[:, None], axis=1)
    return np.column_stack([t_w, s_k, heights.max(axis=1)])
