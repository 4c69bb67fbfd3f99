"""A measured curve made ready for a fit: checked, in order, and with a model of its noise."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import nnls

from analysis.inputs.curves import MAX_ROWS, MIN_ROWS, Curve
from analysis.studies.prediction.gauss_newton import LEAST_NOISE, Problem
from kmc.arrays import Array
from kmc.errors import InputError

_MOST_POINTS = 400  # more are averaged in so many logarithmic bins
_FREE_RATES = 400  # that the free fit chooses from
_UNSEEN = 1e3  # times beyond those, for what falls only before or after the readings
_LEAST_FALL = 5  # times the scatter
_NEIGHBOURS = 40  # points, over which the size of the noise is taken to be the same
_QUIETEST = 0.1  # of the mean variance: no stretch counts as quieter
_MOST_CORRELATION = 0.8
_GIVEN = 30  # an end that is given counts as a reading so many times as precise


def _binned(t: Array, values: Array) -> tuple[Array, Array, Array]:
    """Times, values, and how many readings each is the mean of."""
    if len(t) <= _MOST_POINTS:
        return t, values, np.ones(len(t))
    edges = np.geomspace(t[t > 0][0], t[-1], _MOST_POINTS)
    bins = np.unique(np.digitize(t, edges), return_inverse=True)[1]
    counts = np.bincount(bins).astype(float)
    return np.bincount(bins, t) / counts, np.bincount(bins, values) / counts, counts


def _require_fit_for_use(t: Array, values: Array) -> None:
    if not MIN_ROWS <= (count := len(np.unique(t))) <= MAX_ROWS:
        raise InputError(f"a fit needs {MIN_ROWS} to {MAX_ROWS:,} different times, not {count}")
    if t.min() > 2 * np.ptp(t):
        raise InputError(
            f"the times run from {t.min():.10g} to {t.max():.10g}, as a clock's do; subtract the "
            "time of the jump from them"
        )
    if not 1e-100 < t[t > 0].min() < t.max() < 1e100 or np.abs(values).max() > 1e100:
        raise InputError("times or values lie beyond 1e±100; give them in another unit")


class _Noise(NamedTuple):
    """That of a reading may change along the curve, and may follow that of the one before
    (first-order autoregression)."""

    size: float  # as a share of the span
    loudness: Array  # [reading], over that
    follows: float  # the correlation of neighbours


@dataclass(frozen=True, eq=False)
class Readings:
    t: Array  # ascending
    values: Array
    counts: Array  # of the readings that each is the mean of
    initial: float | None  # the value at time 0, if it is given
    final: float | None  # and in equilibrium

    @classmethod
    def of(cls, curve: Curve, initial: float | None, final: float | None) -> Self:
        """Refuses a curve that shows no relaxation."""
        _require_fit_for_use(curve.t, curve.values)
        if not math.isfinite((initial or 0) + (final or 0)):
            raise InputError("--initial and --final should be finite numbers")
        order = np.lexsort((curve.values, curve.t))
        found = cls(*_binned(curve.t[order], curve.values[order]), initial, final)
        if abs(found._fall) <= 1e-13 * np.abs(curve.values).max():
            raise InputError("the values do not change, so there is no relaxation to fit")
        if np.ptp(found.smooth) < _LEAST_FALL * np.std(found.values - found.smooth):
            raise InputError(
                "the values scatter as much as they relax, so no fit can be trusted; check which "
                "column was read, and choose another with --value"
            )
        if found.span * found._fall <= 0:
            start = found.end + found.span
            raise InputError(f"the data do not run from {start:g} towards {found.end:g}")
        return found

    @cached_property
    def _fall(self) -> float:
        quarter = max(len(self.t) // 4, 1)
        return float(self.values[:quarter].mean() - self.values[-quarter:].mean())

    @property
    def log_range(self) -> Array:
        """ln t of the first reading after time 0, and of the last."""
        return np.asarray(np.log(self.t[self.t > 0][[0, -1]]))

    @cached_property
    def _free_rates(self) -> Array:
        return 1 / np.geomspace(self.t[self.t > 0][0] / 10, 10 * self.t[-1], _FREE_RATES)

    @cached_property
    def _free_fit(self) -> tuple[Array, Array]:
        """The closest sum of exponentials of one sign and a constant, and its rates."""
        rates = self._free_rates
        constants = np.ones((len(self.t), 2)) * [1, -1]
        design = np.hstack([np.exp(-np.outer(self.t, rates)), constants])
        level, root = self.values.mean(), np.sqrt(self.counts)
        scaled = (self.values - level) / self._fall
        weights, _ = nnls(design * root[:, None], scaled * root, maxiter=100_000)
        return level + self._fall * (design @ weights), rates[weights[:-2] > 0]

    @property
    def smooth(self) -> Array:
        """The values without their noise, roughly."""
        return self._free_fit[0]

    @property
    def likely_rates(self) -> Array:
        """Where the spectrum would have lines, if it had any."""
        return self._free_fit[1]

    @property
    def end(self) -> float:
        """The final value, or else the last that the data show."""
        return float(self.smooth[-1] if self.final is None else self.final)

    @property
    def span(self) -> float:
        """The distance from `end` to the initial value, or else to the first that the data show."""
        return float(self.smooth[0] if self.initial is None else self.initial) - self.end

    @cached_property
    def _noise(self) -> _Noise:
        """It is measured on the residuals of the free fit."""
        count = len(self.t)
        residuals = np.sqrt(self.counts) * (self.values - self.smooth) / self.span
        squares = residuals**2 + LEAST_NOISE**2
        local = uniform_filter1d(squares, _NEIGHBOURS) / squares.mean()
        loudness = np.sqrt(np.maximum(local, _QUIETEST))
        even = residuals / loudness
        # Each fitted weight hides about 1/count of the correlation, and few points hardly show it.
        seen = even[1:] @ even[:-1] / (even @ even + count * LEAST_NOISE**2)
        fitted = len(self.likely_rates) + 1
        follows = np.clip((count * seen + fitted) / (count + 10), 0, _MOST_CORRELATION)
        return _Noise(math.sqrt(squares.mean()), loudness, float(follows))

    @property
    def noise(self) -> float:
        """An estimate of the noise of one value, as a share of the span."""
        return self._noise.size / math.sqrt(self.counts.mean())

    @property
    def row_count(self) -> int:
        """An end that is given counts as a further reading."""
        return len(self.t) + (self.initial is not None) + (self.final is not None)

    def even_rows(self, decays: Array) -> tuple[Array, Array]:
        """The fit of decays[time, k] from 1 to 0, and of a constant, to (value − end)/span: its
        design and its data, scaled so that their noise is independent and of one size."""
        _, loudness, follows = self._noise
        scaled = (self.values - self.end) / self.span
        rows = np.column_stack([decays, np.ones(len(self.t)), scaled])
        rows *= (np.sqrt(self.counts) / loudness)[:, None]
        rows[1:] = (rows[1:] - follows * rows[:-1]) / math.sqrt(1 - follows**2)
        for given, phi in ((self.initial, 1.0), (self.final, 0.0)):
            if given is not None:
                row = np.append(np.full(decays.shape[1], phi), [1, phi])
                rows = np.vstack([rows, _GIVEN * math.sqrt(self.counts.mean()) * row])
        return rows[:, :-1], rows[:, -1]

    def whitened(self, rates: Array) -> Problem:
        """The fit of exponentials with those rates."""
        return Problem.reduced(*self.even_rows(np.exp(-np.outer(self.t, rates))), self._noise.size)

    @cached_property
    def closest_sum(self) -> tuple[float, int]:
        """The least sum of squares that exponentials leave in the even rows, and how many it
        takes."""
        rates = np.append(self._free_rates, self._free_rates[[0, -1]] * [_UNSEEN, 1 / _UNSEEN])
        design, data = self.even_rows(np.exp(-np.outer(self.t, rates)))
        weights, misfit = nnls(np.column_stack([design, -design[:, -1]]), data, maxiter=100_000)
        is_used = weights[: len(rates)] > 0  # neighbours stand for one rate between them
        return float(misfit**2), int(np.count_nonzero(np.diff(is_used, prepend=False) & is_used))
