"""The linear-response hump of a measured curve. Each draw of its spectrum gives one hump; their
median is the prediction, and their scatter its error."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from analysis.inputs.curves import Curve
from analysis.records.findings import FIGURES, Predicted
from analysis.studies.prediction.normalise import SHAPE, normalise
from analysis.studies.prediction.readings import Readings
from analysis.studies.prediction.result import (
    POINTS,
    Column,
    Columns,
    Height,
    Linear,
    PredictedHump,
    PredictionSummary,
)
from analysis.studies.prediction.shapes import EXPONENTIAL, fitted
from analysis.studies.prediction.spectrum import Spectra, spread
from analysis.theory.search import Curve as Function
from kmc.arrays import Array
from kmc.serial import one_blas_thread

_RESOLUTION = 0.005  # the smooth prior broadens a single rate, which can fake a hump this high
_LARGE_STEP, _ABRUPT = 0.2, 10  # a first step is doubted: of the fall, and times the second
_HALVINGS = 50


class _Humps(NamedTuple):
    """One for each draw."""

    rates: Array  # [mode]
    weights: Array  # [draw, mode] of φ
    x: float
    t_w: Array

    @classmethod
    def of(cls, spectra: Spectra, x: float) -> Self:
        """t_w comes from bisection in ln t."""
        rates, weights = spectra.rates, spectra.weights / spectra.weights.sum(axis=1)[:, None]
        early = np.full(len(weights), -math.log(x) / rates.max())
        late = np.full(len(weights), -math.log(x) / rates.min())
        for _ in range(_HALVINGS):
            middle = np.sqrt(early * late)
            is_past = (weights * np.exp(-np.outer(middle, rates))).sum(axis=1) < x
            early, late = np.where(is_past, early, middle), np.where(is_past, middle, late)
        return cls(rates, weights, x, late)

    @property
    def _amplitudes(self) -> Array:
        left = np.exp(-np.outer(self.t_w, self.rates))
        return np.asarray(self.weights * (left - self.x) / (1 - self.x))

    def curves(self, s: Array) -> Array:
        """K*[draw, time]"""
        return np.asarray(self._amplitudes @ np.exp(-np.outer(self.rates, s)))

    def figures(self) -> Array:
        """[draw, (t_w, s_k, K_max)]. A parabola in ln s gives the top between scanned times."""
        step = 0.02
        s = np.exp(np.arange(-math.log(self.rates.max()), -math.log(self.rates.min()), step))
        curves = self.curves(s)
        top = curves.argmax(axis=1).clip(1, len(s) - 2)
        left, middle, right = np.take_along_axis(curves, top[:, None] + [-1, 0, 1], axis=1).T
        shift = ((right - left) / np.maximum(4 * middle - 2 * (left + right), 1e-300)).clip(-1, 1)
        K_max = middle + shift * (right - left) / 4
        return np.column_stack([self.t_w, s[top] * np.exp(step * shift), K_max])

    def each(self) -> Iterator[Linear]:
        for weights, amplitudes, (t_w, s_k, _) in zip(
            self.weights, self._amplitudes, self.figures(), strict=True
        ):
            yield Linear(self._sum_of(weights), self._sum_of(amplitudes), t_w, s_k)

    def _sum_of(self, terms: Array) -> Function:
        return lambda t: np.exp(-np.outer(t, self.rates)) @ terms


def _doubts(readings: Readings, residuals: Array, t_w: float, s_k: float) -> Iterator[str]:
    """`residuals` are on the scale of φ."""
    earliest, latest = min(t_w, s_k), t_w + s_k
    first, last = readings.t[readings.t > 0][[0, -1]]
    if earliest < first or latest > last:
        yield (
            f"The prediction needs φ from t = {earliest:.3g} to {latest:.3g}, outside the data, "
            f"which run from {first:.3g} to {last:.3g}. It rests on extrapolation by {SHAPE}."
        )
    first_step, second_step = np.abs(np.diff(readings.values[:3])) / abs(readings.span)
    if first_step > max(_ABRUPT * second_step, _LARGE_STEP):
        yield (
            f"{first_step:.0%} of the fall lies between the first two readings, so it rests on the "
            "first alone. If that is an artefact of the start, leave it out with --lines."
        )
    misfit, noise = np.sqrt(np.mean(residuals**2)), np.std(np.diff(residuals)) / math.sqrt(2)
    if misfit > 2 * noise + 1e-3:
        yield (
            f"Non-negative exponentials miss the data by {misfit:.2g}, more than its noise. The "
            "curve may oscillate, be compressed or be normalised wrongly, and the prediction is "
            "then unreliable."
        )


@one_blas_thread()
def from_measured(
    curve: Curve, x: float, initial: float | None, final: float | None
) -> PredictedHump:
    readings = Readings.of(curve, initial, final)
    spectra, best, ends, warnings = normalise(readings)
    humps, middle, span = _Humps.of(spectra, x), _Humps.of(best, x), ends.initial - ends.final
    drawn, values = humps.figures(), np.median(middle.figures(), axis=0)
    has_hump = not fitted(EXPONENTIAL, readings).holds
    if not has_hump:  # its error is then measured from 0, and says how high one might be
        values[-1] = 0.0
    errors, (t_w, s_k, K_max) = spread(drawn - values), values.tolist()
    names = (*FIGURES, *(f"{name}_error" for name in FIGURES))
    figures = Predicted.model_validate(dict(zip(names, [*values, *errors], strict=True)))
    if not has_hump:
        figures = figures.model_copy(update={"s_k": None, "s_k_error": None})

    def phi(t: Array) -> Array:
        return np.asarray(np.median(middle.weights @ np.exp(-np.outer(best.rates, t)), axis=0))

    def hump(s: Array) -> Array:
        return np.asarray(np.median(middle.curves(s), axis=0)) if has_hump else np.zeros(len(s))

    s = np.geomspace(s_k / 1000, max(readings.t[-1] - t_w, 10 * s_k), POINTS)
    data = (readings.values - ends.final) / span
    fit = (np.median(best.values(readings.t), axis=0) - ends.final) / span
    arrays = xr.Dataset(
        {
            "linear": ("s", hump(s)),
            "linear_error": ("s", spread(humps.curves(s) - hump(s))),
            "data": ("t", data),
            "fit": ("t", fit),
            "weight": ("rate", middle.weights.mean(axis=0)[::-1]),
        },
        {"s": s, "t": readings.t, "rate": best.rates[::-1]},
    )
    warnings = [*curve.warnings, *warnings, *_doubts(readings, data - fit, t_w, s_k)]
    if not has_hump:
        warnings.append(
            "There is no hump: a single exponential fits the data within their noise. One of up to "
            f"{1.96 * errors[-1]:.1g} could not be told from none."
        )
    elif K_max < _RESOLUTION:
        warnings.append(
            "The hump cannot be told from none, which is what a single exponential gives."
        )
    more: dict[str, object] = {}
    if curve.labels:
        time, value = (Column(**label._asdict()) for label in curve.labels)
        more["columns"] = Columns(time=time, value=value)
    if (ends.initial, ends.final) != (1, 0):
        error = spread(drawn[:, -1] * spectra.weights.sum(axis=1) - K_max * span)
        unit = curve.labels[1].unit if curve.labels else ""
        more["height"] = Height(value=K_max * span, error=float(error), unit=unit)
        arrays["value"] = ends.final + span * arrays.linear
    summary = PredictionSummary(
        exact=None,
        linear=figures,
        kmc=None,
        x=x,
        normalisation=ends,
        fit_rms=float(np.sqrt(np.mean((data - fit) ** 2))),
        warnings=warnings,
    )
    central = Linear(phi, hump, t_w, figures.s_k)
    return PredictedHump(arrays, summary.model_copy(update=more), central, tuple(humps.each()))
