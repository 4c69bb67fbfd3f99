"""The linear-response hump of a measured curve. Each draw of its spectrum gives one hump; their
median is the prediction, and their scatter its error."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from analysis.inputs.curves import Curve
from analysis.inputs.curves.strays import WANDER
from analysis.store.findings import FIGURES, Predicted
from analysis.studies.prediction.readings import Readings
from analysis.studies.prediction.result import (
    POINTS,
    Column,
    Columns,
    Height,
    Linear,
    Normalisation,
    PredictedHump,
    PredictionSummary,
)
from analysis.studies.prediction.spectrum import EXPONENTIAL, Spectra, fitted, infer_spectra, spread
from analysis.theory.search import Curve as Function
from kmc.arrays import Array
from kmc.core.stationary import one_blas_thread
from kmc.errors import InputError

SHAPE = "a smooth spectrum of relaxation times"
_MOST_OPEN = 0.2  # of the whole fall: an end with a larger error is asked for
_MOST_UNSEEN = 0.5  # and so is one that lies further from the data
_STRAIGHT = 0.8  # a curve is straight if no quarter falls by less than this share of another's fall
_REMARKABLE = 0.05  # of the whole fall: so long an extrapolation gets a warning
# The slope fades as a power of t. A step is to come if that power has fallen by so much, to below
# so much, within the last octaves; and if the slope in ln t is so many times the noise.
_NEW_STEP, _FADING_FAST, _LAST_OCTAVES, _CLEAR_SLOPE = 0.7, 2.2, 6, 3
_STEEP = 0.017  # of the fall: a steeper slope in ln t gives the end a wide error anyway
_USUAL = 2.5  # errors, within which ends of 1 and 0 are taken to be just that


class Normalised(NamedTuple):
    spectra: Spectra  # whose scatter about any value is its error
    best: Spectra  # whose middle gives the values: the same, unless the ends were set to 1 and 0
    ends: Normalisation
    warnings: list[str]


class _End(NamedTuple):
    name: str
    is_given: bool
    value: float
    draws: Array
    seen: float  # where the data come nearest to it

    @property
    def error(self) -> float:
        return 0.0 if self.is_given else float(spread(self.draws - self.value))

    def is_open(self, span: float) -> bool:
        is_far = not self.is_given and abs(self.value - self.seen) > _MOST_UNSEEN * span
        return is_far or self.error > _MOST_OPEN * span

    def __str__(self) -> str:
        if self.is_given:
            return f"{self.name} = {self.value:.12g} (as given)"
        digits = min(2 + int(math.log10(abs(self.value) / (self.error or math.inf) + 1)), 12)
        return f"{self.name} = {self.value:.{digits}g} ± {self.error:.2g}"


def _require_an_end_in_sight(readings: Readings) -> None:
    """A curve that is straight in ln t could go on for any distance, whatever the prior says."""
    later = readings.t > 0
    log_t, values = np.log(readings.t[later]), readings.smooth[later]
    falls = np.abs(np.diff(np.interp(np.linspace(log_t[0], log_t[-1], 5), log_t, values)))
    if falls.min() > _STRAIGHT * falls.max():
        raise InputError(
            "the data are nearly straight on a logarithmic time axis, so they leave their "
            "initial and final value open. Give --initial and --final, or measure over more of "
            "the relaxation"
        )


def _require_no_step_to_come(readings: Readings, spectra: Spectra) -> None:
    """A slower step shows as a slope that had been fading fast, and then stays. Its start says
    nothing of its size."""
    spent = np.outer(readings.t[-1] / 2.0 ** np.arange(_LAST_OCTAVES), spectra.rates)
    # [draw, time, mode], in ln t
    slopes = np.abs(spectra.weights)[:, None] * spent * np.exp(-spent)
    fading = np.median((slopes * spent).sum(axis=-1) / slopes.sum(axis=-1), axis=0)
    last_slope = float(np.median(slopes[:, 0].sum(axis=-1)))
    is_seen = _CLEAR_SLOPE * readings.noise < last_slope / abs(readings.span) < _STEEP
    if is_seen and fading[0] < min(fading.max() - _NEW_STEP, _FADING_FAST):
        raise InputError(
            f"the data leave their final value open: at t = {readings.t[-1]:.3g} a slower step has "
            "begun, which may be of any size. Give --final, or measure for longer"
        )


def _require_known(top: _End, bottom: _End) -> None:
    span = abs(top.value - bottom.value)
    if unsure := [end for end in (top, bottom) if end.is_open(span)]:
        names = [end.name for end in unsure]
        raise InputError(
            f"the data leave their {' and '.join(names)} value open: they run from {top.seen:.6g} "
            f"to {bottom.seen:.6g}, and {SHAPE} would continue them to "
            f"{' and '.join(map(str, unsure))}. Give --{' and --'.join(names)}, or measure over "
            "more of the relaxation"
        )


def normalise(readings: Readings) -> Normalised:
    """φ = (value − final)/(initial − final). Ends that are not given are inferred."""
    if readings.initial is None and readings.final is None:
        _require_an_end_in_sight(readings)
    best = spectra = infer_spectra(readings)
    top, bottom = (
        _End(
            name,
            given is not None,
            float(np.median(draws) if given is None else given),
            draws,
            seen,
        )
        for name, given, draws, seen in (
            ("initial", readings.initial, spectra.initial, readings.smooth[0]),
            ("final", readings.final, spectra.final, readings.smooth[-1]),
        )
    )
    _require_known(top, bottom)
    if readings.final is None:
        _require_no_step_to_come(readings, spectra)
    inferred = [end for end in (top, bottom) if not end.is_given]
    if abs(top.value - 1) <= _USUAL * top.error and abs(bottom.value) <= _USUAL * bottom.error:
        # Errors are measured from the ends that are used, so they allow for this being wrong.
        top, bottom = top._replace(value=1.0), bottom._replace(value=0.0)
        best = infer_spectra(replace(readings, initial=1.0, final=0.0)) if inferred else spectra
        explanation, warnings = f"The values were taken as φ itself, with {top} and {bottom}.", []
    else:
        explanation = f"φ = (value − final)/(initial − final), with {top} and {bottom}."
        warnings = [f"The curve was normalised: {explanation}"]
    if inferred:
        explanation += f" Beyond the data, the curve was continued by {SHAPE}."
    warnings += [
        f"The data stop short of their {end.name} value, which rests on {SHAPE}; if you know it, "
        f"give --{end.name}."
        for end in (top, bottom)
        if not end.is_given
        and abs(end.value - end.seen) > _REMARKABLE * abs(top.value - bottom.value)
    ]
    ends = Normalisation(
        initial=top.value,
        final=bottom.value,
        explanation=explanation,
        initial_error=top.error,
        final_error=bottom.error,
        shape=SHAPE if inferred else None,
    )
    return Normalised(spectra, best, ends, warnings)


_RESOLUTION = 0.005  # the smooth prior broadens a single rate, which can fake a hump this high
_LARGE_STEP, _ABRUPT = 0.05, 5  # a first step is doubted: of the fall, and times the second
_FEW_ROWS, _ROWS_FOR_EACH = 3, 30  # it is sought in up to so many rows, one more for each so many
_SOON = 3  # times the first time: readings that began earlier, for their spacing, began at the jump
_HIDDEN = 0.1  # in K*: where noise could hide so high a hump, one exponential proves nothing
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


def _require_a_close_fit(curve: Curve, t: Array, residuals: Array) -> None:
    """`residuals` are on the scale of φ."""
    misfit, noise = np.sqrt(np.mean(residuals**2)), np.std(np.diff(residuals)) / math.sqrt(2)
    if misfit > 2 * noise + WANDER:
        worst = t[np.abs(residuals) > np.abs(residuals).max() / 2]
        raise InputError(
            f"no relaxation fits these data: the closest misses by {misfit:.1%} of their fall, "
            f"most in {curve.place(worst[0], worst[-1])}. The curve may oscillate, be compressed "
            "or have other ends than were given; mend that, or choose a part of it with --lines"
        )


def _require_more_than_a_few_rows(curve: Curve, readings: Readings, t_w: float) -> None:
    """A step that only the first few readings show may as well be an artefact of the start, if they
    begin some while after the jump, or if the wait would end within it."""
    t, values = readings.t, readings.smooth
    for rows in range(1, 1 + min(_FEW_ROWS, len(t) // _ROWS_FOR_EACH + 1)):
        step, following = np.abs(np.diff(values[: 2 * rows + 1 : rows])) / abs(readings.span)
        is_abrupt = step > max(_ABRUPT * following, _LARGE_STEP, 2 * _ABRUPT * readings.noise)
        if is_abrupt and (t[0] == 0 < t_w < t[rows] or t[rows] < _SOON * rows * t[0]):
            raise InputError(
                f"{step:.0%} of the fall rests on {curve.place(t[0], t[rows - 1])} alone. If that "
                "is an artefact of the start, leave it out with --lines. If it is real, give "
                "--initial"
            )


def _doubts(readings: Readings, t_w: float, s_k: float) -> Iterator[str]:
    earliest, latest = min(t_w, s_k), t_w + s_k
    first, last = readings.t[readings.t > 0][[0, -1]]
    if earliest < first or latest > last:
        yield (
            f"The prediction needs φ from t = {earliest:.3g} to {latest:.3g}, outside the data, "
            f"which run from {first:.3g} to {last:.3g}. It rests on extrapolation by {SHAPE}."
        )


@one_blas_thread()
def from_measured(
    curve: Curve, x: float, initial: float | None, final: float | None
) -> PredictedHump:
    readings = Readings.of(curve, initial, final)
    spectra, best, ends, warnings = normalise(readings)
    humps, middle, span = _Humps.of(spectra, x), _Humps.of(best, x), ends.initial - ends.final
    drawn, values = humps.figures(), np.median(middle.figures(), axis=0)
    data = (readings.values - ends.final) / span
    fit = (np.median(best.values(readings.t), axis=0) - ends.final) / span
    _require_a_close_fit(curve, readings.t, data - fit)
    if initial is None:
        _require_more_than_a_few_rows(curve, readings, values[0])
    may_have_none = fitted(EXPONENTIAL, readings).holds
    has_hump = not may_have_none or 1.96 * spread(drawn[:, -1]) > _HIDDEN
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
    warnings = [*curve.warnings, *warnings, *_doubts(readings, t_w, s_k)]
    if not has_hump:
        warnings.append(
            "There is no hump: a single exponential fits the data within their noise. One of up to "
            f"{1.96 * errors[-1]:.1g} could not be told from none."
        )
    elif may_have_none or K_max < _RESOLUTION:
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
