"""The linear-response hump of a measured curve, with its errors."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from analysis.inputs.curves import Curve
from analysis.records.findings import FIGURES, Predicted
from analysis.statistics.annealing import resampled
from analysis.statistics.ends import DRAWS, correlation_factor, spread
from analysis.statistics.relaxation import FittedHump, fit_exponentials, humps_of
from analysis.studies.prediction.normalise import Normalised, normalise
from analysis.studies.prediction.result import (
    POINTS,
    Column,
    Columns,
    Found,
    Height,
    Linear,
    PredictionSummary,
)
from kmc.arrays import Array

_REPLICAS = 100
_RESOLUTION = 5e-3  # a single rate between two of the fit's own can fake a hump this high
_BEYOND = np.geomspace(1.3, 1e3, 24)  # factors in time, at which a shape continues the data


class _Fit:
    """Exponentials through the data. Only where the hump needs other times does a shape add any."""

    def __init__(self, curve: Normalised, x: float) -> None:
        self._curve, self._x, self.t = curve, x, curve.record.t
        self._more = np.empty(0)
        self.first, self.last = self.t[self.t > 0][0], self.t[-1]
        self.hump = self._through(curve.phi, np.empty(0))
        self._continued = np.empty((DRAWS, 0))
        early, late = self.needs[0] < self.first, self.needs[1] > self.last
        if (early or late) and curve.ends.passed:
            sides = (early, self.first / _BEYOND), (late, self.last * _BEYOND)
            self._more = np.concatenate([times for needed, times in sides if needed])
            self._continued = curve.ends.phi(self._more)
            self.hump = self._through(curve.phi, np.median(self._continued, axis=0))
        self.fitted = self.hump.phi.phi(self.t)
        self.residuals = curve.phi - self.fitted
        self.rms = float(np.sqrt(np.mean(self.residuals**2)))

    def _through(self, phi: Array, more: Array) -> FittedHump:
        t, phi = np.append(self.t, self._more), np.append(phi, more)
        return FittedHump.of(fit_exponentials(t, phi, starts_at_one=True), self._x)

    @property
    def needs(self) -> tuple[float, float]:
        return min(self.hump.t_w, self.hump.s_k), self.hump.t_w + self.hump.s_k

    def replicas(self) -> Iterator[FittedHump]:
        """A wild bootstrap: each point keeps the size of its own residual. The ends are drawn too,
        evenly from their range."""
        curve, size, source = self._curve, len(self.t), np.random.default_rng(0)
        tops, bottoms = (
            (draws - curve.found.final) / curve.span
            for draws in (curve.ends.initial, curve.ends.final)
        )
        inflation = math.sqrt(size / max(size - 2 * len(self.hump.phi.rates), size / 2))
        noise = self.residuals * inflation * correlation_factor(self.residuals)
        for draw in (tops + bottoms).argsort()[resampled(np.full(DRAWS, 1 / DRAWS), _REPLICAS)]:
            noisy = self.fitted + noise * source.choice((-1, 1), size)
            phi = (noisy - bottoms[draw]) / max(tops[draw] - bottoms[draw], 0.1)
            yield self._through(phi, self._continued[draw])


def _figures(hump: FittedHump, replicas: list[FittedHump], curve: Normalised) -> Predicted:
    """Each error is the larger scatter about the value: of the bootstrap, or of the fitted shapes.
    The latter knows what exponentials make of noise, and what lies between and beyond the data."""
    own, *others = np.array([(each.t_w, each.s_k, each.K_max) for each in (hump, *replicas)])
    rivals = [np.array(others)]
    if curve.ends.passed:
        rivals.append(humps_of(curve.ends.phi, hump.x, hump.t_w))
    errors = np.max([spread(each - own) for each in rivals], axis=0)
    names = (*FIGURES, *(f"{name}_error" for name in FIGURES))
    return Predicted.model_validate(dict(zip(names, [*own, *errors], strict=True)))


def _doubts(fit: _Fit, figures: Predicted, curve: Normalised) -> Iterator[str]:
    earliest, latest = fit.needs
    if earliest < fit.first or latest > fit.last:
        yield (
            f"The prediction needs φ from t = {earliest:.3g} to {latest:.3g}, outside the data, "
            f"which run from {fit.first:.3g} to {fit.last:.3g}. It rests on extrapolation"
            + (
                f" by {curve.ends.shape}."
                if curve.ends.passed
                else ", and its errors may be too small."
            )
        )
    misfit, noise = fit.rms, np.std(np.diff(fit.residuals)) / math.sqrt(2)
    if misfit > 2 * noise + 1e-3:
        yield (
            f"Non-negative exponentials miss the data by {misfit:.2g}, more than its noise. The "
            "curve may oscillate, be compressed or be normalised wrongly, and the prediction is "
            "then unreliable."
        )
    if fit.hump.K_max < max(3 * (figures.K_max_error or 0), _RESOLUTION):
        yield "The data are compatible with a single exponential, which gives no hump."


def _height(figures: Predicted, curve: Normalised, unit: str) -> Height:
    """A longer fall also raises K_max, so the two errors add in full."""
    K_max, span = figures.K_max or 0, curve.span
    span_error = float(spread(curve.ends.initial - curve.ends.final - span))
    error = abs(span) * (figures.K_max_error or 0) + K_max * span_error
    return Height(value=K_max * span, error=error, unit=unit)


def from_measured(given: Curve, x: float, initial: float | None, final: float | None) -> Found:
    curve = normalise(given.t, given.values, initial, final)
    fit = _Fit(curve, x)
    hump, replicas = fit.hump, list(fit.replicas())
    figures = _figures(hump, replicas, curve)

    centre = hump.s_k or hump.t_w
    s = np.geomspace(centre / 1000, max(fit.last - hump.t_w, 10 * centre), POINTS)
    band = spread(np.array([replica(s) for replica in replicas]) - hump(s))
    arrays = xr.Dataset(
        {
            "linear": ("s", hump(s)),
            "linear_error": ("s", band),
            "data": ("t", curve.phi),
            "fit": ("t", fit.fitted),
            "weight": ("rate", hump.phi.weights),
        },
        {"s": s, "t": fit.t, "rate": hump.phi.rates},
    )
    more: dict[str, object] = {}
    if given.labels:
        time, value = (Column(**label._asdict()) for label in given.labels)
        more["columns"] = Columns(time=time, value=value)
    if (curve.found.initial, curve.found.final) != (1, 0):
        more["height"] = _height(figures, curve, given.labels[1].unit if given.labels else "")
        arrays["value"] = curve.found.final + curve.span * arrays.linear
    summary = PredictionSummary(
        exact=None,
        linear=figures,
        kmc=None,
        x=x,
        normalisation=curve.found,
        fit_rms=fit.rms,
        warnings=[*given.warnings, *curve.warnings, *_doubts(fit, figures, curve)],
    )
    best, *others = (Linear(each.phi.phi, each, each.t_w, each.s_k) for each in (hump, *replicas))
    return Found(arrays, summary.model_copy(update=more), best, tuple(others))
