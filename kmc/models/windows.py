"""Ramps are cut into windows, so that thinning has tight bounds. The cuts bring no bias."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.ramped import ramp_tables, walk_ramp
from kmc.kernels.rates import Kinetics
from kmc.kernels.schedule import Schedule
from kmc.models.parts.kernels import Dynamics
from kmc.models.survey import DEGREE, Read, Span, halved, polynomials

_MOST_CUTS = 32
_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, DEGREE - n)) for n in range(DEGREE + 1)]
)
_MOST_CHANNELS = 20_000_000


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


def fitted_windows(read: Read, states: int, duration: float, spans: list[Span]) -> Windows:
    """For a chain. The key of a rate is its source times the number of states, plus its target."""
    ends, parts, channels = list[float](), list[Callable[..., int]](), 0
    for (_, last), (keys, series, _) in halved(
        partial(polynomials, read, duration=duration), spans
    ):
        bounds = np.abs(series).sum(axis=1)
        real = bounds > 1e-300
        if (channels := channels + int(real.sum())) > _MOST_CHANNELS:
            raise InputError(
                "this model has too many rates to simulate through such a ramp; use a smaller "
                "model or a narrower ramp"
            )
        pairs = np.divmod(keys[real], states)
        tables = ramp_tables(states, pairs, bounds[real], series[real] @ _POWERS)
        ends.append(last * duration)
        parts.append(partial(walk_ramp, tables))
    return Windows(ends, parts)
