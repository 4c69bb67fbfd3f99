"""A measured curve's initial and final values, as unknowns of one fit.

The fit is value = final + (initial − final)·φ(t), for φ from several shapes. Each shape counts by
its likelihood, less a penalty for its parameters. So the draws spread as far as the data leave the
shape or its parameters open.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, softmax

from analysis.statistics.annealing import Posterior, anneal, resampled
from analysis.statistics.relaxation import fit_exponentials
from analysis.statistics.shapes import (
    ONE_STEP,
    TWO_STEPS,
    TWO_STEPS_WITHIN,
    Shape,
    Window,
)
from kmc.arrays import Array

DRAWS = 400
_PARTICLES = 80  # for each dimension
_FLOOR = 1e-4  # of the range: no shape is held to the data more tightly
_REJECTED = 1e-3  # a p-value
_PENALTY = 1.5  # in log-likelihood, for each parameter
_NEEDED = 4.5  # the gain in log-likelihood that shows a second step
# The error of an extrapolation, as a share of it: by a shape that is rejected, fitted to only a
# part of the curve, or hardly tested.
_GUESSWORK, _PARTIAL, _UNPROVEN = 0.5, 0.2, 0.1
_PART, _LEAST_PART = 0.35, 12  # of the fall, and in points


@dataclass(frozen=True, eq=False)
class Record:
    t: Array  # ascending
    values: Array
    counts: Array  # of the readings that each is the mean of
    initial: float | None
    final: float | None

    @cached_property
    def window(self) -> Window:
        return math.log(self.t[self.t > 0][0]), math.log(self.t[-1])

    @cached_property
    def log_t(self) -> Array:
        return np.log(np.maximum(self.t, 1e-300))[None]

    @cached_property
    def floor(self) -> float:
        """Of a sum of squares."""
        return float(self.counts.sum() * (_FLOOR * np.ptp(self.values)) ** 2)

    @cached_property
    def _free(self) -> tuple[Array, int]:
        """The fit by any sum of exponentials of one sign and a constant, and how many it takes."""
        values = self.values * np.sign(self.fall)
        # A floor well below the data turns the free constant into one more positive weight.
        values = values - values.min() + 3 * np.ptp(values)
        fit = fit_exponentials(
            self.t, values, starts_at_one=False, constant=True, counts=self.counts
        )
        return self.values + np.sign(self.fall) * (fit.phi(self.t) - values), len(fit.rates)

    @property
    def smooth(self) -> Array:
        return self._free[0]

    @property
    def free_residuals(self) -> tuple[Array, int]:
        """And their degrees of freedom."""
        freedom = max(round(len(self.t) - 1.5 * self._free[1]), 3)
        return np.sqrt(self.counts) * (self.values - self.smooth), freedom

    @cached_property
    def fall(self) -> float:
        quarter = max(len(self.t) // 4, 1)
        return float(self.values[:quarter].mean() - self.values[-quarter:].mean())

    @property
    def noise(self) -> float:
        """Of one reading."""
        residuals, freedom = self.free_residuals
        return math.sqrt(residuals @ residuals / freedom)


class _Line(NamedTuple):
    """value = level + slope·(φ − pivot), for each particle."""

    level: Array
    slope: Array
    pivot: Array
    leverage: Array  # Σ (φ − pivot)²
    residuals: Array  # [particle, time], weighted
    shown: Array  # by how much φ falls within the data

    @classmethod
    def through(cls, phi: Array, record: Record) -> "_Line":
        """By least squares, and through any end that is given."""
        counts, ones = record.counts, np.ones(len(phi))
        if record.final is not None:
            level, pivot = record.final, 0 * ones
        elif record.initial is not None:
            level, pivot = record.initial, ones
        else:
            level, pivot = record.values @ counts / counts.sum(), phi @ counts / counts.sum()
        root = np.sqrt(counts)
        x, y = (phi - pivot[:, None]) * root, (record.values - level) * root
        leverage = np.einsum("pt,pt->p", x, x) + 1e-200
        slope = x @ y / leverage
        if record.initial is not None and record.final is not None:
            slope = (record.initial - record.final) * ones
        return cls(
            level * ones, slope, pivot, leverage, y - slope[:, None] * x, phi[:, 0] - phi[:, -1]
        )

    @property
    def squares(self) -> Array:
        return np.asarray(np.einsum("pt,pt->p", self.residuals, self.residuals))


@dataclass(frozen=True, eq=False)
class Ends:
    """Draws from the fit."""

    initial: Array
    final: Array
    shape: str  # the likeliest
    passed: bool  # whether the data allow that shape as a whole
    _parts: Sequence[tuple[Shape, Array]]
    _window: Window

    def phi(self, t: Array) -> Array:
        """[draw, time], for times that are shared, or each draw's own."""
        log_t = np.log(np.maximum(np.broadcast_to(t, (DRAWS, t.shape[-1])), 1e-300))
        own = np.split(log_t, np.cumsum([len(points) for _, points in self._parts])[:-1])
        pairs = zip(self._parts, own, strict=True)
        return np.vstack([shape.formula(u, times, self._window) for (shape, u), times in pairs])


