"""Paths of a two-level system's barrier alone, with the level integrated along each.

The costly parts run on SIMD lanes: the draws, made ahead into a pool, and the exponentials, taken
over a path's marks. Walking a path is then two additions for each draw.

Over a span with many draws, a path leaps. Its holds at each value are as many as a Poisson count,
and their shares of the span are in proportion to gamma variates of those counts. With N Poisson of
mean μ, Gamma(1 + N) is |√μ + a complex normal|², for any μ. Taking one hold out leaves
Gamma(N) = Gamma(1 + N′), where N′ has the mean μ less an exponential variate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.alias import AliasTables, draw
from kmc.kernels.functions import decay, rise, sine
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import LANES, aligned, load, peek, store, where
from kmc.kernels.leg import STOPPED
from kmc.kernels.streams import POOL, Stream, refill, uniform
from kmc.kernels.sums import Sums, add_sample


class Barrier(NamedTuple):
    values: AliasTables  # one row: the weights of the barrier's values
    first_chance: float  # the weight of the first value
    holding_time: float  # mean time between two draws
    draw_rates: NDArray[np.float64]  # [value]
    leap: float  # the shortest span to leap over; infinite if there is none


class Stretch(NamedTuple):
    """One stage."""

    k: NDArray[np.float64]  # [value]: the rate at which the level relaxes
    marks: NDArray[np.float64]  # padded with a vector's worth of +inf


class Twins(NamedTuple):
    """At t_w, a path has the deviation d = excess · exp(−∫k) + floor."""

    barrier: Barrier
    before: Stretch
    after: Stretch
    ends: NDArray[np.int64]  # the marks that are taken as t_w; they share what comes after
    excess: float
    floor: float
    mean_is_zero: bool  # of d


class _Room(NamedTuple):
    drawn: NDArray[np.int64]
    cosines: NDArray[np.float64]  # of uniform angles, for leaps
    counts: NDArray[np.int64]  # draws used of the pool, draws in all, and switches
    d: NDArray[np.float64]  # [end, twin]
    shared: NDArray[np.float64]  # [mark]: ∫k since the twins' first draw
    G_a: NDArray[np.float64]
    G_b: NDArray[np.float64]
    gap: NDArray[np.float64]  # G_a − G_b, with all its digits


_USED, _DRAWS, _SWITCHES = range(3)


def add_twins(
    twins: Twins, count: int, stream: Stream, limit: NDArray[np.int64], sums: Sums
) -> int:
    """Add `count` samples. Returns the first twin's switches and leaps, or STOPPED."""
    marks = max(len(twins.before.marks), len(twins.after.marks))
    room = _Room(
        aligned(POOL, np.int64),
        aligned(POOL, np.float64),
        np.array([POOL, 0, 0]),
        np.empty((len(twins.ends), 2)),
        *(aligned(marks, np.float64) for _ in range(4)),
    )
    return _add_twins(twins, count, stream, limit, sums, room)


@inline
def _refill(barrier: Barrier, stream: Stream, room: _Room) -> None:
    values = len(barrier.values.keep) - 1
    refill(stream)
    for start in range(0, POOL, LANES):
        if values == 2:
            store(room.drawn, start, where(uniform(stream) < barrier.first_chance, 0, 1))
        else:
            store(room.drawn, start, draw(barrier.values, 0, float(values), stream))
        if barrier.leap < math.inf:
            store(room.cosines, start, sine(math.pi * (uniform(stream) - 0.5)))
    room.counts[_DRAWS] += POOL


@inline
def _next_slot(barrier: Barrier, stream: Stream, room: _Room) -> int:
    if room.counts[_USED] == POOL:
        _refill(barrier, stream, room)
        room.counts[_USED] = 0
    room.counts[_USED] += 1
    return int(room.counts[_USED] - 1)


@inline
def _leap(
    barrier: Barrier, stretch: Stretch, span: float, last: int, stream: Stream, room: _Room
) -> float:
    """∫k over a span that begins with a fresh draw, and ends at the value `last`."""
    whole = weighted = 0.0
    for value in range(len(stretch.k)):
        mean = span * barrier.draw_rates[value]
        if value != last:
            mean -= stream.waits[_next_slot(barrier, stream, room)]
        if mean >= 0:
            slot = _next_slot(barrier, stream, room)
            radius = stream.waits[slot]
            share = max(mean + radius + 2 * math.sqrt(mean * radius) * room.cosines[slot], 0.0)
            whole += share
            weighted += share * stretch.k[value]
    return span * (weighted / whole)


