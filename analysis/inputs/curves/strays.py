"""Readings that no decay explains: a fill value such as −999, a spike, or a start-up artefact.

The rows that lie farthest from the closest decay are set aside, until the rest lie on one. They are
strays only if that takes few rows, and each stands well clear of the noise. A curve that is merely
of another shape has no such gap, and is left to the fit, which refuses it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.optimize import nnls

from kmc.arrays import Array

Rows = NDArray[np.bool_]

_CLEAR = 8.0  # times the noise, by which a stray lies off the curve
_SLIGHT = 0.03  # of the fall: a row that is nearer does little harm
WANDER = 0.005  # of the fall: so far an instrument may drift from a decay
_STUCK, _QUANTA = 3, 3  # rows of one value; and the finest steps, by over which they then leave it
_GAP = 3.0  # times as far off as any row that is kept
_MOST_SHARE, _MOST_ROUNDS = 0.2, 12  # of the rows, not counting repeats of a fill value
_LEAST_KEPT = 8
_NEIGHBOURS = 15  # rows, over which the noise is taken to be the same
_RATES_IN_A_DECADE = 8
_MOST_FITTED = 4000  # rows; the fit is compared with all the others too
# A faster decay would have made most of its fall before the first reading, and could match any.
_FASTEST = 2.0  # over the first time
_FADED = 1e-6  # a decay with less left than this cannot be scaled up to fit a row
_MEDIAN_OF_NORMAL = 0.6745


def _noise_along(values: Array) -> Array:
    """[row]: the scatter of a reading, from second differences. Their median ignores a corner."""
    bends = np.pad(np.abs(np.diff(values, 2)), 1, "edge") / (_MEDIAN_OF_NORMAL * math.sqrt(6))
    return np.asarray(np.maximum(median_filter(bends, _NEIGHBOURS), np.median(bends)))


class _Fit(NamedTuple):
    """The closest decay to some of the rows."""

    misses: Array  # [row], also of those that were left out
    allowed: Array  # [row]
    kept: Rows

    @property
    def squares(self) -> float:
        return float((self.misses[self.kept] ** 2).sum())

    @property
    def is_close(self) -> bool:
        return bool((self.misses <= self.allowed)[self.kept].all())

    def is_far_closer_than(self, fuller: "_Fit") -> bool:
        """Whether the further rows of that fit have pulled it well away from these."""
        return bool(
            fuller.squares - self.squares > self.allowed[fuller.kept & ~self.kept].max() ** 2
        )


class _Decays:
    """Sums of exponentials of one sign and a constant, at times that ascend."""

    def __init__(self, t: Array, values: Array) -> None:
        shortest, longest = t[t > 0][0] / _FASTEST, 10 * t[-1]
        count = min(math.ceil(_RATES_IN_A_DECADE * math.log10(longest / shortest)), 200)
        self._decays = np.exp(-t[:, None] / np.geomspace(shortest, longest, count))
        self._decays[self._decays < _FADED] = 0
        self._values = values - np.median(values)

    def fit(self, kept: Rows) -> _Fit:
        rows = np.flatnonzero(kept)
        if len(rows) > _MOST_FITTED:  # all the early ones, and ever fewer
            rows = rows[np.unique(np.geomspace(1, len(rows), _MOST_FITTED).astype(int)) - 1]
        values, decays = self._values[rows], self._decays[rows]
        level, means, size = values.mean(), decays.mean(axis=0), np.ptp(values) or 1.0
        # Without their means, the constant drops out. The values may fall or rise.
        basis, triangle = np.linalg.qr(decays - means)
        target = basis.T @ (values - level) / size
        tried = [(sign, *nnls(triangle, sign * target, maxiter=100_000)) for sign in (1, -1)]
        sign, weights, _ = min(tried, key=lambda each: each[2])
        curve = level + sign * size * (self._decays @ weights - means @ weights)
        noise = np.interp(
            np.arange(len(kept)), np.flatnonzero(kept), _noise_along(self._values[kept])
        )
        allowed = np.maximum(_CLEAR * noise, _SLIGHT * np.ptp(curve[kept]))
        return _Fit(np.abs(self._values - curve), allowed, kept)

    def without_the_worst(self, fit: _Fit) -> _Fit | None:
        """The fit bends towards its first and its last row, so those are tried too. A row goes
        together with all that have just its value."""
        rows, found = np.flatnonzero(fit.kept), []
        for row in {rows[fit.misses[rows].argmax()], rows[0], rows[-1]}:
            kept = fit.kept & (self._values != self._values[row])
            if np.count_nonzero(kept) >= _LEAST_KEPT:
                found.append(self.fit(kept))
        return min(found, key=lambda each: each.squares, default=None)

    def with_the_harmless(self, fit: _Fit) -> _Fit:
        """Takes back whatever a decay can explain after all."""
        for value in np.unique(self._values[~fit.kept]):
            fuller = self.fit(fit.kept | (self._values == value))
            if not fit.is_far_closer_than(fuller):
                fit = fuller
        return fit


def _in_order(t: Array, values: Array) -> tuple[NDArray[np.intp], _Decays] | None:
    order = t.argsort(kind="stable")
    is_fit = len(np.unique(t)) >= _LEAST_KEPT and 1e-100 < t[t > 0].min() < t.max() < 1e100
    is_fit = is_fit and np.abs(values).max() < 1e100
    return (order, _Decays(t[order], values[order])) if is_fit else None


def lies_on_a_decay(t: Array, values: Array) -> bool:
    """Whether one passes within the noise of every row."""
    if (found := _in_order(t, values)) is None:
        return False
    order, decays = found
    allowed = np.maximum(_CLEAR / 2 * _noise_along(values[order]), WANDER * np.ptp(values))
    return bool((decays.fit(np.ones(len(t), bool)).misses <= allowed).all())


def clipped_rows(t: Array, values: Array) -> Rows:
    """[row]: whether it is in a run at either end that is stuck at a detector's limit. A curve that
    is only rounded leaves such a value by the finest step that it has."""
    order, clipped = t.argsort(kind="stable"), np.zeros(len(t), bool)
    finest = np.diff(np.unique(values)).min(initial=np.inf)
    for rows in order, order[::-1]:
        is_stuck = values == values[rows[0]]
        others = values[rows[~is_stuck[rows]]][:2]
        is_extreme = values[rows[0]] in (values.min(), values.max())
        is_left_fast = np.abs(others - values[rows[0]]).max(initial=0) > _QUANTA * finest
        if is_stuck[rows[:_STUCK]].all() and is_extreme and is_left_fast:
            clipped |= is_stuck
    return clipped if np.count_nonzero(~clipped) >= _LEAST_KEPT else np.zeros(len(t), bool)


def stray_rows(t: Array, values: Array) -> Rows:
    """[row]: whether it is one."""
    strays = np.zeros(len(t), bool)
    if (found := _in_order(t, values)) is None:
        return strays
    order, decays = found
    fit = decays.fit(~strays)
    for _ in range(min(_MOST_ROUNDS, int(_MOST_SHARE * len(t)))):
        better = decays.without_the_worst(fit)
        if better is None or (fit.is_close and not better.is_far_closer_than(fit)):
            break
        fit = better
    if not fit.is_close:
        return strays
    misses, allowed, kept = decays.with_the_harmless(fit)
    if (misses > np.maximum(allowed, _GAP * misses[kept].max()))[~kept].all():
        strays[order] = ~kept
    return strays
