"""A measured curve's two ends, between which φ runs from 1 to 0; or a refusal, if they are open."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analysis.studies.prediction.readings import Readings
from analysis.studies.prediction.result import Normalisation
from analysis.studies.prediction.spectrum import Spectra, infer_spectra, spread
from kmc.arrays import Array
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
    slopes = (
        np.abs(spectra.weights)[:, None] * spent * np.exp(-spent)
    )  # [draw, time, mode], in ln t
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
