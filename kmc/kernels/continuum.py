"""The steps of walkers whose energies are not a short list, in holds and in ramps.

Each leaves its state at an Arrhenius rate, exp(log_rate − rise/T). In a ramp that is thinned: see
`thinning`. A proposal that changes nothing is a step of the walk, but no event.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, ZERO, KernelCall, Schedule, require_rows
from kmc.kernels.disorder import Shape, draw_values
from kmc.kernels.jit import inline
from kmc.kernels.lanes import (
    LANES,
    Floats,
    Mask,
    aligned,
    fill,
    load,
    reinterpret,
    store,
    where,
)
from kmc.kernels.streams import Stream, decay, uniform
from kmc.kernels.sums import ONE_BIN
from kmc.kernels.walk import Attributes, Moment, Step, step_for, walk_with

Reals = NDArray[np.float64]

_NO_EDGES: Reals = np.empty(0)
_BARRIER, _GAP, _LOG_RATE = range(3)  # a two-level system's attributes


class Clock(NamedTuple):
    schedule: Schedule
    duration: float  # of the call
    void: NDArray[np.int64]  # [lane]: the proposals that came to nothing


class _Traps(NamedTuple):
    """A state is the bits of its energy."""

    clock: Clock
    energies: Shape
    log_rate: float


class Shortfall(NamedTuple):
    """Where a ramp moves a key of two-level systems, the kernel is given their highest rates. These
    say how the real ones fall short, each by its value at the start and its change from there."""

    ramps: bool = False
    attempts: tuple[float, float] = (1.0, 0.0)  # as a share of the highest
    redraws: tuple[float, float] = (1.0, 0.0)  # likewise
    gap: tuple[float, float] = (0.0, 0.0)  # less the one that is nearest to 0


class _TwoLevels(NamedTuple):
    """A state is a row of gaps in the lower level, or that plus `rows` in the upper one. Its high
    bits hold the bin of its barrier among the `edges`."""

    clock: Clock
    barriers: Shape
    redraw_rate: float
    rows: int
    attributes: Attributes
    shortfall: Shortfall
    edges: Reals


class Wells(NamedTuple):
    """Kinds of two-level system, one in each row."""

    gaps: Reals
    log_rates: Reals  # of their attempts


def _walk(
    tables: Any, states: NDArray[np.int64], call: KernelCall, attributes: Attributes | None
) -> int:
    steps = walk_with(tables, states, call, attributes)
    return steps if steps == STOPPED else steps - int(tables.clock.void.sum())


def _clock(schedule: Schedule, call: KernelCall) -> Clock:
    return Clock(schedule, call.duration, aligned(LANES, np.int64))


def hop(shape: Shape, alpha: float, schedule: Schedule, energies: Reals, call: KernelCall) -> int:
    """Carry walkers among traps through one call in place, and return the jumps, or STOPPED."""
    tables = _Traps(_clock(schedule, call), shape, math.log(alpha))
    as_bits = call._replace(record=call.record.view(np.int64))
    return _walk(tables, energies.view(np.int64), as_bits, None)


def flip(
    wells: Wells,
    barriers: Shape,
    redraw_rate: float,
    shortfall: Shortfall,
    schedule: Schedule,
    states: Reals,
    call: KernelCall,
    edges: Reals = _NO_EDGES,
) -> int:
    """The same for two-level systems. Each row of `states` is a level and a barrier."""
    levels, count = states[:, 0].astype(np.int64), len(wells.gaps)
    require_rows(levels, 2 * count)
    rows = np.where(levels < count, levels, levels - count)
    attributes = Attributes.of(
        np.column_stack([states[:, 1], wells.gaps[rows], wells.log_rates[rows]])
    )
    clock = _clock(schedule, call)
    tables = _TwoLevels(clock, barriers, redraw_rate, count, attributes, shortfall, edges)
    if len(edges):
        levels += ONE_BIN * edges.searchsorted(states[:, 1], "right")
    events = _walk(tables, levels, call, attributes)
    states[:, 0], states[:, 1] = levels & (ONE_BIN - 1), attributes.of_walkers[:, _BARRIER]
    return events


@inline
def _smaller(a: Floats, b: Floats) -> Floats:
    return where(a < b, a, b)


@inline
def _larger(a: Floats, b: Any) -> Floats:
    return where(a > b, a, b)


@inline
def _climb(in_ground_level: Mask, gap: Floats) -> Floats:
    """To the higher of two levels. The gap may have either sign."""
    return _larger(where(in_ground_level, gap, -1.0 * gap), 0.0)


@inline
def _exponent(schedule: Schedule, rise: Floats, time: Floats) -> Floats:
    T = schedule.start + (schedule.end - schedule.start) / schedule.duration * time
    return rise / _larger(T, ZERO)


@inline
def _propose(
    schedule: Schedule,
    rise: Floats,
    log_rate: Floats,
    other_rate: float,
    time: Floats,
    wait: Floats,
) -> tuple[Floats, Floats, Floats]:
    """For an activated jump that competes with one at a constant rate: the mean wait, and the
    chance of each when the wait is over.

    A growing rate is bounded for one e-fold at a time, and a wait ends where its bound does.
    """
    last = rise * (1 / schedule.end)
    if schedule.start == schedule.end:
        rate = decay(last - log_rate)
        lifetime = 1.0 / (rate + other_rate)
        return lifetime, rate * lifetime, other_rate * lifetime
    now, once_in_the_ramp = _exponent(schedule, rise, time), log_rate + math.log(schedule.duration)
    bound = where(last < now, _larger(_smaller(now - 1.0, once_in_the_ramp), last), now)
    lifetime = 1.0 / (decay(bound - log_rate) + other_rate)
    then = time + lifetime * wait
    expiry = (rise / bound - schedule.start) * (schedule.duration / (schedule.end - schedule.start))
    expired = (bound > last) & (then > expiry)
    chance = decay(_exponent(schedule, rise, then) - log_rate) * lifetime
    return (
        where(expired, (expiry - time) / wait, lifetime),
        where(expired, 0.0, chance),
        where(expired, 0.0, other_rate * lifetime),
    )


@inline
def _count_void(clock: Clock, happens: Mask, then: Floats) -> None:
    """Lanes that are idle, or past the end of the call, are left out of the steps anyway."""
    counted = (then > -1.0) & (then < clock.duration)
    store(clock.void, 0, load(clock.void, 0) + where(counted, where(happens, 0, 1), 0))


@step_for(_Traps)
def _trap_step(tables: _Traps, now: Moment, stream: Stream) -> Step:
    state, time, wait, _ = now
    rise, schedule = -1.0 * reinterpret(state), tables.clock.schedule
    lifetime, chance, _ = _propose(schedule, rise, fill(tables.log_rate), 0.0, time, wait)
    jumps = chance > 0.0
    if schedule.start != schedule.end:
        jumps = uniform(stream) < chance
        _count_void(tables.clock, jumps, time + lifetime * wait)
    return (
        lifetime,
        where(jumps, reinterpret(draw_values(tables.energies, stream)[0]), state),
        jumps,
    )


@step_for(_TwoLevels)
def _two_level_step(tables: _TwoLevels, now: Moment, stream: Stream) -> Step:
    state, time, wait, _ = now
    carried, lower = tables.attributes.of_lanes, state & (ONE_BIN - 1) < tables.rows
    barrier = load(carried, _BARRIER * LANES)
    rise = barrier + _climb(lower, load(carried, _GAP * LANES))
    lifetime, flip_chance, redraw_chance = _propose(
        tables.clock.schedule,
        rise,
        load(carried, _LOG_RATE * LANES),
        tables.redraw_rate,
        time,
        wait,
    )
    if tables.shortfall.ramps:
        _, attempts, redraws, gap = tables.shortfall
        done = _smaller((time + lifetime * wait) * (1 / tables.clock.duration), fill(1.0))
        higher = _climb(lower, gap[0] + gap[1] * done)
        flip_chance *= (attempts[0] + attempts[1] * done) * decay(
            higher * (1 / tables.clock.schedule.end)
        )
        redraw_chance *= redraws[0] + redraws[1] * done
    variate = uniform(stream)
    happens = flips = shows = variate < flip_chance
    store(tables.attributes.before, 0, barrier)
    if tables.redraw_rate:
        redrawn = (variate > flip_chance) & (1.0 - variate < redraw_chance)
        following = where(redrawn, draw_values(tables.barriers, stream)[0], barrier)
        store(carried, _BARRIER * LANES, following)
        happens = flips | (following != barrier)
        if len(tables.edges):
            state, shows = state & (ONE_BIN - 1), happens
            for edge in tables.edges:
                state += where(following < edge, 0, ONE_BIN)
    _count_void(tables.clock, happens, time + lifetime * wait)
    return lifetime, state + where(flips, where(lower, tables.rows, -tables.rows), 0), shows
