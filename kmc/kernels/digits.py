"""Bits that are each set with an exact chance.

A uniform number is below p if, at the first binary digit where the two differ, p has the 1. So each
bit draws digits until it is decided: two on average, and about twelve for the last of 1,024.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import LANES, Integers, any_bit, load_part, part, store
from kmc.kernels.streams import Stream, Words, advance, read_part, write_words

FAMILY = 4  # classes that two bits tell apart
_BELOW_ONE = 1 - 2.0**-53
_DIGITS = 1080  # float64 has no later ones
_BLIND = 10  # digits that are drawn without looking whether any bit still needs them

Digits = NDArray[np.int64]  # [digit, class]: every bit set for a 1, and none for a 0


def in_whole_families(classes: int) -> int:
    return max(math.ceil(classes / FAMILY), 1) * FAMILY


def digits_of(chances: ArrayLike) -> Digits:
    """A chance that rounds to 1 gives way to the largest that is below it."""
    listed = np.minimum(chances, _BELOW_ONE).tolist()
    table = np.zeros((_DIGITS, in_whole_families(len(listed))), np.int64)
    for column, chance in enumerate(listed):
        text = f"{int(Fraction(chance) * 2**_DIGITS):0{_DIGITS}b}"
        table[:, column] = np.frombuffer(text.encode(), np.uint8) == ord("1")
    return -table


@inline
def packed_digits(chance: float) -> int:
    """The first 63 digits in one word. An array of these can stand for a table."""
    return int(min(chance, _BELOW_ONE) * 2.0**63)


@inline
def _digit(digits: Digits, place: int, column: int) -> Any:
    if digits.ndim == 2:
        return digits[np.uint64(place), column]
    return -(digits[column] >> (62 - place) & 1) if place < 63 else 0


@inline
def _compare(
    digit: int, ones: Any, open_: Integers, below: Integers, words: Words
) -> tuple[Integers, Integers, Words]:
    """One digit. `ones` is where the chance has a 1, and a random bit says "differs here".

    After the blind digits, a lane whose bits are all decided leaves its generator alone. So its
    stream does not depend on how many lanes the CPU takes at a time.
    """
    differs, after = advance(words)
    if digit >= _BLIND:
        is_open = 0 - ((open_ | (0 - open_)) >> 63)  # every bit, if any is set
        after = (
            choose(is_open, after[0], words[0]),
            choose(is_open, after[1], words[1]),
            choose(is_open, after[2], words[2]),
            choose(is_open, after[3], words[3]),
        )
    decided = open_ & differs
    return open_ ^ decided, below | (decided & ones), after


@inline
def _goes_on(digit: int, open_: Integers) -> bool:
    return digit < _BLIND or (any_bit(open_) and digit < _DIGITS)


@inline
def with_chance(digits: Digits, open_: Integers, stream: Stream, lane: int) -> Integers:
    """Each of the `open_` bits, with the first class's chance. They fill `part()` lanes."""
    below, digit, words = open_ & 0, 0, read_part(stream, lane)
    while _goes_on(digit, open_):
        open_, below, words = _compare(digit, _digit(digits, digit, 0), open_, below, words)
        digit += 1
    write_words(stream, words, lane)
    return below


@inline
def _ones(digits: Digits, digit: int, first: int, odd: Integers, upper: Integers) -> Integers:
    """Where that digit is 1, in the family of classes from `first` on."""
    low = choose(odd, _digit(digits, digit, first + 1), _digit(digits, digit, first))
    high = choose(odd, _digit(digits, digit, first + 3), _digit(digits, digit, first + 2))
    return choose(upper, high, low)


@inline
def with_chances(
    digits: Digits, odd: Integers, upper: Integers, open_: Integers, stream: Stream, lane: int
) -> Integers:
    """Random bits, each set with the chance of its class, which is 2·upper + odd."""
    below, digit, words = open_ & 0, 0, read_part(stream, lane)
    while _goes_on(digit, open_):
        ones = _ones(digits, digit, 0, odd, upper)
        open_, below, words = _compare(digit, ones, open_, below, words)
        digit += 1
    write_words(stream, words, lane)
    return below


@inline
def of_two_families(
    digits: Digits, digit: int, odd: Integers, upper: Integers, second: Integers
) -> Integers:
    """Where that digit is 1, for the classes 4·second + 2·upper + odd. The eighth is never used."""
    third = _digit(digits, digit, FAMILY + 2)
    low = choose(odd, _digit(digits, digit, FAMILY + 1), _digit(digits, digit, FAMILY))
    return choose(second, choose(upper, third, low), _ones(digits, digit, 0, odd, upper))


@inline
def with_seven_chances(
    digits: Digits,
    odd: Integers,
    upper: Integers,
    second: Integers,
    open_: Integers,
    stream: Stream,
    lane: int,
) -> Integers:
    """Random bits like those of `with_chances`, for the classes of `of_two_families`."""
    below, digit, words = open_ & 0, 0, read_part(stream, lane)
    while _goes_on(digit, open_):
        ones = of_two_families(digits, digit, odd, upper, second)
        open_, below, words = _compare(digit, ones, open_, below, words)
        digit += 1
    write_words(stream, words, lane)
    return below


@inline
def with_many_chances(
    digits: Digits,
    odd: Integers,
    upper: Integers,
    later: NDArray[np.int64],
    open_: Integers,
    stream: Stream,
    lane: int,
) -> Integers:
    """Random bits like those of `with_chances`, for more classes. `later` holds the bits that
    belong to each family after the first."""
    below, digit, words = open_ & 0, 0, read_part(stream, lane)
    while _goes_on(digit, open_):
        ones = _ones(digits, digit, 0, odd, upper)
        for index in range(len(later) // LANES):
            theirs = _ones(digits, digit, FAMILY * (index + 1), odd, upper)
            ones = choose(load_part(later, index * LANES + lane), theirs, ones)
        open_, below, words = _compare(digit, ones, open_, below, words)
        digit += 1
    write_words(stream, words, lane)
    return below


@inline
def choose(mask: Integers, yes: Integers, no: Integers) -> Integers:
    """Bit by bit."""
    return (mask & yes) | ((mask ^ -1) & no)


@kernel
def scatter_bits(out: NDArray[np.int64], digits: Digits, stream: Stream) -> None:
    """Set each bit of a flat array with the first class's chance."""
    for start in range(0, len(out), part()):
        every = load_part(out, start) | -1
        store(out, start, with_chance(digits, every, stream, start % LANES))
