"""Ramps are cut into windows, so that thinning has tight bounds. The cuts bring no bias."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from kmc.arrays import Array, Sparse
from kmc.errors import InputError
from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.ramped import RampTables, ramp_tables
from kmc.kernels.rates import Kinetics
from kmc.models.parts.kernels import Dynamics
from kmc.protocol import Schedule

RATE_ERROR = 1e-8  # of a rate's bound, in the polynomial that follows it
_MOST_CUTS = 32
DEGREE = 10
_NODES = chebyshev.chebpts2(DEGREE + 3)  # the two further terms estimate the error
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))  # [term, node]
_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, DEGREE - n)) for n in range(DEGREE + 1)]
)
_MOST_FITS, _MOST_CHANNELS = 1000, 20_000_000


@dataclass(frozen=True)
class Windows:
    """The dynamics of a whole ramp."""

    ends: list[float]
    parts: list[Callable[..., int]]  # for single trajectories, or for bundles

    def __call__(self, states: Any, call: KernelCall, *clock: Any) -> int:
        events, begun, done = 0, 0.0, 0
        for end, carry in zip(self.ends, self.parts, strict=True):
            due = int(call.marks.searchsorted(end, "right"))
            due = len(call.marks) - 1 if end == self.ends[-1] else due
            marks = np.append(np.minimum(call.marks[done:due], end) - begun, np.inf)
            part = call._replace(duration=end - begun, marks=marks, column=call.column + done)
            if (made := carry(states, part, *clock)) == STOPPED:
                return STOPPED
            events, begun, done = events + made, end, due
        return events


@dataclass(frozen=True)
class Retimed:
    """A ramp that multiplies every rate by one factor, which is only another clock."""

    held: Callable[..., int]
    first: float  # the factor, which changes linearly in time
    last: float

    def __call__(self, states: Any, call: KernelCall, *clock: Any) -> int:
        times = np.append(call.marks[:-1], call.duration)
        times = times * (self.first + (self.last - self.first) / 2 * (times / call.duration))
        marks = np.append(np.minimum(np.maximum.accumulate(times[:-1]), times[-1]), np.inf)
        return self.held(states, call._replace(duration=float(times[-1]), marks=marks), *clock)


def drifting_kinetics(series: Array, metropolis: bool) -> Kinetics:
    """From series[move, 2, term], Chebyshev's for each move's rate and its rise."""
    spread = np.abs(series[..., 1:]).sum(axis=-1)
    highest, lowest = series[:, 0, 0] + spread[:, 0], series[:, 1, 0] - spread[:, 1]
    terms = series.shape[-1]
    drift = np.ascontiguousarray(series @ _POWERS[:terms, :terms])
    return Kinetics(highest, np.zeros(len(series)), lowest, metropolis, drift)


def with_linear_rises(rate: float, first: Array, last: Array, metropolis: bool) -> Kinetics:
    """For moves whose rises go steadily from the first to the last."""
    series = np.zeros((len(first), 2, 2))
    series[:, 0, 0], series[:, 1, 0], series[:, 1, 1] = rate, (first + last) / 2, (last - first) / 2
    return drifting_kinetics(series, metropolis)


def cuts(schedule: Schedule, rate: float) -> list[tuple[float, float]]:
    """The start and end of each window, for sites that jump at up to this rate. A window costs
    about as much as a few events at each, and the loose bounds waste as many proposals as the
    fastest window holds."""
    count = math.ceil(min(math.sqrt(rate * schedule.duration / 8), _MOST_CUTS))
    return list(pairwise(np.linspace(0, schedule.duration, max(count, 1) + 1).tolist()))


def in_windows(schedule: Schedule, rate: float, thinned: Callable[[Schedule], Dynamics]) -> Windows:
    """A ramp's windows, for kernels that know their rates' formula."""
    spans = cuts(schedule, rate)
    return Windows([last for _, last in spans], [thinned(schedule.part(*span)) for span in spans])


def _fit(rates: Callable[[float], Sparse], window: Schedule) -> RampTables | None:
    """The window's tables, or None if polynomials do not follow the rates closely enough."""
    matrices = [rates(float(T)).tocoo() for T in window.T((_NODES + 1) / 2 * window.duration)]
    size = matrices[0].shape[0]
    keys = [matrix.row.astype(np.int64) * size + matrix.col for matrix in matrices]
    channels = np.unique(np.concatenate(keys))
    values: Array = np.zeros((len(channels), len(_NODES)))
    for column, key, matrix in zip(values.T, keys, matrices, strict=True):
        column[channels.searchsorted(key)] = matrix.data
    series, rest = np.split(values @ _SERIES.T, [DEGREE + 1], axis=1)
    bounds = np.abs(series).sum(axis=1)
    # A rate too low to give a jump in the whole window needs no digits of its own.
    if (np.abs(rest).sum(axis=1) > RATE_ERROR * (bounds + 1e-4 / window.duration)).any():
        return None
    real = bounds > 1e-300
    ends = np.divmod(channels[real], size)
    return ramp_tables(size, ends, bounds[real], series[real] @ _POWERS)


def fitted_windows(
    rates: Callable[[float], Sparse], schedule: Schedule
) -> Iterator[tuple[float, RampTables]]:
    """Each window's end and tables, for rates that are any function of the schedule's value."""
    fastest = max(rates(T).sum(axis=1).max() for T in (schedule.start, schedule.end))
    pending, channels = cuts(schedule, fastest)[::-1], 0
    for _ in range(_MOST_FITS):
        first, last = pending.pop()
        if (tables := _fit(rates, schedule.part(first, last))) is None:
            pending += [((first + last) / 2, last), (first, (first + last) / 2)]
            continue
        if (channels := channels + len(tables.target)) > _MOST_CHANNELS:
            break
        yield last, tables
        if not pending:
            return
    raise InputError(
        "this model has too many rates to simulate through such a ramp, or they are not smooth in "
        "what it moves; use a smaller model or a narrower ramp"
    )
