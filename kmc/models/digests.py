"""Digests of a model's numbers, which are the same on every CPU."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_BINARY_DIGITS = 30  # that are kept, since exp differs between CPUs in its last one


def rounded_bytes(numbers: ArrayLike) -> bytes:
    """The numbers as float64, without their last digits."""
    fraction, exponent = np.frexp(np.ravel(numbers))
    rounded = np.ldexp(np.rint(fraction * 2**_BINARY_DIGITS) + 0.0, exponent)
    return bytes(rounded.astype("<f8").tobytes())


def digest_of_contents(contents: Iterable[Any]) -> str:
    """A digest of arrays and plain values."""
    digest = hashlib.sha256()
    for each in contents:
        if isinstance(each, np.ndarray):
            digest.update(repr(each.shape).encode() + rounded_bytes(each.astype(float)))
        else:
            digest.update(repr(each).encode())
    return digest.hexdigest()[:32]
