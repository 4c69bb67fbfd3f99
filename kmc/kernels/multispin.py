"""Multispin coding: a bundle of 1,024 replicas, one in each bit of a site's 16 words.

Attempts arrive as a Poisson process, each at a random site, and succeed with the chance rate/α.
That is the same continuous-time process as Gillespie's. Replicas share the clock and the sites, and
have random bits of their own. In a ramp, each attempt has the chances of its own moment.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.digits import CLASSES, Digits, choose, packed_digits, with_chance, with_chances
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import (
    LANES,
    Integers,
    aligned,
    count_bits,
    fill,
    load,
    peek,
    prefetch,
    split,
    store,
    total,
)
from kmc.kernels.leg import STOPPED
from kmc.kernels.streams import POOL, Stream, Words, read_words, refill, uniform, write_words
from kmc.kernels.thinning import beta_at, flip_chance
from kmc.protocol import Course

BUNDLE = 64 * LANES
MAX_DEGREE = 6
_AHEAD = 2  # attempts between asking for a site's words and using them
_CACHED_WORDS = 2**15  # a bundle of fewer stays near the core by itself

Flat = NDArray[np.int64]


class Lattice(NamedTuple):
    """Places count words, so that a site's words start at its place."""

    felt: NDArray[np.uint32]  # [site, k]: the places of the spins that it feels
    bond: NDArray[np.uint32]  # [site, k]: the places of its bonds; no columns for a constraint


class Acceptance(NamedTuple):
    # For couplings, the classes are |ΔE|/4|J|. A flip downhill is one uphill that fails.
    digits: Digits
    level_is_sure: bool  # whether ΔE = 0 always flips, and so does every flip downhill


class Glide(NamedTuple):
    """A ramp."""

    course: Course
    rises: NDArray[np.float64]  # [class]
    edges: NDArray[np.float64]  # the times between which each count of attempts falls
    clock: NDArray[np.float64]  # one cell: the time of the latest attempt
    chances: Flat  # [turn, class], as packed digits

    @classmethod
    def of(cls, course: Course, rises: NDArray[np.float64], edges: NDArray[np.float64]) -> Self:
        return cls(course, rises, edges, np.zeros(1), np.zeros((POOL, CLASSES), np.int64))


class Bundle(NamedTuple):
    spins: Flat
    negative: Flat  # bonds; those of a fixed sample are all one of two rows
    used: Flat  # the bits that count


@inline
def _unsatisfied(lattice: Lattice, bundle: Bundle, own: Integers, site: Any, k: int) -> Integers:
    return (
        own
        ^ load(bundle.spins, lattice.felt[site, k])
        ^ load(bundle.negative, lattice.bond[site, k])
    )


@inline
def _add(a: Integers, b: Integers, c: Integers) -> tuple[Integers, Integers]:
    """The ones and the twos of the sum."""
    return a ^ b ^ c, choose(a ^ b, c, a)


@inline
def _coupled_flips(
    lattice: Lattice,
    rule: Acceptance,
    digits: Digits,
    bundle: Bundle,
    own: Integers,
    site: Any,
    words: Words,
) -> tuple[Integers, Words]:
    """A site with fewer than six bonds is given pairs of which one is unsatisfied."""
    degree = lattice.felt.shape[1]
    a, b = _unsatisfied(lattice, bundle, own, site, 0), _unsatisfied(lattice, bundle, own, site, 1)
    c, d, e, f = fill(0), fill(-1), fill(0), fill(-1)
    if degree > 2:
        c, d = (
            _unsatisfied(lattice, bundle, own, site, 2),
            _unsatisfied(lattice, bundle, own, site, 3),
        )
    if degree > 4:
        e, f = (
            _unsatisfied(lattice, bundle, own, site, 4),
            _unsatisfied(lattice, bundle, own, site, 5),
        )
    (ones, twos), (more_ones, more_twos) = _add(a, b, c), _add(d, e, f)
    two, four = _add(twos, more_twos, ones & more_ones)
    one = ones ^ more_ones

    # With u unsatisfied bonds, the class is |3 − u|: 3, 2, 1, 0, 1, 2, 3.
    odd, upper = one ^ -1, choose(four, one | two, two ^ -1)
    downhill, open_ = four, fill(-1)
    if rule.level_is_sure:
        downhill = four | (one & two)
        open_ = downhill ^ -1
    lucky, words = with_chances(digits, odd, upper, open_, words)
    return lucky ^ downhill, words


@inline
def _constrained_flips(
    digits: Digits, own: Integers, helper: Integers, words: Words
) -> tuple[Integers, Words]:
    """Asking one neighbour at random whether it is excited gives the excited fraction. The spin
    is then drawn afresh."""
    excited, words = with_chance(digits, helper, words)
    return helper & (own ^ excited), words


