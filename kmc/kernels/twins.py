"""Samples of the conditional estimator: two systems that share every redraw of their barriers.

Along a barrier's path, the upper level's chance nears its equilibrium as G = exp(−c∫ν), where
c = 1 + exp(−gap/T). The exponentials are taken on SIMD lanes, over a path's marks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from kmc.kernels.barrier import SWITCHES, Barrier, Pools, Reals, Wholes, follow, next_draw
from kmc.kernels.call import STOPPED
from kmc.kernels.disorder import Shape, draw_places
from kmc.kernels.jit import apart, inline, kernel
from kmc.kernels.lanes import LANES, aligned, load, store, where
from kmc.kernels.streams import Stream, decay, rise
from kmc.kernels.sums import SQUARE, SUM, Sums, add_sample

# For each kind of system in each stage: c times its own prefactor; by how much the jump puts the
# upper level's chance above equilibrium; and how far that equilibrium is above the last stage's.
PACE, EXCESS, FLOOR = range(3)
_A, _B = range(2)
# Numba would compile a step once for each plain number that it is called with.
_FIRST: Any = np.int64(0)
_SECOND: Any = np.int64(1)


class Twins(NamedTuple):
    own_barriers: bool  # whether they are static, and the values in the list of kinds
    in_stage: Reals  # [kind, stage, PACE or EXCESS or FLOOR]
    values: Reals  # [kind, quantity]: what the upper level adds in the last stage
    # [stage, quantity]: how a stage with another gap multiplies those, and what that adds to the
    # last stage's equilibrium.
    factors: Reals
    offsets: Reals
    marks: Reals  # of each stage in turn; then its end, and a vector's worth of padding
    first_marks: Wholes  # [stage, and one more]
    # With two stages: the marks that are taken as t_w, and share what comes after. Or none.
    forks: Wholes
    # The Kovacs condition holds at t_w for the first so many quantities.
    level_quantities: int
    later_marks: Wholes  # [group]: how many of the last stage's its samples go on to


class Bins(NamedTuple):
    """The twins are sorted by their kinds, or else by their barriers."""

    of_kinds: Wholes  # or empty
    edges: Reals
    populations: Reals  # [SUM or SQUARE, group, bin], which are stationary
    contributions: Reals  # [SUM or SQUARE, bin, mark]


class _Scratch(NamedTuple):
    kinds: Wholes
    integrals: Reals  # [mark]: ∫ν since the twins' first redraw
    barriers: Reals  # [mark]: the one that they share by then, or −1
    G_a: Reals
    G_b: Reals
    G_gap: Reals  # G_a − G_b, with all its digits
    at_forks: Reals  # [fork]: the twins' chances, and their difference with all its digits


class _Pair(NamedTuple):
    kind_a: int
    kind_b: int
    barrier_a: float
    barrier_b: float


def add_twins(
    twins: Twins,
    barrier: Barrier,
    kinds: Shape,
    count: int,
    stream: Stream,
    limit: Wholes,
    sums: Sums,
    bins: Bins | None,
) -> int:
    """Add `count` samples. Returns the first twin's switches and leaps, or STOPPED.

    The parts are passed one by one, since the compiler's time grows with the size of each argument.
    """
    scratch = _Scratch._make(
        [
            aligned(LANES, np.int64),
            *(aligned(np.diff(twins.first_marks).max(), np.float64) for _ in range(5)),
            np.empty((len(twins.forks), 3)),
        ]
    )
    add = _add_from_the_jump if len(twins.forks) else _add_from_the_start
    pools = Pools.of(len(barrier.betas))
    return add(twins, barrier, kinds, pools, scratch, count, stream, limit, sums, bins)


@inline
def _draw_kinds(kinds: Shape, sample: int, stream: Stream, drawn: Wholes) -> _Pair:
    """With the barriers that are their own, if they have such."""
    lane = 2 * sample % LANES
    if lane == 0:
        store(drawn, 0, draw_places(kinds, stream))
    a, b = drawn[lane], drawn[lane + 1]
    return _Pair(a, b, kinds.values[a], kinds.values[b])


@inline
def _with_barriers(pair: _Pair, barrier: Barrier, stream: Stream, pools: Pools) -> _Pair:
    barrier_a = barrier_b = 0.0
    for _ in range(2):
        barrier_a, barrier_b = barrier_b, pools.barriers[next_draw(barrier, _FIRST, stream, pools)]
    return _Pair(pair.kind_a, pair.kind_b, barrier_a, barrier_b)


@inline
def _recorded(first_marks: Wholes, stage: int) -> int:
    return int(first_marks[stage + 1] - first_marks[stage] - LANES - 1)


@inline
def _relax(
    twins: Twins,
    barrier: Barrier,
    pools: Pools,
    stage: int,
    count: int,
    pair: _Pair,
    stream: Stream,
    limit: Wholes,
    scratch: _Scratch,
) -> float:
    """Fills in G at so many of a stage's marks. Returns the barrier that both have by then, −1 if
    they still have their own, or NaN if it was stopped."""
    marks = twins.marks[twins.first_marks[stage] :]
    parting = pools.holds[next_draw(barrier, stage, stream, pools)]
    last = follow(
        barrier,
        stage,
        pair.barrier_a,
        parting,
        marks[:count],
        scratch.integrals,
        scratch.barriers,
        stream,
        limit,
        pools,
    )
    pace_a = twins.in_stage[pair.kind_a, stage, PACE]
    pace_b = twins.in_stage[pair.kind_b, stage, PACE]
    own_a = pace_a * math.exp(barrier.log_rate - pair.barrier_a * barrier.betas[stage])
    own_b = pace_b * math.exp(barrier.log_rate - pair.barrier_b * barrier.betas[stage])
    for start in range(0, count, LANES):
        together, times = load(scratch.integrals, start), load(marks, start)
        alone = where(times < parting, times, parting)
        lead = together * (pace_a - pace_b) + alone * (own_a - own_b)  # of a's exponent
        a_leads = lead > 0.0
        G = decay(together * where(a_leads, pace_b, pace_a) + alone * where(a_leads, own_b, own_a))
        distance = where(a_leads, lead, -1.0 * lead)
        ratio = decay(distance)
        store(scratch.G_a, start, where(a_leads, G * ratio, G))
        store(scratch.G_b, start, where(a_leads, G, G * ratio))
        store(scratch.G_gap, start, where(a_leads, -1.0, 1.0) * G * rise(distance, ratio))
    return last if parting < marks[count - 1] else -1.0


@inline
def _record_mean(
    twins: Twins,
    stage: int,
    pair: _Pair,
    excess: tuple[float, float],
    column: int,
    sums: Sums,
    scratch: _Scratch,
) -> None:
    """Record the mean of both twins for every quantity, from what each began the stage with."""
    a, b = pair.kind_a, pair.kind_b
    for quantity in range(len(sums.sample)):
        half = twins.factors[stage, quantity] / 2
        half_a, half_b = twins.values[a, quantity] * half, twins.values[b, quantity] * half
        floor = half_a * twins.in_stage[a, stage, FLOOR] + half_b * twins.in_stage[b, stage, FLOOR]
        floor += twins.offsets[stage, quantity]
        row = sums.sample[quantity, column:]
        share_a = half_a * excess[0]
        share_b = half_b * excess[1]
        for mark in range(_recorded(twins.first_marks, stage)):
            row[mark] = floor + share_a * scratch.G_a[mark] + share_b * scratch.G_b[mark]


@inline
def _bin(bins: Bins, kind: int, barrier: float) -> int:
    if len(bins.of_kinds):
        return int(bins.of_kinds[kind])
    found = 0
    for edge in bins.edges:
        found += barrier >= edge
    return found


@inline
def _count(bins: Bins, pair: _Pair, group: int) -> None:
    a, b = _bin(bins, pair.kind_a, pair.barrier_a), _bin(bins, pair.kind_b, pair.barrier_b)
    for own in (a, b):
        bins.populations[SUM, group, own] += 0.5
        bins.populations[SQUARE, group, own] += 0.5 if a == b else 0.25


@inline
def _add_to_a_bin(
    bins: Bins, own: int, first: int, floor: float, share: float, values: Reals
) -> None:
    sums, squares = bins.contributions[SUM, own, first:], bins.contributions[SQUARE, own, first:]
    for mark in range(len(values)):
        value = floor + share * values[mark]
        sums[mark] += value
        squares[mark] += value * value


@apart
def _add_to_bins(
    bins: Bins,
    pair: _Pair,
    parts: tuple[float, float, float, float],
    whole: Reals,
    column: int,
    is_forwards: bool,
    scratch: _Scratch,
) -> None:
    """Each twin's part of the `whole` sample is a floor and a share of its G. On a path that runs
    backwards, the barrier at the time of a mark is the one that it began with."""
    a, b = _bin(bins, pair.kind_a, pair.barrier_a), _bin(bins, pair.kind_b, pair.barrier_b)
    follows, end = is_forwards and not len(bins.of_kinds), 0
    while end < len(whole):
        begun, shared, end = end, scratch.barriers[end], end + 1 if follows else len(whole)
        while end < len(whole) and scratch.barriers[end] == shared:
            end += 1
        if follows and shared >= 0:
            a = b = _bin(bins, 0, shared)
        if a == b:
            _add_to_a_bin(bins, a, column + begun, 0.0, 1.0, whole[begun:end])
        else:
            _add_to_a_bin(bins, a, column + begun, parts[0], parts[1], scratch.G_a[begun:end])
            _add_to_a_bin(bins, b, column + begun, parts[2], parts[3], scratch.G_b[begun:end])


@inline
def _parts_of_mean(
    twins: Twins, stage: int, pair: _Pair, excess: tuple[float, float]
) -> tuple[float, float, float, float]:
    """Those of the first quantity in `_record_mean`."""
    half, offset = twins.factors[stage, 0] / 2, twins.offsets[stage, 0] / 2
    half_a, half_b = twins.values[pair.kind_a, 0] * half, twins.values[pair.kind_b, 0] * half
    floor_a = offset + half_a * twins.in_stage[pair.kind_a, stage, FLOOR]
    floor_b = offset + half_b * twins.in_stage[pair.kind_b, stage, FLOOR]
    return floor_a, half_a * excess[0], floor_b, half_b * excess[1]


@kernel
def _add_from_the_start(
    twins: Twins,
    barrier: Barrier,
    kinds: Shape,
    pools: Pools,
    scratch: _Scratch,
    count: int,
    stream: Stream,
    limit: Wholes,
    sums: Sums,
    bins: Bins | None,
) -> int:
    """Add samples that go through any stages, and return the number of switches."""
    for sample in range(count):
        pair = _draw_kinds(kinds, sample, stream, scratch.kinds)
        if not twins.own_barriers:
            pair = _with_barriers(pair, barrier, stream, pools)
        column, left_a, left_b = 0, 0.0, 0.0
        if bins is not None:
            _count(bins, pair, sums.next_group[0])
        for stage in range(len(barrier.betas)):
            end = _recorded(twins.first_marks, stage)
            last = _relax(twins, barrier, pools, stage, end + 1, pair, stream, limit, scratch)
            if math.isnan(last):
                return STOPPED
            left_a += twins.in_stage[pair.kind_a, stage, EXCESS]
            left_b += twins.in_stage[pair.kind_b, stage, EXCESS]
            _record_mean(twins, stage, pair, (left_a, left_b), column, sums, scratch)
            if bins is not None:
                parts = _parts_of_mean(twins, stage, pair, (left_a, left_b))
                whole = sums.sample[0, column : column + end]
                _add_to_bins(bins, pair, parts, whole, column, True, scratch)
            left_a = left_a * scratch.G_a[end]
            left_b = left_b * scratch.G_b[end]
            column = column + end
            if last >= 0:
                pair = _Pair(pair.kind_a, pair.kind_b, last, last)
        add_sample(sums)
    return int(pools.counts[SWITCHES])


@inline
def _record_wait(twins: Twins, pair: _Pair, sums: Sums, scratch: _Scratch) -> None:
    """And keep the twins' chances at each fork."""
    a, b = twins.in_stage[pair.kind_a, 0], twins.in_stage[pair.kind_b, 0]
    _record_mean(twins, _FIRST, pair, (a[EXCESS], b[EXCESS]), 0, sums, scratch)
    for fork, end in enumerate(twins.forks):
        G_a, G_b, chances = scratch.G_a[end], scratch.G_b[end], scratch.at_forks[fork]
        chances[_A], chances[_B] = a[EXCESS] * G_a + a[FLOOR], b[EXCESS] * G_b + b[FLOOR]
        unlike = (a[EXCESS] - b[EXCESS]) * G_b + (a[FLOOR] - b[FLOOR])
        chances[2] = a[EXCESS] * scratch.G_gap[end] + unlike


