"""Turn a measured curve into a relaxation function that runs from 1 to 0, or refuse to."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from analysis.inputs.curves import MAX_ROWS, MIN_ROWS
from analysis.statistics.ends import Ends, Record, infer_ends, spread
from analysis.statistics.relaxation import thinned
from analysis.studies.prediction.result import Normalisation
from kmc.arrays import Array
from kmc.errors import InputError

_MOST_OPEN = 0.1  # the error of an end, as a share of the whole fall
_LEAST_SHOWN = 0.4  # of the whole fall
_FAR = 0.15  # of the whole fall: the most by which a short curve, or a rejected shape, is continued
_USUAL = 2.5  # errors, within which ends of 1 and 0 are taken to be just that
# Of any extrapolation beyond a share of the fall, so much is error. Tails surprise more often.
_NEAR, _DOUBT, _MOST_DOUBT = 0.035, {"initial": 0.2, "final": 0.6}, 0.1
_REMARKABLE = 0.05  # of the whole fall: so long an extrapolation gets a warning


class Normalised(NamedTuple):
    record: Record
    ends: Ends
    found: Normalisation
    warnings: list[str]

    @property
    def span(self) -> float:
        return self.found.initial - self.found.final

    @property
    def phi(self) -> Array:
        return (self.record.values - self.found.final) / self.span


def _record(t: Array, values: Array, initial: float | None, final: float | None) -> Record:
    if (
        t.shape != values.shape
        or t.ndim != 1
        or not np.isfinite([t, values]).all()
        or (t < 0).any()
    ):
        raise InputError(
            "times and values must be equally many finite numbers, with no time below 0"
        )
    if not MIN_ROWS <= (count := len(np.unique(t))) <= MAX_ROWS:
        raise InputError(f"a fit needs {MIN_ROWS} to {MAX_ROWS:,} different times, not {count}")
    if t.min() > 2 * np.ptp(t):
        raise InputError(
            f"the times run from {t.min():.10g} to {t.max():.10g}, as a clock's do; subtract the "
            "time of the jump from them"
        )
    if not 1e-100 < t[t > 0].min() < t.max() < 1e100 or np.abs(values).max() > 1e100:
        raise InputError("times or values lie beyond 1e±100; give them in another unit")
    if not math.isfinite((initial or 0) + (final or 0)):
        raise InputError("--initial and --final should be finite numbers")
    order = np.lexsort((values, t))
    record = Record(*thinned(t[order], values[order]), initial, final)
    if abs(record.fall) <= 1e-13 * np.abs(values).max():
        raise InputError("the values do not change, so there is no relaxation to fit")
    smooth = record.smooth
    if abs(smooth[0] - smooth[-1]) < 5 * np.std(record.values - smooth):
        raise InputError(
            "the values scatter as much as they relax, so no fit can be trusted; check which "
            "column was read, and choose another with --value"
        )
    start, end = smooth[0] if initial is None else initial, smooth[-1] if final is None else final
    if (start - end) * record.fall <= 0:
        raise InputError(f"the data do not run from {start:g} towards {end:g}")
    return record


class _End(NamedTuple):
    name: str
    given: bool
    draws: Array
    seen: float  # where the data come nearest to it
    value: float

    @property
    def error(self) -> float:
        return float(spread(self.draws - self.value))

    @property
    def unseen(self) -> float:
        return 0.0 if self.given else abs(self.value - self.seen)

    def doubted(self, span: float, seed: int) -> Self:
        """A shape that fits the data may still be wrong far beyond them."""
        doubt = np.clip(_DOUBT[self.name] * (self.unseen - _NEAR * span), 0, _MOST_DOUBT * span)
        return self._replace(draws=np.random.default_rng(seed).normal(self.draws, doubt))

    def __str__(self) -> str:
        digits = min(
            max(2 + int(math.log10(abs(self.value) / (self.error or math.inf) + 1)), 2), 12
        )
        shown = (
            f"{self.value:.12g} (as given)"
            if self.given
            else f"{self.value:.{digits}g} ± {self.error:.2g}"
        )
        return f"{self.name} = {shown}"


def _refuse_if_open(top: _End, bottom: _End, ends: Ends, usual: bool) -> None:
    """Fitted ends of 1 and 0 would be too great a coincidence, however far they lie."""
    span = abs(top.value - bottom.value)
    short = top.unseen + bottom.unseen > (1 - _LEAST_SHOWN) * span
    reach = _FAR * span if (short or not ends.passed) and not usual else math.inf
    unsure = [end for end in (top, bottom) if end.error > _MOST_OPEN * span or end.unseen > reach]
    if unsure:
        names = [end.name for end in unsure]
        raise InputError(
            f"the data leave their {' and '.join(names)} value open: they run from {top.seen:.6g} "
            f"to {bottom.seen:.6g}, and {ends.shape} would continue them to "
            f"{' and '.join(map(str, unsure))}. Give --{' and --'.join(names)}, or measure over "
            "more of the relaxation"
        )


def normalise(t: Array, values: Array, initial: float | None, final: float | None) -> Normalised:
    """φ = (value − final)/(initial − final). Ends that are not given are fitted."""
    record = _record(t, values, initial, final)
    ends = infer_ends(record)
    top, bottom = (
        _End(name, given is not None, draws, float(record.smooth[place]), float(np.median(draws)))
        for name, given, draws, place in (
            ("initial", initial, ends.initial, 0),
            ("final", final, ends.final, -1),
        )
    )

    # Errors are measured from the ends that are used, so they allow for this choice being wrong.
    pairs = (top, 1.0), (bottom, 0.0)
    usual = all(abs(end.value - ideal) <= _USUAL * end.error for end, ideal in pairs)
    _refuse_if_open(top, bottom, ends, usual)
    if usual:
        top, bottom = (end._replace(value=ideal) for end, ideal in pairs)
    top, bottom = (
        end.doubted(abs(top.value - bottom.value), seed) for seed, end in enumerate((top, bottom))
    )
    ends = replace(ends, initial=top.draws, final=bottom.draws)
    explanation = f"φ = (value − final)/(initial − final), with {top} and {bottom}."
    if usual:
        explanation = f"The values were taken as φ itself, with {top} and {bottom}."
    assumed = not (top.given and bottom.given)
    if assumed and ends.passed:
        explanation += f" The ends were fitted with {ends.shape}, which the data allow."
    elif assumed:
        explanation += f" The data reject each shape as a whole. The ends rest on {ends.shape}."

    warnings = [] if usual else [f"The curve was normalised: {explanation}"]
    warnings += [
        f"The data stop short of their {end.name} value, which rests on {ends.shape}; if you "
        f"know it, give --{end.name}."
        for end in (top, bottom)
        if end.unseen > _REMARKABLE * abs(top.value - bottom.value) + 2 * record.noise
    ]
    found = Normalisation(
        initial=top.value,
        final=bottom.value,
        explanation=explanation,
        initial_error=top.error,
        final_error=bottom.error,
        shape=ends.shape if assumed else None,
    )
    return Normalised(record, ends, found, warnings)