@inline
def _excitations(lattice: Lattice, bundle: Bundle) -> int:
    """Excited spins, or unsatisfied bonds, in all the replicas that count."""
    counts, used = fill(0), load(bundle.used, 0)
    for site in range(len(lattice.felt)):
        own = load(bundle.spins, site * LANES)
        if not lattice.bond.shape[1]:
            counts += count_bits(own & used)
        for k in range(lattice.bond.shape[1]):
            if lattice.felt[site, k] > site * LANES:
                counts += count_bits(_unsatisfied(lattice, bundle, own, site, k) & used)
    return total(counts)  # type: ignore[no-any-return]


@inline
def _fetch(lattice: Lattice, bundle: Bundle, site: Any) -> None:
    prefetch(bundle.spins, site * LANES)
    for k in range(lattice.felt.shape[1]):
        prefetch(bundle.spins, lattice.felt[site, k])
    if len(bundle.negative) > _CACHED_WORDS:
        for k in range(lattice.bond.shape[1]):
            prefetch(bundle.negative, lattice.bond[site, k])


def attempt(
    lattice: Lattice,
    rule: Acceptance,
    glide: Glide | None,
    bundle: Bundle,
    attempts: Flat,
    found: Flat,
    stream: Stream,
    limit: Flat,
) -> int:
    """Make attempts[i] attempts and put the count of excitations in found[i], for each i in turn.
    Returns the flips of the replicas that count, or STOPPED."""
    drawn = aligned(2 * POOL + LANES, np.int64)
    return _attempt(lattice, rule, glide, bundle, attempts, found, stream, limit, drawn)


@inline
def _draw_sites(lattice: Lattice, stream: Stream, drawn: Flat) -> None:
    """A pool of sites, and after it the neighbour that each is to ask."""
    for start in range(0, POOL, LANES):
        site, fraction = split(uniform(stream) * len(lattice.felt))
        store(drawn, start, site)
        store(drawn, POOL + LANES + start, split(fraction * lattice.felt.shape[1])[0])


@inline
def _schedule(
    glide: Glide, rule: Acceptance, index: int, left: int, first: int, last: int, stream: Stream
) -> None:
    """Time the next of the `left` attempts, which lie at random before their edge."""
    if first == 0:
        refill(stream)
    time, edge = max(glide.clock[0], glide.edges[index]), glide.edges[index + 1]
    for turn in range(first, last):
        time -= (edge - time) * math.expm1(-stream.waits[turn] / (left - (turn - first)))
        beta = beta_at(glide.course, time)
        for column, rise in enumerate(glide.rises):
            glide.chances[turn, column] = packed_digits(
                flip_chance(rule.level_is_sure, rise * beta)
            )
    glide.clock[0] = time


@inline
def _flips(
    lattice: Lattice,
    rule: Acceptance,
    digits: Digits,
    bundle: Bundle,
    drawn: Flat,
    turn: Any,
    words: Words,
) -> tuple[Integers, Words]:
    site = np.uint64(drawn[turn])
    own = load(bundle.spins, np.int64(site) * LANES)
    if lattice.bond.shape[1]:
        return _coupled_flips(lattice, rule, digits, bundle, own, site, words)
    asked = lattice.felt[site, np.uint64(drawn[turn + np.uint64(POOL + LANES)])]
    return _constrained_flips(digits, own, load(bundle.spins, asked), words)


@kernel
def _attempt(
    lattice: Lattice,
    rule: Acceptance,
    glide: Glide | None,
    bundle: Bundle,
    attempts: Flat,
    found: Flat,
    stream: Stream,
    limit: Flat,
    drawn: Flat,
) -> int:
    flips, slot, made = fill(0), POOL, 0
    far = len(bundle.spins) + len(bundle.negative) > _CACHED_WORDS
    for index in range(len(attempts)):
        left = attempts[index]
        while left:
            if slot == POOL:
                if made > peek(limit):
                    return STOPPED
                _draw_sites(lattice, stream, drawn)
                slot = 0
            first, slot = slot, min(slot + left, POOL)
            if glide is not None:
                _schedule(glide, rule, index, left, first, slot, stream)
            left, made, words = left - (slot - first), made + slot - first, read_words(stream)
            for turn in range(np.uint64(first), np.uint64(slot)):
                if far:
                    _fetch(lattice, bundle, np.uint64(drawn[turn + np.uint64(_AHEAD)]))
                if glide is None:
                    flipped, words = _flips(lattice, rule, rule.digits, bundle, drawn, turn, words)
                else:
                    chances = glide.chances[turn]
                    flipped, words = _flips(lattice, rule, chances, bundle, drawn, turn, words)
                place = drawn[turn] * LANES
                store(bundle.spins, place, load(bundle.spins, place) ^ flipped)
                flips += count_bits(flipped & load(bundle.used, 0))
            write_words(stream, words)
        found[index] = (
            _excitations(lattice, bundle) if attempts[index] or not index else found[index - 1]
        )
    return total(flips)  # type: ignore[no-any-return]