@inline
def _deviations(
    twins: Twins, pair: _Pair, quantity: int, fork: int, scratch: _Scratch
) -> tuple[float, float]:
    """d of each twin. Where its mean is known to be 0, each is taken less the other's."""
    value_a, value_b = twins.values[pair.kind_a, quantity], twins.values[pair.kind_b, quantity]
    chance_a, chance_b, chance_gap = scratch.at_forks[fork]
    if quantity < twins.level_quantities:
        d_a = value_a * chance_gap + (value_a - value_b) * chance_b
        return d_a, -d_a
    return value_a * chance_a, value_b * chance_b


@inline
def _record_humps(twins: Twins, pair: _Pair, count: int, sums: Sums, scratch: _Scratch) -> None:
    waiting, later = _recorded(twins.first_marks, _FIRST), _recorded(twins.first_marks, _SECOND)
    for quantity in range(len(sums.sample)):
        for fork in range(len(twins.forks)):
            d_a, d_b = _deviations(twins, pair, quantity, fork, scratch)
            hump = sums.sample[quantity, waiting + fork * later :]
            for mark in range(count):
                hump[mark] = (d_a * scratch.G_gap[mark] + (d_a + d_b) * scratch.G_b[mark]) / 2


@kernel
def _add_from_the_jump(
    twins: Twins,
    barrier: Barrier,
    kinds: Shape,
    pools: Pools,
    scratch: _Scratch,
    count: int,
    stream: Stream,
    limit: Wholes,
    sums: Sums,
    bins: Bins | None,
) -> int:
    """Backwards through the wait, and forwards through the stage after it."""
    for sample in range(count):
        pair = _draw_kinds(kinds, sample, stream, scratch.kinds)
        if not twins.own_barriers:
            pair = _with_barriers(pair, barrier, stream, pools)
        # Equal twins cancel in a quantity that is level, whatever they go on to do.
        equal = pair.kind_a == pair.kind_b and pair.barrier_a == pair.barrier_b
        cancel = equal and twins.level_quantities == len(sums.sample)
        later = twins.later_marks[sums.next_group[0]]
        for stage in range(2 if later and not cancel else 1):
            marks = later if stage else _recorded(twins.first_marks, stage)
            if math.isnan(
                _relax(twins, barrier, pools, stage, marks, pair, stream, limit, scratch)
            ):
                return STOPPED
            if stage == 0:
                _record_wait(twins, pair, sums, scratch)
                if bins is not None:
                    a, b = twins.in_stage[pair.kind_a, 0], twins.in_stage[pair.kind_b, 0]
                    parts = _parts_of_mean(twins, _FIRST, pair, (a[EXCESS], b[EXCESS]))
                    _add_to_bins(bins, pair, parts, sums.sample[0, :marks], _FIRST, False, scratch)
        _record_humps(twins, pair, later, sums, scratch)
        if bins is not None:
            _count(bins, pair, sums.next_group[0])
            for fork in range(0 if cancel else len(twins.forks)):
                d_a, d_b = _deviations(twins, pair, _FIRST, fork, scratch)
                first = _recorded(twins.first_marks, _FIRST)
                first += fork * _recorded(twins.first_marks, _SECOND)
                whole = sums.sample[0, first : first + later]
                _add_to_bins(bins, pair, (0.0, d_a / 2, 0.0, d_b / 2), whole, first, True, scratch)
        add_sample(sums)
    return int(pools.counts[SWITCHES])
