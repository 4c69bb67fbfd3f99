"""Random numbers on SIMD lanes: one xoshiro256++ generator (Blackman and Vigna) in each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.functions import ONE_BITS, log
from kmc.kernels.jit import inline
from kmc.kernels.lanes import (
    LANES,
    Floats,
    Integers,
    aligned,
    load,
    load_part,
    part,
    reinterpret,
    store,
)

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