def spread(deviations: Array) -> Array:
    """The standard error whose 95% interval holds 95% of the draws, along the first axis."""
    return np.asarray(np.nanquantile(np.abs(deviations), 0.95, axis=0) / 1.96)


def correlation_factor(residuals: Array) -> float:
    """By which errors grow where neighbouring residuals clearly go together."""
    rho = residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1)
    return min(math.sqrt((1 + rho) / (1 - rho)), 3.0) if rho > 2 / math.sqrt(len(residuals)) else 1


def _passes(record: Record, squares: float, dimensions: int) -> bool:
    """Fisher's test of the best shape against the free fit."""
    residuals, freedom = record.free_residuals
    free, more = residuals @ residuals, max(len(record.t) - dimensions - 2 - freedom, 2)
    noise = (free * correlation_factor(residuals) ** 2 + record.floor) / freedom
    excess = float(np.maximum(squares - free - record.floor, 0))
    return bool(fdtrc(more, freedom, excess / more / noise) > _REJECTED)


def _widened(draws: Array, factor: float, extra: float, source: np.random.Generator) -> Array:
    middle = np.median(draws)
    return np.asarray(middle + factor * (draws - middle) + extra * source.standard_normal(DRAWS))


class _Fitter:
    def __init__(self, record: Record) -> None:
        self.record, self.source = record, np.random.default_rng(0)
        residuals = record.free_residuals[0]
        noisy = np.sqrt(np.mean(residuals**2)) > _FLOOR * np.ptp(record.values)
        together = correlation_factor(residuals) if noisy else 1.0
        self.freedom = float(np.maximum(len(record.t) / together**2, 8)) - 1
        self.fits = {shape: self._fit(shape) for shape in (*ONE_STEP, TWO_STEPS_WITHIN)}
        *single, double = (fit.log_likelihood.max() for fit in self.fits.values())
        needed = _NEEDED * self.freedom / (self.freedom - 6)  # few points also fit the noise
        if double > max(single) + needed or not self.passed:
            del self.fits[TWO_STEPS_WITHIN]
            self.fits[TWO_STEPS] = self._fit(TWO_STEPS)

    def line(self, shape: Shape, points: Array) -> _Line:
        return _Line.through(
            shape.formula(points, self.record.log_t, self.record.window), self.record
        )

    def _fit(self, shape: Shape) -> Posterior:
        """The noise and the two ends are integrated out, under priors that have no scale. Beyond
        that, a measurement is expected to show much of its relaxation."""

        def log_likelihood(points: Array) -> Array:
            line = self.line(shape, points)
            misfit = np.log(line.squares + self.record.floor)
            return np.asarray(2 * np.log(line.shown + 1e-9) - self.freedom / 2 * misfit)

        return anneal(
            log_likelihood, (_PARTICLES * shape.dimensions, shape.dimensions), self.source
        )

    def best(self, shape: Shape) -> _Line:
        fit = self.fits[shape]
        return self.line(shape, fit.points[[fit.log_likelihood.argmax()]])

    @property
    def passed(self) -> bool:
        return any(
            _passes(self.record, float(self.best(shape).squares[0]), shape.dimensions)
            for shape in self.fits
        )

    def draws(self) -> list[tuple[Shape, Array]]:
        """The likeliest shape comes first."""
        scores = [
            fit.log_likelihood.max() - _PENALTY * shape.dimensions
            for shape, fit in self.fits.items()
        ]
        shares = np.bincount(resampled(softmax(scores), DRAWS), minlength=len(scores))
        parts = [
            (shape, self.source.permutation(fit.points)[np.arange(share) % len(fit.points)])
            for (shape, fit), share in zip(self.fits.items(), shares, strict=True)
        ]
        return sorted(parts, key=lambda part: -len(part[1]))


