"""Multispin coding: a bundle of 1,024 replicas, one in each bit of a site's 16 words.

Attempts arrive as a Poisson process, each at a random site, and succeed with the chance rate/α.
That is the same continuous-time process as Gillespie's. Replicas share the clock and the sites, and
have random bits of their own. In a ramp, each attempt has the chances of its own moment.

The loop is shared. What an attempt does, and how the energy is counted, are chosen at compile time
by the class of the `layout` that describes the model.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, Schedule
from kmc.kernels.digits import Digits, in_whole_families, packed_digits
from kmc.kernels.jit import Choice, inline, kernel
from kmc.kernels.lanes import (
    LANES,
    Integers,
    align_stack,
    aligned,
    count_bits,
    fill,
    load,
    load_part,
    peek,
    split,
    store,
    total,
)
from kmc.kernels.rates import Kinetics, rate_in
from kmc.kernels.streams import POOL, Stream, refill, uniform

BUNDLE = 64 * LANES
CACHED_WORDS = 2**15  # a bundle of fewer stays near the core by itself
_AHEAD = 2  # attempts between asking for a site's words and using them
_CHANNELS = POOL + LANES  # where they start in a pool, after the sites and a margin to look ahead

Flat = NDArray[np.int64]


class Ramp(NamedTuple):
    schedule: Schedule
    chances: Kinetics  # [class]
    edges: NDArray[np.float64]  # the times between which each count of attempts falls
    clock: NDArray[np.float64]  # one cell: the time of the latest attempt
    digits: Flat  # [turn, class], packed

    @classmethod
    def of(cls, schedule: Schedule, chances: Kinetics, edges: NDArray[np.float64]) -> Self:
        digits = np.zeros((POOL, in_whole_families(len(chances.rates))), np.int64)
        return cls(schedule, chances, edges, np.zeros(1), digits)


class Bundle(NamedTuple):
    spins: Flat  # [site, binary digit of its value, lane]
    negative: Flat  # bonds; those of a fixed sample are all one of two rows
    used: Flat  # the bits that count


def _try(
    layout: Any, digits: Digits, bundle: Bundle, site: Any, channel: Any, stream: Stream
) -> Integers:
    """Make one attempt. Returns `part()` numbers, whose sum is the moves that count."""
    raise TypeError("steps run only in compiled code")


def _fetch(layout: Any, bundle: Bundle, site: Any) -> None:
    """Ask for the words that an attempt will need."""
    raise TypeError("steps run only in compiled code")


def _energy(layout: Any, bundle: Bundle) -> float:
    """Summed over the replicas that count, in the layout's own unit."""
    raise TypeError("steps run only in compiled code")


attempt_for, fetch_for, energy_for = Choice(_try), Choice(_fetch), Choice(_energy)


def attempt(
    layout: Any,
    digits: Digits,
    ramp: Ramp | None,
    bundle: Bundle,
    attempts: Flat,
    found: NDArray[np.float64],
    stream: Stream,
    limit: Flat,
) -> int:
    """Make attempts[i] attempts and put the energy in found[i], for each i in turn. Returns the
    moves of the replicas that count, or STOPPED. A layout has `sites` and `channels`."""
    drawn = aligned(_CHANNELS + POOL, np.int64)
    return _attempt(layout, digits, ramp, bundle, attempts, found, stream, limit, drawn)


@inline
def _draw_sites(layout: Any, stream: Stream, drawn: Flat) -> None:
    """A pool of sites, and after it the channel that each is to try."""
    for start in range(0, POOL, LANES):
        site, fraction = split(uniform(stream) * layout.sites)
        store(drawn, start, site)
        store(drawn, _CHANNELS + start, split(fraction * layout.channels)[0])


@inline
def _schedule(ramp: Ramp, index: int, left: int, first: int, last: int, stream: Stream) -> None:
    """Time the next of the `left` attempts, which lie at random before their edge."""
    if first == 0:
        refill(stream)
    time, edge = max(ramp.clock[0], ramp.edges[index]), ramp.edges[index + 1]
    for turn in range(first, last):
        time -= (edge - time) * math.expm1(-stream.waits[turn] / (left - (turn - first)))
        for column in range(len(ramp.chances.rates)):
            ramp.digits[turn, column] = packed_digits(
                rate_in(ramp.schedule, ramp.chances, column, time)
            )
    ramp.clock[0] = time


@kernel
def _attempt(
    layout: Any,
    digits: Digits,
    ramp: Ramp | None,
    bundle: Bundle,
    attempts: Flat,
    found: NDArray[np.float64],
    stream: Stream,
    limit: Flat,
    drawn: Flat,
) -> int:
    align_stack()
    moves, slot, made = load_part(bundle.used, 0) & 0, POOL, 0
    far = len(bundle.spins) + len(bundle.negative) > CACHED_WORDS
    for index in range(len(attempts)):
        left = attempts[index]
        while left:
            if slot == POOL:
                if made > peek(limit):
                    return STOPPED
                _draw_sites(layout, stream, drawn)
                slot = 0
            first, slot = slot, min(slot + left, POOL)
            if ramp is not None:
                _schedule(ramp, index, left, first, slot, stream)
            left, made = left - (slot - first), made + slot - first
            for turn in range(np.uint64(first), np.uint64(slot)):
                if far:
                    _fetch(layout, bundle, np.uint64(drawn[turn + np.uint64(_AHEAD)]))
                site = np.uint64(drawn[turn])
                channel = np.uint64(drawn[turn + np.uint64(_CHANNELS)])
                if ramp is None:
                    moves += _try(layout, digits, bundle, site, channel, stream)
                else:
                    moves += _try(layout, ramp.digits[turn], bundle, site, channel, stream)
        found[index] = _energy(layout, bundle) if attempts[index] or not index else found[index - 1]
    return total(moves)  # type: ignore[no-any-return]


Words = NDArray[np.int64]


@kernel
def count_pairs(first: Words, second: Words, period: int, step: int, used: Words) -> int:
    """The bits that are set at a site in `first`, and at its partner in `second`. That lies `step`
    sites further on, round the stretch of `period` sites that holds them both."""
    counts = fill(0)
    for start in range(0, len(first) // LANES, period):
        for place in range(period):
            partner = place + step - period if place + step >= period else place + step
            both = load(first, (start + place) * LANES) & load(second, (start + partner) * LANES)
            counts += count_bits(both & load(used, 0))
    return total(counts)  # type: ignore[no-any-return]
