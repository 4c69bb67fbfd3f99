"""Random numbers on SIMD lanes: one xoshiro256++ generator (Blackman and Vigna) in each."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.functions import ONE_BITS, log
from kmc.kernels.jit import inline
from kmc.kernels.lanes import LANES, Floats, Integers, aligned, load, reinterpret, store

Stream: TypeAlias = NDArray[np.int64]


def new_stream(source: np.random.Generator) -> Stream:
    """Four words of state for each lane."""
    stream = aligned(4 * LANES, np.int64)
    stream[:] = source.bit_generator.random_raw(stream.size).view(np.int64)
    return stream


@inline
def _rotate(word: Integers, places: int) -> Integers:
    return (word << places) | (word >> (64 - places))


@inline
def random_bits(stream: Stream) -> Integers:
    a, b = load(stream, 0), load(stream, LANES)
    c, d = load(stream, 2 * LANES), load(stream, 3 * LANES)
    store(stream, 0, a ^ b ^ d)
    store(stream, LANES, a ^ b ^ c)
    store(stream, 2 * LANES, a ^ c ^ (b << 17))
    store(stream, 3 * LANES, _rotate(b ^ d, 45))
    return _rotate(a + d, 23) + a


@inline
def to_uniform(bits: Integers) -> Floats:
    """The top 52 bits as a number strictly between 0 and 1."""
    return reinterpret((bits >> 12) | ONE_BITS) - (1 - 2.0**-53)


@inline
def uniform(stream: Stream) -> Floats:
    return to_uniform(random_bits(stream))


@inline
def exponential(stream: Stream) -> Floats:
    """Mean 1 and never 0, so that its product with an infinite lifetime is infinite."""
    return -1.0 * log(uniform(stream))