@inline
def _relax(
    barrier: Barrier,
    stretch: Stretch,
    a: int,
    b: int,
    stream: Stream,
    limit: NDArray[np.int64],
    room: _Room,
) -> bool:
    """G = exp(−∫k) at each mark, for twins that start at a and b and share every later draw."""
    marks, count = stretch.marks, len(stretch.marks) - LANES
    slot = _next_slot(barrier, stream, room)
    parting = barrier.holding_time * stream.waits[slot]
    slot, switches, value = slot + 1, 0, a
    shared = k = last = 0.0
    following = parting
    for mark in range(count):
        while following < marks[mark]:
            if slot == POOL:
                _refill(barrier, stream, room)
                slot = 0
                if room.counts[_DRAWS] > peek(limit):
                    return False
            shared += k * (following - last)
            drawn = room.drawn[np.uint64(slot)]
            switches += drawn != value
            value, k, last = drawn, stretch.k[np.uint64(drawn)], following
            hold = barrier.holding_time * stream.waits[np.uint64(slot)]
            slot += 1
            if marks[mark] - following > barrier.leap:
                room.counts[_USED] = slot
                shared += _leap(barrier, stretch, marks[mark] - following, value, stream, room)
                slot, last = room.counts[_USED], marks[mark]
            following = last + hold
        room.shared[mark] = shared + k * (marks[mark] - last)
    room.counts[_USED] = slot
    room.counts[_SWITCHES] += switches

    slower, excess = min(stretch.k[a], stretch.k[b]), abs(stretch.k[a] - stretch.k[b])
    higher, lower, sign = room.G_a, room.G_b, 1.0
    if stretch.k[a] > stretch.k[b]:
        higher, lower, sign = room.G_b, room.G_a, -1.0
    for start in range(0, count, LANES):
        together, times = load(room.shared, start), load(marks, start)
        apart = where(times < parting, times, parting)
        G, ratio = decay(together + apart * slower), decay(apart * excess)
        store(higher, start, G)
        store(lower, start, G * ratio)
        store(room.gap, start, G * sign * rise(apart * excess, ratio))
    return True


@kernel
def _add_twins(
    twins: Twins, count: int, stream: Stream, limit: NDArray[np.int64], sums: Sums, room: _Room
) -> int:
    barrier, G_a, G_b = twins.barrier, room.G_a, room.G_b
    waiting = sums.sample[0, : len(twins.before.marks) - LANES]
    later, d = len(twins.after.marks) - LANES, room.d
    for _ in range(count):
        a = room.drawn[_next_slot(barrier, stream, room)]
        b = room.drawn[_next_slot(barrier, stream, room)]
        if not _relax(barrier, twins.before, a, b, stream, limit, room):
            return STOPPED
        for mark in range(len(waiting)):
            waiting[mark] = twins.excess * (G_a[mark] + G_b[mark]) / 2 + twins.floor

        differ = False
        for fork, end in enumerate(twins.ends):
            d_a, d_b = twins.excess * G_a[end] + twins.floor, twins.excess * G_b[end] + twins.floor
            if twins.mean_is_zero:
                d_a = twins.excess * room.gap[end]
                d_b = -d_a
            d[fork, 0], d[fork, 1] = d_a, d_b
            differ |= d_a != 0 or d_b != 0
        # Equal twins cancel, whatever they go on to do.
        if differ and not _relax(barrier, twins.after, a, b, stream, limit, room):
            return STOPPED
        for fork in range(len(d)):
            hump, d_a, d_b = sums.sample[0, len(waiting) + fork * later :], d[fork, 0], d[fork, 1]
            for mark in range(later):
                hump[mark] = (d_a * room.gap[mark] + (d_a + d_b) * G_b[mark]) / 2
        add_sample(sums)
    return int(room.counts[_SWITCHES])