def _whole(record: Record) -> Ends:
    fitter, third = _Fitter(record), len(record.t) // 3
    parts, source, passed = fitter.draws(), fitter.source, fitter.passed
    drawn = _Line(*map(np.concatenate, zip(*(fitter.line(*part) for part in parts), strict=True)))
    noise = np.sqrt((drawn.squares + record.floor) / source.chisquare(fitter.freedom - 1, DRAWS))
    unknown = (record.initial is None) + (record.final is None)
    slope = drawn.slope + (unknown > 0) * source.normal(0, noise / np.sqrt(drawn.leverage))
    level = drawn.level + (unknown > 1) * source.normal(0, noise / math.sqrt(record.counts.sum()))
    residuals = fitter.best(parts[0][0]).residuals[0]

    # Many spectra pass for two steps, or for any shape if the points are few.
    proven = parts[0][0] in ONE_STEP and len(record.t) >= 2 * _LEAST_PART
    doubt = _GUESSWORK if not passed else 0.0 if proven else _UNPROVEN

    def end(phi: int, given: float | None, near: slice, seen: float) -> Array:
        """It is less certain where its own third of the curve is noisier, or the shape is wrong."""
        if given is not None:
            return np.full(DRAWS, given)
        draws = level + slope * (phi - drawn.pivot)
        louder = float(np.std(residuals[near]) / (np.std(residuals) or 1))
        louder = louder if louder > 1 + 1 / math.sqrt(third) else 1.0
        misfit = np.sqrt(np.mean(residuals**2 / record.counts))
        beyond = abs(np.median(draws) - seen)
        return _widened(draws, louder, doubt * beyond + misfit * (not passed), source)

    initial = end(1, record.initial, slice(third), record.smooth[0])
    final = end(0, record.final, slice(-third, None), record.smooth[-1])
    return Ends(initial, final, parts[0][0].name, passed, parts, record.window)


def infer_ends(record: Record) -> Ends:
    """Where no shape fits the whole curve, each end comes from the part that is nearest to it."""
    whole, size = _whole(record), len(record.t)
    if whole.passed or size < 2 * _LEAST_PART:
        return whole
    source, shapes = np.random.default_rng(0), []
    gone = (record.smooth - record.smooth[0]) / (record.smooth[-1] - record.smooth[0])

    def end(name: str, near: slice, seen: float) -> Array:
        if getattr(record, name) is not None:
            return np.asarray(getattr(whole, name))
        part = _whole(Record(record.t[near], record.values[near], record.counts[near], None, None))
        shapes.append(part.shape)
        draws = getattr(part, name)
        return _widened(draws, 1, _PARTIAL * abs(np.median(draws) - seen), source)

    early, late = (
        max(int(near.sum()) + 1, _LEAST_PART) for near in (gone < _PART, gone > 1 - _PART)
    )
    initial = end("initial", slice(early), record.smooth[0])
    final = end("final", slice(-late, None), record.smooth[-1])
    return replace(whole, initial=initial, final=final, shape=" and ".join(dict.fromkeys(shapes)))
