"""Bits that are each set with an exact chance.

A uniform number is below p if, at the first binary digit where the two differ, p has the 1. So each
bit draws digits until it is decided: two on average, and about twelve for the last of 1,024.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import LANES, Integers, any_bit, fill, store
from kmc.kernels.streams import Stream, Words, advance, read_words, write_words

CLASSES = 4
_DIGITS = 1080  # float64 has no later ones
_BLIND = 10  # digits that are drawn without looking whether any bit still needs them

Digits = NDArray[np.int64]  # [digit, class]: every bit set for a 1, and none for a 0


def digits_of(chances: ArrayLike) -> Digits:
    """For up to four chances below 1."""
    table = np.zeros((_DIGITS, CLASSES), np.int64)
    for column, chance in enumerate(np.asarray(chances, float).tolist()):
        text = f"{int(Fraction(chance) * 2**_DIGITS):0{_DIGITS}b}"
        table[:, column] = np.frombuffer(text.encode(), np.uint8) == ord("1")
    return -table


@inline
def packed_digits(chance: float) -> int:
    """The first 63 digits in one word. An array of these can stand for a table."""
    return int(min(chance, 1 - 2.0**-53) * 2.0**63)


@inline
def _digit(digits: Digits, place: int, column: int) -> Any:
    if digits.ndim == 2:
        return digits[np.uint64(place), column]
    return -(digits[column] >> (62 - place) & 1) if place < 63 else 0


@inline
def _compare(
    ones: Integers, open_: Integers, below: Integers, words: Words
) -> tuple[Integers, Integers, Words]:
    """One digit. `ones` is where the chance has a 1, and a random bit says "differs here"."""
    differs, words = advance(words)
    decided = open_ & differs
    return open_ ^ decided, below | (decided & ones), words


@inline
def with_chance(digits: Digits, open_: Integers, words: Words) -> tuple[Integers, Words]:
    """Each of the `open_` bits, with the first class's chance."""
    below, digit = fill(0), 0
    while digit < _BLIND or (any_bit(open_) and digit < _DIGITS):
        open_, below, words = _compare(fill(_digit(digits, digit, 0)), open_, below, words)
        digit += 1
    return below, words


@inline
def with_chances(
    digits: Digits, odd: Integers, upper: Integers, open_: Integers, words: Words
) -> tuple[Integers, Words]:
    """Each of the `open_` bits, with the chance of its class, which is 2·upper + odd."""
    below, digit = fill(0), 0
    while digit < _BLIND or (any_bit(open_) and digit < _DIGITS):
        low = choose(odd, _digit(digits, digit, 1), _digit(digits, digit, 0))
        high = choose(odd, _digit(digits, digit, 3), _digit(digits, digit, 2))
        open_, below, words = _compare(choose(upper, high, low), open_, below, words)
        digit += 1
    return below, words


@inline
def choose(mask: Integers, yes: Integers, no: Integers) -> Integers:
    """Bit by bit."""
    return (mask & yes) | ((mask ^ -1) & no)


@kernel
def scatter_bits(out: NDArray[np.int64], digits: Digits, stream: Stream) -> None:
    """Set each bit of a flat array with the first class's chance."""
    words = read_words(stream)
    for start in range(0, len(out), LANES):
        bits, words = with_chance(digits, fill(-1), words)
        store(out, start, bits)
    write_words(stream, words)
