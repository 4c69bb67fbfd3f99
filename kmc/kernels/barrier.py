"""Paths of a two-level system's barrier alone, for the integral of its rate of falling, ν.

The draws are made ahead on SIMD lanes, into a pool. So are their sums in runs of 16, which a path
takes in one step wherever no mark falls among them.

With a short list of barriers, a path leaps over a span with many draws. Its holds at each value are
as many as a Poisson count, and their shares of the span are in proportion to gamma variates of
those counts. With N Poisson of mean μ, Gamma(1 + N) is |√μ + a complex normal|², for any μ. Taking
one hold out leaves Gamma(N) = Gamma(1 + N′), where N′ has the mean μ less an exponential variate.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.disorder import Shape, cosine_of_any_angle, draw_values
from kmc.kernels.jit import apart, inline
from kmc.kernels.lanes import LANES, aligned, fill, load, peek, store, where
from kmc.kernels.streams import POOL, Stream, decay, refill

Reals = NDArray[np.float64]
Wholes = NDArray[np.int64]

RUN = POOL // LANES  # the draws of one lane of a pool
LEAP_VARIATES, DRAWS, SWITCHES = range(3)  # what is counted


class Barrier(NamedTuple):
    values: Shape
    redraw_rate: float
    log_rate: float  # of the attempts
    leap: float  # the shortest span to leap over; infinite if there is none
    betas: Reals  # [stage]
    listed_rates: Reals  # [stage, value]: ν


class Pools(NamedTuple):
    """Each stage has its own, in a row. The draws are taken lane by lane."""

    used: Wholes  # [stage]
    barriers: Reals
    places: Wholes
    rates: Reals
    holds: Reals
    run_holds: Reals
    run_integrals: Reals
    run_switches: Wholes
    # For leaps: exponential variates, and the cosines of uniform angles.
    radii: Reals
    cosines: Reals
    counts: Wholes

    @classmethod
    def of(cls, stages: int) -> Self:
        each = [aligned(stages * POOL, kind) for kind in (float, np.int64, float, float)]
        runs = [aligned(stages * LANES, kind) for kind in (float, float, np.int64)]
        leaps = aligned(POOL, float), aligned(POOL, float)
        return cls._make([np.full(stages, POOL), *each, *runs, *leaps, np.array([POOL, 0, 0])])


@apart
def _refill(barrier: Barrier, stage: int, stream: Stream, pools: Pools) -> None:
    refill(stream)
    held, integral, switches, before = fill(0.0), fill(0.0), fill(0), fill(0.0)
    for start in range(0, POOL, LANES):
        values, places = draw_values(barrier.values, stream)
        rates = decay(values * barrier.betas[stage] - barrier.log_rate)
        holds = load(stream.waits, start) * (1 / barrier.redraw_rate)
        place = stage * POOL + start
        store(pools.barriers, place, values)
        store(pools.places, place, places)
        store(pools.rates, place, rates)
        store(pools.holds, place, holds)
        held, integral = held + holds, integral + rates * holds
        if start:
            switches += where(values != before, 1, 0)
        before = values
    store(pools.run_holds, stage * LANES, held)
    store(pools.run_integrals, stage * LANES, integral)
    store(pools.run_switches, stage * LANES, switches)
    pools.counts[DRAWS] += POOL


@inline
def _place(stage: int, slot: int) -> np.uint64:
    return np.uint64(stage * POOL + (slot & (RUN - 1)) * LANES + slot // RUN)


@inline
def next_draw(barrier: Barrier, stage: int, stream: Stream, pools: Pools) -> np.uint64:
    """Its place in the pools."""
    if pools.used[stage] == POOL:
        _refill(barrier, stage, stream, pools)
        pools.used[stage] = 0
    pools.used[stage] += 1
    return _place(stage, pools.used[stage] - 1)


@apart
def _refill_for_leaps(stream: Stream, radii: Reals, cosines: Reals) -> None:
    refill(stream)
    for start in range(0, POOL, LANES):
        store(radii, start, load(stream.waits, start))
        store(cosines, start, cosine_of_any_angle(stream))


@inline
def _next_leap_variate(stream: Stream, pools: Pools) -> int:
    if pools.counts[LEAP_VARIATES] == POOL:
        _refill_for_leaps(stream, pools.radii, pools.cosines)
        pools.counts[LEAP_VARIATES] = 0
    pools.counts[LEAP_VARIATES] += 1
    return int(pools.counts[LEAP_VARIATES] - 1)


@inline
def _leap(
    barrier: Barrier, stage: int, span: float, last: int, stream: Stream, pools: Pools
) -> float:
    """∫ν over a span that begins with a fresh draw, and ends at the value `last`."""
    whole = weighted = 0.0
    for value, chance in enumerate(barrier.values.chances):
        mean = span * barrier.redraw_rate * chance
        if value != last:
            mean -= pools.radii[_next_leap_variate(stream, pools)]
        if mean >= 0:
            slot = _next_leap_variate(stream, pools)
            radius = pools.radii[slot]
            share = max(mean + radius + 2 * math.sqrt(mean * radius) * pools.cosines[slot], 0.0)
            whole += share
            weighted += share * barrier.listed_rates[stage, value]
    return span * (weighted / whole)


@inline
def follow(
    barrier: Barrier,
    stage: int,
    value: float,
    first_redraw: float,
    marks: Reals,
    integrals: Reals,
    barriers: Reals,
    stream: Stream,
    limit: Wholes,
    pools: Pools,
) -> float:
    """Fills in ∫ν from the first redraw to each mark, and the barrier there, or −1 before that
    redraw. Returns the barrier at the last of them, or NaN if it was stopped."""
    slot, switches, following = pools.used[stage], 0, first_redraw
    integral = rate = last = 0.0
    for mark, time in enumerate(marks):
        while following < time:
            if slot == POOL:
                _refill(barrier, stage, stream, pools)
                slot = 0
                if pools.counts[DRAWS] > peek(limit):
                    return math.nan
            place, leaps = _place(stage, slot), time - following > barrier.leap
            integral += rate * (following - last)
            switches += pools.barriers[place] != value
            run = np.uint64(stage * LANES + slot // RUN)
            if slot % RUN == 0 and not leaps and following + pools.run_holds[run] < time:
                integral += pools.run_integrals[run]
                switches += pools.run_switches[run]
                slot += RUN
                value = pools.barriers[_place(stage, slot - 1)]
                last = following = following + pools.run_holds[run]
                continue
            value, rate, last, slot = pools.barriers[place], pools.rates[place], following, slot + 1
            if leaps:
                integral += _leap(barrier, stage, time - last, pools.places[place], stream, pools)
                last = time
            following = last + pools.holds[place]
        integrals[mark] = integral + rate * (time - last)
        barriers[mark] = value if first_redraw < time else -1.0
    pools.used[stage] = slot
    pools.counts[SWITCHES] += switches
    return value
