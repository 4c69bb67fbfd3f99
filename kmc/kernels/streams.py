"""Random numbers on SIMD lanes: one xoshiro256++ generator (Blackman and Vigna) in each."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline
from kmc.kernels.lanes import (
    LANES,
    Floats,
    Integers,
    aligned,
    fill,
    load,
    load_part,
    part,
    reinterpret,
    store,
    where,
)

ONE_BITS = 0x3FF << 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA = (1 << 52) - 1
_TWO_TO_52_BITS = 0x433 << 52
_LN2 = math.log(2)

# 2 atanh(r)/r as a polynomial in r², highest power first: a Chebyshev fit for |r| ≤ 3 − 2√2.
_ATANH = (
    0.14616449685043406,
    0.15331721600556042,
    0.18182889125261723,
    0.2222221113479508,
    0.28571428625975487,
    0.39999999999899505,
    0.666666666666667,
    2.0,
)
_SINE = tuple((-1) ** half / math.factorial(2 * half + 1) for half in range(10, -1, -1))
_EXP = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@inline
def to_float(whole: Integers) -> Floats:
    """Whole numbers from 0 to below 2⁵² as floats, by a route that needs no AVX-512."""
    return reinterpret(whole | _TWO_TO_52_BITS) - 2.0**52


@inline
def log(x: Floats) -> Floats:
    """ln x for positive normal x, within 4 ulp."""
    # x = 2^k m with √½ ≤ m < √2, and ln m = 2 atanh((m − 1)/(m + 1)).
    shifted = reinterpret(x) + (ONE_BITS - _ROOT_HALF_BITS)
    k = reinterpret((shifted >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    m = reinterpret((shifted & _MANTISSA) + _ROOT_HALF_BITS)
    r = (m - 1.0) / (m + 1.0)
    # Estrin's scheme: a shorter chain of dependent operations than Horner's.
    c7, c6, c5, c4, c3, c2, c1, c0 = _ATANH
    z = r * r
    z2 = z * z
    high = (z * c7 + c6) * z2 + (z * c5 + c4)
    low = (z * c3 + c2) * z2 + (z * c1 + c0)
    return k * _LN2 + r * (high * (z2 * z2) + low)


@inline
def decay(x: Floats) -> Floats:
    """exp(−x) for x > −700, within (2 + |x|) ulp, and 0 beyond x = 700."""
    # Adding 1.5 · 2^52 rounds to a whole number k and leaves k in the low bits.
    rounded = 1.5 * 2.0**52 - x * (1 / _LN2)
    remainder = (1.5 * 2.0**52 - rounded) * _LN2 - x
    square, even, odd = remainder * remainder, fill(_EXP[1]), fill(_EXP[0])
    for index in range(2, len(_EXP), 2):
        even, odd = even * square + _EXP[index + 1], odd * square + _EXP[index]
    scaled = reinterpret(odd * remainder + even) + (reinterpret(rounded) << 52)
    return where(x < 700.0, reinterpret(scaled), 0.0)


@inline
def rise(x: Floats, decayed: Floats) -> Floats:
    """1 − exp(−x), given exp(−x), without cancellation."""
    series = fill(_EXP[4])
    for index in range(5, len(_EXP) - 1):
        series = _EXP[index] - series * x
    return where(x < 0.05, series * x, 1.0 - decayed)


@inline
def sine(x: Floats) -> Floats:
    """The sine, for |x| ≤ π/2."""
    square, series = x * x, fill(_SINE[0])
    for index in range(1, len(_SINE)):
        series = series * square + _SINE[index]
    return series * x


POOL = 16 * LANES
_HALF = POOL // 2
SPARE = 2**12  # a float takes 52 of 64 random bits; the rest have this many values

Words = tuple[Integers, Integers, Integers, Integers]


class Stream(NamedTuple):
    state: NDArray[np.int64]  # four words for each lane
    # Filled by `refill`: exponential variates of mean 1, and the spare bits of each. A wait is
    # never 0, so its product with an infinite lifetime is infinite.
    waits: NDArray[np.float64]
    spare: NDArray[np.int64]


def new_stream(source: np.random.Generator) -> Stream:
    state = aligned(4 * LANES, np.int64)
    state[:] = source.bit_generator.random_raw(state.size).view(np.int64)
    return Stream(state, aligned(POOL, np.float64), aligned(POOL, np.int64))


@inline
def _rotate(word: Integers, places: int) -> Integers:
    return (word << places) | (word >> (64 - places))


@inline
def read_words(stream: Stream) -> Words:
    state = stream.state
    return load(state, 0), load(state, LANES), load(state, 2 * LANES), load(state, 3 * LANES)


@inline
def read_part(stream: Stream, lane: int) -> Words:
    """The words of `part()` lanes."""
    state = stream.state
    return (
        load_part(state, lane),
        load_part(state, lane + LANES),
        load_part(state, lane + 2 * LANES),
        load_part(state, lane + 3 * LANES),
    )


@inline
def write_words(stream: Stream, words: Words, lane: int = 0) -> None:
    for index in range(4):
        store(stream.state, index * LANES + lane, words[index])


@inline
def advance(words: Words) -> tuple[Integers, Words]:
    a, b, c, d = words
    return _rotate(a + d, 23) + a, (a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 17), _rotate(b ^ d, 45))


@inline
def random_bits(stream: Stream) -> Integers:
    bits, words = advance(read_words(stream))
    write_words(stream, words)
    return bits


@inline
def to_uniform(bits: Integers) -> Floats:
    return reinterpret((bits >> 12) | ONE_BITS) - (1 - 2.0**-53)


@inline
def uniform(stream: Stream) -> Floats:
    """Strictly between 0 and 1."""
    return to_uniform(random_bits(stream))


@inline
def refill(stream: Stream) -> None:
    """One logarithm gives two waits: −ln(u·v) is their sum, and a third uniform number splits it.
    That one is made of the last digits of the other two, so each has 34 random bits of its own.

    There are two short loops, because the CPU overlaps their iterations better than a long one's.
    """
    for lane in range(0, LANES, part()):
        words = read_part(stream, lane)
        for start in range(lane, _HALF, LANES):
            first, words = advance(words)
            second, words = advance(words)
            store(stream.spare, start, first & (SPARE - 1))
            store(stream.spare, _HALF + start, second & (SPARE - 1))
            store(stream.waits, start, to_uniform(first) * to_uniform(second))
            share = ((first << 35) >> 12) ^ ((second << 35) >> 29)
            store(stream.waits, _HALF + start, reinterpret(share | ONE_BITS) - (1 - 2.0**-53))
        write_words(stream, words, lane)
    for start in range(0, _HALF, LANES):
        both, share = log(load(stream.waits, start)), load(stream.waits, _HALF + start)
        store(stream.waits, start, both * (share - 1.0))
        store(stream.waits, _HALF + start, both * (0.0 - share))
