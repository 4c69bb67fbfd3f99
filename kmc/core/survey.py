"""How a ramp is followed where a user's code may do anything along it.

The code is read at `CELLS` even steps, so that no feature wider than 1/2,000 of the ramp lies
between two of them. The ramp is halved until a polynomial meets every reading in each stretch.
Kernels, solvers and single paths all begin from those stretches.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from kmc.arrays import Array, Indices
from kmc.core.activity import pulse
from kmc.errors import InputError

CELLS = 2048
RATE_ERROR = 1e-8  # of a rate's bound, in the polynomial that follows it
DEGREE = 10
NEGLIGIBLE = 1e-4  # jumps in a stretch: a rate that gives fewer needs no digits of its own
# The points lie just inside a stretch. At a round value such as 0, moves may merge or vanish.
INSIDE = 1 - 1e-7
SHARES = (1 + INSIDE * np.linspace(-1, 1, CELLS + 1)) / 2  # of the ramp, at which it is read

_NODES = chebyshev.chebpts2(DEGREE + 3)  # the two further terms estimate the error
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))  # [term, node]
_ESTIMATE = 10  # the true error may be so many times that estimate
_MOST_FITS = 2000

Span = tuple[float, float]  # the shares of a ramp between which something lies
Fit = TypeVar("Fit")
# At a share of the ramp: distinct keys, and the number of each. Any other key has the number 0.
Read = Callable[[float], tuple[Indices, Array]]


class Polynomials(NamedTuple):
    keys: Indices  # ascending
    series: Array  # [key, term]: Chebyshev's
    allowed: Array  # [key]: the error


def polynomials(read: Read, span: Span, duration: float) -> Polynomials | None:
    """Through a few readings of rates, in a ramp of that duration. None if they miss those."""
    first, last = span
    readings = [read(share) for share in (first + (last - first) * (_NODES + 1) / 2).tolist()]
    keys = np.unique(np.concatenate([own for own, _ in readings]))
    values = np.zeros((len(keys), len(_NODES)))
    for column, (own, numbers) in zip(values.T, readings, strict=True):
        column[keys.searchsorted(own)] = numbers
    series, rest = np.split(values @ _SERIES.T, [DEGREE + 1], axis=1)
    allowed = RATE_ERROR * (np.abs(series).sum(axis=1) + NEGLIGIBLE / ((last - first) * duration))
    is_close = (np.abs(rest).sum(axis=1) <= allowed).all()
    return Polynomials(keys, series, allowed) if is_close else None


def halved(fit: Callable[[Span], Fit | None], spans: Iterable[Span]) -> Iterator[tuple[Span, Fit]]:
    """The spans in order, each halved until it has a fit."""
    pending = list(spans)[::-1]
    for _ in range(_MOST_FITS + len(pending)):
        pulse()
        first, last = span = pending.pop()
        if (found := fit(span)) is None:
            pending += [((first + last) / 2, last), (first, (first + last) / 2)]
            continue
        yield span, found
        if not pending:
            return
    raise InputError(
        f"the rates have too many steps or wiggles to follow, {first:.1%} of the way through a "
        "ramp; cut that ramp into several, or use stages with durations"
    )


def _meets(found: Polynomials, place: float, keys: Indices, numbers: Array) -> bool:
    """Whether it gives that reading, at a place from −1 to 1."""
    miss = found.series @ np.cos(np.arange(DEGREE + 1) * np.arccos(place))
    if np.array_equal(keys, found.keys):
        miss -= numbers
    else:
        is_known = np.isin(keys, found.keys, assume_unique=True)
        if numbers[~is_known].any():
            return False
        miss[found.keys.searchsorted(keys[is_known])] -= numbers[is_known]
    return bool((np.abs(miss) <= _ESTIMATE * found.allowed).all())


def smooth_stretches(read: Read, duration: float, spans: Iterable[Span]) -> list[Span]:
    """Parts of those spans. Each is smooth, or too narrow to hide a feature from its own fit."""

    def fit(span: Span) -> bool | None:
        first, last = span
        if (last - first) * CELLS <= 1:
            return True
        found = polynomials(read, span, duration)
        shares = SHARES[(first < SHARES) & (last > SHARES)].tolist()
        places = ((share, 2 * (share - first) / (last - first) - 1) for share in shares)
        return (found and all(_meets(found, x, *read(share)) for share, x in places)) or None

    return [span for span, _ in halved(fit, spans)]
